"""Algorithm 1 of the paper. Start here.

`run_periods` is the loop of line 2, and it calls the other lines in the paper's order. A live
season, in `nrm.PrimalDualUCB`, calls the same two halves, with real buyers in place of line 7.

`@kernel` compiles a function with Numba. A kernel cannot allocate, so a step writes its result into
its last argument, and `scratch(n)` gives it an empty vector to work in. The steps work on
x̃ = ((p - centre) / scale, 1), which under the printed constants is the paper's p̃ = (p, 1).

To try another bonus, edit `confidence_radius` below; an edit recompiles by itself. Its shape, the
ℓ∞ norm, is built into `optimistic_price`. To change that, start from notebook 00, which has every
step in plain NumPy.
"""

import math
from typing import NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel, scratch
from nrm.model.demand import Curve, mean_demand
from nrm.model.market import Buyers, sell
from nrm.model.regularizers import Target
from nrm.model.stock import Stock, demand_shown, selling
from nrm.steps.constants import Bonus
from nrm.steps.dual import Dual, dual_step
from nrm.steps.estimate import Estimate, features, inverse_root, noise_variance, update_estimate
from nrm.steps.feasible_set import Model, point_of_feasible_set
from nrm.steps.linalg import dot
from nrm.steps.price import Pricing, optimistic_price
from nrm.steps.target import consumption_target


class State(NamedTuple):
    """What the algorithm knows. Nothing in it comes from the true demand."""

    A: Array  # resources x products
    phi: Target  # the regularizer φ, and γ
    bonus: Bonus  # the constants of the confidence radius
    pricing: Pricing  # the allowed prices
    estimate: Estimate  # line 3: [B̂ | α̂] and Λ_t
    model: Model  # lines 4 and 5: [B̌ | α̌], which gives Ď_t and ř_t
    s: Array  # line 6: the consumption target s_t
    g: Array  # line 8: the subgradient ǧ_t
    dual: Dual  # lines 1 and 9: the shadow prices μ_t, which start at zero


@kernel
def run_periods(
    state: State, curve: Curve, buyers: Buyers, stock: Stock, prices: Array, sales: Array
) -> int:
    """Line 2: simulate a period for each row of `prices` and `sales`. Returns how many were played.

    It returns early when the season stops, or when line 4 needs a search in Python.
    """
    seen = scratch(prices.shape[1])
    for t in range(len(prices)):
        p, d = prices[t], sales[t]
        if not before_selling(state, p):  # lines 3 to 6
            return t
        mean_demand(curve, p, d)  # the truth, D(p_t), which only the buyers know
        ran_out = sell(buyers, stock, t, p, d)  # line 7: d_t, and I_t = I_(t-1) - A d_t
        demand_shown(stock, ran_out, d, seen)
        after_selling(state, p, seen)  # lines 8 and 9
        if ran_out and not selling(stock):  # line 7: stop when a resource is depleted
            return t + 1
    return len(prices)


@kernel
def before_selling(state: State, p: Array) -> bool:
    """Lines 3 to 6: choose the prices p_t. False if line 4 needs a search first."""
    estimate, model, mu = state.estimate, state.model, state.dual.mu
    inverse_root(estimate)  # line 3: Λ_t^(-1/2), to go with the estimate
    beta = confidence_radius(state.bonus, estimate, mu)  # for the 2Δ_t of line 6
    if not point_of_feasible_set(estimate, beta, model):  # lines 4 and 5; κ is in `model`
        return False
    optimistic_price(state.pricing, estimate, model, state.A, mu, beta, p)  # line 6: p_t
    consumption_target(state.phi, mu, state.s)  # line 6: s_t
    return True


@kernel
def after_selling(state: State, p: Array, d: Array) -> None:
    """Lines 8 and 9, then line 3 of the next period. `d` is NaN where a stock-out hid demand."""
    subgradient(state, p, d, state.g)  # line 8
    dual_step(state.dual, state.g)  # line 9
    update_estimate(state.estimate, p, d)  # line 3, for t + 1


@kernel
def confidence_radius(bonus: Bonus, estimate: Estimate, mu: Array) -> float:
    """The size β of line 6's bonus, 2Δ_t^f(p) = β |Λ_t^(-1/2) x̃|∞ (section 4).

    With `nrm.Printed`, β = 2 √(N+1) κ (N p̄ + |μ_t|₁ |A|∞): the terms `fixed` and `per_mu`.
    By default those are zero, and β = Σⱼ p̄ⱼ σ̂ⱼ, the noise in revenue: the term `per_sd`.

    For no bonus, return 0.0. The number of periods seen is `estimate.totals[0]`.
    """
    beta = bonus.fixed
    for i in range(len(mu)):
        beta += bonus.per_mu * abs(mu[i])
    for j in range(len(bonus.per_sd)):
        sd = math.sqrt(noise_variance(estimate, j)) / estimate.scale[j]
        beta += bonus.per_sd[j] * sd
    # Until something sells, the bonus is the whole objective, and its size does not matter.
    return beta if beta > 0 else 1.0


@kernel
def subgradient(state: State, p: Array, d: Array, g: Array) -> None:
    """Line 8: ǧ_t = s_t - A Ď_t(p_t), the target less the expected use of each resource.

    Ď counts as zero for what is off sale. So it does in a period that does not pay, which a
    stock-out should cut off the end of the season; otherwise μ would rise without limit.
    """
    x, expected = scratch(len(p) + 1), scratch(len(p))
    features(state.estimate, p, x)
    sells = p[0] < np.inf and state.pricing.pays[0]
    for j in range(len(p)):
        expected[j] = 0.0
        if sells and not np.isnan(d[j]):
            expected[j] = dot(state.model.theta[j], x) / state.estimate.scale[j]
    for i in range(len(g)):
        g[i] = state.s[i] - dot(state.A[i], expected)
