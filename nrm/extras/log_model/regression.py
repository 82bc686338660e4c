"""A Bayesian regression of several products' sales on a log scale, which sets its own priors.

Product i's typical sales in period t are μ, where

    log μ = offset + Σₖ X[k, i, t] (sharedₖ + ownₖᵢ) + passing[i, t].

- The coefficients are Gaussian about zero. Products borrow strength through the shared part.
- The passing level is a stationary first-order autoregression, one for each product.
- log(sales + c) scatters about log(μ + c), with a relative variance in proportion to 1 + c / μ.
  A small c gives the logarithm's regression and a large c Poisson's, so zeros are ordinary data.
- Large residuals count less (Huber's weights), and a lone freak hardly at all.

Each round linearises the logarithm, solves the Gaussian model exactly, and then sets every variance
by MacKay's update: the sum of squares over the number of values that the data determine.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from nrm._support.checks import Array

ROUNDS = 10
LATER_ROUNDS = 4  # with few rows, or from the variances of a fit to most of the same rows
NOISE = 0.2**2  # a first guess at the variance of log sales
LEAST_NOISE = 0.003**2
PASSING = 0.1  # a first guess at the passing level's variance, as a share of the noise
POOLING = 4.0  # a product's own variances lean on the others' as on this many observations
HUBER = 2.0  # standard deviations, past which a residual counts less
FREAK = 5.0  # standard deviations, at which a lone residual counts half as much again
MOST_COMMON = 0.9
LEAST_SHIFT = 0.05  # c, in typical sales
MOST_SHIFT = 5.0
LONGEST_STEP = 3.0  # in log sales; it keeps a round from overshooting
REACH = 25.0  # log sales stay this near to typical ones, against overflow
RIDGE = 1e-4  # of the prior precision; it keeps repeated regressors from making a singular matrix
TINY = 1e-12


class Design(NamedTuple):
    """K regressors, in G groups whose coefficients have one variance; N products; T periods."""

    X: Array  # K x N x T
    offset: Array  # N x T
    group: Array  # K: the group of each regressor
    shared: Array  # G: a first guess at the variance of the shared coefficients
    own: Array  # G: the same for each product's own
    firmness: Array  # G: the number of observations that those guesses are worth
    persistence: Array  # T - 1: the correlation of the passing level from one row to the next


class Variances(NamedTuple):
    shared: Array  # G
    own: Array  # N x G
    passing: Array  # N
    noise: Array  # N: of log sales, in a period of typical sales
    common: float  # the correlation of two products' noise in one period


class Solution(NamedTuple):
    coefficients: Array  # N x K: shared plus own
    covariance: Array  # N x K x K
    passing: Array  # N x T
    log_sales: Array  # N x T: log μ
    variances: Variances
    last: _Gaussian

    def deviation(self, rng: np.random.Generator) -> Array:
        """N x K: a draw from the posterior of the coefficients, less their mean."""
        N, K = self.coefficients.shape
        shared = np.linalg.cholesky(self.last.shared_covariance) @ rng.standard_normal(K)
        own = np.linalg.cholesky(self.last.own_covariance) @ rng.standard_normal((N, K, 1))
        return self.last.kept @ shared + own[:, :, 0]


class _Gaussian(NamedTuple):
    """One round's posterior, and how many values of each kind the data determine."""

    shared: Array  # K
    own: Array  # N x K
    covariance: Array
    passing: Array
    fitted: Array
    shared_determined: Array  # K
    own_determined: Array  # N x K
    shared_covariance: Array  # K x K
    own_covariance: Array  # N x K x K, were the shared coefficients known
    kept: Array  # N x K x K: how a product's coefficients move with the shared ones
    passing_variance: Array  # N x T, were the coefficients known
    rough: Array  # N x T x K: what the passing level cannot follow of each regressor
    gram: Array  # N x K x K: the precision that the data give the coefficients


