"""MacKay's updates for the regression of `regression.py`, which has the formulas.

They are compiled because a season fits the regression some hundreds of times. In NumPy, a season
with five products takes over half as long again.
"""

from typing import NamedTuple

from nrm._support import Array, kernel, scratch

CROSS = 0.5  # a first guess at the root sum of squares of a product's cross-price elasticities
BEND = 0.5  # a first guess at curvature: that of an exponential curve at an elasticity of one
VAGUE = 2.0  # the prior variance of the own-price slope and of the level, each in its unit


class NormalEquations(NamedTuple):
    """The normal equations in u, where the coefficients are their prior mean + unit · u.

    Each product's N coefficients on prices are rotated to its group's eigenvectors.
    """

    eigenvalues: Array  # N x N: the diagonal of the Gram matrix of prices
    own: Array  # N x N: the direction of the product's own price
    # N x 3 x (N + 2): the Gram matrix's rows for the level and for the bend, and then the right
    # side of the equations, Σ z (y - the prior's forecast) for the regressors z.
    rows: Array
    squares: Array  # N: Σ (y - the prior's forecast)²
    periods: Array  # N: the number of periods in which each product was seen


class Solution(NamedTuple):
    """For each product, the posterior mean of u, and its covariance diag(d) + F Σ Fᵀ."""

    u: Array  # N x (N + 2)
    d: Array  # N x N
    F: Array  # N x (N + 2) x 3
    Sigma: Array  # N x 3 x 3


@kernel
def mackay(
    eq: NormalEquations, rounds: int, first_noise: Array, noise: Array, fit: Solution
) -> None:
    """Solve the equations and update the three variances, in turn, for so many `rounds`.

    `noise`, shape (N,), starts as a copy of `first_noise`, the first guess at σ². It is overwritten
    with the estimate of σ², and `fit` with the last solution.
    """
    N, own_F = len(noise), scratch(3)
    first_cross = CROSS**2 / max(N - 1, 1)
    cross, bend = first_cross, BEND**2
    for _ in range(rounds):
        cross_squares, cross_determined = first_cross, 1.0
        bend_squares, bend_determined = BEND**2, 1.0
        for i in range(N):
            u, d, F, Sigma = fit.u[i], fit.d[i], fit.F[i], fit.Sigma[i]
            _solve(eq, i, cross, bend, noise[i], fit)

            # Σ u² and the sum of variances over all prices, and the own price's part of each.
            squares = variances = own_u = own_variance = 0.0
            own_F[:] = 0.0
            for j in range(N):
                squares += u[j] ** 2
                variances += d[j] + _quadratic_form(F[j], Sigma)
                own_u += eq.own[i, j] * u[j]
                own_variance += eq.own[i, j] ** 2 * d[j]
                for a in range(3):
                    own_F[a] += eq.own[i, j] * F[j, a]
            own_variance += _quadratic_form(own_F, Sigma)
            others = squares - own_u**2

            # How many coefficients of each kind the data determine: Σ gₖ.
            g_cross = N - 1 - (variances - own_variance) / cross
            g_vague = 2 - (own_variance + Sigma[1, 1]) / VAGUE
            g_bend = 1 - Sigma[2, 2] / bend

            penalty = others / cross + (own_u**2 + u[N] ** 2) / VAGUE + u[N + 1] ** 2 / bend
            residuals = eq.squares[i] - noise[i] * penalty
            for k in range(N + 2):
                residuals -= u[k] * eq.rows[i, 2, k]
            freedom = max(eq.periods[i] - g_cross - g_vague - g_bend, 0.0)
            noise[i] = (max(residuals, 0.0) + first_noise[i]) / (freedom + 1)
            cross_squares += others
            cross_determined += g_cross
            bend_squares += u[N + 1] ** 2
            bend_determined += g_bend
        cross = cross_squares / cross_determined
        bend = bend_squares / bend_determined


@kernel
def _solve(
    eq: NormalEquations, i: int, cross: float, bend: float, noise: float, fit: Solution
) -> None:
    """Overwrite product i's part of `fit`, for these prior variances and this `noise` σ².

    The precision matrix is [[diag(1 / d), B], [Bᵀ, D]], and Σ is the inverse of the Schur
    complement D - Bᵀ diag(d) B. The diagonal gives every price the prior variance `cross`. The
    first of B's three columns belongs to no coefficient: eliminating it corrects the own price's
    prior variance from `cross` to VAGUE. The other two are for the level and the bend.
    """
    u, d, F, Sigma, rows = fit.u[i], fit.d[i], fit.F[i], fit.Sigma[i], eq.rows[i]
    N, correction = len(d), 1 / VAGUE - 1 / cross
    F[N:] = 0.0
    F[N, 1] = F[N + 1, 2] = -1.0
    for a in range(3):  # Sigma holds D, then the Schur complement, and at last its inverse
        for b in range(3):
            Sigma[a, b] = rows[a - 1, N + b - 1] / noise if a and b else 0.0
    Sigma[0, 0] = -1.0 if correction > 0 else 1.0
    Sigma[1, 1] += 1 / VAGUE
    Sigma[2, 2] += 1 / bend
    for j in range(N):
        d[j] = 1 / (eq.eigenvalues[i, j] / noise + 1 / cross)
        F[j, 0] = d[j] * eq.own[i, j] * abs(correction) ** 0.5  # F = diag(d) B
        F[j, 1] = d[j] * rows[0, j] / noise
        F[j, 2] = d[j] * rows[1, j] / noise
        for a in range(3):
            for b in range(3):
                Sigma[a, b] -= F[j, a] * F[j, b] / d[j]
    _invert(Sigma)

    # u is the covariance times the right side of the equations, over σ².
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
def _invert(S: Array) -> None:
    """Overwrite the symmetric 3 x 3 matrix `S` with its inverse, by its cofactors."""
    cofactors = scratch(9)
    for k in range(9):
        a1, a2, b1, b2 = (k // 3 + 1) % 3, (k // 3 + 2) % 3, (k + 1) % 3, (k + 2) % 3
        cofactors[k] = S[a1, b1] * S[a2, b2] - S[a1, b2] * S[a2, b1]
    determinant = S[0, 0] * cofactors[0] + S[0, 1] * cofactors[1] + S[0, 2] * cofactors[2]
    for k in range(9):
        S[k // 3, k % 3] = cofactors[k] / determinant


@kernel
def _quadratic_form(row: Array, Sigma: Array) -> float:
    """The quadratic form r Σ rᵀ, for a `row` r of length three."""
    total = 0.0
    for a in range(3):
        for b in range(3):
            total += row[a] * Sigma[a, b] * row[b]
    return total
