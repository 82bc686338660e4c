"""Made-up airlines, hotels, clouds and shops, and the two simple rules that they are priced by."""

from typing import NamedTuple

import numpy as np

import nrm
from nrm._support.checks import Array

PRICE_RANGE = (0.5, 2.5)  # in multiples of the usual price
PAST_SPREAD = 0.15  # past prices lie within this share of the usual ones


class Business(NamedTuple):
    """What a seller knows, the true demand, and a past season to start from."""

    problem: nrm.Problem
    demand: nrm.Demand
    history: nrm.SalesHistory


def airline(seed: int, horizon: int = 90) -> Business:
    """A hub with 4 spokes: 8 legs, and 20 itineraries that use one leg or two."""
    rng = np.random.default_rng(seed)
    legs = np.eye(8)  # 4 legs into the hub, and then 4 out of it
    connections = [legs[a] + legs[4 + b] for a in range(4) for b in range(4) if a != b]
    A = np.column_stack([*legs, *connections])
    prices = rng.uniform(80, 200, 8) @ A * np.where(A.sum(axis=0) > 1, 0.8, 1.0)
    sales = rng.uniform(0.25, 0.8, 20)
    return _business(A, prices, _exponential(prices, sales, rng), horizon, rng)


def hotel(seed: int, horizon: int = 60, nights: int = 7, booking_curve: bool = False) -> Business:
    """Each night is a resource, and each stay of one to three nights is a product."""
    rng = np.random.default_rng(seed)
    night = np.arange(nights)
    stays = [(first, first + n) for n in (1, 2, 3) for first in range(nights - n + 1)]
    A = np.column_stack([(first <= night) & (night < end) for first, end in stays]).astype(float)
    prices = rng.uniform(90, 150, nights) @ A * 0.95 ** (A.sum(axis=0) - 1)
    sales = rng.uniform(0.5, 1.2, len(stays)) / A.sum(axis=0) ** 0.7
    # Bookings grow twentyfold as the date of arrival comes near.
    curve = np.exp(np.linspace(0, 3, horizon)) if booking_curve else None
    return _business(A, prices, _exponential(prices, sales, rng), horizon, rng, curve)


def cloud(seed: int, horizon: int = 168) -> Business:
    """Customers choose among 8 machine types, which use CPU, memory and GPU."""
    rng = np.random.default_rng(seed)
    A = np.array(
        [[2, 4, 8, 16, 4, 8, 8, 16], [8, 16, 16, 32, 32, 64, 32, 64], [0, 0, 0, 0, 0, 0, 1, 2]]
    )
    prices = np.array([0.03, 0.004, 0.6]) @ A * rng.uniform(0.9, 1.1, 8)
    shares = 0.5 * rng.dirichlet(np.full(8, 6.0))
    steepness = rng.uniform(1.8, 3.0, 8)
    utility = np.log(shares / 0.5) + steepness
    demand = nrm.LogitDemand(utility, np.diag(-steepness / prices), 60, nrm.PoissonNoise())
    return _business(A, prices, demand, horizon, rng)


def shop(seed: int, horizon: int = 26) -> Business:
    """Four substitutes with unit costs and ample stock, usually priced about 20% from the best."""
    rng = np.random.default_rng(seed)
    costs = rng.uniform(7, 13, 4)
    margin = rng.uniform(8, 12)
    buying = rng.uniform(0.3, 0.7)  # the share of visitors who buy something at the best prices
    shares = buying * rng.dirichlet(np.full(4, 8.0))
    # Under logit demand the best margin is the same for all products: 1 / (β (1 - buying)).
    beta = 1 / (margin * (1 - buying))
    utility = np.log(shares / (1 - buying)) + beta * (costs + margin)
    demand = nrm.LogitDemand(utility, -beta * np.eye(4), 240 / buying, nrm.PoissonNoise())
    usual = (costs + margin) * np.exp(rng.choice([-1, 1], 4) * rng.uniform(0.1, 0.25, 4))
    allowed = nrm.PriceRange(usual / 2, usual * 2)
    problem = nrm.Problem(np.eye(4), np.full(4, 1e4 * horizon), horizon, allowed, costs=costs)
    return Business(problem, demand, _history(usual, demand, np.ones(52), rng))


def _exponential(prices: Array, sales: Array, rng: np.random.Generator) -> nrm.Demand:
    """Independent products that sell `sales` at `prices`, with elasticities of 1.1 to 2.2 there."""
    steepness = rng.uniform(1.1, 2.2, len(prices))
    slopes = np.diag(-steepness / prices)
    return nrm.ExponentialDemand(np.log(sales) + steepness, slopes, nrm.PoissonNoise())


def _business(
    A: Array,
    usual: Array,
    demand: nrm.Demand,
    horizon: int,
    rng: np.random.Generator,
    curve: Array | None = None,
) -> Business:
    """Demand at the `usual` prices is 1.1 to 1.4 times the stock of each resource."""
    stock = np.round(horizon * A @ demand.mean(usual) / rng.uniform(1.1, 1.4, len(A)))
    allowed = nrm.PriceRange(PRICE_RANGE[0] * usual, PRICE_RANGE[1] * usual)
    traffic = None if curve is None else curve / curve.mean()
    problem = nrm.Problem(A, stock, horizon, allowed, stockout="continue", traffic=traffic)
    history = _history(usual, demand, np.ones(60) if traffic is None else traffic, rng)
    return Business(problem, demand if traffic is None else nrm.Varying(demand, traffic), history)


def _history(
    usual: Array, demand: nrm.Demand, level: Array, rng: np.random.Generator
) -> nrm.SalesHistory:
    """One period for each `level` of demand, at random prices. The last is at the usual ones."""
    prices = usual * rng.uniform(1 - PAST_SPREAD, 1 + PAST_SPREAD, (len(level), len(usual)))
    prices[-1] = usual
    return nrm.SalesHistory(prices, rng.poisson(level[:, None] * demand.mean(prices)))


class Unchanged(nrm.Policy):
    """Keep the last prices of the warm start."""

    def warm_start(self, history: nrm.SalesHistory) -> None:
        super().warm_start(history)
        self.usual = history.prices[-1]

    def decide(self) -> Array:
        return np.tile(self.usual, (self.periods_left, 1))


class Pacing(Unchanged):
    """Charge the usual price times (share of the season left / share of the stock left).

    The season is measured in `traffic`, if there is any. A product that uses several resources
    takes the geometric mean of their ratios. A price is kept for a hundredth of the time left.
    """

    def decide(self) -> Array:
        problem = self.problem
        traffic = np.ones(problem.horizon) if problem.traffic is None else problem.traffic
        season_left = traffic[self.period :].sum() / traffic.sum()
        stock_left = np.maximum(self.inventory / problem.inventory, 1e-9)
        uses = problem.consumption > 0
        factor = np.exp(np.log(season_left / stock_left) @ uses / uses.sum(axis=0))
        prices = np.clip(self.usual * factor, problem.prices.low, problem.prices.high)
        return np.tile(prices, (max(self.periods_left // 100, 1), 1))
