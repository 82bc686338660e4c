"""Seeded random instances of any size, which users know as `nrm.instances.random`."""

import numpy as np

from nrm._support import checks
from nrm.model import Demand, LinearDemand, PriceRange, Problem
from nrm.model.noise import GaussianNoise
from nrm.model.regularizers import MaxMin


def random(
    products: int,
    *,
    resources: int | None = None,
    noise: float = 0.1,
    scarcity: float = 0.2,
    lam: float = 0.5,
    horizon: int = 10_000,
    seed: int = 0,
) -> tuple[Problem, Demand]:
    """A seeded linear instance, as (problem, demand).

    Its revenue is concave, and with unlimited stock its optimum is inside the price range.

    Parameters
    ----------
    products : int
        The number of products, N.
    resources : int, optional
        The number of resources, M, which is 2N unless given.
    noise : float
        The standard deviation of demand, as a share of demand at that optimum.
    scarcity : float
        The share by which the tightest resource falls short of what that optimum uses.
    lam : float
        The max-min regularizer's relative strength: at 1, φ is worth half of revenue.
    horizon : int
        The number of periods.
    seed : int
        Selects the instance.
    """
    N = checks.whole("products", products)
    M = 2 * N if resources is None else checks.whole("resources", resources)
    if checks.number("scarcity", scarcity) >= 1:
        raise ValueError(f"scarcity must be below 1, got {scarcity}")
    rng = np.random.default_rng([checks.whole("seed", seed, 0), N, M])
    best, sold = rng.uniform(2, 8, N), rng.uniform(5, 25, N)  # the optimal prices, and sales there
    own = sold / best  # the size of each product's slope in its own price
    cross = rng.uniform(-0.3, 1, (N, N)) * np.sqrt(np.outer(own, own)) * (1 - np.eye(N))
    B = cross * rng.uniform(0.1, 0.6) / max(N - 1, 1) - np.diag(own)
    sold = np.maximum(-B.T @ best, 0.2 * sold)  # the first-order condition at `best`
    A = rng.integers(1, 4, (M, N)) * (rng.random((M, N)) < 0.6)
    A[rng.integers(M, size=N), np.arange(N)] |= 1  # every product uses some resource
    A[np.arange(M), rng.integers(N, size=M)] |= 1  # and every resource is used
    spare = rng.uniform(0, 0.6, M)
    gamma = A @ sold * (1 - scarcity + spare - spare.min())
    low, high = best * rng.uniform(0.4, 0.7, N), best + sold / own * rng.uniform(0.6, 0.9, N)
    strength = checks.number("lam", lam) * float(best @ sold / (2 * np.mean(A @ sold)))
    problem = Problem(A, gamma, 1, PriceRange(low, high), MaxMin(strength)).with_horizon(horizon)
    return problem, LinearDemand(sold - B @ best, B, GaussianNoise(noise * sold))
