"""A regression of sales on a log scale, which takes zeros and outliers and learns its priors.

Typical sales are μ, where log μ is an offset plus the model of `gaussian.py`. Then log(sales + c)
scatters about log(μ + c), with a relative variance in proportion to 1 + c / μ. A small c gives the
regression of log sales and a large c gives Poisson regression, so zeros are ordinary data.

It is solved by iteratively reweighted least squares. Each round linearises that logarithm, gives
large residuals less weight, and solves the Gaussian model. It then sets every variance by MacKay's
update: a sum of squares, divided by the number of values that the data determine.

Arrays of data are N x T, for N products and T periods. Nothing depends on the unit of sales.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array
from nrm_extras.fitting.log_model.gaussian import Design, Gaussian, Variances

ROUNDS = 9
LATER_ROUNDS = 4  # with few rows, or from the variances of a fit to most of the same rows
NOISE = 0.2**2  # a first guess at the variance of log sales
LEAST_NOISE = 0.003**2
PASSING = 0.1  # a first guess at the passing level's variance, as a share of the noise
POOLING = 4.0  # a product's own variances lean on the others' as on this many observations
HUBER = 2.0  # standard deviations, past which a residual counts less
OUTLIER_SDS = 5.0  # standard deviations, at which the weight of a lone residual is halved again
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


class RobustRegression:
    """The state of the iteration, for N x T `sales`. Each call of `solve` is one round.

    `trust` is the weight of each sale, from 1 down to 0 for one that is missing. `start` may hold
    the variances of an earlier fit.
    """

    def __init__(self, guess: Guess, sales: Array, trust: Array, start: Variances | None) -> None:
        self._guess, self._sales, self._trust = guess, sales, trust
        typical, zeros = typical_sales(sales, trust), _average(sales == 0, trust)
        step = np.array([_usual_step(row[w > 0]) for row, w in zip(sales, trust, strict=True)])
        odds_of_zero = zeros / np.maximum(1 - zeros, 1 / (1 + trust.sum(axis=1)))
        # The lot is what one purchase adds to sales. Goods that are sold by weight have no step,
        # but if they often sell nothing, then a period with sales holds few purchases.
        self.lot = np.maximum(step, odds_of_zero * typical)[:, None]
        # Small counts are noisy by nature, and the passing level must not absorb that noise.
        self._count_noise = np.minimum(step / typical, odds_of_zero)
        self._typical = typical[:, None]
        self._least_shift = (typical * (LEAST_SHIFT + zeros))[:, None]
        noise = np.full(len(sales), NOISE)
        own = np.tile(guess.own, (len(sales), 1))
        self.variances = start or Variances(guess.shared, own, PASSING * noise, noise, 0.0)
        self._log_mu: Array | None = None

    def solve(self, design: Design, offset: Array, learn_variances: bool) -> Gaussian:
        """Fit log μ - `offset`, linearised at the last round's μ. It overwrites μ, and if asked
        also `variances`."""
        sales, typical, lot = self._sales, self._typical, self.lot
        self.variances = self.variances._replace(
            noise=np.maximum(self.variances.noise, self._count_noise)
        )
        noise = self.variances.noise[:, None]
        log_mu = np.log(sales + self._least_shift) if self._log_mu is None else self._log_mu
        mu = np.exp(log_mu)

        # Sales that come in lots have a relative variance of lot / μ at least. The less the noise
        # exceeds that, the nearer they are to Poisson counts, and the larger c is.
        excess = np.maximum(noise - lot / typical, lot / (MOST_SHIFT * typical))
        c = self._least_shift + lot / excess
        precision = mu / (mu + c) * (1 + c / typical) / noise
        residual = np.log((sales + c) / (mu + c)) * (1 + c / mu)
        weight = self._trust
        if self._log_mu is not None:
            # Where less than one lot is expected, a sale or two is no outlier.
            standardised = residual * np.sqrt(precision * weight * mu / (mu + lot))
            weight = weight * _robust_weights(standardised)

        longest = np.maximum(LONGEST_STEP, lot / mu)
        y = log_mu + np.clip(residual, -longest, longest) - offset
        w = precision * weight
        fit = Gaussian(design, self.variances, y, w)
        self._log_mu = within_reach(offset + fit.fitted, typical)
        if learn_variances:
            shared, own = _coefficient_variances(design, self._guess, fit)
            self.variances = Variances(shared, own, *_scatter(self.variances, fit, y, w, weight))
        return fit


def _usual_step(sales: Array) -> float:
    """The usual gap between neighbouring values of one product's `sales`.

    It is 1 for pieces, 0.75 for bottles that are counted in litres, and nearly 0 for continuous
    sales. A gap counts as often as the rarer of its two values occurs, so an odd sale
    has little effect.
    """
    if not sales.any():
        return 0.0
    values, counts = np.unique((sales / sales.max()).round(9), return_counts=True)
    steps = np.sort(np.repeat(np.diff(values), np.minimum(counts[1:], counts[:-1])))
    return float(steps[len(steps) // 4] * sales.max()) if len(steps) else 0.0


def typical_sales(sales: Array, trust: Array) -> Array:
    """N: each product's geometric mean over the periods with a sale, times their share.

    A product that never sold is given one sale of the other products' usual size.
    """
    sold = trust * (sales > 0)
    logs = np.log(np.where(sales > 0, sales, 1.0))
    overall = (logs * sold).sum() / max(sold.sum(), TINY)
    share = np.maximum(_average(sales > 0, trust), 1 / (1 + trust.sum(axis=1)))
    return np.exp(overall + _average(logs - overall, sold)) * share


def within_reach(log_sales: Array, typical: Array) -> Array:
    return np.clip(log_sales, np.log(typical) - REACH, np.log(typical) + REACH)


def _average(values: Any, weights: Array) -> Array:
    return (values * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), TINY)


def _robust_weights(surprise: Array) -> Array:
    """Huber's weights for N x T standardised residuals, and still less for a lone outlier.

    A large residual that resembles its neighbour in time is not lone: it may be a new level.
    """
    size = np.abs(surprise)
    change = np.abs(np.diff(surprise, axis=1))
    lone = size.copy()
    lone[:, 1:] = np.minimum(lone[:, 1:], change)
    lone[:, :-1] = np.minimum(lone[:, :-1], change)
    return HUBER / np.maximum(size, HUBER) / (1 + np.square(np.square(lone / OUTLIER_SDS)))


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
