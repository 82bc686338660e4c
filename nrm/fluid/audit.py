"""Check that the fluid value on a price range bounds what a policy can earn in a simulation.

The convex program leaves out what is not convex: the floor on sales at zero, and the prices of
products that have sold out. Weak duality limits what those can be worth. At the optimum's shadow
prices μ, define the gain of a period at the prices p as::

    gain(p) = (p - costs - A'μ) · mean sales at p

Then no policy's expected objective a period exceeds the fluid value by more than::

    gap = the largest gain(p) - the gain of the fluid optimum

If demand changes, the gap is a mean over the parts of the season.
A negative gap means that every policy falls short of the value by at least that much. The largest
gain is found by a local search, so a positive gap can be missed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from nrm._support import Array
from nrm.fluid.markets import closable
from nrm.fluid.sales import floored, mean_level, mean_sales
from nrm.fluid.solution import Optimum, Part
from nrm.model import Demand, Problem

EXCESS = 0.005  # a positive gap of more than this share of the value is reported
SLACK = 0.01  # and so is a negative gap of more than this share
ROUNDING = 1e-6  # a value below this share of revenue at the highest prices counts as zero
ACROSS = np.linspace(0, 1, 13)  # the search tries each price at these points of its range
NEARBY = np.outer([-1, 1], [0.03, 0.01, 0.003, 0.001]).ravel()  # and moved by these shares of it
MOST_STARTS = 24  # the most points that the search starts from
MOST_PASSES = 6  # the most times that it goes through the products
EFFORT = 4000  # there are fewer of both if models x starts x passes x N² would exceed this

# The possible causes of a gap, as the warning words them.
PRICED_OUT = "some allowed prices put a product's mean demand below zero, where sales are floored"
NOISE = "the noise is large beside a product's demand, and flooring it at zero raises mean sales"
SOLD_OUT = 'under stockout="continue", a sold-out product can be priced to lift its complements'
LOCAL = "the fluid prices are only the best of those near them"


def audit(problem: Problem, parts: list[Part], best: Optimum) -> str | None:
    """The text of a warning if the value of the optimum `best` is too low or too high, or None."""
    unit_costs = problem.costs + best.shadow_prices @ problem.consumption
    weights, high = np.array([part.weight for part in parts]), problem.prices.high
    pairs = [(part.demand, plan) for part, plan in zip(parts, best.plans, strict=True)]
    tops = [mean_level(model) * np.abs(model.mean(plan.prices)) @ high for model, plan in pairs]
    size = max(abs(best.value), ROUNDING * weights @ tops)
    closes = closable(problem)

    def gain(demand: Demand, prices: Array) -> Array:
        """gain(p) for each row of `prices`. A product that loses is closed, if it can be."""
        gains = (prices - unit_costs) * mean_sales(demand, prices)
        return np.where(closes, np.maximum(gains, 0), gains).sum(axis=-1)

    gaps, causes = [], []
    for demand, plan in pairs:
        planned = plan.revenue - float(unit_costs @ plan.sales)
        prices = _search(problem, partial(gain, demand), plan.prices, EFFORT // len(parts))
        most = float(gain(demand, prices))
        if plan.selling_share < 1 - ROUNDING and planned > -ROUNDING * size:
            most = max(most, 0.0)  # not selling gains zero, and the optimum does that for a time
        gaps.append(most - planned)
        causes.append(partial(_cause, demand, unit_costs, prices, (planned + most) / 2))
    gap = weights @ gaps

    if size > 0 and gap > EXCESS * size:
        cause = causes[np.argmax(weights * gaps)]()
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


def _search(problem: Problem, gain: Callable[[Array], Array], start: Array, effort: int) -> Array:
    """The prices, shape (N,), with the largest gain that a coordinate search finds.

    It runs from the prices `start`, from the highest prices, and from random ones, side by side.
    """
    low, high, N = problem.prices.low, problem.prices.high, len(start)
    passes = int(np.clip(effort // N**2, 1, MOST_PASSES))
    starts = int(np.clip(effort // (passes * N**2), 1, MOST_STARTS))
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (starts, N)).clip(0, 1)  # half are 0 or 1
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
    """The `points`, shape (K, N), each with its price j moved to the best of a few values."""
    present = points[:, [j]]
    across = np.tile(low + ACROSS * (high - low), (len(points), 1))
    values = np.hstack([present, present + NEARBY * (high - low), across]).clip(low, high)
    trials = np.repeat(points[:, None], values.shape[1], axis=1)
    trials[:, :, j] = values
    gains = gain(trials.reshape(-1, points.shape[1])).reshape(values.shape)
    return trials[np.arange(len(points)), gains.argmax(axis=1)]


def _cause(demand: Demand, unit_costs: Array, prices: Array, enough: float) -> str:
    """Why the gain at these `prices` is above the optimum's.

    It allows for the floor, then for the noise, and then for closed products, and names the first
    of those that takes the gain past `enough`.
    """
    D = mean_level(demand) * demand.mean(prices)
    margins = prices - unit_costs
    if margins @ (np.maximum(D, 0) if floored(demand) else D) > enough:
        return PRICED_OUT if (D < 0).any() else LOCAL
    return NOISE if margins @ mean_sales(demand, prices) > enough else SOLD_OUT
