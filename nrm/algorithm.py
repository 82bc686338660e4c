"""Algorithm 1, line by line. Live seasons and simulated ones call these same functions."""

import math
from typing import NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm.model.demand import Curve, mean_demand
from nrm.model.noise import realise
from nrm.model.stock import Stock, selling, serve
from nrm.model.targets import Target, consumption_target
from nrm.steps.constants import Bonus, Ridge
from nrm.steps.dual import Dual, dual_step
from nrm.steps.estimate import Estimate, dot, inverse_root, noise_variance, update
from nrm.steps.feasible_set import clip
from nrm.steps.price import Programs, best_in_list, best_in_range, concave

BETA, REPAIRED, PAYS, REPAIRS = range(4)


class Setting(NamedTuple):
    """What stays fixed, and room to work in."""

    ridge: Ridge
    bonus: Bonus
    ellipsoid: bool
    defers: bool  # φ never rewards selling less, so only a stock-out calls for idle periods
    A: Array
    limits: Array  # the lowest and the highest prices
    vectors: Array  # the price list, with no rows for a range
    choices: Array  # its rows as x̃
    checked: Array  # [B̌ | α̌], the point of M_t
    S: Array  # Λ^(-1/2)
    kappa: Array
    now: Array  # this period's β, whether it was repaired and whether it pays; repairs so far
    x: Array
    y: Array
    g: Array


@kernel
def appraise(c: Setting, fit: Estimate, qp: Programs, mu: Array) -> bool:
    """Lines 3 to 5: a point of M_t. False if it holds only the fallback, and a search is due."""
    N = len(fit.theta)
    inverse_root(fit, c.S)
    c.now[BETA] = _bonus(c, fit, mu)
    qualifies = concave(qp, fit.theta, c.now[BETA] * c.S[N, N])
    for i in range(N):
        qualifies &= dot(fit.theta[i], fit.theta[i]) <= c.ridge.bound**2
        for j in range(N + 1):
            c.checked[i, j] = fit.theta[i, j]
    c.now[REPAIRED] = not qualifies
    if qualifies:
        return True
    c.now[REPAIRS] += 1
    for i in range(N):
        c.kappa[i] = c.ridge.radius + c.ridge.radius_per_sd * math.sqrt(noise_variance(fit, i))
    return clip(fit, c.kappa, c.ridge.bound, qp.H, c.checked) and not c.ellipsoid


@kernel
def choose(c: Setting, qp: Programs, mu: Array, p: Array) -> None:
    """Line 6: the optimistic price p."""
    N, centre, scale, cost, beta = len(p), c.ridge.centre, c.ridge.scale, c.y, c.now[BETA]
    if c.now[REPAIRED]:
        concave(qp, c.checked, beta * c.S[N, N])
    for j in range(N):  # Aᵀμ, in the units of x
        total = 0.0
        for i in range(len(mu)):
            total += c.A[i, j] * mu[i]
        cost[j] = (total - centre[j]) / scale[j]
    if len(c.vectors):
        k, value = best_in_list(c.choices, c.checked, cost, c.S, beta)
        for j in range(N):
            p[j] = c.vectors[k, j] if value >= 0 or c.defers else np.inf
    else:
        value = best_in_range(qp, c.checked, cost, c.S, beta, c.x)
        for j in range(N):
            p[j] = min(max(centre[j] + scale[j] * c.x[j], c.limits[0, j]), c.limits[1, j])
    c.now[PAYS] = value >= 0 or not c.defers


@kernel
def _bonus(c: Setting, fit: Estimate, mu: Array) -> float:
    beta = c.bonus.fixed
    for i in range(len(mu)):
        beta += c.bonus.per_mu * abs(mu[i])
    for j in range(len(c.y)):
        sd = math.sqrt(noise_variance(fit, j)) / c.ridge.scale[j]
        beta += c.bonus.per_sd * c.limits[1, j] * sd
    # Until something sells, the bonus is the whole objective, and its size does not matter.
    return beta if beta > 0 else 1.0


@kernel
def _features(c: Setting, p: Array) -> None:
    for j in range(len(p)):
        c.x[j] = (p[j] - c.ridge.centre[j]) / c.ridge.scale[j]
    c.x[len(p)] = 1.0


@kernel
def learn(c: Setting, fit: Estimate, p: Array, d: Array) -> None:
    _features(c, p)
    for j in range(len(p)):
        c.y[j] = d[j] * c.ridge.scale[j]
    update(fit, c.x, c.y)


@kernel
def respond(c: Setting, fit: Estimate, dual: Dual, p: Array, d: Array) -> None:
    """Lines 8 and 9, with s_t in c.g; then the observation joins the estimate."""
    seen = False
    if p[0] < np.inf:
        _features(c, p)
        for j in range(len(p)):
            seen |= not np.isnan(d[j])
            # A period that does not pay is one that a stock-out should cut off the end of the
            # season. Counting it as unsold keeps μ from rising without limit.
            counts = c.now[PAYS] > 0 and not np.isnan(d[j])
            c.y[j] = dot(c.checked[j], c.x) / c.ridge.scale[j] if counts else 0.0
        for i in range(len(c.g)):
            c.g[i] -= dot(c.A[i], c.y)  # ǧ = s - A Ď(p)
    dual_step(dual, c.g)
    if seen:
        learn(c, fit, p, d)


@kernel
def learn_periods(c: Setting, fit: Estimate, prices: Array, demand: Array) -> None:
    for t in range(len(prices)):
        learn(c, fit, prices[t], demand[t])


@kernel
def play(
    c: Setting,
    fit: Estimate,
    qp: Programs,
    dual: Dual,
    phi: Target,
    stock: Stock,
    curve: Curve,
    poisson: bool,
    floor: bool,
    draws: Array,
    prices: Array,
    sales: Array,
    searched: bool,
) -> int:
    """Simulate a period for each row of draws, and return how many were played.

    It returns early when the season stops, or when a search is due; `searched` then resumes it.
    """
    for t in range(len(draws)):
        p, d = prices[t], sales[t]
        if not (searched and t == 0) and not appraise(c, fit, qp, dual.mu):
            return t
        choose(c, qp, dual.mu, p)
        consumption_target(phi, dual.mu, c.g)

        if p[0] < np.inf:
            mean_demand(curve, p, d)
            realise(poisson, floor, d, draws[t])
        ran_out = serve(stock, d)
        seen = draws[t]  # the draws are spent, so their row holds what sales show of demand
        for j in range(len(d)):
            seen[j] = d[j] if stock.on_sale[j] and not ran_out else np.nan

        respond(c, fit, dual, p, seen)
        if ran_out and not selling(stock):
            return t + 1
    return len(draws)
