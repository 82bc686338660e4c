"""Line 6: the consumption target s_t = argmax φ(s) + μ·s over -γ <= s <= γ.

For the paper's four regularizers it is found exactly, and for a user's own by its closed form or
by a convex solver.

Without φ, each sᵢ would be γᵢ where μᵢ >= 0, and -γᵢ elsewhere. A regularizer pays λ for each unit
by which the least wᵢsᵢ is raised (the floor) or the largest is lowered (the ceiling). So the floor
or the ceiling is moved for as long as λ is more than the move loses in μ·s.

Throughout this file `mu` and `s` have shape (M,), and `phi` is the regularizer.
"""

from itertools import product
from typing import Any

import numpy as np

from nrm._support import Array, checks, kernel
from nrm._support.solver import solve_program
from nrm.model.regularizers import GROUP_MAX_MIN, LOAD_BALANCE, RANGE, CompiledPhi, Regularizer

# A closed form is tried at shadow prices of these sizes, as shares of the largest that are allowed.
TRIAL_SIZES = 1.0, 0.1, 0.01, 0.001
SHORTFALL = 1e-4  # it may fall short of the solver's objective by this share of its terms


def check_closed_form(phi: Regularizer, gamma: Array, unit: Array, C: float) -> None:
    """Refuse φ's own `consumption_target` if it does worse than the solver at some shadow prices.

    Those are spread over the ball of radius `C`, in lots of `unit`, shape (M,). Objectives are
    compared, since several targets can tie.
    """
    rng, M = np.random.default_rng(0), len(gamma)
    kept: dict[str, Any] = {}
    for size, highest in product(TRIAL_SIZES, (0, 1)):  # all negative, and of both signs
        mu = size * C / (M * unit) * rng.uniform(-1, highest, M)
        name = f"{type(phi).__name__}.consumption_target()"
        own = checks.array(name, phi.consumption_target(mu.copy(), gamma.copy()), 1)
        own = checks.one_each(name, own, M, "resource")
        solved = target_by_solver(phi, gamma, gamma, mu, C, kept)
        with np.errstate(all="ignore"):  # a wrong target may be where φ is not defined
            reward, best = phi.value(own, gamma), phi.value(solved, gamma)
        slack = SHORTFALL * (abs(best) + np.abs(mu) @ gamma)
        as_good = reward + mu @ own >= best + mu @ solved - slack
        inside = (np.abs(own) <= (1 + SHORTFALL) * gamma).all()
        if not (inside and (as_good or (np.abs(own - solved) <= SHORTFALL * gamma).all())):
            raise ValueError(
                f"{name} does not maximise φ(s) + <μ, s> over -γ <= s <= γ. At μ = {mu} and "
                f"γ = {gamma} it gives {own}, and a solver gives {solved}"
            )


def target_by_solver(
    phi: Regularizer, gamma: Array, rate: Array, mu: Array, C: float, kept: dict[str, Any]
) -> Array:
    """The target under a user's own regularizer, between -`rate` and `rate`.

    `rate`, shape (M,), is `gamma` unless a live season has been revised. The objective is divided
    by the radius `C` of the dual ball, to keep the solver's numbers near one. The program is built
    once, and stored in the dictionary `kept`.
    """
    import cvxpy as cp

    if not np.array_equal(kept.get("rate", ()), rate):
        u = cp.Variable(len(gamma))  # s / rate
        weights = cp.Parameter(len(gamma))
        objective = phi.expression(cp.multiply(rate, u), gamma) / C + weights @ u
        program = cp.Problem(cp.Maximize(objective), [u <= 1, u >= -1])
        kept.update(rate=rate, u=u, weights=weights, program=program)
    kept["weights"].value = mu * rate / C
    solve_program(kept["program"], f"the consumption target under {phi!r}")
    return rate * np.clip(kept["u"].value, -1, 1)


@kernel
def consumption_target(phi: CompiledPhi, mu: Array, s: Array) -> None:
    """Line 6: overwrite `s` with the target s_t at the shadow prices `mu`."""
    if phi.kind == GROUP_MAX_MIN:
        _group_max_min(phi, mu, s)
    elif phi.kind == LOAD_BALANCE:
        _load_balance(phi, mu, s)
    else:
        _max_min_or_range(phi, mu, s)


