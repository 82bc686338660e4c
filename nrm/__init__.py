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
