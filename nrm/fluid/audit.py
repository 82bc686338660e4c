"""Check the fluid value on a price range against the market that is really simulated.

The convex program leaves out what is not convex: the floor at zero, and the prices of products
that have sold out. Weak duality says what that can be worth. At the optimum's shadow prices μ, a
period at prices p gains::

    gain(p) = (p - costs - A'μ) · mean sales at p

and no policy's expected objective a period exceeds the fluid value by more than::

    gap = the largest gain(p) - the gain of the fluid optimum

A gap below zero is slack: no policy comes that near the value. The largest gain comes from
a search, which can miss a gap.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from nrm._support.checks import Array
from nrm.fluid.markets import closable
from nrm.fluid.sales import floored, mean_level, mean_sales
from nrm.fluid.solution import FluidSolution
from nrm.model.demand import Demand
from nrm.model.problem import Problem

EXCESS = 0.005  # a gap of more than this share of the value is reported
SLACK = 0.01  # and so is slack of more than this
ROUNDING = 1e-6  # as a share of the largest revenue in sight, for a value that is near zero
ACROSS = np.linspace(0, 1, 13)  # the search tries a price at these shares of its range,
NEARBY = np.outer([-1, 1], [0.03, 0.01, 0.003, 0.001]).ravel()  # and moved by these
STARTS = 24  # the most starting points, and
PASSES = 6  # the most passes over the products; large problems get fewer of both
EFFORT = 4000  # starts x passes x products², beyond which they are cut

PRICED_OUT = (
    "some prices in the range put a product's mean demand below zero, where its sales are floored"
)
NOISE = "the noise is large beside a product's demand, and flooring it at zero raises mean sales"
SOLD_OUT = (
    'under stockout="continue", a product that has sold out can be priced to lift its complements'
)
LOCAL = "the fluid prices are only the best of those near them"


def audit(demand: Demand, best: FluidSolution) -> str | None:
    """A warning that names the cause, if the value is not the bound that it should be."""
    problem = best.problem
    unit_costs = problem.costs + best.shadow_prices @ problem.consumption
    planned = best.revenue - float(unit_costs @ best.sales)
    in_sight = mean_level(demand) * float(np.abs(demand.mean(best.prices)) @ problem.prices.high)
    size = max(abs(best.value), ROUNDING * in_sight)

    gain = partial(_gain, demand, unit_costs, closable(problem))
    prices = _search(problem, gain, best.prices)
    most = float(gain(prices))
    if best.selling_share < 1 - ROUNDING and planned > -ROUNDING * size:
        most = max(most, 0.0)  # the optimum itself does not sell all season
    gap = most - planned

    if size > 0 and gap > EXCESS * size:
        cause = _cause(demand, unit_costs, prices, planned + gap / 2)
        return (
            f"the fluid value {best.value:.6g} is not a bound here: a policy may exceed it by up "
            f"to {gap:.3g} a period, so regret can be negative. The cause: {cause}. On a PriceList "
            "the value is always a bound"
        )
    if size > 0 and gap < -SLACK * size:
        return (
            f"the fluid value {best.value:.6g} is out of reach by at least {-gap:.3g} a period, so "
            f"regret is overstated. The cause: {NOISE}. On a PriceList that is allowed for"
        )
    return None


def _gain(demand: Demand, unit_costs: Array, closes: Array, prices: Array) -> Array:
    """gain(p) for each row of prices, with any product that can close, and loses, closed."""
    gains = (prices - unit_costs) * mean_sales(demand, prices)
    return np.where(closes, np.maximum(gains, 0), gains).sum(axis=-1)


def _search(problem: Problem, gain: Callable[[Array], Array], start: Array) -> Array:
    """The prices with the largest gain, found by changing one price at a time."""
    low = problem.prices.low
    high = problem.prices.high
    N = len(low)
    passes = int(np.clip(EFFORT // N**2, 1, PASSES))
    starts = int(np.clip(EFFORT // (passes * N**2), 1, STARTS))
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (starts, N)).clip(0, 1)  # half at an end
    points = np.vstack([start, high, low + shares * (high - low)])[:starts]
    for _ in range(passes):
        before = points
        for j in range(N):
            points = _best_along(gain, points, j, low[j], high[j])
        if (points == before).all():
            break
        points = np.unique(points, axis=0)
    return points[gain(points).argmax()]


def _best_along(
    gain: Callable[[Array], Array], points: Array, j: int, low: float, high: float
) -> Array:
    """Each point, with price j moved to the best of a few values in its range."""
    present = points[:, [j]]
    across = np.tile(low + ACROSS * (high - low), (len(points), 1))
    values = np.hstack([present, present + NEARBY * (high - low), across]).clip(low, high)
    trials = np.repeat(points[:, None], values.shape[1], axis=1)
    trials[:, :, j] = values
    gains = gain(trials.reshape(-1, points.shape[1])).reshape(values.shape)
    return trials[np.arange(len(points)), gains.argmax(axis=1)]


def _cause(demand: Demand, unit_costs: Array, prices: Array, enough: float) -> str:
    """The first thing that, once allowed for, takes the gain at these prices past `enough`."""
    D = mean_level(demand) * demand.mean(prices)
    margins = prices - unit_costs
    if margins @ (np.maximum(D, 0) if floored(demand) else D) > enough:
        return PRICED_OUT if (D < 0).any() else LOCAL
    return NOISE if margins @ mean_sales(demand, prices) > enough else SOLD_OUT
