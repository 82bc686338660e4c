"""The log model fitted to a history, a season or both: a demand curve, and a forecast.

Mean sales in a period are `curve().mean(prices)` times that period's `factors`.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm_extras.fitting.log_model import regression
from nrm_extras.fitting.log_model.demand import LogDemand, log_ratio
from nrm_extras.fitting.log_model.gaussian import Variances
from nrm_extras.fitting.log_model.terms import ELASTICITY, Rows, Terms, cross_scale

CONFIDENCE = 1.96  # standard deviations in a 95% interval
SURPRISE = 3.0  # standard deviations; in a mean, a lone greater surprise is cut to this
BUSY = 2.0  # in a mean, a period weighs no more than this many typical ones


class Data(NamedTuple):
    """All that a fit depends on, for T periods and N products."""

    rows: Rows
    sales: Array  # T x N
    trust: Array  # T x N: the weight of each sale, 0 where a product was not on offer
    known: Array  # T x N: the logarithm of a known factor on sales
    reference: Array  # N: the prices at which the curve should be most accurate
    # Only where a season follows a history:
    doubt: Array | None = None  # N: how far its elasticity may differ from the history's; usually 1
    shift: Array | float = 0.0  # N: how far it is expected to differ


class Fitted:
    """The regression's solution, in the terms of demand.

    Attributes
    ----------
    elasticities, elasticity_variance : ndarray, shape (N, N)
        The posterior mean and variance at the reference prices. The mean may have any sign.
    variances : Variances
        Those that were learned; `variances.noise` is that of log sales in one period.
    usual_calendar : ndarray, shape (N,)
        The logarithm of the calendar's mean factor over the periods seen.
    """

    def __init__(
        self, data: Data, start: Variances | None = None, rounds: int = regression.ROUNDS
    ) -> None:
        self.data = data
        sales, trust = data.sales.T.copy(), data.trust.T.copy()
        self._usual = regression.typical_sales(sales / np.exp(data.known.T), trust)
        self._terms = Terms(data.rows, data.reference, data.doubt, self._usual * data.reference)
        design, guess, self._kinds = self._terms.design(data.rows)
        x = log_ratio(data.rows.prices, data.reference)
        offset = (np.log(self._usual) + data.known + ELASTICITY * x).T
        self._fit, self.variances = regression.regress(
            design, guess, offset, sales, trust, start, rounds
        )
        self._coefficients = self._with_plausible_bend()
        self.elasticities = self._elasticities()
        self.elasticity_variance = self._elasticity_variance()

        offered = np.where(data.trust > 0, data.rows.prices, 0.0)
        self._highest = np.maximum(offered.max(axis=0), data.reference)
        lasting = offset + self._fit.fitted - self._fit.passing
        typical = np.exp(regression.within_reach(lasting, self._usual[:, None]))
        self._uplift = self._mean_over_typical(sales, typical, trust)
        now = np.array([self._terms.now])
        self._level_now = self._terms.in_time(now, np.full(1, np.nan), np.zeros(1))
        self.usual_calendar = self._mean_calendar(design.X)

    @property
    def unclear(self) -> Any:
        """The products whose own elasticity's 95% interval reaches above zero."""
        sd = np.sqrt(np.diag(self.elasticity_variance))
        return np.diag(self.elasticities) + CONFIDENCE * sd > 0

    def drawn(self, rng: np.random.Generator, spread: float = 1.0) -> Fitted:
        """A draw from the posterior, with its standard deviations scaled by `spread`."""
        other = copy.copy(self)
        other._coefficients = self._coefficients + spread * self._fit.deviation(rng)
        other.elasticities = other._elasticities()
        return other

    def curve(self, shift: Array | float = 0.0) -> LogDemand:
        """Mean demand at the lasting level of the last period, averaged over the calendar.

        `shift` is added to each product's own elasticity.
        """
        lasting = self._of("base") + self._of("new base") + self._in_time(self._level_now)[:, 0]
        level = self._usual * np.exp(lasting + self.usual_calendar) * self._uplift
        E = self.elasticities + shift * np.eye(len(level))
        return LogDemand(level, self.data.reference, E, self._of("bend"), self._highest)

    def factors(self, time: Array, days: Array, traffic: Array) -> Array:
        """T x N: what the levels and the calendar multiply the curve by."""
        change = self._terms.in_time(time, days, traffic) - self._level_now
        return np.exp((self._in_time(change) + self._passing(time)).T - self.usual_calendar)

    def typical(self, rows: Rows) -> Array:
        """T x N: sales in a typical period with these prices, dates and covariates."""
        others = log_ratio(rows.prices, self.data.reference) @ self.curve().cross.T
        effects = self._coefficients[:, self._kinds == "covariate"]
        covariates = np.einsum("ic,cti->ti", effects, self._terms.standardised(rows.covariates))
        factors = self.factors(rows.time, rows.days, rows.traffic)
        return self.own_curves(rows.prices) * factors * np.exp(others + covariates)

    def own_curves(self, prices: Array) -> Array:
        """T x N: typical sales at each product's own price, with all else as usual."""
        curve = self.curve()
        x = curve.log_ratio(prices)
        # A forecast keeps whatever link the history shows, even sales that rise with price.
        unheeded = np.diag(self.elasticities) - np.diag(curve.E)
        return curve.level / self._uplift * np.exp(curve.own_effect(x) + unheeded * x)

    def log_variance(self, prices: Array) -> Array:
        """The posterior variance of the curve's logarithm at each of K x N prices."""
        K, N = prices.shape
        rows = Rows(
            time=np.full(K, self._terms.now),
            prices=prices,
            days=np.full(K, np.nan),
            covariates=np.full((len(self.data.rows.covariates), K, N), np.nan),
            traffic=np.zeros(K),
            new=np.ones(K),
        )
        X = self._terms.design(rows)[0].X.transpose(1, 2, 0)
        return (X @ self._fit.covariance * X).sum(axis=2).T

    def covariate_effects(self) -> Array:
        """N x C: the change in log sales for one more of each covariate."""
        return self._coefficients[:, self._kinds == "covariate"] / self._terms.spread[:, 0].T

    def _of(self, kind: str) -> Array:
        """Each product's one coefficient of this kind, or zero if the model has none."""
        return self._coefficients[:, self._kinds == kind].sum(axis=1)

    def _in_time(self, regressors: Array) -> Array:
        """N x T: the effect of these values of the terms in time, which come last."""
        return self._coefficients[:, -len(regressors) :] @ regressors

    def _passing(self, time: Array) -> Array:
        """The passing level, which fades with the distance from the nearest earlier row."""
        seen = self.data.rows.time
        last = np.maximum(np.searchsorted(seen, time, side="right") - 1, 0)
        fade = np.exp(-np.abs(time - seen[last]) / self._terms.passing_time)
        return self._fit.passing[:, last] * fade

    def _with_plausible_bend(self) -> Array:
        """The coefficients, given that each bend lies between none and a straight line's.

        A curve that bends up would rise at high prices. One that bends more than a straight line
        is the work of a few dear periods that sold nothing, and would stop all testing.
        """
        mean, covariance = self._fit.coefficients, self._fit.covariance
        k = list(self._kinds).index("bend")
        self._coefficients = mean
        steepness = np.maximum(-np.diag(self._elasticities()), 1)
        allowed = np.clip(mean[:, k], -steepness * (1 + steepness), 0)
        return mean - covariance[:, k] * ((mean[:, k] - allowed) / covariance[:, k, k])[:, None]

    def _readings(self) -> tuple[Array, Array]:
        """Weights on a product's K coefficients: row i of the first gives product i's own
        elasticity, and row j of the second any product's elasticity to price j."""
        N, K = self._coefficients.shape
        doubt = np.ones(N) if self.data.doubt is None else self.data.doubt
        own = (self._kinds == "price") + np.outer(doubt, self._kinds == "new price")
        cross = np.outer(self._terms.weights, self._kinds == "others")
        if "cross" in self._kinds:
            cross = cross + np.eye(K)[self._kinds == "cross"] * cross_scale(N)
        return own, cross

    def _elasticities(self) -> Array:
        own, cross = self._readings()
        E = self._coefficients @ cross.T * np.ones(len(own))
        np.fill_diagonal(E, ELASTICITY + self.data.shift + (own * self._coefficients).sum(axis=1))
        return E

    def _elasticity_variance(self) -> Array:
        own, cross = self._readings()
        covariance = self._fit.covariance
        variance = (cross @ covariance * cross).sum(axis=2) * np.ones(len(own))
        np.fill_diagonal(variance, np.einsum("ij,ijk,ik->i", own, covariance, own))
        return variance

    def _mean_over_typical(self, sales: Array, typical: Array, trust: Array) -> Array:
        """Skewed noise puts mean sales above typical ones: by this factor, for each product."""
        ratio = np.where(trust > 0, sales / typical, 0.0)
        if ratio.shape[1] > 1:
            runner_up = np.partition(ratio, -2, axis=1)[:, -2:-1]
            ordinary = 1 + SURPRISE * np.sqrt(self.variances.noise[:, None])
            ratio = np.minimum(ratio, np.maximum(runner_up, ordinary))
        weight = trust * np.minimum(typical / self._usual[:, None], BUSY)
        return ((weight * ratio).sum(axis=1) + 1) / (weight.sum(axis=1) + 1)

    def _mean_calendar(self, X: Array) -> Array:
        dated = ~np.isnan(self.data.rows.days)
        if not dated.any():
            return np.zeros(len(self._usual))
        chosen = np.isin(self._kinds, ("weekday", "yearly"))
        effect = self._coefficients[:, chosen] @ X[chosen, 0][:, dated]
        return np.log(np.exp(effect).mean(axis=1))
