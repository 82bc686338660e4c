"""Lines 4 and 5: a demand model that is near the estimate, is bounded, and has concave revenue.

Writing θ = [B | α], and θᵢ for its row i, such models make up the paper's set::

    M_t = {θ : |θᵢ - θ̂ᵢ|_Λ <= κᵢ and |θᵢ| <= 2 L_B for each i, and B + Bᵀ ⪯ 0}

Nearly always the estimate θ̂ is in it, or is once its positive eigenvalues are clipped to zero.
`search.py` deals with the remaining cases.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array, kernel, scratch
from nrm.steps.constants import Ridge
from nrm.steps.estimate import Estimate, noise_sd
from nrm.steps.linalg import dot, factor, orthogonalise

# B̌ may be singular, so a little curvature is added to make each program's maximiser unique.
EXTRA_CURVATURE = 1e-9  # as a share of the size of the objective
LEAST_CURVATURE = 1e-200  # for an objective that is zero
LEAST_SHIFT = 1e-100  # makes the shifted B̂ positive definite, even if B̂ is zero
EIGEN_TOLERANCE = 1e-9  # the angle at which Jacobi's method has found the eigenvectors of B̂ + B̂ᵀ


class Model(NamedTuple):
    """The model Ď_t in the scaled units of `Estimate`, and the constants that define M_t."""

    radius: float  # κᵢ is `radius` plus `radius_per_sd` times σ̂ᵢ
    radius_per_sd: float  # zero under the printed constants
    bound: float  # 2 L_B, the limit on the length of a row
    always_search: bool  # use the paper's ellipsoid method, even where clipping would do
    theta: Array  # [B̌ | α̌], shape (N, N + 1)
    H: Array  # -(B̌ + B̌ᵀ), which is minus the Hessian of the revenue ř, shape (N, N)
    L: Array  # H as `linalg.factor` leaves it, shape (N, N)
    kappa: Array  # each κᵢ, as of the last period in which θ̂ was not in M_t, shape (N,)
    axes: Array  # work space for the eigenvectors of B̂ + B̂ᵀ, shape (N, N)
    searched: Any  # one boolean in an array: whether `search.py` has just set `theta`


def initial_model(N: int, ridge: Ridge, always_search: bool) -> Model:
    """A model of N products that is zero, with the constants of M_t taken from `ridge`."""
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
    """Lines 4 and 5: overwrite `model` with a point of M_t, and with the curvature of its revenue.

    Returns False if neither the estimate nor the clipped estimate will do. The caller must then run
    `search.search_feasible_set`, and call this again. `estimate.root` must be up to date. The size
    `beta` of the bonus matters only to the tolerance for rounding.
    """
    N = len(model.theta)
    bonus_size = beta * estimate.root[N, N]
    if not model.searched[0]:
        bounded = True
        for i in range(N):
            bounded &= dot(estimate.theta[i], estimate.theta[i]) <= model.bound**2
            for j in range(N + 1):
                model.theta[i, j] = estimate.theta[i, j]
        if bounded and factor_revenue(model, bonus_size):
            return True
        for i in range(N):
            model.kappa[i] = model.radius + model.radius_per_sd * noise_sd(estimate, i)
        if not clip(estimate, model) or model.always_search:
            return False
    model.searched[0] = False
    factor_revenue(model, bonus_size)
    return True


@kernel
def factor_revenue(model: Model, bonus_size: float) -> bool:
    """Line 5: overwrite `model.H` and `model.L` for the revenue ř(p) = <p, α̌ + B̌ p>.

    Returns whether ř is concave, which is so when H can be factored. `bonus_size` counts toward the
    size of line 6's objective, to which the extra curvature is in proportion.
    """
    theta, N = model.theta, len(model.theta)
    size = bonus_size
    for i in range(N):
        size += abs(theta[i, i]) + abs(theta[i, N])
    extra = EXTRA_CURVATURE * size
    for i in range(N):
        for j in range(N):
            model.H[i, j] = model.L[i, j] = -theta[i, j] - theta[j, i]
        model.H[i, i] = model.L[i, i] = model.H[i, i] + extra + LEAST_CURVATURE
    return factor(model.L, N)


@kernel
def clip(estimate: Estimate, model: Model) -> bool:
    """Make `model.theta`, which must hold a copy of the estimate, concave and bounded in place.

    Returns whether it is then near enough to the estimate to be in M_t. If it is not, it can still
    be used when M_t is empty, since the paper then allows any concave and bounded model.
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
        distance = 0.0  # |change|²_Λ, summed along the eigenvectors of Λ
        for j in range(N + 1):
            distance += (dot(estimate.W[j], change) / estimate.norms[j]) ** 2
        member &= distance <= model.kappa[i] ** 2
    return member


@kernel
def _drop_positive_curvature(estimate: Estimate, V: Array, theta: Array) -> None:
    """Overwrite `theta`, shape (N, N + 1), so that (B + Bᵀ) / 2 has no positive eigenvalue.

    Those eigenvalues become zero, and α changes so that demand at the mean past price stays the
    same. `V`, shape (N, N), is work space.
    """
    N, W = len(theta), estimate.W
    sums, squares = scratch(N + 1), scratch(N)
    for k in range(N + 1):  # the last row of Λ holds the sums of past x, and their number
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
        V[i, i] += shift
    # V is now positive definite. Once its rows are orthogonal they are its eigenvectors, and their
    # lengths are its eigenvalues.
    orthogonalise(V, squares, EIGEN_TOLERANCE, estimate.work)
    for k in range(N):
        excess = (math.sqrt(squares[k]) - shift) / squares[k]
        if excess > 0:
            for i in range(N):
                for j in range(N):
                    theta[i, j] -= excess * V[k, i] * V[k, j]
                    theta[i, N] += excess * V[k, i] * V[k, j] * sums[j] / sums[N]
