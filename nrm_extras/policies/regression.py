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

The two learned variances and each σᵢ² come from MacKay's updates (empirical Bayes), which are in
`mackay.py`. If the data determine a share gₖ = 1 - posterior variance / prior variance of the
coefficient uₖ, then

    variance = (Σ uₖ² + first guess) / (Σ gₖ + 1)
    σᵢ² = (squared residuals + first guess) / (periods - Σ gₖ + 1).

Done plainly, that inverts an (N + 2) x (N + 2) matrix for each product, which takes N⁴ steps in
all. But the products of a group were seen at the same prices. In the eigenvectors of those prices'
Gram matrix, each product's precision matrix is diagonal, apart from three rows and columns: for its
own price, its level and its bend. Only a 3 x 3 Schur complement is then inverted, and N³ steps do.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array
from nrm_extras.policies.mackay import NormalEquations, Solution, mackay
from nrm_extras.policies.moments import Moments

NOISE = 0.2  # a first guess at the noise, as a share of sales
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
    equations = NormalEquations(eigenvalues, axes[group, each], rows, squares, moments.counts)
    u, d, F, Sigma = map(np.empty, [(N, N + 2), (N, N), (N, N + 2, 3), (N, 3, 3)])
    noise = (NOISE * size) ** 2
    mackay(equations, UPDATES, noise.copy(), noise, Solution(u, d, F, Sigma))

    # Rotate back to prices.
    u[:, :N] = _by_group(u[:, :N], axes.mT, group)
    F[:, :N] = _by_group(F[:, :N].mT, axes.mT, group).mT
    return Regression(prior + unit * u, noise, typical, unit, axes, group, d, F, Sigma)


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
