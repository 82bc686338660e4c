"""Line 3: the ridge estimate, and the symmetric root Λ^(-1/2) of its information matrix.

Λ⁻¹ is kept as WᵀW with mutually orthogonal rows wⱼ. They are its eigenvectors, scaled, so
Λ^(-1/2) = Σ wⱼwⱼᵀ / |wⱼ|. A new observation is a rank-one change to W, and a few Jacobi rotations
restore the orthogonality.
"""

import math
from typing import NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel, scratch
from nrm._support.lapack import MANY_PRODUCTS
from nrm.steps.large import add_observation
from nrm.steps.linalg import dot, orthogonalise, weighted_gram, workspace

LAST_ANGLE = 1e-5  # of the rotations; it leaves Λ^(-1/2) right to about ten digits
PERIODS, SQUARES = range(2)


class Estimate(NamedTuple):
    """The regression of y = sales x scale on x̃ = ((p - centre) / scale, 1)."""

    centre: Array
    scale: Array
    theta: Array  # [B̂ | α̂]
    W: Array
    norms: Array  # |wⱼ|², the eigenvalues of Λ⁻¹
    root: Array  # Λ^(-1/2)
    residuals: Array  # per product, the sum of squared residuals
    totals: Array  # the number of PERIODS observed, and the sum of the SQUARES of y
    work: Array  # for LAPACK


def start(centre: Array, scale: Array, ridge: float) -> Estimate:
    """Before any sales: a zero estimate, and Λ = ridge x I."""
    N = len(centre)
    return Estimate(
        centre,
        scale,
        theta=np.zeros((N, N + 1)),
        W=np.eye(N + 1) / math.sqrt(ridge),
        norms=np.full(N + 1, 1 / ridge),
        root=np.zeros((N + 1, N + 1)),
        residuals=np.zeros(N),
        totals=np.zeros(2),
        work=workspace(N + 1),
    )


@kernel
def features(estimate: Estimate, p: Array, x: Array) -> None:
    """x̃ = ((p - centre) / scale, 1)."""
    for j in range(len(p)):
        x[j] = (p[j] - estimate.centre[j]) / estimate.scale[j]
    x[len(p)] = 1.0


@kernel
def to_own_units(centre: Array, scale: Array, theta: Array, alpha: Array, B: Array) -> None:
    """Express `theta`, shape (N, N + 1), as D(p) = α + B p in the problem's own units.

    Overwrites `alpha`, shape (N,), and `B`, shape (N, N).
    """
    N = len(alpha)
    for i in range(N):
        alpha[i] = theta[i, N] / scale[i]
        for j in range(N):
            B[i, j] = theta[i, j] / scale[i] / scale[j]
            alpha[i] -= B[i, j] * centre[j]


@kernel
def from_own_units(centre: Array, scale: Array, alpha: Array, B: Array, theta: Array) -> None:
    """The reverse of `to_own_units`: overwrite `theta` with the model α + B p.

    Only the difference from the model that `theta` holds is converted. So a model that went
    through `to_own_units` and was not edited comes back with no rounding error at all.
    """
    N = len(alpha)
    for i in range(N):
        old_alpha = theta[i, N] / scale[i]
        shift = 0.0
        for j in range(N):
            old_slope = theta[i, j] / scale[i] / scale[j]
            old_alpha -= old_slope * centre[j]
            theta[i, j] += (B[i, j] - old_slope) * scale[i] * scale[j]
            shift += (B[i, j] - old_slope) * centre[j]
        theta[i, N] += (alpha[i] - old_alpha + shift) * scale[i]


@kernel
def update_estimate(estimate: Estimate, p: Array, d: Array) -> None:
    """Line 3: θ̂ = argmin ridge |θ|² + Σ |y_s - θ x̃_s|², brought up to date for one period.

    This is recursive least squares: with a = 1 / (1 + x̃ᵀΛ⁻¹x̃), θ̂ gains a (y - θ̂ x̃)(Λ⁻¹x̃)ᵀ and
    Λ gains x̃ x̃ᵀ. A product whose demand is NaN keeps its row of θ̂.
    """
    N, W, theta = len(p), estimate.W, estimate.theta
    x, whitened, gain = scratch(N + 1), scratch(N + 1), scratch(N + 1)
    any_seen = False
    for j in range(N):
        any_seen |= not np.isnan(d[j])
    if not any_seen or p[0] == np.inf:
        return

    features(estimate, p, x)
    for j in range(N + 1):
        whitened[j] = dot(W[j], x)
        gain[j] = 0.0
    for j in range(N + 1):  # Λ⁻¹x̃ = Wᵀ(W x̃)
        for k in range(N + 1):
            gain[k] += whitened[j] * W[j, k]
    a = 1 / (1 + dot(whitened, whitened))

    for i in range(N):
        if not np.isnan(d[i]):
            y = d[i] * estimate.scale[i]
            error = y - dot(theta[i], x)
            estimate.residuals[i] += a * error * error
            estimate.totals[SQUARES] += y * y
            for k in range(N + 1):
                theta[i, k] += a * error * gain[k]
    estimate.totals[PERIODS] += 1

    if N + 1 >= MANY_PRODUCTS and add_observation(W, estimate.norms, whitened, estimate.work):
        return
    # With f = W x̃, (I - shrink f fᵀ)² = I - a f fᵀ, as the Sherman-Morrison formula needs.
    shrink = a / (1 + math.sqrt(a))
    for j in range(N + 1):
        for k in range(N + 1):
            W[j, k] -= shrink * whitened[j] * gain[k]
    orthogonalise(W, estimate.norms, LAST_ANGLE, estimate.work)


@kernel
def learn_periods(estimate: Estimate, prices: Array, demand: Array) -> None:
    """Line 3 alone, for each period of a history."""
    for t in range(len(prices)):
        update_estimate(estimate, prices[t], demand[t])


@kernel
def inverse_root(estimate: Estimate) -> None:
    """Set `root` to Λ^(-1/2) = Σ wⱼwⱼᵀ / |wⱼ|, for the confidence radius of section 4."""
    weight = scratch(len(estimate.W))
    for j in range(len(weight)):
        weight[j] = 1 / math.sqrt(estimate.norms[j])
    weighted_gram(estimate.W, weight, estimate.work, estimate.root)


@kernel
def noise_variance(estimate: Estimate, i: int) -> float:
    """σ̂ᵢ², the variance of product i's y. Until there are residuals, it is as large as y²."""
    N = len(estimate.theta)
    periods = max(estimate.totals[PERIODS], 1.0)
    mean_square = estimate.totals[SQUARES] / (periods * N)
    return (estimate.residuals[i] + mean_square) / max(periods - N, 1.0)
