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

Done plainly that inverts a matrix for each product, which takes N⁴ steps. But the products of a
group share their prices. On the axes of those prices' Gram matrix each product's precision is
diagonal, apart from a border of three: its own price, its level and its bend. So N³ steps do.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel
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

    mean: Array
    noise: Array  # σ²
    typical: Array
    unit: Array
    axes: Array
    group: Any
    d: Array
    F: Array
    Sigma: Array

    def covariance(self, products: slice) -> Array:
        """The whole matrix of each of these products."""
        V, F, unit = self.axes[self.group[products]], self.F[products], self.unit[products]
        covariance = F @ self.Sigma[products] @ F.mT
        covariance[:, :-2, :-2] += (V * self.d[products, None]) @ V.mT
        return covariance * unit[:, :, None] * unit[:, None]

    def variance(self, z: Array) -> Array:
        """Of z·coefficients, for z of shape products x cases x coefficients."""
        z = z * self.unit[:, None]
        on_axes = _by_group(z[:, :, :-2], self.axes, self.group)
        return (on_axes**2 * self.d[:, None]).sum(axis=2) + _form(z @ self.F, self.Sigma)

    def price_variances(self) -> Array:
        """Of each θᵢⱼ."""
        diagonal = _by_group(self.d, self.axes.mT**2, self.group)
        return (diagonal + _form(self.F[:, :-2], self.Sigma)) * self.unit[:, :-2] ** 2


class _Equations(NamedTuple):
    """The normal equations in u, where the coefficients are prior mean + unit · u.

    Product i's coefficients on prices are turned to its group's axes, on which their Gram matrix
    is diag(valuesᵢ).
    """

    values: Array
    own: Array  # the direction of the product's own price
    rows: Array  # the Gram matrix's rows for level and bend, and Σ z (y - prior forecast)
    unexplained: Array  # Σ (y - prior forecast)²
    periods: Array


class _Solution(NamedTuple):
    """u, and its covariance diag(d) + F Σ Fᵀ."""

    u: Array
    d: Array
    F: Array
    Sigma: Array


def regress(moments: Moments, width: Array, curved: bool) -> Regression:
    N, count, group = len(width), moments.counts, moments.group
    size = np.sqrt(moments.own[:, 1, -1] / np.maximum(count, 1))
    if np.count_nonzero(size) < N:
        size[size == 0] = size.mean() or 1.0
    typical = size * width
    root = np.sqrt(typical)
    prior, unit = np.zeros((2, N, N + 2))
    each = np.arange(N)
    prior[each, each] = -typical
    prior[:, N] = size
    unit[:, :N] = root[:, None] * root
    unit[:, N] = 3 * size
    unit[:, N + 1] = typical * width * curved

    rows, unexplained = np.empty((N, 3, N + 2)), np.empty(N)
    _in_prior_units(moments.shared, group, moments.own, prior, unit, rows, unexplained)
    values, axes = np.linalg.eigh(moments.shared[:, :N, :N] * unit[:, :N])
    rows[:, :, :N] = _by_group(rows[:, :, :N], axes, group)
    values = typical[:, None] * np.maximum(values[group], 0)
    equations = _Equations(values, axes[group, each], rows, unexplained, count)

    u, d, F, Sigma = map(np.empty, [(N, N + 2), (N, N), (N, N + 2, 3), (N, 3, 3)])
    first_noise = (NOISE * size) ** 2
    noise = first_noise.copy()
    _mackay(equations, first_noise, noise, _Solution(u, d, F, Sigma), np.empty((2, 3, 3)))
    u[:, :N] = _by_group(u[:, :N], axes.mT, group)
    F[:, :N] = _by_group(F[:, :N].mT, axes.mT, group).mT
    return Regression(prior + unit * u, noise, typical, unit, axes, group, d, F, Sigma)


@kernel
def _in_prior_units(
    shared: Array, group: Any, own: Array, prior: Array, unit: Array, rows: Array, left: Array
) -> None:
    """Fill `rows` and, as `left`, `unexplained` of the equations, before any turning."""
    N = len(group)
    for i in range(N):
        gram = shared[group[i]]
        left[i] = own[i, 1, N + 2]
        for k in range(N + 2):
            with_price = gram[i, k] if k <= N else own[i, 0, i]  # Σ xᵢ zₖ
            with_level = gram[N, k] if k <= N else own[i, 0, N]  # Σ zₖ
            with_sales = own[i, 1, k]  # Σ y zₖ
            surprise = with_sales - prior[i, i] * with_price - prior[i, N] * with_level
            left[i] -= (with_sales + surprise) * prior[i, k]
            rows[i, 0, k] = unit[i, k] * unit[i, N] * with_level
            rows[i, 1, k] = unit[i, k] * unit[i, N + 1] * own[i, 0, k]
            rows[i, 2, k] = unit[i, k] * surprise


