"""Network revenue management with demand learning and fair resource-consumption balancing."""

from nrm.fluid import FluidSolution, NoFluidBound, solve_fluid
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
from nrm.experiments import instances
from nrm.experiments.simulate import Run, simulate
from nrm.policies.base import Policy, SeasonOver
from nrm.policies.ucb.constants import Calibrated, Printed
from nrm.policies.ucb.policy import PrimalDualUCB
from nrm.policies.explore import ExploreThenCommit
from nrm.policies.oracles import ResolvingOracle, StaticOracle
from nrm.policies.resolving import Resolving
from nrm.policies.thompson import ThompsonSampling
