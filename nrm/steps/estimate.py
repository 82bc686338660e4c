"""The ridge estimate, and the symmetric root Λ^(-1/2) of its information matrix.

Λ⁻¹ is kept as WᵀW with mutually orthogonal rows wⱼ. They are its eigenvectors, scaled, so
Λ^(-1/2) = Σ wⱼwⱼᵀ / |wⱼ|. A new observation is a rank-one change to W, and a few Jacobi rotations
restore the orthogonality.
"""

import math
from typing import NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel


class Estimate(NamedTuple):
    theta: Array  # [B̂ | α̂]
    W: Array
    norms: Array  # |wⱼ|², the eigenvalues of Λ⁻¹
    residuals: Array  # per product, the sum of squared residuals
    totals: Array  # the number of observations, and the sum of squared sales
    work: Array


def start(N: int, ridge: float) -> Estimate:
    n, zeros = N + 1, np.zeros
    W, norms = np.eye(n) / math.sqrt(ridge), np.full(n, 1 / ridge)
    return Estimate(zeros((N, n)), W, norms, zeros(N), zeros(2), zeros((2, n)))


@kernel
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def update(fit: Estimate, x: Array, y: Array) -> None:
    """Add the observation y at x = (prices, 1). A product whose y is NaN keeps its estimate."""
    W, f, gain, n = fit.W, fit.work[0], fit.work[1], len(x)
    for j in range(n):
        f[j] = dot(W[j], x)
    for k in range(n):  # Λ⁻¹x
        total = 0.0
        for j in range(n):
            total += f[j] * W[j, k]
        gain[k] = total
    a = 1 / (1 + dot(f, f))
    for i in range(n - 1):
        if not np.isnan(y[i]):
            error = y[i] - dot(fit.theta[i], x)
            fit.residuals[i] += a * error * error
            fit.totals[1] += y[i] * y[i]
            for k in range(n):
                fit.theta[i, k] += a * error * gain[k]
    shrink = a / (1 + math.sqrt(a))  # (I - shrink f fᵀ)² = I - a f fᵀ, as Sherman-Morrison needs
    for j in range(n):
        for k in range(n):
            W[j, k] -= shrink * f[j] * gain[k]
    fit.totals[0] += 1
    orthogonalise(W, fit.norms, 1e-5)


@kernel
def orthogonalise(W: Array, norms: Array, angle: float) -> None:
    """Sweep until no rotation exceeds `angle`. What is then left is about its square."""
    n = len(W)
    for j in range(n):
        norms[j] = dot(W[j], W[j])
    for _ in range(30):
        largest = 0.0
        # Pairs with the same sum share no row, so the processor overlaps their rotations.
        for total in range(1, 2 * n - 2):
            for i in range(max(0, total - n + 1), (total + 1) // 2):
                largest = max(largest, _rotate(W[i], W[total - i], norms, i, total - i))
        if largest < angle:
            return


@kernel
def _rotate(u: Array, v: Array, norms: Array, i: int, j: int) -> float:
    """Rotate two rows to a right angle. Returns the tangent of the rotation, unsigned."""
    cross, gap = dot(u, v), norms[j] - norms[i]
    if cross * cross <= 1e-28 * norms[i] * norms[j]:
        return 0.0
    if abs(cross) < 2e-3 * abs(gap):  # the usual case: series spare two square roots
        t = cross / gap
        t -= t * t * t
        c = 1 - t * t * (0.5 - 0.375 * t * t)
    else:
        t = 2 * cross / (gap + math.copysign(math.sqrt(gap * gap + 4 * cross * cross), gap))
        c = 1 / math.sqrt(1 + t * t)
    s = c * t
    for k in range(len(u)):
        u[k], v[k] = c * u[k] - s * v[k], s * u[k] + c * v[k]
    norms[i] -= t * cross
    norms[j] += t * cross
    return abs(t)


@kernel
def inverse_root(fit: Estimate, S: Array) -> None:
    """S = Λ^(-1/2)."""
    W, weight, n = fit.W, fit.work[0], len(S)
    for j in range(n):
        weight[j] = 1 / math.sqrt(fit.norms[j])
    for a in range(n):
        for b in range(a + 1):
            total = 0.0
            for j in range(n):
                total += weight[j] * W[j, a] * W[j, b]
            S[a, b] = S[b, a] = total


@kernel
def noise_variance(fit: Estimate, i: int) -> float:
    """Product i's residual variance. Until there are residuals, it is as large as the sales."""
    N, seen = len(fit.theta), max(fit.totals[0], 1.0)
    return (fit.residuals[i] + fit.totals[1] / (seen * N)) / max(seen - N, 1.0)
