"""Line 6: the optimistic price (section 4.2).

With S = Λ^(-1/2), the norm |S x̃|∞ is the largest of the 2(N+1) linear functions ±Sₖ·x̃, so the
answer is the best of as many concave programs. They share the curvature H, whose one factorisation
bounds each of them from above. Most are ruled out by their bound and never solved.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel, scratch
from nrm._support.lapack import MANY_PRODUCTS
from nrm.model.prices import PriceList
from nrm.model.problem import Problem
from nrm.model.regularizers import GroupMaxMin, MaxMin
from nrm.steps import box, large
from nrm.steps.box import Box, linear_gain, maximise, newton_gain, unblocked
from nrm.steps.estimate import Estimate, features
from nrm.steps.feasible_set import Model
from nrm.steps.linalg import dot

TIE = 1e-7  # values this close, relative to the bonus, are tied, and the first one wins


class Pricing(NamedTuple):
    low: Array
    high: Array
    costs: Array
    vectors: Array  # the price list, with no rows for a range
    box: Box  # the range, in the units of x
    starts: Array  # each program's last solution; the last row is for the one with no bonus
    may_idle: bool  # φ or costs can make a period that does not pay better left unsold
    pays: Any  # one flag: this period's price is worth the stock that it uses, or may idle


def start(problem: Problem, centre: Array, scale: Array) -> Pricing:
    prices, phi, N = problem.prices, problem.phi, len(centre)
    rewards_less = phi.lam > 0 and not isinstance(phi, MaxMin | GroupMaxMin)
    may_lose = isinstance(prices, PriceList) and bool(problem.costs.any())
    low, high = (prices.low - centre) / scale, (prices.high - centre) / scale
    return Pricing(
        prices.low.copy(),
        prices.high.copy(),
        problem.costs.copy(),
        vectors=prices.vectors.copy() if isinstance(prices, PriceList) else np.zeros((0, N)),
        box=box.start(low, high),
        starts=np.tile((low + high) / 2, (2 * N + 3, 1)),
        may_idle=rewards_less or may_lose,
        pays=np.ones(1, dtype=bool),
    )


@kernel
def optimistic_price(
    pricing: Pricing, estimate: Estimate, model: Model, A: Array, mu: Array, beta: float, p: Array
) -> None:
    """Line 6: p_t = argmax <p - Aᵀμ, Ď(p)> + β |Λ^(-1/2) x̃|∞ over the allowed prices.

    Unit costs, which the paper does not have, are added to Aᵀμ.
    """
    N, centre, scale = len(p), estimate.centre, estimate.scale
    cost, x = scratch(N), scratch(N)
    for j in range(N):  # Aᵀμ, in the units of x
        total = pricing.costs[j]
        for i in range(len(mu)):
            total += A[i, j] * mu[i]
        cost[j] = (total - centre[j]) / scale[j]
    if len(pricing.vectors):
        k, value = best_in_list(pricing.vectors, estimate, model.theta, cost, beta)
        idle = value < 0 and pricing.may_idle
        for j in range(N):
            p[j] = np.inf if idle else pricing.vectors[k, j]
    else:
        value = best_in_range(pricing.box, pricing.starts, model, cost, estimate.root, beta, x)
        for j in range(N):
            p[j] = min(max(centre[j] + scale[j] * x[j], pricing.low[j]), pricing.high[j])
    pricing.pays[0] = value >= 0 or pricing.may_idle


@kernel
def best_in_range(
    box: Box, starts: Array, model: Model, cost: Array, S: Array, beta: float, x: Array
) -> float:
    """Write the best x of the box, and return its value <x - cost, α̌ + B̌ x> + β |S x̃|∞.

    Program 2k maximises g·x - xᵀHx/2 + β Sₖ·x̃, and program 2k + 1 the same with -β.
    """
    N, theta, H, L = len(x), model.theta, model.H, model.L
    g, tilted, slope = scratch(N), scratch(N), scratch(N)
    bounds = scratch(2 * N + 2)
    for j in range(N):
        g[j] = theta[j, N]
        for i in range(N):
            g[j] -= cost[i] * theta[i, j]
    if N < MANY_PRODUCTS:
        _bound_from_plain(box, H, L, g, S, beta, starts[2 * N + 2], bounds)
    else:
        _bound_from_starts(box, H, L, g, S, beta, starts, bounds)
    tie = 0.0
    for k in range(N + 1):
        tie = max(tie, TIE * beta * S[k, k])

    best = -np.inf
    winner = 0
    for _ in range(2 * N + 2):
        program = 0  # the one with the highest bound, of those that are left
        for k in range(2 * N + 2):
            if bounds[k] > bounds[program]:
                program = k
        if bounds[program] < best - tie:
            break
        bounds[program] = -np.inf
        row, last = S[program // 2], starts[program]
        weight = -beta if program % 2 else beta
        for j in range(N):
            tilted[j] = g[j] + weight * row[j]
        if N < MANY_PRODUCTS and best > -np.inf:  # its last solution gives a tighter bound
            for j in range(N):
                slope[j] = tilted[j] - dot(H[j], last)
            value = (dot(tilted, last) + dot(slope, last)) / 2 + weight * row[N]
            if value + newton_gain(box, L, last, slope) < best - tie:
                continue
        value = maximise(box, H, L, tilted, last, slope) + weight * row[N]
        if value > best + tie or (value >= best - tie and program < winner):
            best = value
            winner = program
    for j in range(N):
        x[j] = starts[winner, j]
        best -= cost[j] * theta[j, N]
    return best


@kernel
def _bound_from_plain(
    box: Box, H: Array, L: Array, g: Array, S: Array, beta: float, plain: Array, bounds: Array
) -> None:
    """Solve the program with no bonus, into `plain`, and from there bound each of the others."""
    N = len(g)
    slope, tilted_slope = scratch(N), scratch(N)
    base = maximise(box, H, L, g, plain, slope)
    at_wall = False  # if not, the two signs have the same gain
    for j in range(N):
        at_wall |= (plain[j] == box.low[j]) | (plain[j] == box.high[j])
    gain = 0.0
    for k in range(N + 1):
        bonus = beta * (dot(plain, S[k]) + S[k, N])
        for side in range(2):
            sign = 1.0 - 2 * side
            if side == 0 or at_wall:
                for j in range(N):
                    tilted_slope[j] = slope[j] + sign * beta * S[k, j]
                gain = newton_gain(box, L, plain, tilted_slope)
            bounds[2 * k + side] = base + sign * bonus + gain


@kernel
def _bound_from_starts(
    box: Box, H: Array, L: Array, g: Array, S: Array, beta: float, starts: Array, bounds: Array
) -> None:
    """Bound all programs at once from their last solutions. With many products, no less will do."""
    N = len(g)
    tilted, linear, forms = scratch(N), scratch(len(bounds)), scratch(len(bounds))
    large.multiply_rows(H, starts, box.slopes)
    for program in range(len(bounds)):
        row, last, slope = S[program // 2], starts[program], box.slopes[program]
        weight = -beta if program % 2 else beta
        for j in range(N):
            tilted[j] = g[j] + weight * row[j]
            slope[j] = tilted[j] - slope[j]
        bounds[program] = (dot(tilted, last) + dot(slope, last)) / 2 + weight * row[N]
        linear[program] = linear_gain(box, last, slope)
        unblocked(box, last, slope, slope)
    large.solve_lower_rows(L, box.slopes, forms)
    for program in range(len(bounds)):
        bounds[program] += min(linear[program], forms[program] / 2)


@kernel
def best_in_list(
    vectors: Array, estimate: Estimate, theta: Array, cost: Array, beta: float
) -> tuple[int, float]:
    """The best row of a price list, and its optimistic value."""
    N = len(theta)
    x = scratch(N + 1)
    best = -np.inf
    winner = 0
    for k in range(len(vectors)):
        features(estimate, vectors[k], x)
        value = bonus = 0.0
        for i in range(N):
            value += (x[i] - cost[i]) * dot(theta[i], x)
        for i in range(N + 1):
            bonus = max(bonus, beta * abs(dot(estimate.root[i], x)))
        if value + bonus > best + TIE * bonus:
            best = value + bonus
            winner = k
    return winner, best
