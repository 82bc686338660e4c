"""The paper's six instances, the standard price-list instance, and seeded ones of other kinds."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nrm._support import checks
from nrm.model import PriceList, PriceRange, Problem
from nrm.model.demand import Demand, ExponentialDemand, LinearDemand, LogitDemand
from nrm.model.noise import GaussianNoise, PoissonNoise
from nrm.model.regularizers import MaxMin

if TYPE_CHECKING:
    from nrm_extras.markets.networks import network
    from nrm_extras.markets.random_instance import random

__all__ = ["PAPER", "PRICE_LISTS", "load", "network", "random"]

PAPER = ("linear-1", "linear-2", "exponential-1", "exponential-2", "classic-1", "classic-2")
PRICE_LISTS = ("list-linear", "list-exponential", "list-logit")

# The instances of section 7 have five products and ten resources. Each row here is a product.
_A = np.transpose(
    [
        [1, 1, 0, 2, 1, 1, 0, 2, 2, 3],
        [3, 1, 2, 1, 3, 1, 2, 1, 1, 0],
        [2, 3, 1, 0, 2, 3, 1, 0, 0, 3],
        [1, 0, 0, 0, 1, 0, 0, 0, 0, 0],
        [0, 1, 1, 2, 0, 1, 1, 2, 2, 3],
    ]
)
_GAMMA = {  # the paper's two levels of inventory per period, γ₁ and γ₂
    "1": (60, 50, 45, 40, 55, 45, 60, 40, 40, 80),
    "2": (80, 70, 65, 60, 75, 65, 70, 60, 60, 100),
}
_B = [
    [-5, 0.10, 0.09, 0.1, 0.11],
    [0.11, -7, 0.10, 0.02, 0.12],
    [0.03, 0.1, -3.5, 0.18, 0.07],
    [0.10, 0.02, 0, -2.5, 0],
    [0.04, 0.05, 0.10, 0, -6],
]
# The classic example of the e-companion has two products and three resources.
_CLASSIC_A = [[1, 1], [3, 1], [0, 5]]
_CLASSIC_GAMMA = {"1": (10, 8, 20), "2": (15, 12, 30)}
_LIST = [(1, 1.5), (1, 2), (2, 3), (4, 4), (4, 6.5)]  # the price list for those products


def load(name: str, lam: float = 0.0, horizon: int = 10_000) -> tuple[Problem, Demand]:
    """A named instance, as (problem, demand), with the max-min regularizer.

    Parameters
    ----------
    name : str
        One of ``PAPER``, the paper's six, or of ``PRICE_LISTS``.
    lam : float
        The regularizer's strength λ.
    horizon : int
        The number of periods. The inventory grows in proportion.

    Examples
    --------
    >>> import nrm
    >>> nrm.instances.load("classic-1", lam=0.5, horizon=100)[0]
    Problem(2 products, 3 resources, horizon=100, regularizer=MaxMin(lam=0.5))
    """
    family, variant = checks.choice("instance", name, PAPER + PRICE_LISTS).split("-")
    noise = PoissonNoise() if family == "list" else GaussianNoise(sd=1.0, clip=1.0)
    demand: Demand
    match family, variant:
        case "linear", _:
            demand = LinearDemand([20, 25, 19, 14, 23], _B, noise)
        case "exponential", _:
            slopes = -np.diag([0.4, 0.35, 0.45, 0.5, 0.6])
            demand = ExponentialDemand([3.3, 3.5, 3.2, 2.9, 3.5], slopes, noise)
        case "list", "exponential":
            demand = ExponentialDemand(np.log([5, 9]), -np.diag([0.5, 1]), noise)
        case "list", "logit":
            demand = LogitDemand([0, 0], -np.eye(2), 10, noise)
        case _:  # the classic example, on a range or on the list
            demand = LinearDemand([8, 9], -np.diag([1.5, 3]), noise)
    if family == "list":
        one_period = Problem(_CLASSIC_A, (3, 5, 7), 1, PriceList(_LIST), stockout="continue")
    elif family == "classic":
        one_period = Problem(_CLASSIC_A, _CLASSIC_GAMMA[variant], 1, PriceRange(1, 5))
    else:
        one_period = Problem(_A, _GAMMA[variant], 1, PriceRange(1, 4))
    return one_period.replace(regularizer=MaxMin(lam)).with_horizon(horizon), demand


def __getattr__(name: str) -> Any:
    """Load `network` or `random`, which are not the paper's, from `nrm_extras` when it is used."""
    if name not in __all__:
        raise AttributeError(f"module 'nrm.instances' has no attribute {name!r}")
    import nrm_extras

    return nrm_extras.load_public_name(name)


__dir__ = __all__.copy  # so that `help` and tab completion find those two as well
