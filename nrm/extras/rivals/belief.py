"""What the planning policies have learned about demand: a Bayesian regression for each product.

In scaled prices x = (p - centre) / scale and scaled sales y = sales x scale, product i sells

    yᵢ = Σⱼ θᵢⱼ xⱼ + levelᵢ + bendᵢ xᵢ² + noise,      noise ~ N(0, σᵢ²).

The priors are independent and normal. They are stated in elasticities, so they have no units. With
sizeᵢ the root mean square of yᵢ, widthᵢ = scaleᵢ / centreᵢ, and typicalᵢ = sizeᵢ widthᵢ the slope
at an elasticity of one:

    coefficient    mean         unit                      variance, in that unit
    θᵢᵢ            -typicalᵢ    typicalᵢ                  VAGUE
    θᵢⱼ            0            √(typicalᵢ typicalⱼ)      learned, one for all products
    levelᵢ         sizeᵢ        3 sizeᵢ                   VAGUE
    bendᵢ          0            typicalᵢ widthᵢ           learned, one for all products

The two learned variances and each σᵢ² come from MacKay's updates (empirical Bayes). If the data
determine a share gₖ = 1 - posterior variance / prior variance of the coefficient uₖ, then

    variance = (Σ uₖ² + first guess) / (Σ gₖ + 1)
    σᵢ² = (squared residuals + first guess) / (periods - Σ gₖ + 1).
"""

from typing import NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm.extras.rivals.concavity import made_concave
from nrm.model.prices import PriceList, frame
from nrm.model.problem import Problem

CROSS = 0.5  # a first guess at the root sum of squares of a product's cross-price elasticities
BEND = 0.5  # a first guess at curvature: that of an exponential curve at an elasticity of one
NOISE = 0.2  # a first guess at the noise, as a share of sales
VAGUE = 2.0
UPDATES = 4  # rounds of MacKay's updates
MISFIT = 0.2  # how far one listed vector may lie off the regression
SAME_PRICE = 1e-9  # a price this close to a listed one, relatively, is that price

_CROSS_PRICE, _CURVATURE, _FIXED = range(3)  # the families of coefficients that share a variance


class Posterior(NamedTuple):
    """Product i's coefficients are on (x, 1, xᵢ²)."""

    mean: Array
    covariance: Array
    noise: Array  # variances
    typical: Array  # the size of the own-price slope at an elasticity of one

    def tangent(self, x0: Array, coefficients: Array | None = None) -> tuple[Array, Array]:
        """Level and slope at x0, with the slope made concave."""
        theta = self.mean if coefficients is None else coefficients
        linear, constant, bend = theta[:, :-2], theta[:, -2], theta[:, -1]
        level = linear @ x0 + constant + bend * x0**2
        slope = linear + np.diag(2 * bend * x0)
        return level, made_concave(slope, self.typical)


