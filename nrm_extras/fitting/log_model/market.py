"""The fluid problem under `LogDemand`, as a linear program.

Each product spends shares of the season at a grid of prices, on its own exact curve. That is convex
for any elasticity, inelastic demand included. Cross effects are not, so they are linearised at the
prices `around`, and `solve_fluid` solves again from its own answer until the prices settle.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from nrm._support.checks import Array
from nrm.fluid.markets import FluidMarket
from nrm.model.problem import Problem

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
    curve = sales0 * np.exp(demand.own_effect(x) - demand.own_effect(x0))
    # A low price can sell far more than any stock, so its share is scaled to stay of order one.
    shares = cp.multiply(cp.Variable(x.shape, nonneg=True), units / np.maximum(curve, units))
    own_sales = cp.sum(cp.multiply(shares, curve), axis=0)
    # As variables of their own, the moves in log price and their total keep the program sparse.
    move, total = cp.Variable(len(x0)), cp.Variable()
    constraints = [
        cp.sum(shares, axis=0) == share,
        cp.sum(cp.multiply(shares, x - x0), axis=0) == move,
        cp.sum(move) == total,
    ]
    alike, rest = _split(demand.cross)
    cross_sales = cp.multiply(sales0, alike * total - cp.multiply(alike, move) + rest @ move)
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


def _split(cross: Array) -> tuple[Array, Any]:
    """An effect that all other prices have alike, and the rest: nothing, among many products."""
    alike = np.diag(np.roll(cross, 1, axis=1))
    return alike, csr_array(cross - alike[:, None] * (1 - np.eye(len(cross))))
