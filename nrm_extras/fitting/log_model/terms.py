"""What may explain sales: the regressors of the log model, and a first guess at their sizes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nrm._support import Array
from nrm_extras.fitting.log_model.demand import log_ratio
from nrm_extras.fitting.log_model.gaussian import Design
from nrm_extras.fitting.log_model.regression import Guess

ELASTICITY = -1.5  # what is assumed before any data
MOST_CROSSED = 40  # products; past this, there are no effects between pairs
YEAR = 365.25
SECONDS = 24 * 3600  # in a day
YEARS_NEEDED = 0.75  # of dates, for a yearly pattern
WEEKS_NEEDED = 2  # for a weekly one,
DAILY = 6  # whose periods must be fewer days apart than this
HARMONICS = ((1, 2), (3, 4, 5, 6), (7, 8, 9, 10, 11, 12))  # of the year; each band has a variance
SLACK = 0.04  # months differ in length
KNOTS = 10  # evenly spaced ones, of the lasting level
CLOSE_KNOTS = 4  # more, each half as far from the present as the last
LASTING = 0.5  # the lasting level reverts over this share of the time observed
PASSING = 0.05  # and the passing one over this share
DAMPING = 0.3  # a trend carries on for this share
SHORTEST_SPAN = 20.0  # periods; a shorter record says little of how levels move
CONSTANT = 1e-9  # a covariate that varies by less than this share of its mean is constant
NONE = 1e-5  # the standard deviation of a coefficient that is not there
FIXED = 1e9  # the firmness of a prior that is not learned


class Prior(NamedTuple):
    """Standard deviations of a term's coefficients, and how many observations they are worth."""

    shared: float
    own: float
    firmness: float = 1.0


# Each is a term of log sales. With x = log(price / reference), z = eˣ - 1 is the relative change in
# price. A term in z alone makes demand exponential in price, and the bend departs from that.
# The prior of pairs is firm, since they are many and could absorb any misfit of the curve.
# That of the new base is narrow, since a season's change in sales mostly comes from its new prices.
PRIORS = {
    "base": Prior(NONE, 10.0, FIXED),  # a constant
    "price": Prior(1.5, 0.7, 3.0),  # own z; its coefficient adds to ELASTICITY
    "bend": Prior(3.0, 0.5),  # own z - x
    "substitution": Prior(0.45, 0.05),  # how much dearer the other products are than this one
    "pair": Prior(NONE, 0.25, 10.0),  # each other product's x
    "new base": Prior(0.05, 0.05),  # a constant, only in a season that follows a history
    "new price": Prior(0.2, 0.2),  # own z, likewise
    "bias": Prior(3.0, 1.0, FIXED),  # own z, only in a history that misleads about it
    "common bias": Prior(5.0, 1.0, FIXED),  # the mean x of all products, likewise
    "covariate": Prior(0.1, 0.1),  # in standard deviations
    "lasting": Prior(0.05, 0.05),  # a level that moves slowly
    "trend": Prior(0.1, 0.05),  # over the time observed
    "hour": Prior(0.1, 0.05),  # of the day
    "weekday": Prior(0.1, 0.05),
    "yearly": Prior(0.03, 0.02),  # sines and cosines
    "traffic": Prior(0.1, 0.03),  # how far a forecast's shape is wrong
}


class Rows(NamedTuple):
    """What is known of T periods, apart from their sales."""

    time: Array  # T, in periods
    prices: Array  # T x N
    days: Array  # T, since 1970; NaN where the calendar does not apply
    covariates: Array  # C x T x N; NaN where unknown
    traffic: Array  # T: the logarithm of a known factor, less its average
    new: Array  # T: 1 in a season that follows a history, otherwise 0

    def followed_by(self, other: Rows) -> Rows:
        pairs = zip(self._fields, self, other, strict=True)
        return Rows(*(np.concatenate(pair, int(name == "covariates")) for name, *pair in pairs))