class Belief:
    """With `curved`, demand may bend in a product's own price, so far prices mislead less."""

    def __init__(self, problem: Problem, curved: bool) -> None:
        N, prices = len(problem.products), problem.prices
        self._curved = curved
        self._centre, self._scale = frame(prices)
        self._vectors = prices.vectors.copy() if isinstance(prices, PriceList) else np.zeros((0, N))
        self.moments = np.zeros((N, N + 3, N + 3))  # Σ z zᵀ for z = (x, 1, xᵢ², y)
        self.tallies = np.zeros((len(self._vectors), N, 2))  # per listed vector: periods, Σ sales

    @property
    def periods(self) -> int:
        return int(self.moments[:, -3, -3].max())

    def add(self, prices: Array, sales: Array) -> None:
        x = (prices - self._centre) / self._scale
        _accumulate(self.moments, x, sales * self._scale, np.ones(len(self.moments) + 3))
        _tally(self.tallies, self._vectors, prices, sales)

    def posterior(self) -> Posterior:
        N = len(self.moments)
        gram = self.moments[:, :-1, :-1]
        cross = self.moments[:, :-1, -1]
        squares = self.moments[:, -1, -1]
        count = gram[:, N, N]
        size = np.sqrt(squares / np.maximum(count, 1))
        size = np.where(size > 0, size, size.mean() or 1.0)
        typical = size * self._scale / self._centre
        prior, unit, family = self._prior(size, typical)

        # From here the unknowns are u, where the coefficients are prior + unit * u.
        surprise = cross - np.einsum("ijk,ik->ij", gram, prior)
        unexplained = squares - ((cross + surprise) * prior).sum(axis=1)
        gram = gram * unit[:, :, None] * unit[:, None, :]
        surprise = surprise * unit

        first_spread = np.array([CROSS**2 / max(N - 1, 1), BEND**2, VAGUE])
        first_noise = (NOISE * size) ** 2
        spread, noise = first_spread.copy(), first_noise
        for _ in range(UPDATES):
            variance = spread[family]
            precision = gram / noise[:, None, None] + np.eye(N + 2) / variance[:, None]
            covariance = np.linalg.inv(precision)
            u = np.einsum("ijk,ik->ij", covariance, surprise / noise[:, None])
            determined = 1 - np.einsum("ijj->ij", covariance) / variance

            explained = (u * (2 * surprise - np.einsum("ijk,ik->ij", gram, u))).sum(axis=1)
            residual = np.maximum(unexplained - explained, 0)
            freedom = np.maximum(count - determined.sum(axis=1), 0)
            noise = (residual + first_noise) / (freedom + 1)

            seen = np.bincount(family.ravel(), (u * u).ravel())
            evidence = np.bincount(family.ravel(), determined.ravel())
            spread[:_FIXED] = ((seen + first_spread) / (evidence + 1))[:_FIXED]
        covariance = covariance * unit[:, :, None] * unit[:, None]
        return Posterior(prior + unit * u, covariance, noise, typical)

    def _prior(self, size: Array, typical: Array) -> tuple[Array, Array, Array]:
        """The table in this module's docstring: each coefficient's mean, unit and family."""
        N = len(size)
        mean = np.column_stack([np.diag(-typical), size, np.zeros(N)])
        bend = typical * self._scale / self._centre * self._curved
        unit = np.column_stack([np.sqrt(np.outer(typical, typical)), 3 * size, bend])
        family = np.full((N, N + 2), _CROSS_PRICE)
        np.fill_diagonal(family, _FIXED)
        family[:, N:] = _FIXED, _CURVATURE
        return mean, unit, family

    def listed(self) -> tuple[Array, Array]:
        """Mean sales at each listed vector, and their variances.

        A few prices need not lie on a line. So the regression is only a normal prior for each
        vector, widened by MISFIT, which what that vector itself has sold then updates.
        """
        post = self.posterior()
        x = (self._vectors - self._centre) / self._scale
        K, N = x.shape
        z = np.ones((N, K, N + 2))
        z[:, :, :N] = x
        z[:, :, N + 1] = x.T**2
        guess = np.maximum(np.einsum("ikj,ij->ki", z, post.mean), 0)
        doubt = ((z @ post.covariance) * z).sum(axis=2).T + MISFIT**2 * (guess**2 + post.noise)

        periods = self.tallies[:, :, 0]
        sales = self.tallies[:, :, 1] * self._scale
        usual = self.moments[:, N, -1] / np.maximum(self.moments[:, N, N], 1)
        # As with counts, a vector that sells more than usual is noisier too.
        noise = post.noise * np.maximum(guess / np.where(usual > 0, usual, np.inf), 1)
        variance = 1 / (1 / doubt + periods / noise)
        mean = variance * (guess / doubt + sales / noise)
        return mean / self._scale, variance / self._scale**2


@kernel
def _accumulate(moments: Array, x: Array, y: Array, z: Array) -> None:
    N = len(moments)
    for t in range(len(x)):  # one period at a time, so the sums do not depend on batching
        for j in range(N):
            z[j] = x[t, j]
        for i in range(N):
            if not np.isnan(y[t, i]):
                if y[t, i] > 0 and moments[i, N + 2, N + 2] == 0:
                    # Until its first sale a product was priced out, which says nothing of slopes.
                    for a in range(N + 3):
                        for b in range(N + 3):
                            moments[i, a, b] = 0.0
                z[N + 1] = x[t, i] ** 2
                z[N + 2] = y[t, i]
                for a in range(N + 3):
                    for b in range(N + 3):
                        moments[i, a, b] += z[a] * z[b]


@kernel
def _tally(tallies: Array, vectors: Array, prices: Array, sales: Array) -> None:
    for t in range(len(prices)):
        for k in range(len(vectors)):
            same = True
            for j in range(prices.shape[1]):
                same &= abs(prices[t, j] - vectors[k, j]) <= SAME_PRICE * vectors[k, j]
            for j in range(prices.shape[1] if same else 0):
                if not np.isnan(sales[t, j]):
                    tallies[k, j, 0] += 1
                    tallies[k, j, 1] += sales[t, j]
