"""A regression of sales on a log scale, which takes zeros and freaks and sets its own priors.

Typical sales are μ, where log μ is an offset plus the model of `gaussian.py`. Then log(sales + c)
scatters about log(μ + c), with a relative variance in proportion to 1 + c / μ. A small c gives the
logarithm's regression and a large c Poisson's, so zeros are ordinary data.

Each round linearises that logarithm, gives large residuals less weight, and solves the Gaussian
model. It then sets every variance by MacKay's update: a sum of squares, over the number of values
that the data determine.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm_extras.fitting.log_model.gaussian import Design, Gaussian, Variances

ROUNDS = 10
LATER_ROUNDS = 4  # with few rows, or from the variances of a fit to most of the same rows
NOISE = 0.2**2  # a first guess at the variance of log sales
LEAST_NOISE = 0.003**2
PASSING = 0.1  # a first guess at the passing level's variance, as a share of the noise
POOLING = 4.0  # a product's own variances lean on the others' as on this many observations
HUBER = 2.0  # standard deviations, past which a residual counts less
FREAK = 5.0  # standard deviations, at which a lone residual counts half as much again
MOST_COMMON = 0.9  # the highest correlation of two products' noise
LEAST_SHIFT, MOST_SHIFT = 0.05, 5.0  # c, in typical sales
LONGEST_STEP = 3.0  # in log sales; it keeps a round from overshooting
REACH = 25.0  # log sales stay this near to typical ones, against overflow
TINY = 1e-12


class Guess(NamedTuple):
    """For each of G groups, a first guess at its variances, and the observations it is worth."""

    shared: Array
    own: Array
    firmness: Array


def regress(
    design: Design,
    guess: Guess,
    offset: Array,
    sales: Array,
    trust: Array,
    start: Variances | None,
    rounds: int,
) -> tuple[Gaussian, Variances]:
    """Fit N x T `sales`. `trust` is each one's weight, from 1 down to 0 for one that is missing."""
    noise = np.full(len(sales), NOISE)
    own = np.tile(guess.own, (len(sales), 1))
    variances = start or Variances(guess.shared, own, PASSING * noise, noise, 0.0)
    typical = typical_sales(sales, trust)[:, None]
    counted = (sales == np.round(sales)).all(axis=1, keepdims=True)
    least_shift = typical * (LEAST_SHIFT + _average(sales == 0, trust)[:, None])
    log_mu = np.log(sales + least_shift)
    believed = trust
    for done in range(rounds):
        # Counts have a relative variance of 1 / μ at least. What exceeds that sets c.
        excess = np.maximum(variances.noise[:, None] - 1 / typical, 1 / (MOST_SHIFT * typical))
        c = least_shift + counted / excess
        mu = np.exp(log_mu)
        precision = mu / (mu + c) * (1 + c / typical) / variances.noise[:, None]
        residual = np.log((sales + c) / (mu + c)) * (1 + c / mu)
        if done:
            # Where under one unit is expected, a sale or two is no outlier.
            surprise = residual * np.sqrt(precision * trust * mu / (mu + counted))
            believed = trust * _robust_weights(surprise)

        longest = np.maximum(LONGEST_STEP, counted / mu)
        y = log_mu + np.clip(residual, -longest, longest) - offset
        w = precision * believed
        fit = Gaussian(design, variances, y, w)
        log_mu = within_reach(offset + fit.fitted, typical)
        if 0 < done < rounds - 1:
            shared, own = _coefficient_variances(design, guess, fit)
            variances = Variances(shared, own, *_scatter(variances, fit, y, w, believed))
    return fit, variances


def typical_sales(sales: Array, trust: Array) -> Array:
    """Each product's geometric mean over the periods with a sale, times their share."""
    sold = sales > 0
    logs = np.log(np.where(sold, sales, 1.0))
    share = np.maximum(_average(sold, trust), 1 / (1 + trust.sum(axis=1)))
    return np.exp(_average(logs, trust * sold)) * share


def within_reach(log_sales: Array, typical: Array) -> Array:
    return np.clip(log_sales, np.log(typical) - REACH, np.log(typical) + REACH)


def _average(values: Any, weights: Array) -> Array:
    return (values * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), TINY)


def _robust_weights(surprise: Array) -> Array:
    """Huber's weights, and less for a freak. A residual like its neighbour's is a new level."""
    size = np.abs(surprise)
    change = np.abs(np.diff(surprise, axis=1))
    lone = size.copy()
    lone[:, 1:] = np.minimum(lone[:, 1:], change)
    lone[:, :-1] = np.minimum(lone[:, :-1], change)
    return HUBER / np.maximum(size, HUBER) / (1 + np.square(np.square(lone / FREAK)))


def _coefficient_variances(design: Design, guess: Guess, fit: Gaussian) -> tuple[Array, Array]:
    """MacKay's update for each group's shared coefficients, and for each product's own."""
    member = np.eye(len(guess.shared))[design.group]
    shared_determined, own_determined = fit.determined_coefficients()
    squares = fit.shared**2 @ member + guess.firmness * guess.shared
    shared = squares / (shared_determined @ member + guess.firmness)
    return shared, _pooled(fit.own**2 @ member, own_determined @ member, guess.own, guess.firmness)


def _scatter(
    old: Variances, fit: Gaussian, y: Array, w: Array, believed: Array
) -> tuple[Array, Array, float]:
    """MacKay's update for the passing level and the noise, and the noise's correlation."""
    passing_determined, all_determined = fit.determined_levels()
    residual = y - fit.fitted
    squares = (w * residual**2).sum(axis=1) * old.noise
    free = np.maximum(believed.sum(axis=1) - all_determined, TINY)
    # Noise differs by orders of magnitude between histories, so it is pooled in logarithms.
    logs = free * np.log(np.maximum(squares / free, LEAST_NOISE))
    usual = (logs.sum() + np.log(NOISE)) / (free.sum() + 1)
    noise = np.exp((logs + POOLING * usual) / (free + POOLING))

    squares = (w * residual * fit.passing).sum(axis=1) * old.passing
    share = _pooled(np.maximum(squares, 0) / noise, passing_determined, PASSING, 1.0)
    return share * noise, noise, _correlation(residual * np.sqrt(w))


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