@kernel
def _mackay(eq: _Equations, first_noise: Array, noise: Array, fit: _Solution, work: Array) -> None:
    N = len(noise)
    first_cross = CROSS**2 / max(N - 1, 1)
    cross, curvature = first_cross, BEND**2
    for _ in range(UPDATES):
        cross_squares, cross_determined = first_cross, 1.0
        bend_squares, bend_determined = BEND**2, 1.0
        for i in range(N):
            u, d, F, Sigma = fit.u[i], fit.d[i], fit.F[i], fit.Sigma[i]
            _solve(eq, i, cross, curvature, noise[i], fit, work[0])

            # Σ u² and Σ variance over all prices, and the own price's part of each.
            squares, variances, own_u, own_variance = 0.0, 0.0, 0.0, 0.0
            own_F = work[1, 0]
            for a in range(3):
                own_F[a] = 0.0
            for j in range(N):
                squares += u[j] ** 2
                variances += d[j] + _quadratic(F[j], Sigma)
                own_u += eq.own[i, j] * u[j]
                own_variance += eq.own[i, j] ** 2 * d[j]
                for a in range(3):
                    own_F[a] += eq.own[i, j] * F[j, a]
            own_variance += _quadratic(own_F, Sigma)

            others = squares - own_u**2
            g_others = N - 1 - (variances - own_variance) / cross
            g_vague = 2 - (own_variance + Sigma[1, 1]) / VAGUE
            g_bend = 1 - Sigma[2, 2] / curvature
            penalty = others / cross + (own_u**2 + u[N] ** 2) / VAGUE + u[N + 1] ** 2 / curvature
            residual = eq.unexplained[i] - noise[i] * penalty
            for k in range(N + 2):
                residual -= u[k] * eq.rows[i, 2, k]
            freedom = max(eq.periods[i] - g_others - g_vague - g_bend, 0.0)
            noise[i] = (max(residual, 0.0) + first_noise[i]) / (freedom + 1)
            cross_squares += others
            cross_determined += g_others
            bend_squares += u[N + 1] ** 2
            bend_determined += g_bend
        cross = cross_squares / cross_determined
        curvature = bend_squares / bend_determined


@kernel
def _solve(
    eq: _Equations, i: int, cross: float, curvature: float, noise: float, fit: _Solution, S: Array
) -> None:
    """Invert product i's precision [[diag(1 / d), B], [Bᵀ, D]] through S = D - Bᵀ diag(d) B.

    The diagonal gives every price the prior variance `cross`. The border's first column is no
    coefficient: eliminating it adds 1 / VAGUE - 1 / cross to the precision of the own price.
    """
    u, d, F, Sigma, rows = fit.u[i], fit.d[i], fit.F[i], fit.Sigma[i], eq.rows[i]
    N = len(d)
    extra = 1 / VAGUE - 1 / cross
    for a in range(3):
        for b in range(3):
            S[a, b] = rows[a - 1, N + b - 1] / noise if a and b else 0.0
        F[N, a] = -1.0 if a == 1 else 0.0
        F[N + 1, a] = -1.0 if a == 2 else 0.0
    S[0, 0] = -1.0 if extra > 0 else 1.0
    S[1, 1] += 1 / VAGUE
    S[2, 2] += 1 / curvature
    for j in range(N):
        d[j] = 1 / (eq.values[i, j] / noise + 1 / cross)
        F[j, 0] = d[j] * eq.own[i, j] * np.sqrt(abs(extra))  # F = diag(d) B
        F[j, 1] = d[j] * rows[0, j] / noise
        F[j, 2] = d[j] * rows[1, j] / noise
        for a in range(3):
            for b in range(3):
                S[a, b] -= F[j, a] * F[j, b] / d[j]
    _invert(S, Sigma)

    # u = covariance x surprise / σ²
    for k in range(N + 2):
        u[k] = d[k] * rows[2, k] / noise if k < N else 0.0
    for b in range(3):
        along = 0.0
        for k in range(N + 2):
            along += F[k, b] * rows[2, k] / noise
        for k in range(N + 2):
            for a in range(3):
                u[k] += F[k, a] * Sigma[a, b] * along


@kernel
def _invert(S: Array, inverse: Array) -> None:
    """Of a symmetric 3 x 3 matrix, by its cofactors."""
    for a in range(3):
        for b in range(3):
            a1, a2, b1, b2 = (a + 1) % 3, (a + 2) % 3, (b + 1) % 3, (b + 2) % 3
            inverse[a, b] = S[a1, b1] * S[a2, b2] - S[a1, b2] * S[a2, b1]
    determinant = S[0, 0] * inverse[0, 0] + S[0, 1] * inverse[0, 1] + S[0, 2] * inverse[0, 2]
    for a in range(3):
        for b in range(3):
            inverse[a, b] /= determinant


@kernel
def _quadratic(row: Array, Sigma: Array) -> float:
    total = 0.0
    for a in range(3):
        for b in range(3):
            total += row[a] * Sigma[a, b] * row[b]
    return total


def _form(rows: Array, Sigma: Array) -> Array:
    """r Σᵢ rᵀ for each of product i's rows r."""
    return ((rows @ Sigma) * rows).sum(axis=2)


def _by_group(rows: Array, matrices: Array, group: Any) -> Array:
    """Each product's rows, times its group's matrix."""
    if len(matrices) == 1:
        return rows @ matrices[0]
    result = np.empty(rows.shape)
    for g, matrix in enumerate(matrices):
        result[group == g] = rows[group == g] @ matrix
    return result
