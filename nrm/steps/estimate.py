"""Line 3: the ridge estimate, and the symmetric root Λ^(-1/2) of its information matrix.

Each product's scaled sales y = sales x scale are regressed on x̃ = ((p - centre) / scale, 1).
Prices are divided by the scale and sales are multiplied by it, so revenue keeps its units.

The bonus of line 6 needs Λ^(-1/2) in every period, and a new eigendecomposition each time would be
slow. So Λ⁻¹ is kept as WᵀW, where the rows wⱼ of W are orthogonal. They are then its eigenvectors,
with the eigenvalues as their squared lengths, and Λ^(-1/2) = Σ wⱼwⱼᵀ / |wⱼ|. A new observation
changes W only a little, so a few Jacobi rotations make its rows orthogonal again.
"""

import math
from typing import NamedTuple

import numpy as np

from nrm._support import MANY_PRODUCTS, Array, kernel, scratch
from nrm.steps.large import add_observation, workspace
from nrm.steps.linalg import dot, orthogonalise, weighted_gram

ROOT_TOLERANCE = 1e-5  # Jacobi's method stops at this angle, when Λ^(-1/2) has ten right digits
PERIODS, SQUARES = range(2)  # the two entries of `Estimate.totals`


class Estimate(NamedTuple):
    """The regression, as it stands after the periods so far."""

    centre: Array  # the prices at which x is zero, shape (N,)
    scale: Array  # the change in each price that moves its x by one, shape (N,)
    theta: Array  # the coefficients [B̂ | α̂] of y on x̃, shape (N, N + 1)
    W: Array  # has orthogonal rows and WᵀW = Λ⁻¹, shape (N + 1, N + 1)
    norms: Array  # the squared lengths of those rows, which are Λ⁻¹'s eigenvalues, shape (N + 1,)
    root: Array  # Λ^(-1/2), as of the last call of `inverse_root`, shape (N + 1, N + 1)
    residuals: Array  # each product's sum of squared residuals, shape (N,)
    totals: Array  # the number of periods observed, and the sum of y² over them and all products
    work: Array  # a vector of work space for LAPACK, which is empty when there are few products


def initial_estimate(centre: Array, scale: Array, ridge: float) -> Estimate:
    """The regression before any sales: its coefficients are zero, and Λ is `ridge` times I."""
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
    """Overwrite `x`, shape (N + 1,), with the regressors x̃ at the prices `p`, shape (N,)."""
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
    """Line 3: add one period's prices `p` and demand `d`, each of shape (N,), to the regression.

    The estimate is θ̂ = argmin ridge |θ|² + Σ |y_s - θ x̃_s|² over the periods s so far. Recursive
    least squares updates it: with a = 1 / (1 + x̃ᵀΛ⁻¹x̃), θ̂ grows by a (y - θ̂ x̃)(Λ⁻¹x̃)ᵀ, and Λ
    grows by x̃ x̃ᵀ. A product whose demand is NaN keeps its row of θ̂, and a period with no known
    demand or with infinite prices is ignored.

    Overwrites the estimate's `theta`, `W`, `norms`, `residuals`, `totals` and `work`.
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
    for j in range(N + 1):  # gain = Λ⁻¹x̃ = Wᵀ(W x̃)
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
    # By the Sherman-Morrison formula, the new Λ⁻¹ is Wᵀ(I - a f fᵀ)W, where f = W x̃ is `whitened`.
    # The matrix in brackets is the square of I - shrink f fᵀ, so that is what multiplies W.
    shrink = a / (1 + math.sqrt(a))
    for j in range(N + 1):
        for k in range(N + 1):
            W[j, k] -= shrink * whitened[j] * gain[k]
    orthogonalise(W, estimate.norms, ROOT_TOLERANCE, estimate.work)


@kernel
def learn_periods(estimate: Estimate, prices: Array, demand: Array) -> None:
    """Call `update_estimate` for each row of `prices` and `demand`, both of shape (periods, N)."""
    for t in range(len(prices)):
        update_estimate(estimate, prices[t], demand[t])


@kernel
def inverse_root(estimate: Estimate) -> None:
    """Overwrite `estimate.root` with Λ^(-1/2) = Σ wⱼwⱼᵀ / |wⱼ|, for the bonus of line 6."""
    weight = scratch(len(estimate.W))
    for j in range(len(weight)):
        weight[j] = 1 / math.sqrt(estimate.norms[j])
    weighted_gram(estimate.W, weight, estimate.work, estimate.root)


@kernel
def noise_sd(estimate: Estimate, i: int) -> float:
    """σ̂ᵢ, the estimated standard deviation of the noise in product i's scaled sales y.

    In the first N periods the regression fits exactly, so its residuals say nothing. The mean of y²
    is therefore added to their sum of squares, which makes σ̂ᵢ start out as large as sales.
    """
    N = len(estimate.theta)
    periods = max(estimate.totals[PERIODS], 1.0)
    mean_square = estimate.totals[SQUARES] / (periods * N)
    return math.sqrt((estimate.residuals[i] + mean_square) / max(periods - N, 1.0))
