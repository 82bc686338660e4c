"""Lines 4 and 5: a demand model that is near the estimate, bounded, and has concave revenue."""

import math
from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel, scratch
from nrm.steps.constants import Ridge
from nrm.steps.estimate import Estimate, noise_variance
from nrm.steps.linalg import dot, factor, orthogonalise

PULL = 1e-9  # a pull toward the centre, relative to the objective, since B̌ may be singular
LEAST_PULL = 1e-200  # for an objective that is zero
LEAST_SHIFT = 1e-100  # for a B̂ that is zero
LAST_ANGLE = 1e-9  # of the rotations that find the eigenvectors of B̂ + B̂ᵀ


class Model(NamedTuple):
    """The point [B̌ | α̌], and the constants of the set M_t that it comes from."""

    radius: float  # κᵢ = radius + radius_per_sd x σ̂ᵢ
    radius_per_sd: float
    bound: float  # 2 L_B
    always_search: bool  # the paper's way: search even where clipping would do
    theta: Array  # [B̌ | α̌]
    H: Array  # -(B̌ + B̌ᵀ), the curvature of ř
    L: Array  # the factors of H
    kappa: Array
    axes: Array  # the eigenvectors of B̂ + B̂ᵀ, scaled
    searched: Any  # one flag: a search in Python has just set theta


def start(N: int, ridge: Ridge, always_search: bool) -> Model:
    return Model(
        ridge.radius,
        ridge.radius_per_sd,
        ridge.bound,
        always_search,
        theta=np.zeros((N, N + 1)),
        H=np.zeros((N, N)),
        L=np.zeros((N, N)),
        kappa=np.zeros(N),
        axes=np.zeros((N, N)),
        searched=np.zeros(1, dtype=bool),
    )


@kernel
def point_of_feasible_set(estimate: Estimate, beta: float, model: Model) -> bool:
    """Line 4: a point of M_t = {θ : |θᵢ - θ̂ᵢ|_Λ <= κ, |θᵢ| <= 2 L_B, B + Bᵀ ⪯ 0}.

    Nearly always the estimate is one, or becomes one by `clip`. If not, this returns False; the
    caller then runs `nrm.steps.search`, sets `searched`, and calls again. The size `beta` of the
    bonus only scales a guard against rounding.
    """
    N = len(model.theta)
    tilt = beta * estimate.root[N, N]
    if not model.searched[0]:
        bounded = True
        for i in range(N):
            bounded &= dot(estimate.theta[i], estimate.theta[i]) <= model.bound**2
            for j in range(N + 1):
                model.theta[i, j] = estimate.theta[i, j]
        if bounded and factor_revenue(model, tilt):
            return True
        for i in range(N):
            sd = math.sqrt(noise_variance(estimate, i))
            model.kappa[i] = model.radius + model.radius_per_sd * sd
        if not clip(estimate, model) or model.always_search:
            return False
    model.searched[0] = False
    factor_revenue(model, tilt)
    return True


@kernel
def factor_revenue(model: Model, tilt: float) -> bool:
    """Line 5: set and factor the curvature H of ř(p) = <p, α̌ + B̌ p>. True if ř is concave.

    `tilt` is the size of the bonus's slope, which counts toward the size of the objective.
    """
    theta, N = model.theta, len(model.theta)
    size = tilt
    for i in range(N):
        size += abs(theta[i, i]) + abs(theta[i, N])
    for i in range(N):
        for j in range(N):
            model.H[i, j] = model.L[i, j] = -theta[i, j] - theta[j, i]
        model.H[i, i] = model.L[i, i] = model.H[i, i] + PULL * size + LEAST_PULL
    return factor(model.L, N)


@kernel
def clip(estimate: Estimate, model: Model) -> bool:
    """Make the model, a copy of the estimate, concave and bounded. True if it is then in M_t.

    If not, it is still a valid fallback: the paper allows any concave and bounded point.
    """
    theta, N = model.theta, len(model.theta)
    change = scratch(N + 1)
    _drop_positive_curvature(estimate, model.axes, theta)
    longest = 0.0
    for i in range(N):
        longest = max(longest, math.sqrt(dot(theta[i], theta[i])))
    member = True
    for i in range(N):
        for j in range(N + 1):
            theta[i, j] *= min(model.bound / longest, 1.0)
            change[j] = theta[i, j] - estimate.theta[i, j]
        distance = 0.0  # |change|²_Λ
        for j in range(N + 1):
            distance += (dot(estimate.W[j], change) / estimate.norms[j]) ** 2
        member &= distance <= model.kappa[i] ** 2
    return member


@kernel
def _drop_positive_curvature(estimate: Estimate, V: Array, theta: Array) -> None:
    """Take the positive eigenvalues out of (B + Bᵀ) / 2, and keep the fit at the mean price."""
    N, W = len(theta), estimate.W
    sums, squares = scratch(N + 1), scratch(N)
    for k in range(N + 1):  # the last row of Λ: the sum of past prices, and their count
        sums[k] = 0.0
        for j in range(N + 1):
            sums[k] += W[j, N] * W[j, k] / estimate.norms[j] ** 2
    shift = LEAST_SHIFT
    for i in range(N):
        for j in range(N):
            V[i, j] = (theta[i, j] + theta[j, i]) / 2
        shift += 2 * dot(V[i], V[i])
    shift = math.sqrt(shift)
    for i in range(N):
        V[i, i] += shift  # now positive definite, so orthogonal rows are scaled eigenvectors
    orthogonalise(V, squares, LAST_ANGLE, estimate.work)
    for k in range(N):
        excess = (math.sqrt(squares[k]) - shift) / squares[k]
        if excess > 0:
            for i in range(N):
                for j in range(N):
                    theta[i, j] -= excess * V[k, i] * V[k, j]
                    theta[i, N] += excess * V[k, i] * V[k, j] * sums[j] / sums[N]