class Bias(NamedTuple):
    """Where a history's link between prices and sales is not all an effect of the prices.

    The history then gets regressors of its own, with wide priors. They absorb that link, and leave
    the elasticities to the prior and to the season's own changes of price.
    """

    own: Array  # N: the factor on the prior of each product's "bias", from 0 to 1
    common: bool  # whether moves of all prices together mislead
    usual: Array  # N: the prices at which the history's sales are taken as they are
    steepest: Array  # N: the least that each own elasticity may be, at the fit's reference prices


class Terms:
    """The regressors that `rows` can support, ready to be evaluated on any other rows too."""

    def __init__(self, rows: Rows, reference: Array, bias: Bias | None) -> None:
        self.reference = reference
        self.bias = bias
        self.now = rows.time[-1]
        self.span = max(self.now - rows.time[0], SHORTEST_SPAN)
        self.passing_time = max(PASSING * self.span, 1.0)
        self._knots = _knots(rows.time)
        self._whitening = np.linalg.inv(np.linalg.cholesky(self._correlation(self._knots)))

        days = rows.days[~np.isnan(rows.days)]
        covered = np.ptp(days) if len(days) else 0.0
        step = np.median(np.diff(days)) if covered else np.inf
        weekly = step < DAILY and covered + step >= 7 * WEEKS_NEEDED
        self._weekdays = np.unique(weekday(days)) if weekly else np.zeros(0)
        self._hours = np.unique(hour(days)) if step < 1 - SLACK and covered > 1 else np.zeros(0)
        shortest = 2 * step * (1 - SLACK) if covered >= YEARS_NEEDED * YEAR else np.inf
        self._harmonics = [[k for k in band if shortest <= YEAR / k] for band in HARMONICS]

        known = ~np.isnan(rows.covariates)
        count = np.maximum(known.sum(axis=1, keepdims=True), 1)
        self._usual = np.nansum(rows.covariates, axis=1, keepdims=True) / count
        variance = np.nansum((rows.covariates - self._usual) ** 2, axis=1, keepdims=True) / count
        spread = np.sqrt(variance.mean(axis=2, keepdims=True))
        self.spread = np.where(spread > CONSTANT * np.abs(self._usual), spread, np.inf)
        self._traffic = bool(rows.traffic.any())

    def design(self, rows: Rows, weights: Array) -> tuple[Design, Guess, Array]:
        """The regression on these rows, its priors, and the kind of each regressor.

        `weights` holds the products' `shares_of_sales`.
        """
        blocks = self._product_blocks(rows, weights)
        blocks += self._time_blocks(rows.time, rows.days, rows.traffic)
        kinds = [kind for kind, _ in blocks]
        group = np.repeat(np.arange(len(blocks)), [len(block) for _, block in blocks])
        X = np.empty((len(group), *rows.prices.T.shape))
        for g, (_, block) in enumerate(blocks):
            X[group == g] = block
        persistence = np.exp(-np.diff(rows.time) / self.passing_time)
        shared, own, firmness = np.array([PRIORS[kind] for kind in kinds]).T
        guess = Guess(shared**2, own**2, firmness)
        return Design(X, group, persistence), guess, np.array(kinds)[group]

    def in_time(self, time: Array, days: Array, traffic: Array) -> Array:
        """The last of the regressors, by T: those that are the same for all products."""
        return np.vstack([block[:, 0] for _, block in self._time_blocks(time, days, traffic)])

    def standardised(self, covariates: Array) -> Array:
        """In standard deviations from their means. One that is unknown is at its mean."""
        return np.nan_to_num((covariates - self._usual) / self.spread)

    def _product_blocks(self, rows: Rows, weights: Array) -> list[tuple[str, Array]]:
        """Groups of regressors, each by its kind: an array that broadcasts to k x N x T."""
        x = log_ratio(rows.prices, self.reference).T
        z = np.expm1(x)
        blocks = [("base", np.ones((1, 1, 1))), ("price", z[None]), ("bend", (z - x)[None])]
        blocks += cross_blocks(x, weights)
        if self.bias is not None:
            past = (1 - rows.new) * log_ratio(rows.prices, self.bias.usual).T
            blocks.append(("new base", rows.new[None, None]))
            blocks.append(("new price", (rows.new * z)[None]))
            blocks.append(("bias", (np.expm1(past) * self.bias.own[:, None])[None]))
            blocks.append(("common bias", (weights[0] @ past * self.bias.common)[None, None]))
        return blocks + [("covariate", z.T[None]) for z in self.standardised(rows.covariates)]

    def _time_blocks(self, time: Array, days: Array, traffic: Array) -> list[tuple[str, Array]]:
        """A group that the rows cannot support is empty, so that groups keep their numbers."""
        forecast = traffic[None, None] if self._traffic else np.zeros((0, 1, len(time)))
        return [*self._levels(time), *self._calendar(days), ("traffic", forecast)]

    def _correlation(self, time: Array) -> Array:
        return np.exp(-np.abs(self._knots[:, None] - time) / (LASTING * self.span))

    def _levels(self, time: Array) -> list[tuple[str, Array]]:
        """A slow autoregression, by its values at the knots, and a trend that fades out."""
        lasting = self._whitening @ self._correlation(time)
        ahead = (time - self.now) / self.span
        trend = np.minimum(ahead, 0) - DAMPING * np.expm1(-np.maximum(ahead, 0) / DAMPING)
        return [("lasting", lasting[:, None]), ("trend", trend[None, None])]

    def _calendar(self, days: Array) -> list[tuple[str, Array]]:
        blocks = [("hour", _factor(self._hours, hour(days)))]
        blocks.append(("weekday", _factor(self._weekdays, weekday(days))))
        for band in self._harmonics:
            angle = 2 * np.pi * np.outer(band, days) / YEAR
            waves = np.where(np.isnan(days), 0.0, np.vstack([np.sin(angle), np.cos(angle)]))
            blocks.append(("yearly", waves[:, None]))
        return blocks


