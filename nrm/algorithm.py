"""Algorithm 1 of the paper. Start here.

`run_periods` is the loop of line 2, and it calls the other lines in the paper's order. The longer
steps have a file each, in `nrm/steps/`. There are N products and M resources.

To try an idea, subclass `nrm.PrimalDualUCB`. Each step below is also a method of that class, in
plain Python and in the problem's own units, and notebook 00 ends with an example.

The functions here are kernels, which means that `@kernel` compiles them with Numba. A kernel cannot
allocate an array, so it cannot use most of NumPy. It writes its result into an array that it is
given, and `scratch(n)` gives it an empty vector of length n to work in. If you edit a kernel, the
next process compiles it again. A process that is already running keeps the old code until you call
`importlib.reload` on the module that you edited, which IPython's `%autoreload 2` does for you.

The steps regress on x̃ = ((p - centre) / scale, 1), so that they do not depend on the units of
price. Under the printed constants the centre is 0 and the scale is 1, and x̃ is the paper's p̃.
"""

from typing import NamedTuple

import numpy as np

from nrm._support import Array, kernel, scratch
from nrm.model.demand import Curve, mean_demand
from nrm.model.market import Buyers, sell
from nrm.model.regularizers import CompiledPhi
from nrm.model.stock import Stock, demand_shown
from nrm.steps.constants import Bonus
from nrm.steps.dual import Dual, dual_step
from nrm.steps.estimate import Estimate, features, inverse_root, noise_sd, update_estimate
from nrm.steps.feasible_set import Model, point_of_feasible_set
from nrm.steps.linalg import dot
from nrm.steps.price import Pricing, optimistic_price
from nrm.steps.target import consumption_target


class State(NamedTuple):
    """What the algorithm knows. Nothing in it comes from the true demand."""

    A: Array  # the units of each resource that each product uses, shape (M, N)
    phi: CompiledPhi  # the regularizer φ, and the inventory per period γ
    bonus: Bonus  # the constants of the confidence radius
    pricing: Pricing  # the allowed prices
    estimate: Estimate  # line 3: the estimate [B̂ | α̂], and the information matrix Λ_t
    model: Model  # lines 4 and 5: the concave model [B̌ | α̌], which gives Ď_t and ř_t
    s: Array  # line 6: the consumption target s_t, shape (M,)
    g: Array  # line 8: the subgradient ǧ_t, shape (M,)
    dual: Dual  # lines 1 and 9: the shadow prices μ_t, which start at zero


@kernel
def run_periods(
    state: State, curve: Curve, buyers: Buyers, stock: Stock, prices: Array, sales: Array
) -> int:
    """Line 2: simulate the next periods, and return how many were played.

    Overwrites one row of `prices` and of `sales`, both of shape (periods, N), for each period, and
    updates `state` and `stock`. It returns before the last row if the season stops, or if line 4
    needs the search in `steps/search.py`, which is not compiled.
    """
    demand = scratch(prices.shape[1])
    for t in range(len(prices)):
        p, d = prices[t], sales[t]
        if not before_selling(state, p):  # lines 3 to 6
            return t
        mean_demand(curve, p, d)  # the true D(p_t), which the seller never sees
        ran_out = sell(buyers, stock, t, p, d)  # line 7: d_t, and I_t = I_(t-1) - A d_t
        demand_shown(stock, ran_out, d, demand)
        after_selling(state, p, demand)  # lines 8 and 9
        if ran_out and not stock.on_sale.any():  # line 7: stop when a resource is depleted
            return t + 1
    return len(prices)


@kernel
def before_selling(state: State, p: Array) -> bool:
    """Lines 3 to 6: overwrite `p`, shape (N,), with the prices p_t, and `state.s` with s_t.

    Returns False, having chosen neither, if line 4 needs the search in `steps/search.py`.
    """
    estimate, model, mu = state.estimate, state.model, state.dual.mu
    inverse_root(estimate)  # line 3: Λ_t^(-1/2), which goes with the estimate
    beta = confidence_radius(state.bonus, estimate, mu)  # the size of the bonus in line 6
    if not point_of_feasible_set(estimate, beta, model):  # lines 4 and 5
        return False
    optimistic_price(state.pricing, estimate, model, state.A, mu, beta, p)  # line 6: p_t
    consumption_target(state.phi, mu, state.s)  # line 6: s_t
    return True


@kernel
def after_selling(state: State, p: Array, d: Array) -> None:
    """Lines 8 and 9, and then line 3 of the next period, all of which update `state`.

    The prices `p` and the demand `d` have shape (N,). Demand is NaN where a stock-out hid it.
    """
    pays = state.pricing.pays[0]
    subgradient(state.estimate, state.model.theta, state.A, pays, p, d, state.s, state.g)  # line 8
    dual_step(state.dual, state.g)  # line 9
    update_estimate(state.estimate, p, d)  # line 3, for period t + 1


@kernel
def confidence_radius(bonus: Bonus, estimate: Estimate, mu: Array) -> float:
    """The size β of the bonus in line 6, which is 2Δ_t^f(p) = β |Λ_t^(-1/2) x̃|∞ (section 4).

    With the printed constants, β = 2 √(N+1) κ (N p̄ + |μ_t|₁ |A|∞), where μ_t is `mu`, shape (M,).
    That is `bonus.fixed` plus `bonus.per_mu` times |μ_t|₁. With the calibrated constants those are
    zero, and `bonus.per_sd` gives β = Σⱼ p̄ⱼ σ̂ⱼ, where p̄ⱼ is product j's highest price and σ̂ⱼ is
    the estimated standard deviation of its demand.
    """
    beta = bonus.fixed
    for i in range(len(mu)):
        beta += bonus.per_mu * abs(mu[i])
    for j in range(len(bonus.per_sd)):
        beta += bonus.per_sd[j] * (noise_sd(estimate, j) / estimate.scale[j])
    # Before the first sale σ̂ is zero. So is the estimated revenue, so any β gives the same price.
    return beta if beta > 0 else 1.0


@kernel
def subgradient(
    estimate: Estimate, theta: Array, A: Array, pays: bool, p: Array, d: Array, s: Array, g: Array
) -> None:
    """Line 8: overwrite `g`, shape (M,), with ǧ_t = s_t - A Ď_t(p_t).

    That is the target `s` less the expected use of each resource. The model Ď_t is `theta`, shape
    (N, N + 1). The prices `p` and the demand `d` have shape (N,). A product whose demand is NaN is
    off sale, and is expected to use nothing.

    `pays` is False when no price covers the shadow cost of its resources. The period then counts
    as selling nothing. Otherwise μ would rise without limit whenever even the highest prices sell
    the stock too fast, although selling out early is then the best that a seller can do.
    """
    x, expected = scratch(len(p) + 1), scratch(len(p))
    features(estimate, p, x)
    for j in range(len(p)):
        expected[j] = 0.0
        if pays and p[0] < np.inf and not np.isnan(d[j]):
            expected[j] = dot(theta[j], x) / estimate.scale[j]
    for i in range(len(g)):
        g[i] = s[i] - dot(A[i], expected)
