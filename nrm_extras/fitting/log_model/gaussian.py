"""The exact posterior of a Gaussian regression, at a cost linear in N products and in T periods.

    y[i, t] = Σₖ X[k, i, t] (s[k] + o[i, k]) + a[i, t] + noise of precision w[i, t]

The shared coefficients s and each product's own o have independent priors about zero. The passing
level a is a stationary first-order autoregression, one for each product. They are integrated out
from the inside: first a, then o, which leaves K equations for s.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from nrm._support import Array

RIDGE = 1e-4  # of the prior precision; it keeps repeated regressors from making a singular matrix


class Design(NamedTuple):
    """K regressors, in G groups whose coefficients have one variance."""

    X: Array  # K x N x T
    group: NDArray[np.integer]  # K: the group of each regressor
    persistence: Array  # T - 1: the correlation of the passing level from one row to the next


class Variances(NamedTuple):
    shared: Array  # G
    own: Array  # N x G
    passing: Array  # N
    noise: Array  # N: of log sales, in a period of typical sales
    common: float  # the correlation of two products' noise in one period


class Gaussian:
    """The posterior, given N x T values `y` and their precisions `w`.

    Attributes
    ----------
    shared : ndarray, shape (K,)
    own, coefficients : ndarray, shape (N, K)
        The means of s, of o, and of their sum.
    covariance : ndarray, shape (N, K, K)
        Of each product's `coefficients`.
    passing, fitted : ndarray, shape (N, T)
        The means of a, and of y without its noise.
    """

    def __init__(self, design: Design, variances: Variances, y: Array, w: Array) -> None:
        K = len(design.X)
        self._w = w
        self._own_prior = variances.own[:, design.group]
        self._shared_prior = variances.shared[design.group]

        # Without a, each column keeps only its rough part: what a passing level cannot follow.
        columns = np.concatenate([design.X, y[None]])
        weighted = columns * w
        smooth, self._passing_variance = _smooth(weighted, w, design.persistence, variances.passing)
        columns -= smooth
        rough = columns.transpose(1, 2, 0)
        moments = weighted.transpose(1, 0, 2) @ rough
        self._weighted_rough = rough[:, :, :K] * np.sqrt(w)[:, :, None]  # N x T x K
        self._gram = moments[:, :K, :K]

        # Given s, a product's o has the mean `alone` - `pull` s, so s + o moves by `kept` s.
        self._own_covariance = np.linalg.inv(self._gram + np.eye(K) / self._own_prior[:, None])
        alone = (self._own_covariance @ moments[:, :K, K:])[:, :, 0]
        self._pull = self._own_covariance @ self._gram
        self._kept = np.eye(K) - self._pull

        # Without o, the products add up their evidence on s.
        precision = (self._pull / self._own_prior[:, :, None]).sum(axis=0)
        score = (alone / self._own_prior).sum(axis=0)
        discount = self._discount(precision, variances.common)
        prior_precision = np.diag(1 / self._shared_prior)
        self._shared_covariance = np.linalg.inv(discount @ precision + prior_precision)

        # Back out again: s, then o, then a.
        self.shared = self._shared_covariance @ discount @ score
        self.own = alone - self._pull @ self.shared
        self.coefficients = self.shared + self.own
        to_residual = np.column_stack([-self.coefficients, np.ones(len(y))])
        self.passing = np.einsum("ik,kit->it", to_residual, smooth)
        self.fitted = y - (rough @ to_residual[:, :, None])[:, :, 0]
        from_shared = self._kept @ self._shared_covariance @ self._kept.mT
        self.covariance = self._own_covariance + from_shared

    def deviation(self, rng: np.random.Generator) -> Array:
        """N x K: a draw of the coefficients, less their mean."""
        N, K = self.own.shape
        shared = np.linalg.cholesky(self._shared_covariance) @ rng.standard_normal(K)
        own = np.linalg.cholesky(self._own_covariance) @ rng.standard_normal((N, K, 1))
        return self._kept @ shared + own[:, :, 0]

    def update(self, readings: Array, used: Any, surprise: Array, noise: Array) -> Array:
        """N x K: Kalman's change in the coefficients, after M observations of sums of them all.

        The sums' weights are the N x M x k `readings`, on the k coefficients that are `used`.
        `surprise` is what was observed less what was expected, and `noise` is its variance.
        """
        with_own = readings @ self._own_covariance[:, used][:, :, used]
        on_shared = np.tensordot(readings, self._kept[:, used], ((0, 2), (0, 1)))
        before = np.tensordot(with_own, readings, ((0, 2), (0, 2)))
        before += on_shared @ self._shared_covariance @ on_shared.T
        gain = np.linalg.solve(before + np.diag(noise), surprise)
        own = np.einsum("ikl,il->ik", self._own_covariance[:, :, used], gain @ readings)
        return own + self._kept @ (self._shared_covariance @ (gain @ on_shared))

    def determined_coefficients(self) -> tuple[Array, Array]:
        """How far the data determine each of s and o: 1 - posterior variance / prior variance."""
        from_shared = (self._pull @ self._shared_covariance * self._pull).sum(axis=2)
        own_variance = np.einsum("ikk->ik", self._own_covariance) + from_shared
        shared_variance = self._shared_covariance.diagonal()
        return 1 - shared_variance / self._shared_prior, 1 - own_variance / self._own_prior

    def extra_error(self, k: int, shared: bool, wide: float, readings: Array) -> Array:
        """N: the further mean squared error of `readings` · `coefficients` under a wider prior.

        That prior is of coefficient k of s, if `shared`, and otherwise of each o. Its variance
        becomes `wide`, while the estimates stay as they are. `readings` is N x K.
        """
        with_s = self._kept @ self._shared_covariance  # the covariance of s + o with s
        if shared:
            mean, prior, covariance = self.shared[k], self._shared_prior[k], with_s[:, :, k]
        else:
            mean, prior = self.own[:, k], self._own_prior[:, k]
            covariance = self._own_covariance[:, k] - (with_s * self._pull[:, [k]]).sum(axis=2)
        determined = self.determined_coefficients()[0 if shared else 1][..., k].clip(0, 1 - 1e-9)
        variance = prior * (1 - determined)
        # Under the wide prior, the coefficient's posterior mean and variance grow by this share.
        growth = 1 / (determined + variance / np.maximum(wide, prior)) - 1
        sensitivity = (readings * covariance).sum(axis=1) / variance
        return (growth * variance + (growth * mean) ** 2) * sensitivity**2

    def determined_levels(self) -> tuple[Array, Array]:
        """For each product, how many values the data determine: of a, and of `fitted` in all."""
        rough_gram = self._weighted_rough.mT @ self._weighted_rough
        in_all = (self._w * self._passing_variance).sum(axis=1)
        in_all += (self.covariance * rough_gram).sum(axis=(1, 2))
        return in_all - (self.covariance * self._gram).sum(axis=(1, 2)), in_all

    def _discount(self, precision: Array, common: float) -> Array:
        """A shock to all products at once adds to the variance of the score, so that tells less."""
        if not common:
            return np.eye(len(precision))
        exposure = (self._weighted_rough @ self._kept).sum(axis=0)
        scatter = (1 - common) * precision + common * exposure.T @ exposure
        return np.linalg.solve(scatter + np.diag(RIDGE / self._shared_prior), precision).T


def _smooth(weighted: Array, w: Array, persistence: Array, variance: Array) -> tuple[Array, Array]:
    """The passing level that each column would suggest, and that level's posterior variance.

    An autoregression's precision is tridiagonal, so all products make one tridiagonal system.
    """
    gain = persistence / (1 - persistence**2)
    link = np.concatenate([[0.0], gain * persistence, [0.0]])
    diagonal = ((1 + link[1:] + link[:-1]) / variance[:, None] + w).ravel()
    beside = (np.append(-gain, 0.0) / variance[:, None]).ravel()[:-1]
    if not beside.size:  # LAPACK's wrapper refuses a system of one equation
        return weighted / diagonal, 1 / diagonal[None]
    forward, factor, _ = lapack.dpttrf(diagonal, beside)
    backward = lapack.dpttrf(diagonal[::-1], beside[::-1])[0][::-1]
    smooth, _ = lapack.dpttrs(forward, factor, weighted.reshape(len(weighted), -1).T)
    posterior_variance = 1 / (forward + backward - diagonal)
    return smooth.T.reshape(weighted.shape), posterior_variance.reshape(w.shape)