def regress(
    design: Design, sales: Array, trust: Array, start: Variances | None = None, rounds: int = ROUNDS
) -> Solution:
    """Fit N x T `sales`. `trust` is each one's weight, from 1 down to 0 for one that is missing."""
    N = len(sales)
    typical = typical_sales(sales, trust)[:, None]
    counted = (sales == np.round(sales)).all(axis=1, keepdims=True)
    zeros = _average(sales == 0, trust)[:, None]
    least_shift = typical * (LEAST_SHIFT + zeros)
    variances = start or Variances(
        design.shared,
        np.tile(design.own, (N, 1)),
        np.full(N, PASSING * NOISE),
        np.full(N, NOISE),
        0.0,
    )
    log_sales = np.log(sales + least_shift)
    robust = np.ones_like(sales)
    lowest, highest = np.log(typical) - REACH, np.log(typical) + REACH
    for done in range(rounds):
        # Counts have a relative variance of 1 / μ at least. What exceeds that sets the shift.
        excess = np.maximum(variances.noise[:, None] - 1 / typical, 1 / (MOST_SHIFT * typical))
        shift = least_shift + counted / excess
        mu = np.exp(log_sales)
        precision = mu / (mu + shift) * (1 + shift / typical) / variances.noise[:, None]
        residual = np.log((sales + shift) / (mu + shift)) * (1 + shift / mu)
        if done:
            # Where under one unit is expected, a sale or two is no outlier.
            surprise = residual * np.sqrt(precision * trust * mu / (mu + counted))
            robust = _robust_weights(surprise)
        weight = precision * trust * robust
        longest = np.maximum(LONGEST_STEP, counted / mu)
        target = log_sales + np.clip(residual, -longest, longest) - design.offset
        gaussian = _solve(design, variances, target, weight)
        log_sales = np.clip(design.offset + gaussian.fitted, lowest, highest)
        if 0 < done < rounds - 1:
            variances = _update(design, variances, gaussian, target, weight, trust * robust)
    coefficients = gaussian.shared + gaussian.own
    return Solution(
        coefficients, gaussian.covariance, gaussian.passing, log_sales, variances, gaussian
    )


def typical_sales(sales: Array, trust: Array) -> Array:
    """Each product's geometric mean over the periods with a sale, times their share."""
    sold = sales > 0
    logs = np.log(np.where(sold, sales, 1.0))
    share = np.maximum(_average(sold, trust), 1 / (1 + trust.sum(axis=1)))
    return np.exp(_average(logs, trust * sold)) * share


def _average(values: Array, weights: Array) -> Array:
    return (values * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), TINY)


def _robust_weights(surprise: Array) -> Array:
    """A residual like its neighbour's is no freak: it is the start of a new level."""
    size = np.abs(surprise)
    change = np.abs(np.diff(surprise, axis=1))
    lone = size.copy()
    lone[:, 1:] = np.minimum(lone[:, 1:], change)
    lone[:, :-1] = np.minimum(lone[:, :-1], change)
    return HUBER / np.maximum(size, HUBER) / (1 + np.square(np.square(lone / FREAK)))


def _solve(design: Design, variances: Variances, target: Array, weight: Array) -> _Gaussian:
    """The exact posterior, if `target` is the model's log μ plus noise of precision `weight`."""
    K = len(design.X)
    columns = np.concatenate([design.X, target[None]])
    weighted = columns * weight
    smooth, passing_variance = _smooth(weighted, weight, design.persistence, variances.passing)
    # Integrating out the passing level leaves of each column what the level cannot follow.
    rough = (columns - smooth).transpose(1, 2, 0)
    moments = weighted.transpose(1, 0, 2) @ rough
    gram, evidence = moments[:, :K, :K], moments[:, :K, K:]

    # Given the shared coefficients s, product i's own have the mean alone - pull s.
    own_prior = variances.own[:, design.group]
    own_covariance = np.linalg.inv(gram + np.eye(K) / own_prior[:, None])
    alone = own_covariance @ evidence
    pull = own_covariance @ gram
    shared_prior = variances.shared[design.group]
    kept = np.eye(K) - pull
    precision = (pull / own_prior[:, :, None]).sum(axis=0)
    score = (alone[:, :, 0] / own_prior).sum(axis=0)
    if variances.common:
        # A shock to all products at once adds to the variance of that score, so it tells less.
        exposure = ((rough[:, :, :K] * np.sqrt(weight)[:, :, None]) @ kept).sum(axis=0)
        scatter = (1 - variances.common) * precision + variances.common * exposure.T @ exposure
        discount = np.linalg.solve(scatter + np.diag(RIDGE / shared_prior), precision).T
        score = discount @ score
        precision = discount @ precision
    shared_covariance = np.linalg.inv(precision + np.diag(1 / shared_prior))
    shared = shared_covariance @ score
    own = alone[:, :, 0] - pull @ shared
    covariance = own_covariance + kept @ shared_covariance @ kept.transpose(0, 2, 1)

    residual_of = np.column_stack([-(shared + own), np.ones(len(own))])
    passing = np.einsum("ik,kit->it", residual_of, smooth)
    fitted = target - (rough @ residual_of[:, :, None])[:, :, 0]

    own_variance = np.einsum("ikk->ik", own_covariance) + (pull @ shared_covariance * pull).sum(2)
    return _Gaussian(
        shared,
        own,
        covariance,
        passing,
        fitted,
        shared_determined=1 - shared_covariance.diagonal() / shared_prior,
        own_determined=1 - own_variance / own_prior,
        shared_covariance=shared_covariance,
        own_covariance=own_covariance,
        kept=kept,
        passing_variance=passing_variance,
        rough=rough[:, :, :K],
        gram=gram,
    )


