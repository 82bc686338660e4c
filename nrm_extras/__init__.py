"""All that is not the paper: sweeps, plots, other policies, and the tools for one's own data.

Use it through `nrm`, as in `nrm.sweep`. The module paths in this package are not public.
"""

from importlib import import_module
from typing import Any

# Where each of `nrm`'s public names is defined. Using one name imports only that module.
MODULES = {
    "frontier": "sweeps.frontier",
    "network": "markets.networks",
    "random": "markets.random_instance",
    "SalesHistory": "histories.history",
    "Changing": "markets.changing",
    "Varying": "markets.varying",
    "sweep": "sweeps.sweep",
    "SweepError": "sweeps.sweep",
    "paired_differences": "sweeps.paired",
    "Resolving": "policies.resolving",
    "ThompsonSampling": "policies.thompson",
    "ExploreThenCommit": "policies.explore",
    "StaticOracle": "policies.oracles",
    "ResolvingOracle": "policies.oracles",
    "fit_demand": "fitting.fit",
    "DemandFit": "fitting.fit",
    "read_problem": "files.problem_file",
    "read_sales": "files.sales",
    "write_table": "files.table",
    "FileError": "files.text",
    "load_policy": "live.load",
    "update_season": "weekly.routine",
}


def load_public_name(name: str) -> Any:
    """The function, class or module that users know as `nrm.<name>` or `nrm.instances.<name>`."""
    if name == "plots":
        return import_module("nrm.plots")
    return getattr(import_module(f"nrm_extras.{MODULES[name]}"), name)
