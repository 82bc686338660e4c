"""Network revenue management with demand learning and fair resource-consumption balancing."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nrm.experiments import instances
from nrm.experiments.frontier import frontier
from nrm.experiments.simulate import Run, simulate
from nrm.experiments.sweep import SweepError, sweep
from nrm.files.text import FileError
from nrm.fit import DemandFit, fit_demand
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
from nrm.policies.base import Policy, SeasonOver
from nrm.policies.explore import ExploreThenCommit
from nrm.policies.oracles import ResolvingOracle, StaticOracle
from nrm.policies.resolving import Resolving
from nrm.policies.thompson import ThompsonSampling
from nrm.policies.ucb.constants import Calibrated, Printed
from nrm.policies.ucb.policy import PrimalDualUCB

if TYPE_CHECKING:
    from nrm import plots
    from nrm.files.problem import read_problem
    from nrm.files.sales import read_sales
    from nrm.files.saved import load_policy
    from nrm.files.table import write_table

__version__ = "0.1.0"
__all__ = [
    "Problem",
    "PriceRange",
    "PriceList",
    "instances",
    "Demand",
    "LinearDemand",
    "ExponentialDemand",
    "LogitDemand",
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
    "write_table",
    "FileError",
    "NoFluidBound",
    "SeasonOver",
    "SweepError",
]

# These bring in pandas, YAML or matplotlib, so they load on first use.
_LAZY = {
    "read_problem": "problem",
    "read_sales": "sales",
    "load_policy": "saved",
    "write_table": "table",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("nrm.plots")
    if name in _LAZY:
        return getattr(import_module(f"nrm.files.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'nrm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
