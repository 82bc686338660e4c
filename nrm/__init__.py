"""Network revenue management with demand learning and fair resource-consumption balancing."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nrm import instances
from nrm.fluid.markets import NoFluidBound
from nrm.fluid.solve import FluidSolution, solve_fluid
from nrm.model.demand import Demand, ExponentialDemand, LinearDemand, LogitDemand
from nrm.model.history import SalesHistory
from nrm.model.noise import GaussianNoise, PoissonNoise
from nrm.model.prices import PriceList, PriceRange
from nrm.model.problem import Problem
from nrm.model.regularizers import (
    CustomRegularizer,
    GroupMaxMin,
    LoadBalance,
    MaxMin,
    RangeFairness,
    Regularizer,
)
from nrm.model.varying import Varying
from nrm.policy import Policy, SeasonOver
from nrm.primal_dual import PrimalDualUCB
from nrm.season import Run, simulate
from nrm.steps.constants import Calibrated, Printed

if TYPE_CHECKING:
    from nrm.extras import plots
    from nrm.extras.frontier import frontier
    from nrm.extras.live.load import load_policy
    from nrm.extras.own_data.fit import DemandFit, fit_demand
    from nrm.extras.own_data.problem_file import read_problem
    from nrm.extras.own_data.sales import read_sales
    from nrm.extras.own_data.table import write_table
    from nrm.extras.own_data.text import FileError
    from nrm.extras.rivals.explore import ExploreThenCommit
    from nrm.extras.rivals.oracles import ResolvingOracle, StaticOracle
    from nrm.extras.rivals.resolving import Resolving
    from nrm.extras.rivals.thompson import ThompsonSampling
    from nrm.extras.sweeps.sweep import SweepError, sweep
    from nrm.extras.weekly.routine import update_season

__version__ = "0.2.0"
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
    "Printed",
    "Resolving",
    "ThompsonSampling",
    "ExploreThenCommit",
    "StaticOracle",
    "ResolvingOracle",
    "simulate",
    "Run",
    "sweep",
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

# The module of `nrm.extras` that holds each name. It loads on first use.
_EXTRAS = {
    "frontier": "frontier",
    "load_policy": "live.load",
    "DemandFit": "own_data.fit",
    "fit_demand": "own_data.fit",
    "read_problem": "own_data.problem_file",
    "read_sales": "own_data.sales",
    "write_table": "own_data.table",
    "FileError": "own_data.text",
    "ExploreThenCommit": "rivals.explore",
    "ResolvingOracle": "rivals.oracles",
    "StaticOracle": "rivals.oracles",
    "Resolving": "rivals.resolving",
    "ThompsonSampling": "rivals.thompson",
    "SweepError": "sweeps.sweep",
    "sweep": "sweeps.sweep",
    "update_season": "weekly.routine",
    # Behind the methods of `Policy`:
    "_save_policy": "live.save",
    "_revise": "live.revise",
    "_undo": "live.replay",
    "_history": "live.replay",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("nrm.extras.plots")
    if name in _EXTRAS:
        return getattr(import_module(f"nrm.extras.{_EXTRAS[name]}"), name.lstrip("_"))
    raise AttributeError(f"module 'nrm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
