"""Line 6: the consumption target, exactly for the paper's regularizers, by solver for others.

Without φ, each sᵢ goes to the end that μᵢ favours (γᵢ when μᵢ = 0). Each regularizer adds a floor
or a ceiling on wᵢsᵢ, and moves it for as long as λ outweighs what the move costs in μ·s.
"""

from typing import Any

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm._support.solver import solve_program
from nrm.model.regularizers import (
    GROUP_MAX_MIN,
    LOAD_BALANCE,
    RANGE,
    MaxMin,
    Polyhedral,
    Regularizer,
    Target,
)


def start(phi: Regularizer, gamma: Array) -> Target:
    """φ for the compiled step. A user's own stands as zero there, and `solve` overrules it."""
    return (phi if isinstance(phi, Polyhedral) else MaxMin(0)).target(gamma)


def solve(
    phi: Regularizer, gamma: Array, rate: Array, mu: Array, C: float, kept: dict[str, Any]
) -> Array:
    """s_t within ±rate for a user's regularizer, from a program that is built once and `kept`."""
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
def consumption_target(phi: Target, mu: Array, s: Array) -> None:
    """Line 6: s_t = argmax φ(s) + μ·s over -γ <= s <= γ."""
    if phi.kind == GROUP_MAX_MIN:
        _group_max_min(phi, mu, s)
    elif phi.kind == LOAD_BALANCE:
        _load_balance(phi, mu, s)
    else:
        _max_min_or_range(phi, mu, s)


@kernel
def _max_min_or_range(phi: Target, mu: Array, s: Array) -> None:
    floor = _floor(phi, mu, 1.0)
    ceiling = -_floor(phi, mu, -1.0) if phi.kind == RANGE else np.inf
    if floor > ceiling:  # they meet, and the common level goes to one of its ends
        pull = 0.0
        for i in range(len(mu)):
            pull += mu[i] / phi.w[i]
        floor = ceiling = floor if pull >= 0 else ceiling
    for i in range(len(mu)):
        level = ceiling if mu[i] >= 0 else floor
        s[i] = min(max(level / phi.w[i], -phi.gamma[i]), phi.gamma[i])


@kernel
def _floor(phi: Target, mu: Array, sign: float) -> float:
    """The best value of min wᵢsᵢ. With sign = -1, minus the best value of max wᵢsᵢ."""
    slope = phi.lam
    for k in range(len(mu)):
        i = phi.order[k]
        slope += min(sign * mu[i], 0.0) / phi.w[i]
        if slope < 0:
            return -phi.w[i] * phi.gamma[i]
    return phi.w[phi.order[-1]] * phi.gamma[phi.order[-1]]


@kernel
def _load_balance(phi: Target, mu: Array, s: Array) -> None:
    gain = 0.0
    for i in range(len(mu)):
        gain += max(mu[i], 0.0) * phi.gamma[i]
    for i in range(len(mu)):
        s[i] = phi.gamma[i] if mu[i] >= 0 and gain >= phi.lam else -phi.gamma[i]


@kernel
def _group_max_min(phi: Target, mu: Array, s: Array) -> None:
    """Raise the lowest groups together, each through its cheapest resource with room left."""
    w, gamma, total, cheapest = phi.w, phi.gamma, phi.total, phi.cheapest
    for k in range(len(total)):
        total[k] = 0.0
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
        slope = phi.lam  # the gain from raising the floor
        level = np.inf  # how far it can rise at that slope
        for k in range(len(total)):
            i = cheapest[k]
            if total[k] > floor:
                level = min(level, total[k])
            elif i < 0:
                return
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
