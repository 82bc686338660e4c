"""The fluid problem under `LogDemand`, as a linear program.

Each product spends shares of the season at a grid of prices, on its own exact curve. That is convex
for any elasticity, inelastic demand included. Cross effects are not. So each sale that a product
loses is taken to divert a fixed amount to each other product, as it does at the prices `around`,
and `solve_fluid` solves again from its own answer until the prices settle.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nrm._support import Array
from nrm.fluid.markets import FluidMarket
from nrm.model import Problem

if TYPE_CHECKING:
    from nrm_extras.fitting.log_model.demand import LogDemand

ACROSS = np.linspace(0, 1, 25)  # grid points over the whole range, evenly spaced in log price
CLOSE = np.geomspace(3e-4, 0.1, 15)  # and on either side of `around`, at these log distances


def grid_market(
    demand: LogDemand,
    problem: Problem,
    share: Any,
    units: Array,
    money: float,
    around: Array | None,
) -> FluidMarket:
    import cvxpy as cp

    lowest = demand.log_ratio(problem.prices.low)
    highest = demand.log_ratio(problem.prices.high)
    x0 = np.clip(0.0 if around is None else demand.log_ratio(around), lowest, highest)
    across = lowest + ACROSS[:, None] * (highest - lowest)
    close = x0 + np.concatenate([-CLOSE, [0], CLOSE])[:, None]
    x = np.sort(np.vstack([across, close.clip(lowest, highest)]), axis=0)  # grid points x products

    def price(x: Array) -> Array:
        return np.clip(demand.reference * np.exp(x), problem.prices.low, problem.prices.high)

    sales0 = demand.mean(price(x0))
    curve = sales0 * np.exp(demand.own_effect(x, x0))
    # A low price can sell far more than any stock, so its share is scaled to stay of order one.
    shares = cp.multiply(cp.Variable(x.shape, nonneg=True), units / np.maximum(curve, units))
    own_sales = cp.sum(cp.multiply(shares, curve), axis=0)
    # A variable of its own for the change in each product's sales keeps the program sparse.
    change = cp.Variable(len(x0))
    constraints = [cp.sum(shares, axis=0) == share, (own_sales - share * sales0) / units == change]
    slopes = demand.jacobian(price(x0))
    diversion = slopes / slopes.diagonal() - np.eye(len(x0))
    cross_sales = (diversion * units) @ change
    revenue = cp.sum(cp.multiply(shares, price(x) * curve / money))
    revenue += (price(x0) / money) @ cross_sales

    def prices() -> Array:
        """The one price at which each product would sell its planned amount."""
        if share.value <= 0:
            return price(highest)
        planned = own_sales.value / share.value
        found = [np.interp(-planned[j], -curve[:, j], x[:, j]) for j in range(len(planned))]
        return price(np.array(found))

    return FluidMarket(revenue, own_sales + cross_sales, constraints, prices)
