"""Network revenue management with demand learning and fair resource-consumption balancing.

This package is the paper: the model, Algorithm 1, the fluid bound, `simulate` and the instances.
Start reading at `nrm/algorithm.py`. The other public names, such as `sweep` and `plots`, come from
the package `nrm_extras`, which is installed with this one and loaded only when they are used.
"""

from typing import TYPE_CHECKING, Any

from nrm import instances
from nrm.fluid.solution import FluidSolution, NoFluidBound
from nrm.fluid.solve import solve_fluid
from nrm.model import PriceList, PriceRange, Problem
from nrm.model.demand import Demand, ExponentialDemand, LinearDemand, LogitDemand
from nrm.model.noise import GaussianNoise, Noise, PoissonNoise
from nrm.model.regularizers import (
    CustomRegularizer,
    GroupMaxMin,
    LoadBalance,
    MaxMin,
    RangeFairness,
    Regularizer,
)
from nrm.policy import Policy, SeasonOver
from nrm.primal_dual import PrimalDualUCB
from nrm.season import Run, simulate
from nrm.steps.constants import Calibrated, Practical, Printed

if TYPE_CHECKING:
    from nrm import plots
    from nrm_extras.files.problem_file import read_problem
    from nrm_extras.files.sales import read_sales
    from nrm_extras.files.table import write_table
    from nrm_extras.files.text import FileError
    from nrm_extras.fitting.fit import DemandFit, fit_demand
    from nrm_extras.histories.history import SalesHistory
    from nrm_extras.live.load import load_policy
    from nrm_extras.markets.changing import Changing
    from nrm_extras.markets.varying import Varying
    from nrm_extras.policies.explore import ExploreThenCommit
    from nrm_extras.policies.oracles import ResolvingOracle, StaticOracle
    from nrm_extras.policies.resolving import Resolving
    from nrm_extras.policies.thompson import ThompsonSampling
    from nrm_extras.sweeps.frontier import frontier
    from nrm_extras.sweeps.paired import paired_differences
    from nrm_extras.sweeps.sweep import SweepError, sweep
    from nrm_extras.weekly.routine import update_season

__version__ = "0.4.0"
__all__ = [
    "Problem",
    "PriceRange",
    "PriceList",
    "instances",
    "Demand",
    "LinearDemand",
    "ExponentialDemand",
    "LogitDemand",
    "Varying",
    "Changing",
    "Noise",
    "GaussianNoise",
    "PoissonNoise",
    "Regularizer",
    "MaxMin",
    "GroupMaxMin",
    "RangeFairness",
    "LoadBalance",
    "CustomRegularizer",
    "solve_fluid",
    "FluidSolution",
    "frontier",
    "Policy",
    "PrimalDualUCB",
    "Calibrated",
    "Practical",
    "Printed",
    "Resolving",
    "ThompsonSampling",
    "ExploreThenCommit",
    "StaticOracle",
    "ResolvingOracle",
    "simulate",
    "Run",
    "sweep",
    "paired_differences",
    "plots",
    "read_problem",
    "read_sales",
    "SalesHistory",
    "fit_demand",
    "DemandFit",
    "load_policy",
    "update_season",
    "write_table",
    "FileError",
    "NoFluidBound",
    "SeasonOver",
    "SweepError",
]


def __getattr__(name: str) -> Any:
    """Load a public name from `nrm_extras` when it is first used."""
    if name not in __all__:
        raise AttributeError(f"module 'nrm' has no attribute {name!r}")
    import nrm_extras

    return nrm_extras.load_public_name(name)


__dir__ = __all__.copy  # so that `help` and tab completion find the names that are not yet loaded
