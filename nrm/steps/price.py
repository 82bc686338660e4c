"""Line 6: the optimistic price (section 4.2).

Write S for Λ^(-1/2), and Sₖ for its row k. In the scaled prices x, and up to a constant, the
objective is g·x - xᵀHx/2 + β |S x̃|∞. That is not concave. But the norm is the largest of the
2(N + 1) linear functions ±Sₖ·x̃, so the maximum is the best of as many concave programs::

    program 2k       maximises  g·x - xᵀHx/2 + β Sₖ·x̃
    program 2k + 1   maximises  g·x - xᵀHx/2 - β Sₖ·x̃

They all have the same H, so one factorisation gives a cheap upper bound on each. They are solved
in the order of their bounds, until no bound is left above the best value. Most are never solved.

Throughout this file `g` has shape (N,), `H` and its factors `L` have shape (N, N), and `S` has
shape (N + 1, N + 1).
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support import MANY_PRODUCTS, Array, kernel, scratch
from nrm.model import PriceList, Problem
from nrm.model.regularizers import GroupMaxMin, MaxMin
from nrm.steps import large
from nrm.steps.box import Box, linear_gain, maximise, new_box, newton_gain, project_slope
from nrm.steps.estimate import Estimate, features
from nrm.steps.feasible_set import Model
from nrm.steps.linalg import dot

TIE = 1e-7  # values that differ by less than this share of the bonus are tied; the first one wins


class Pricing(NamedTuple):
    """The allowed prices, and what this step remembers from one period to the next."""

    low: Array  # each product's lowest price, shape (N,)
    high: Array  # each product's highest price, shape (N,)
    costs: Array  # each product's unit cost, shape (N,)
    vectors: Array  # the K vectors of a price list, shape (K, N); on a price range K is zero
    box: Box  # the range of the scaled prices
    solutions: Array  # each program's last solution, and then that with no bonus, shape (2N + 3, N)
    may_idle: bool  # whether φ or the costs can make it better to sell nothing in a period
    pays: Any  # one boolean in an array: whether line 8 counts this period's expected sales


def initial_pricing(problem: Problem, centre: Array, scale: Array) -> Pricing:
    """The pricing step for this `problem`, whose prices are scaled as (p - centre) / scale."""
    prices, phi, N = problem.prices, problem.phi, len(centre)
    rewards_low_use = phi.lam > 0 and not isinstance(phi, MaxMin | GroupMaxMin)
    may_lose = isinstance(prices, PriceList) and bool(problem.costs.any())
    low, high = (prices.low - centre) / scale, (prices.high - centre) / scale
    return Pricing(
        prices.low.copy(),
        prices.high.copy(),
        problem.costs.copy(),
        vectors=prices.vectors.copy() if isinstance(prices, PriceList) else np.zeros((0, N)),
        box=new_box(low, high),
        solutions=np.tile((low + high) / 2, (2 * N + 3, 1)),
        may_idle=rewards_low_use or may_lose,
        pays=np.ones(1, dtype=bool),
    )


@kernel
def optimistic_price(
    pricing: Pricing, estimate: Estimate, model: Model, A: Array, mu: Array, beta: float, p: Array
) -> None:
    """Line 6: overwrite `p`, shape (N,), with p_t = argmax <p - Aᵀμ, Ď(p)> + β |Λ^(-1/2) x̃|∞.

    `A` has shape (M, N) and `mu` has shape (M,). Unit costs, which the paper does not have, are
    added to Aᵀμ. Also overwrites `pricing.solutions` and `pricing.pays`.

    The maximum can be negative, when no price covers the shadow cost of its resources. If
    `pricing.may_idle` is False, `pays` is then set to False, and `algorithm.subgradient` says what
    follows from that. If it is True, a price list gives infinite prices, which mean not selling,
    and a price range gives the maximiser as usual.
    """
    N, centre, scale = len(p), estimate.centre, estimate.scale
    cost, x = scratch(N), scratch(N)
    for j in range(N):  # the unit costs plus Aᵀμ, scaled as prices are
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
        value = best_in_range(pricing.box, pricing.solutions, model, cost, estimate.root, beta, x)
        for j in range(N):
            p[j] = min(max(centre[j] + scale[j] * x[j], pricing.low[j]), pricing.high[j])
    pricing.pays[0] = value >= 0 or pricing.may_idle


@kernel
def best_in_range(
    box: Box, solutions: Array, model: Model, cost: Array, S: Array, beta: float, x: Array
) -> float:
    """Maximise <x - cost, α̌ + B̌ x> + β |S x̃|∞ over the box, and return the maximum.

    Overwrites `x`, shape (N,), with the maximiser. `cost` has shape (N,). Each program that is
    solved starts from its row of `solutions`, shape (2N + 3, N), and overwrites that row.
    """
    N, theta, H, L = len(x), model.theta, model.H, model.L
    g, linear, slope = scratch(N), scratch(N), scratch(N)
    bounds = scratch(2 * N + 2)
    for j in range(N):
        g[j] = theta[j, N]
        for i in range(N):
            g[j] -= cost[i] * theta[i, j]
    if N < MANY_PRODUCTS:
        _bound_from_greedy(box, H, L, g, S, beta, solutions[2 * N + 2], bounds)
    else:
        _bound_from_last(box, H, L, g, S, beta, solutions, bounds)
    tie = 0.0
    for k in range(N + 1):
        tie = max(tie, TIE * beta * S[k, k])

    best = -np.inf
    winner = 0
    for _ in range(2 * N + 2):
        program = 0  # the one with the highest bound among those not yet looked at
        for k in range(2 * N + 2):
            if bounds[k] > bounds[program]:
                program = k
        if bounds[program] < best - tie:
            break
        bounds[program] = -np.inf
        last = solutions[program]
        constant = _linear_term(g, S, beta, program, linear)
        if N < MANY_PRODUCTS and best > -np.inf:  # a tighter bound may rule it out
            for j in range(N):
                slope[j] = linear[j] - dot(H[j], last)
            value = (dot(linear, last) + dot(slope, last)) / 2 + constant
            if value + newton_gain(box, L, last, slope) < best - tie:
                continue
        value = maximise(box, H, L, linear, last, slope) + constant
        if value > best + tie or (value >= best - tie and program < winner):
            best = value
            winner = program
    for j in range(N):
        x[j] = solutions[winner, j]
        best -= cost[j] * theta[j, N]  # the constant that the programs leave out
    return best


@kernel
def _linear_term(g: Array, S: Array, beta: float, program: int, linear: Array) -> float:
    """Overwrite `linear`, shape (N,), with one program's coefficients of x.

    Returns the program's constant term, which comes from the 1 at the end of x̃.
    """
    row, weight = S[program // 2], -beta if program % 2 else beta
    for j in range(len(g)):
        linear[j] = g[j] + weight * row[j]
    return weight * row[len(g)]


@kernel
def _bound_from_greedy(
    box: Box, H: Array, L: Array, g: Array, S: Array, beta: float, greedy: Array, bounds: Array
) -> None:
    """Overwrite `bounds`, shape (2N + 2,), with an upper bound on each program's maximum.

    This is for few products. It first solves the program that has no bonus, and overwrites
    `greedy`, shape (N,), with the solution. Each bound is a program's value there, plus the most it
    can gain.
    """
    N = len(g)
    slope, with_bonus = scratch(N), scratch(N)
    base = maximise(box, H, L, g, greedy, slope)
    at_bound = False  # in the interior, a row's two signs have the same gain
    for j in range(N):
        at_bound |= (greedy[j] == box.low[j]) | (greedy[j] == box.high[j])
    gain = 0.0
    for k in range(N + 1):
        bonus = beta * (dot(greedy, S[k]) + S[k, N])
        for side in range(2):
            sign = 1.0 - 2 * side
            if side == 0 or at_bound:
                for j in range(N):
                    with_bonus[j] = slope[j] + sign * beta * S[k, j]
                gain = newton_gain(box, L, greedy, with_bonus)
            bounds[2 * k + side] = base + sign * bonus + gain


@kernel
def _bound_from_last(
    box: Box, H: Array, L: Array, g: Array, S: Array, beta: float, solutions: Array, bounds: Array
) -> None:
    """Overwrite `bounds`, shape (2N + 2,), with an upper bound on each program's maximum.

    This is for many products, where the bounds from the greedy price rule out too few programs.
    Each bound is a program's value at its own row of `solutions`, shape (2N + 3, N), plus the most
    it can gain. BLAS works them all out together, in `box.slopes`.
    """
    linear, gains, forms = scratch(len(g)), scratch(len(bounds)), scratch(len(bounds))
    large.multiply_rows(H, solutions, box.slopes)
    for program in range(len(bounds)):
        last, slope = solutions[program], box.slopes[program]
        constant = _linear_term(g, S, beta, program, linear)
        for j in range(len(g)):
            slope[j] = linear[j] - slope[j]
        bounds[program] = (dot(linear, last) + dot(slope, last)) / 2 + constant
        gains[program] = linear_gain(box, last, slope)
        project_slope(box, last, slope, slope)
    large.solve_lower_rows(L, box.slopes, forms)
    for program in range(len(bounds)):
        bounds[program] += min(gains[program], forms[program] / 2)


@kernel
def best_in_list(
    vectors: Array, estimate: Estimate, theta: Array, cost: Array, beta: float
) -> tuple[int, float]:
    """The row of `vectors`, shape (K, N), with the highest optimistic value, and that value.

    The objective is that of `best_in_range`. `theta` is [B̌ | α̌], shape (N, N + 1), and `cost` has
    shape (N,).
    """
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
