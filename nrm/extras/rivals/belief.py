"""What the planning policies have learned about demand.

Sales x scale are regressed on x = (p - centre) / scale, one Bayesian regression a product. Priors
are stated as elasticities, so they have no units. The noise, and how large cross-price effects and
curvature tend to be, are estimated from the data (empirical Bayes, by MacKay's updates).
"""

from typing import NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm.model.prices import PriceList, frame
from nrm.model.problem import Problem

CROSS = 0.5  # a first guess at the root sum of squares of a product's cross-price elasticities
BEND = 0.5  # a first guess at curvature: that of an exponential curve at an elasticity of one
MISFIT = 0.2  # how far one listed vector may lie off the regression


class Posterior(NamedTuple):
    """Product i's coefficients are on (x, 1, xᵢ²)."""

    mean: Array
    covariance: Array
    noise: Array  # variances
    typical: Array  # the size of the own-price slope at an elasticity of one

    def tangent(self, x0: Array, coefficients: Array | None = None) -> tuple[Array, Array]:
        """Level and slope at x0, with the slope made concave."""
        theta, N = self.mean if coefficients is None else coefficients, len(x0)
        level = theta[:, :N] @ x0 + theta[:, N] + theta[:, N + 1] * x0**2
        return level, concave(theta[:, :N] + np.diag(2 * theta[:, N + 1] * x0), self.typical)


def concave(slope: Array, typical: Array, least: float = 0.05) -> Array:
    """The nearest slope, in elasticities, whose symmetric part has no eigenvalue above -least."""
    root = np.sqrt(np.outer(typical, typical))
    values, vectors = np.linalg.eigh((slope + slope.T) / (2 * root))
    return slope - root * ((vectors * np.maximum(values + least, 0)) @ vectors.T)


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
        x, y = (prices - self._centre) / self._scale, sales * self._scale
        _accumulate(self.moments, x, y, np.ones(len(self.moments) + 3))
        _tally(self.tallies, self._vectors, prices, sales)

    def posterior(self) -> Posterior:
        N, moments = len(self.moments), self.moments
        gram, cross, squares = moments[:, :-1, :-1], moments[:, :-1, -1], moments[:, -1, -1]
        count = gram[:, N, N]
        size = np.sqrt(squares / np.maximum(count, 1))
        size = np.where(size > 0, size, size.mean() or 1.0)
        width = self._scale / self._centre
        typical, own = size * width, np.arange(N)

        prior = np.zeros((N, N + 2))
        prior[own, own], prior[:, N] = -typical, size
        sd = np.column_stack([np.sqrt(np.outer(typical, typical)), 3 * size, typical * width])
        sd[:, N + 1] *= self._curved
        # In units of the prior: coefficients = prior + sd * u.
        surprise = cross - np.einsum("ijk,ik->ij", gram, prior)
        unexplained = squares - ((cross + surprise) * prior).sum(axis=1)
        gram, surprise = gram * sd[:, :, None] * sd[:, None, :], surprise * sd
        family = np.zeros((N, N + 2), dtype=int)  # 0: cross-price, 1: curvature, 2: the rest
        family[:, N + 1], family[:, N], family[own, own] = 1, 2, 2
        usual = np.array([CROSS**2 / max(N - 1, 1), BEND**2, 2.0])
        spread, noise, eye = usual.copy(), (0.2 * size) ** 2, np.eye(N + 2)
        for _ in range(4):
            variance = spread[family]
            covariance = np.linalg.inv(gram / noise[:, None, None] + eye / variance[:, None])
            u = np.einsum("ijk,ik->ij", covariance, surprise / noise[:, None])
            learned = 1 - np.einsum("ijj->ij", covariance) / variance
            residual = unexplained - (u * (2 * surprise - np.einsum("ijk,ik->ij", gram, u))).sum(1)
            free = np.maximum(count - learned.sum(axis=1), 0)
            noise = (np.maximum(residual, 0) + (0.2 * size) ** 2) / (free + 1)
            seen, evidence = (np.bincount(family.ravel(), a.ravel()) for a in (u * u, learned))
            spread[:2] = ((seen + usual) / (evidence + 1))[:2]
        return Posterior(prior + sd * u, covariance * sd[:, :, None] * sd[:, None], noise, typical)

    def listed(self) -> tuple[Array, Array]:
        """Mean sales at each listed vector, and their variances: the regression, corrected by
        what that vector itself has sold, since a few prices need not lie on a line."""
        post, x = self.posterior(), (self._vectors - self._centre) / self._scale
        K, N = x.shape
        z = np.ones((N, K, N + 2))
        z[:, :, :N], z[:, :, N + 1] = x, x.T**2
        guess = np.maximum(np.einsum("ikj,ij->ki", z, post.mean), 0)
        doubt = ((z @ post.covariance) * z).sum(axis=2).T + MISFIT**2 * (guess**2 + post.noise)
        periods, sales = self.tallies[:, :, 0], self.tallies[:, :, 1] * self._scale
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
                z[N + 1], z[N + 2] = x[t, i] ** 2, y[t, i]
                for a in range(N + 3):
                    for b in range(N + 3):
                        moments[i, a, b] += z[a] * z[b]


@kernel
def _tally(tallies: Array, vectors: Array, prices: Array, sales: Array) -> None:
    for t in range(len(prices)):
        for k in range(len(vectors)):
            same = True
            for j in range(prices.shape[1]):
                same &= abs(prices[t, j] - vectors[k, j]) <= 1e-9 * vectors[k, j]
            for j in range(prices.shape[1] if same else 0):
                if not np.isnan(sales[t, j]):
                    tallies[k, j, 0] += 1
                    tallies[k, j, 1] += sales[t, j]