def shares_of_sales(units: Array, prices: Array) -> Array:
    """2 x N: each product's share of all sales, by value and by units."""
    sales = np.array([units * prices, units])
    return sales / sales.sum(axis=1, keepdims=True)


def cross_blocks(x: Array, weights: Array) -> list[tuple[str, Array]]:
    """The regressors for other products' prices, given N x T `x` and 2 x N shares of sales.

    A product that sells little has few buyers to pass on, so its price has a small weight. Buyers
    may pass on their money or their purchases, so there is a regressor for each kind of share.
    """
    N, own_weight = len(x), weights[:, :, None]
    others_dearer = (weights @ x)[:, None] - own_weight * x - (1 - own_weight) * np.expm1(x)
    blocks = [("substitution", others_dearer)]
    if 1 < N <= MOST_CROSSED:
        scaled = x * pair_scale(weights)[:, None]
        blocks.append(("pair", scaled[:, None] * (1 - np.eye(N))[:, :, None]))
    return blocks


def pair_scale(weights: Array) -> Array:
    """N: the size of each price's effects in pairs. Their sum keeps its size as N grows."""
    N = weights.shape[1]
    return weights[0] * N / np.sqrt(max(N - 1, 1))


def weekday(days: Array) -> Array:
    return np.floor(days) % 7


def hour(days: Array) -> Array:
    return np.round(days * SECONDS) // 3600 % 24


def _factor(levels: Array, values: Array) -> Array:
    """K x 1 x T: a regressor for each of K `levels`. They add up to zero in each period."""
    match = levels[:, None] == values
    return (match - match.sum(axis=0) / max(len(match), 1))[:, None]


def _knots(time: Array) -> Array:
    """Evenly spaced times, and ever closer ones toward the present, where detail matters."""
    span = time[-1] - time[0]
    even = np.linspace(0, span, int(min(KNOTS, np.ceil(span / 2))) + 1)
    close = span / KNOTS / 2.0 ** np.arange(1, CLOSE_KNOTS + 1)
    return time[-1] - np.concatenate([even, close[close >= 1]])