def _smooth(
    weighted: Array, weight: Array, persistence: Array, variance: Array
) -> tuple[Array, Array]:
    """The passing level that each column would suggest, and that level's posterior variance.

    An autoregression's precision is tridiagonal, so all products make one tridiagonal system.
    """
    gain = persistence / (1 - persistence**2)
    link = np.concatenate([[0.0], gain * persistence, [0.0]])
    diagonal = ((1 + link[1:] + link[:-1]) / variance[:, None] + weight).ravel()
    beside = (np.append(-gain, 0.0) / variance[:, None]).ravel()[:-1]
    if not beside.size:  # LAPACK's wrapper refuses a system of one equation
        return weighted / diagonal, 1 / diagonal[None]
    forward, factor, _ = lapack.dpttrf(diagonal, beside)
    backward = lapack.dpttrf(diagonal[::-1], beside[::-1])[0][::-1]
    smooth, _ = lapack.dpttrs(forward, factor, weighted.reshape(len(weighted), -1).T)
    posterior_variance = 1 / (forward + backward - diagonal)
    return smooth.T.reshape(weighted.shape), posterior_variance.reshape(weight.shape)


def _update(
    design: Design, old: Variances, fit: _Gaussian, target: Array, weight: Array, counts: Array
) -> Variances:
    """MacKay's update of every variance."""
    member = np.eye(len(design.shared))[design.group]
    firmness = design.firmness
    shared = (fit.shared**2 @ member + firmness * design.shared) / (
        fit.shared_determined @ member + firmness
    )
    own = _pooled(fit.own**2 @ member, fit.own_determined @ member, design.own, firmness)

    rough_gram = (fit.rough.transpose(0, 2, 1) * weight[:, None]) @ fit.rough
    determined = (weight * fit.passing_variance).sum(axis=1)
    determined += (fit.covariance * rough_gram).sum(axis=(1, 2))
    passing_determined = determined - (fit.covariance * fit.gram).sum(axis=(1, 2))

    residual = target - fit.fitted
    squares = (weight * residual**2).sum(axis=1) * old.noise
    free = np.maximum(counts.sum(axis=1) - determined, TINY)
    # Noise differs by orders of magnitude between histories, so it is pooled in logarithms.
    logs = free * np.log(np.maximum(squares / free, LEAST_NOISE))
    usual = (logs.sum() + np.log(NOISE)) / (free.sum() + 1)
    noise = np.exp((logs + POOLING * usual) / (free + POOLING))

    squares = (weight * residual * fit.passing).sum(axis=1) * old.passing
    share = _pooled(np.maximum(squares, 0) / noise, passing_determined, PASSING, 1.0)
    return Variances(shared, own, share * noise, noise, _correlation(residual * np.sqrt(weight)))


def _correlation(residual: Array) -> float:
    """The mean correlation between the rows of N x T standardised residuals, if it is positive."""
    squares = (residual**2).sum()
    products = (residual.sum(axis=0) ** 2).sum() - squares
    return float(np.clip(products / ((len(residual) - 1) * squares + TINY), 0, MOST_COMMON))


def _pooled(
    squares: Array, determined: Array, guess: Array | float, firmness: Array | float
) -> Array:
    """Each product's variance, drawn toward that of all, which is drawn toward the guess."""
    determined = np.maximum(determined, 0)
    usual = (squares.sum(axis=0) + firmness * guess) / (determined.sum(axis=0) + firmness)
    leaning = np.maximum(POOLING, firmness)
    return (squares + leaning * usual) / (determined + leaning)
