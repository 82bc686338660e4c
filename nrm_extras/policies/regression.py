"""The linear and quadratic models: a Bayesian regression for each product.

In scaled prices x = (p - centre) / scale and scaled sales y = sales x scale, product i sells

    yᵢ = Σⱼ θᵢⱼ xⱼ + levelᵢ + bendᵢ xᵢ² + noise,      noise ~ N(0, σᵢ²),

where the linear model has no bend. The priors are independent and normal. They are stated in
elasticities, so they have no units. With sizeᵢ the root mean square of yᵢ, widthᵢ = scaleᵢ /
centreᵢ, and typicalᵢ = sizeᵢ widthᵢ the slope at an elasticity of one:

    coefficient    mean         unit                      variance, in that unit
    θᵢᵢ            -typicalᵢ    typicalᵢ                  VAGUE
    θᵢⱼ            0            √(typicalᵢ typicalⱼ)      learned, one for all products
    levelᵢ         sizeᵢ        3 sizeᵢ                   VAGUE
    bendᵢ          0            typicalᵢ widthᵢ           learned, one for all products

The two learned variances and each σᵢ² come from MacKay's updates (empirical Bayes). If the data
determine a share gₖ = 1 - posterior variance / prior variance of the coefficient uₖ, then

    variance = (Σ uₖ² + first guess) / (Σ gₖ + 1)
    σᵢ² = (squared residuals + first guess) / (periods - Σ gₖ + 1).

Done plainly, that inverts an (N + 2) x (N + 2) matrix for each product, which takes N⁴ steps in
all. But the products of a group were seen at the same prices. In the eigenvectors of those prices'
Gram matrix, each product's precision matrix is diagonal, apart from three rows and columns: for its
own price, its level and its bend. Only a 3 x 3 Schur complement is then inverted, and N³ steps do.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm_extras.policies.moments import Moments

CROSS = 0.5  # a first guess at the root sum of squares of a product's cross-price elasticities
BEND = 0.5  # a first guess at curvature: that of an exponential curve at an elasticity of one
NOISE = 0.2  # a first guess at the noise, as a share of sales
VAGUE = 2.0
UPDATES = 4  # rounds of MacKay's updates


class Regression(NamedTuple):
    """The posterior. Product i's coefficients are on (x, 1, xᵢ²), and their covariance is

    unitᵢ (V diag(dᵢ) Vᵀ + Fᵢ Σᵢ Fᵢᵀ) unitᵢ,  where V = axes[groupᵢ] covers the prices alone.
    """

    mean: Array  # N x (N + 2)
    noise: Array  # N: σ²
    typical: Array  # N
    unit: Array  # N x (N + 2): each coefficient's unit, from the table above
    axes: Array  # groups x N x N: the eigenvectors, as columns
    group: Any  # N: each product's group
    d: Array  # N x N
    F: Array  # N x (N + 2) x 3
    Sigma: Array  # N x 3 x 3

    def covariance(self, products: slice) -> Array:
        """The (N + 2) x (N + 2) covariance matrix of each of these products."""
        V, F, unit = self.axes[self.group[products]], self.F[products], self.unit[products]
        covariance = F @ self.Sigma[products] @ F.mT
        covariance[:, :-2, :-2] += (V * self.d[products, None]) @ V.mT
        return covariance * unit[:, :, None] * unit[:, None]

    def variance(self, z: Array) -> Array:
        """N x cases: the variance of z·coefficients, for z of shape N x cases x (N + 2)."""
        z = z * self.unit[:, None]
        on_axes = _by_group(z[:, :, :-2], self.axes, self.group)
        return (on_axes**2 * self.d[:, None]).sum(axis=2) + _form(z @ self.F, self.Sigma)

    def price_variances(self) -> Array:
        """N x N: the variance of each θᵢⱼ."""
        diagonal = _by_group(self.d, self.axes.mT**2, self.group)
        return (diagonal + _form(self.F[:, :-2], self.Sigma)) * self.unit[:, :-2] ** 2


class _NormalEquations(NamedTuple):
    """The normal equations in u, where the coefficients are their prior mean + unit · u.

    Each product's N coefficients on prices are rotated to its group's eigenvectors.
    """

    eigenvalues: Array  # N x N: the diagonal of the Gram matrix of prices
    own: Array  # N x N: the direction of the product's own price
    gram: Array  # N x 2 x (N + 2): the Gram matrix's rows for the level and the bend
    right: Array  # N x (N + 2): Σ z (y - the prior's forecast), for the regressors z
    squares: Array  # N: Σ (y - the prior's forecast)²
    periods: Array  # N


def regress(moments: Moments, width: Array, curved: bool) -> Regression:
    """The posterior, given these sums over the data. There is no bend unless it is `curved`."""
    N, group = len(width), moments.group
    size = np.sqrt(moments.own[:, 1, -1] / np.maximum(moments.counts, 1))
    if np.count_nonzero(size) < N:
        size[size == 0] = size.mean() or 1.0
    typical = size * width
    prior = np.column_stack([np.diag(-typical), size, np.zeros(N)])
    root = np.sqrt(typical)
    unit = np.column_stack([root[:, None] * root, 3 * size, typical * width * curved])

    # The sums of each regressor z with the own price, with 1, with the own price squared, and with
    # y. Each is N x (N + 2).
    each = np.arange(N)
    with_square, with_sales = moments.own[:, 0, :-1], moments.own[:, 1, :-1]
    with_price = np.column_stack([moments.shared[group, each], with_square[each, each]])
    with_one = np.column_stack([moments.shared[group, N], with_square[:, N]])
    with_error = with_sales + typical[:, None] * with_price - size[:, None] * with_one
    squares = moments.own[:, 1, -1] - np.vecdot(with_sales + with_error, prior)
    rows = np.stack([unit[:, N, None] * with_one, unit[:, -1:] * with_square, with_error], axis=1)
    rows *= unit[:, None]

    eigenvalues, axes = np.linalg.eigh(moments.shared[:, :N, :N] * unit[:, :N])
    eigenvalues = typical[:, None] * np.maximum(eigenvalues[group], 0)
    rows[:, :, :N] = _by_group(rows[:, :, :N], axes, group)
    own, gram, right = axes[group, each], rows[:, :2], rows[:, 2]
    equations = _NormalEquations(eigenvalues, own, gram, right, squares, moments.counts)
    noise, u, d, F, Sigma = _mackay(equations, first_noise=(NOISE * size) ** 2)

    # Rotate back to prices.
    u[:, :N] = _by_group(u[:, :N], axes.mT, group)
    F[:, :N] = _by_group(F[:, :N].mT, axes.mT, group).mT
    return Regression(prior + unit * u, noise, typical, unit, axes, group, d, F, Sigma)


def _mackay(eq: _NormalEquations, first_noise: Array) -> tuple[Array, ...]:
    """Solve, and update the three variances, in turn. Returns σ², and the last `_solve`."""
    N = len(first_noise)
    first_cross = CROSS**2 / max(N - 1, 1)
    cross, bend, noise = first_cross, BEND**2, first_noise
    for _ in range(UPDATES):
        u, d, F, Sigma = _solve(eq, cross, bend, noise)

        # The squares and the posterior variances of: the own price, all other prices, the bend.
        own_square = np.vecdot(eq.own, u[:, :N]) ** 2
        own_variance = np.vecdot(eq.own**2, d) + _form(eq.own[:, None] @ F[:, :N], Sigma)[:, 0]
        cross_squares = np.vecdot(u[:, :N], u[:, :N]) - own_square
        cross_variances = (d + _form(F[:, :N], Sigma)).sum(axis=1) - own_variance
        bend_square = u[:, -1] ** 2

        # How many coefficients of each kind the data determine: Σ gₖ.
        g_cross = N - 1 - cross_variances / cross
        g_bend = 1 - Sigma[:, 2, 2] / bend
        g_vague = 2 - (own_variance + Sigma[:, 1, 1]) / VAGUE

        penalty = cross_squares / cross + (own_square + u[:, N] ** 2) / VAGUE + bend_square / bend
        residuals = np.maximum(eq.squares - noise * penalty - np.vecdot(u, eq.right), 0)
        freedom = np.maximum(eq.periods - g_cross - g_vague - g_bend, 0)
        noise = (residuals + first_noise) / (freedom + 1)
        cross = (cross_squares.sum() + first_cross) / (g_cross.sum() + 1)
        bend = (bend_square.sum() + BEND**2) / (g_bend.sum() + 1)
    return noise, u, d, F, Sigma


def _solve(eq: _NormalEquations, cross: float, bend: float, noise: Array) -> tuple[Array, ...]:
    """Each product's u, and d, F and Σ of its covariance diag(d) + F Σ Fᵀ, for these variances.

    The precision matrix is [[diag(1 / d), B], [Bᵀ, D]], and Σ is the inverse of the Schur
    complement D - Bᵀ diag(d) B. The diagonal gives every price the prior variance `cross`. The
    first of B's three columns belongs to no coefficient: eliminating it corrects the own price's
    prior variance from `cross` to VAGUE. The other two are for the level and the bend.
    """
    N = len(noise)
    correction = 1 / VAGUE - 1 / cross
    gram, right = eq.gram / noise[:, None, None], eq.right / noise[:, None]
    d = 1 / (eq.eigenvalues / noise[:, None] + 1 / cross)
    Bt = np.concatenate([abs(correction) ** 0.5 * eq.own[:, None], gram[:, :, :N]], axis=1)

    F = np.zeros((N, N + 2, 3))
    F[:, :N] = d[:, :, None] * Bt.mT
    F[:, N, 1] = F[:, N + 1, 2] = -1.0
    schur = np.diag([-1.0 if correction > 0 else 1.0, 1 / VAGUE, 1 / bend]) - Bt @ F[:, :N]
    schur[:, 1:, 1:] += gram[:, :, N:]
    Sigma: Any = np.linalg.inv(schur)

    u = (right[:, None] @ F @ Sigma @ F.mT)[:, 0]
    u[:, :N] += d * right[:, :N]
    return u, d, F, Sigma


def _form(rows: Array, Sigma: Array) -> Array:
    """r Σᵢ rᵀ for each of product i's rows r."""
    return np.vecdot(rows @ Sigma, rows)


def _by_group(rows: Array, matrices: Array, group: Any) -> Array:
    """Each product's rows, times its group's matrix."""
    if len(matrices) == 1:
        return rows @ matrices[0]
    result = np.empty(rows.shape)
    for g, matrix in enumerate(matrices):
        result[group == g] = rows[group == g] @ matrix
    return result
