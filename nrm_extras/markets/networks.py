"""Made-up airlines, hotels, clouds and shops, which users know as `nrm.instances.network`."""

import numpy as np

from nrm._support import Array, checks
from nrm.model import Demand, PriceRange, Problem
from nrm.model.demand import ExponentialDemand, LogitDemand
from nrm.model.noise import PoissonNoise
from nrm_extras.histories.history import SalesHistory
from nrm_extras.markets.varying import Varying

# The share of the usual prices by which each past price also moved at random.
SPREAD = {"random": 0.15, "followed demand": 0.03}
PERSISTENCE = 0.8  # the correlation of the level of demand with its value a period before
Business = tuple[Problem, Demand, Array]  # the last is the usual prices


def network(
    kind: str, seed: int = 0, *, noise: float = 0.0, past: str = "random"
) -> tuple[Problem, Demand, SalesHistory]:
    """A seeded business with Poisson sales, as (problem, demand, history).

    The history has 60 periods, or 52 for a shop, and its last prices are the seller's usual ones.
    Except in a shop, demand at those is 1.1 to 1.4 times the stock, prices may range from 0.5 to
    2.5 times them, and a stock-out ends only the sales that need that resource.

    Parameters
    ----------
    kind : {"airline", "hotel", "cloud", "shop"}
        An airline sells 20 itineraries on 8 legs for 90 periods, a hotel 18 stays on 7 nights for
        60, and a cloud 8 machine types on 3 resources for 168. A shop sells 4 substitutes, with
        unit costs and ample stock, for 26.
    seed : int
        Each seed gives another business of that kind, whatever its `noise` and `past`.
    noise : float
        Noise beyond Poisson, in the history and in the season. All demand is multiplied by a level
        whose logarithm has this standard deviation, and a correlation of 0.8 from one period to the
        next. The seller is not told of it.
    past : {"random", "followed demand"}
        How the history's prices were set. Random ones lie within 15% of the usual prices, and the
        history has `random_prices`. Those that followed demand lie within 3% of the usual prices
        times the square root of the level in the period before, so they need `noise`.

    Examples
    --------
    >>> import nrm
    >>> problem, demand, history = nrm.instances.network("airline", seed=0)
    >>> problem.consumption.shape, history.sales.shape
    ((8, 20), (60, 20))
    """
    build = KINDS[checks.choice("kind", kind, tuple(KINDS))]
    spread = SPREAD[checks.choice("past", past, tuple(SPREAD))]
    noise = checks.number("noise", noise, "non-negative")
    if past != "random" and not noise:
        raise ValueError("prices can follow demand only if it varies: pass noise, such as 0.2")
    seed = checks.whole("seed", seed, 0)
    rng = np.random.default_rng(seed)
    problem, demand, usual = build(rng)
    periods = 52 if kind == "shop" else 60
    level = _level(1 + periods + problem.horizon, noise, np.random.default_rng([seed, 1]))
    before, during, season = level[:periods], level[1 : 1 + periods], level[1 + periods :]
    prices = usual * rng.uniform(1 - spread, 1 + spread, (periods, len(usual)))
    if past == "followed demand":
        prices *= np.sqrt(before)[:, None]
    prices[-1] = usual
    sales = rng.poisson(during[:, None] * demand.mean(prices))
    history = SalesHistory(prices, sales, random_prices=past == "random")
    return problem, Varying(demand, season) if noise else demand, history


def _level(periods: int, sd: float, rng: np.random.Generator) -> Array:
    """A factor with mean one for each period. Its logarithm is a stationary AR(1) process."""
    z = rng.standard_normal(periods)
    for t in range(1, periods):
        z[t] = PERSISTENCE * z[t - 1] + np.sqrt(1 - PERSISTENCE**2) * z[t]
    return np.exp(sd * z - sd**2 / 2)