@kernel
def _max_min_or_range(phi: CompiledPhi, mu: Array, s: Array) -> None:
    """Overwrite `s` with the target under max-min fairness, or under range fairness."""
    floor = _floor(phi, mu, 1.0)
    ceiling = -_floor(phi, mu, -1.0) if phi.kind == RANGE else np.inf
    if floor > ceiling:  # then all wᵢsᵢ should be equal, at a level as high or as low as can be
        slope = 0.0
        for i in range(len(mu)):
            slope += mu[i] / phi.w[i]
        floor = ceiling = floor if slope >= 0 else ceiling
    for i in range(len(mu)):
        level = ceiling if mu[i] >= 0 else floor
        s[i] = min(max(level / phi.w[i], -phi.gamma[i]), phi.gamma[i])


@kernel
def _floor(phi: CompiledPhi, mu: Array, sign: float) -> float:
    """The best level for min wᵢsᵢ. With a `sign` of -1, minus the best level for max wᵢsᵢ.

    The floor starts at the lowest -wᵢγᵢ. As it rises past each -wᵢγᵢ it has to lift that resource
    too, which costs -μᵢ / wᵢ if μᵢ is negative. It stops when those costs add up to more than λ.
    """
    slope = phi.lam
    for k in range(len(mu)):
        i = phi.order[k]
        slope += min(sign * mu[i], 0.0) / phi.w[i]
        if slope < 0:
            return -phi.w[i] * phi.gamma[i]
    return phi.w[phi.order[-1]] * phi.gamma[phi.order[-1]]


@kernel
def _load_balance(phi: CompiledPhi, mu: Array, s: Array) -> None:
    """Overwrite `s` with the target under load balancing.

    The objective is linear in the ceiling on sᵢ / γᵢ, so the best ceiling is either 1 or -1.
    """
    gain = 0.0  # in μ·s, from raising the ceiling on sᵢ / γᵢ by one
    for i in range(len(mu)):
        gain += max(mu[i], 0.0) * phi.gamma[i]
    for i in range(len(mu)):
        s[i] = phi.gamma[i] if mu[i] >= 0 and gain >= phi.lam else -phi.gamma[i]


@kernel
def _group_max_min(phi: CompiledPhi, mu: Array, s: Array) -> None:
    """Overwrite `s` with the target under group max-min fairness.

    The groups with the lowest totals are raised together, each through its cheapest resource that
    is still below γᵢ, for as long as that gains. Also overwrites `phi.total` and `phi.cheapest`.
    """
    w, gamma, total, cheapest = phi.w, phi.gamma, phi.total, phi.cheapest
    total[:] = 0.0
    for i in range(len(mu)):
        s[i] = gamma[i] if mu[i] >= 0 else -gamma[i]
        total[phi.group[i]] += w[i] * s[i]
    while True:
        floor = np.inf
        for k in range(len(total)):
            floor = min(floor, total[k])
            cheapest[k] = -1
        for i in range(len(mu)):
            j = cheapest[phi.group[i]]
            if s[i] < gamma[i] and (j < 0 or mu[i] / w[i] > mu[j] / w[j]):
                cheapest[phi.group[i]] = i
        slope = phi.lam  # what raising the floor by one gains
        level = np.inf  # how high the floor can rise before that slope changes
        for k in range(len(total)):
            i = cheapest[k]
            if total[k] > floor:
                level = min(level, total[k])
            elif i < 0:
                return  # one of the lowest groups can rise no further
            else:
                slope += mu[i] / w[i]
                level = min(level, floor + w[i] * (gamma[i] - s[i]))
        if slope < 0:
            return
        for k in range(len(total)):
            if total[k] == floor:
                i = cheapest[k]
                full = floor + w[i] * (gamma[i] - s[i]) <= level
                s[i] = gamma[i] if full else s[i] + (level - floor) / w[i]
                total[k] = level
