"""Line 9: the dual step of section 5, by EG± or by projected gradient descent (PGD).

Both keep the shadow prices in the ball |μ|₁ <= C. So that one step size suits all resources, they
count resource i in lots of `unit[i]`, and the ball is in money per lot. The printed constants have
lots of one. The subgradient `g` has shape (M,), and is in the problem's own units.
"""

import math
from typing import NamedTuple

import numpy as np

from nrm._support import Array, kernel

LARGEST_EXPONENT = 300.0  # exp(300), and sums of it, are far from overflow
JUST_INSIDE = 1 - 1e-6  # EG± can be moved to a point within this share of the ball's radius
NEWTON_STEPS = 30  # in `move_to`; enough for full precision, even that near the ball's surface


class Dual(NamedTuple):
    """The dual solver and its current point."""

    exponentiated: bool  # True for EG±, and False for PGD
    C: float  # the radius of the ball
    eta: float  # the step size η
    unit: Array  # the size of a lot of each resource, shape (M,)
    mu: Array  # μ_t, in money per unit of each resource, shape (M,)
    z: Array  # shape (M,); for EG± the exponents of its weights, and for PGD μ_t in money per lot


def initial_dual(exponentiated: bool, C: float, eta: float, unit: Array) -> Dual:
    """Line 1: a solver at μ₁ = 0."""
    return Dual(exponentiated, float(C), float(eta), unit, np.zeros(len(unit)), np.zeros(len(unit)))


@kernel
def dual_step(dual: Dual, g: Array) -> None:
    """Line 9: μ_(t+1) = argmin <μ, ǧ_t> + D_h(μ, μ_t) / η over the ball, where ǧ_t is `g`.

    D_h is the solver's Bregman divergence. Overwrites `dual.mu` and `dual.z`.
    """
    if dual.exponentiated:
        _exponentiated_gradient(dual, g)
    else:
        _projected_gradient(dual, g)


@kernel
def _exponentiated_gradient(dual: Dual, g: Array) -> None:
    """Algorithm 2, which overwrites `dual.mu` and `dual.z`.

    Its multiplicative updates add up in the exponent. So with z = -ηC Σ ǧ over the periods so far,
    μ⁺ and μ⁻ are exp(z) and exp(-z), scaled to a total of C, and μ = μ⁺ - μ⁻.
    """
    z, mu = dual.z, dual.mu
    top = 0.0
    for i in range(len(z)):
        z[i] -= dual.eta * dual.C * g[i] / dual.unit[i]
        top = max(top, abs(z[i]))
    shift = max(top - LARGEST_EXPONENT, 0.0)  # taken off every exponent, against overflow
    product = math.exp(-2 * shift) if shift else 1.0  # of a resource's two weights
    total = 0.0
    for i in range(len(z)):
        larger = math.exp(max(abs(z[i]) - shift, -LARGEST_EXPONENT))
        smaller = product / larger
        mu[i] = math.copysign(larger - smaller, z[i])
        total += larger + smaller
    for i in range(len(z)):
        mu[i] *= dual.C / (total * dual.unit[i])


@kernel
def _projected_gradient(dual: Dual, g: Array) -> None:
    """PGD: move `dual.z` to the point of the ball nearest to z - η ǧ, and overwrite `dual.mu`."""
    z = dual.z
    for i in range(len(z)):
        z[i] -= dual.eta * g[i] / dual.unit[i]
    level = _soft_threshold(z, dual.C)
    for i in range(len(z)):
        z[i] = math.copysign(max(abs(z[i]) - level, 0.0), z[i])
        dual.mu[i] = z[i] / dual.unit[i]


@kernel
def _soft_threshold(z: Array, C: float) -> float:
    """The least level for which Σ max(|zᵢ| - level, 0) <= C, where `z` has shape (M,).

    Shrinking each entry by this level projects z on the ball. Each round finds the level that would
    be right if all entries above the last level stayed above it (Michelot's method).
    """
    level = 0.0
    last_count = -1
    while True:
        total = 0.0
        count = 0
        for i in range(len(z)):
            if abs(z[i]) > level:
                total += abs(z[i])
                count += 1
        if total <= C or count == last_count:
            return level
        level = max(level, (total - C) / count)
        last_count = count


@kernel
def move_to(dual: Dual, mu: Array) -> None:
    """Make `mu`, shape (M,), the solver's current point. Overwrites `dual.mu` and `dual.z`.

    EG± can only step from inside the ball. If `mu` is not inside, `dual.mu` still holds it, but
    the next step of EG± starts from the point of the ball that lies in the same direction.
    """
    z, M = dual.z, len(mu)
    moved = False
    length = 0.0  # |μ|₁ in money per lot
    for i in range(M):
        moved |= mu[i] != dual.mu[i]
        length += abs(mu[i]) * dual.unit[i]
    if not moved:
        return
    for i in range(M):
        dual.mu[i] = mu[i]
        z[i] = mu[i] * dual.unit[i]
    if not dual.exponentiated:
        return
    # EG± has μᵢ / C = sinh zᵢ / total, where total = Σ cosh zᵢ. Newton's method finds the total.
    for i in range(M):
        z[i] /= max(dual.C, length / JUST_INSIDE)
    total = float(M)
    for _ in range(NEWTON_STEPS):
        excess, slope = -total, -1.0
        for i in range(M):
            cosh = math.hypot(1.0, z[i] * total)
            excess += cosh
            slope += z[i] * z[i] * total / cosh
        if excess <= 0:
            break
        total -= excess / slope
    for i in range(M):
        z[i] = math.asinh(z[i] * total)