def _airline(rng: np.random.Generator) -> Business:
    """A hub with 4 spokes: 8 legs, and 20 itineraries that use one leg or two."""
    legs = np.eye(8)  # 4 legs into the hub, and then 4 out of it
    connections = [legs[a] + legs[4 + b] for a in range(4) for b in range(4) if a != b]
    A = np.column_stack([*legs, *connections])
    prices = rng.uniform(80, 200, 8) @ A * np.where(A.sum(axis=0) > 1, 0.8, 1.0)
    sales = rng.uniform(0.25, 0.8, 20)
    return _scarce(A, prices, _exponential(prices, sales, rng), 90, rng)


def _hotel(rng: np.random.Generator) -> Business:
    """Each of 7 nights is a resource, and each stay of one to three nights is a product."""
    night = np.arange(7)
    stays = [(first, first + n) for n in (1, 2, 3) for first in range(7 - n + 1)]
    A = np.column_stack([(first <= night) & (night < end) for first, end in stays]).astype(float)
    prices = rng.uniform(90, 150, 7) @ A * 0.95 ** (A.sum(axis=0) - 1)
    sales = rng.uniform(0.5, 1.2, len(stays)) / A.sum(axis=0) ** 0.7
    return _scarce(A, prices, _exponential(prices, sales, rng), 60, rng)


def _cloud(rng: np.random.Generator) -> Business:
    """Customers choose among 8 machine types, which use CPU, memory and GPU."""
    A = np.array(
        [[2, 4, 8, 16, 4, 8, 8, 16], [8, 16, 16, 32, 32, 64, 32, 64], [0, 0, 0, 0, 0, 0, 1, 2]]
    )
    prices = np.array([0.03, 0.004, 0.6]) @ A * rng.uniform(0.9, 1.1, 8)
    shares = 0.5 * rng.dirichlet(np.full(8, 6.0))
    steepness = rng.uniform(1.8, 3.0, 8)
    utility = np.log(shares / 0.5) + steepness
    demand = LogitDemand(utility, np.diag(-steepness / prices), 60, PoissonNoise())
    return _scarce(A, prices, demand, 168, rng)


def _shop(rng: np.random.Generator) -> Business:
    """Four substitutes with unit costs and ample stock, usually priced about 20% from the best."""
    costs = rng.uniform(7, 13, 4)
    margin = rng.uniform(8, 12)
    buying = rng.uniform(0.3, 0.7)  # the share of visitors who buy something at the best prices
    shares = buying * rng.dirichlet(np.full(4, 8.0))
    # Under logit demand the best margin is the same for all products: 1 / (β (1 - buying)).
    beta = 1 / (margin * (1 - buying))
    utility = np.log(shares / (1 - buying)) + beta * (costs + margin)
    demand = LogitDemand(utility, -beta * np.eye(4), 240 / buying, PoissonNoise())
    usual = (costs + margin) * np.exp(rng.choice([-1, 1], 4) * rng.uniform(0.1, 0.25, 4))
    allowed = PriceRange(usual / 2, usual * 2)
    return Problem(np.eye(4), np.full(4, 1e4 * 26), 26, allowed, costs=costs), demand, usual


def _exponential(prices: Array, sales: Array, rng: np.random.Generator) -> Demand:
    """Independent products that sell `sales` at `prices`, with elasticities of 1.1 to 2.2 there."""
    steepness = rng.uniform(1.1, 2.2, len(prices))
    slopes = np.diag(-steepness / prices)
    return ExponentialDemand(np.log(sales) + steepness, slopes, PoissonNoise())


def _scarce(A: Array, usual: Array, demand: Demand, T: int, rng: np.random.Generator) -> Business:
    """In `T` periods, demand at the `usual` prices is 1.1 to 1.4 times each resource's stock."""
    stock = np.round(T * A @ demand.mean(usual) / rng.uniform(1.1, 1.4, len(A)))
    allowed = PriceRange(0.5 * usual, 2.5 * usual)
    return Problem(A, stock, T, allowed, stockout="continue"), demand, usual


KINDS = {"airline": _airline, "hotel": _hotel, "cloud": _cloud, "shop": _shop}
