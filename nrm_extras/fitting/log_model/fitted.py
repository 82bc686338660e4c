"""The log model fitted to a history, a season or both: a demand curve, and a forecast.

Mean sales in a period are `curve().mean(prices)` times that period's `factors`.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array
from nrm_extras.fitting.log_model import regression
from nrm_extras.fitting.log_model.demand import LEAST_ELASTICITY, LogDemand, log_ratio
from nrm_extras.fitting.log_model.gaussian import Variances
from nrm_extras.fitting.log_model.terms import (
    ELASTICITY,
    Bias,
    Rows,
    Terms,
    cross_blocks,
    pair_scale,
    shares_of_sales,
)

CONFIDENCE = 1.96  # standard deviations in a 95% interval
SURPRISE = 3.0  # standard deviations; in a mean, a lone greater surprise is cut to this
VAGUE = 3.0  # the standard deviation of an elasticity of which nothing is known
RELAXATION = 0.7  # the share of its step that the nonlinear part takes; all of it can oscillate
MOST_BUYING = 0.9  # the largest share of all possible buyers that the products may have
BUSY = 2.0  # in a mean, a period weighs no more than this many typical ones


class Data(NamedTuple):
    """All that a fit depends on, for T periods and N products."""

    rows: Rows
    sales: Array  # T x N
    trust: Array  # T x N: the weight of each sale, 0 where a product was not on offer
    known: Array  # T x N: the logarithm of a known factor on sales
    reference: Array  # N: the prices at which the curve should be most accurate
    bias: Bias | None = None  # given where the effects of prices are wanted, and not a forecast


class Fitted:
    """The regression's solution, in the terms of demand.

    Attributes
    ----------
    elasticities, elasticity_variance : ndarray, shape (N, N)
        The posterior mean and variance at the reference prices. The mean may have any sign.
    variances : Variances
        Those that were learned; `variances.noise` is that of log sales in one period.
    lot : ndarray, shape (N,)
        What one purchase adds to sales, or nearly zero if they are continuous.
    usual_calendar : ndarray, shape (N,)
        The logarithm of the calendar's mean factor over the periods seen.
    """

    def __init__(
        self, data: Data, start: Variances | None = None, rounds: int = regression.ROUNDS
    ) -> None:
        self.data = data
        sales, trust = data.sales.T.copy(), data.trust.T.copy()
        self._usual = regression.typical_sales(sales / np.exp(data.known.T), trust)
        self._terms = Terms(data.rows, data.reference, data.bias)
        self._weights = shares_of_sales(self._usual, data.reference)
        design, guess, self._kinds = self._terms.design(data.rows, self._weights)
        offered = np.where(data.trust > 0, data.rows.prices, 0.0)
        self._highest = np.maximum(offered.max(axis=0), data.reference)
        now = np.array([self._terms.now])
        self._level_now = self._terms.in_time(now, np.full(1, np.nan), np.zeros(1))
        self._uplift, self.usual_calendar = np.ones(len(sales)), np.zeros(len(sales))

        # The regression is linear, and the cross effects are not. So each round takes their
        # nonlinear part, and the products' shares of sales, from the curve of the round before.
        x = log_ratio(data.rows.prices, data.reference)
        offset = (np.log(self._usual) + data.known + ELASTICITY * np.expm1(x)).T
        nonlinear = np.zeros(offset.shape)
        is_cross = np.isin(self._kinds, ("substitution", "pair"))
        solver = regression.RobustRegression(guess, sales, trust, start)
        for done in range(rounds):
            if done and len(sales) > 1:
                curve = self.curve()
                nonlinear += RELAXATION * (curve.nonlinear_cross_effect(x).T - nonlinear)
                self._weights = shares_of_sales(curve.level, data.reference)
                design.X[is_cross] = np.vstack([X for _, X in cross_blocks(x.T, self._weights)])
            self._fit = solver.solve(design, offset + nonlinear, 0 < done < rounds - 1)
            self._coefficients = self._within_bias(self._with_plausible_bend())
            self.elasticities = self._elasticities()
        self.variances, self.lot = solver.variances, solver.lot[:, 0]
        self.elasticity_variance = self._elasticity_variance()

        lasting = offset + nonlinear + self._fit.fitted - self._fit.passing
        typical = np.exp(regression.within_reach(lasting, self._usual[:, None]))
        self._uplift = self._mean_over_typical(sales, typical, trust)
        self.usual_calendar = self._mean_calendar(design.X)

    @property
    def unclear(self) -> Any:
        """The products whose own elasticity's 95% interval reaches above zero."""
        sd = np.sqrt(np.diag(self.elasticity_variance))
        return np.diag(self.elasticities) + CONFIDENCE * sd > 0

    @property
    def revenue_shares(self) -> Array:
        return self._weights[0]

    def drawn(self, rng: np.random.Generator, spread: float = 1.0) -> Fitted:
        """A draw from the posterior, with its standard deviations scaled by `spread`."""
        return self._changed_by(spread * self._fit.deviation(rng))

    def given(self, chosen: Any, weights: Array, surprise: Array, noise: Array) -> Fitted:
        """The fit with its mean moved by one more observation for each of the `chosen` prices.

        That for price j is of Σᵢ weights[i, j] E[i, j]. It exceeds its expected value by
        surprise[j], and its variance is noise[j].
        """
        own, cross = self._own_readings(), self._cross_readings()
        used = own.any(axis=0) | cross.any(axis=0)
        is_own = np.eye(len(own), dtype=bool)[:, chosen, None]
        readings = np.where(is_own, own[chosen][:, used], cross[chosen][:, used])
        readings *= weights[:, chosen, None]
        return self._changed_by(self._fit.update(readings, used, surprise[chosen], noise[chosen]))

    def curve(self) -> LogDemand:
        """Mean demand at the lasting level of the last period, averaged over the calendar."""
        lasting = self._of("base") + self._of("new base") + self._in_time(self._level_now)[:, 0]
        level = self._usual * np.exp(lasting + self.usual_calendar) * self._uplift
        E = self.elasticities
        # In a logit model, price k has the same elasticity cₖ on every other product, and product
        # k's share is cₖ / (cₖ - Eₖₖ).
        substitution = self._coefficients[:, self._kinds == "substitution"].mean(axis=0)
        common = np.maximum(substitution @ self._weights, 0) * (len(level) > 1)
        shares = common / (common + np.maximum(-E.diagonal(), LEAST_ELASTICITY))
        shares /= max(shares.sum() / MOST_BUYING, 1)
        # The term in z bends a curve by as much as its elasticity.
        bend = self._of("bend") + np.minimum(E.diagonal(), 0) / (1 - shares)
        return LogDemand(level, self.data.reference, E, bend, self._highest, shares)

    def factors(self, time: Array, days: Array, traffic: Array) -> Array:
        """T x N: what the levels and the calendar multiply the curve by."""
        change = self._terms.in_time(time, days, traffic) - self._level_now
        return np.exp((self._in_time(change) + self._passing(time)).T - self.usual_calendar)

    def typical(self, rows: Rows) -> Array:
        """T x N: sales in a typical period with these prices, dates and covariates."""
        curve = self.curve()
        others = curve.mean(rows.prices) / curve.level
        others /= np.exp(curve.own_effect(curve.log_ratio(rows.prices)))
        effects = self._coefficients[:, self._kinds == "covariate"]
        covariates = np.einsum("ic,cti->ti", effects, self._terms.standardised(rows.covariates))
        factors = self.factors(rows.time, rows.days, rows.traffic)
        return self.own_curves(rows.prices) * others * factors * np.exp(covariates)

    def own_curves(self, prices: Array) -> Array:
        """T x N: typical sales at each product's own price, with all else as usual."""
        curve = self.curve()
        x = curve.log_ratio(prices)
        # A forecast keeps whatever link the history shows, even sales that rise with price.
        ignored = np.diag(self.elasticities) - np.diag(curve.E)
        return curve.level / self._uplift * np.exp(curve.own_effect(x) + ignored * x)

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
        X = self._terms.design(rows, self._weights)[0].X.transpose(1, 2, 0)
        return (X @ self._fit.covariance * X).sum(axis=2).T

    def own_elasticity_error(self) -> Array:
        """N: the standard error to report for each product's own elasticity.

        The fit draws each elasticity toward the others', and substitution toward none. That is
        best on average, but the posterior is then too sure of an odd product, or of substitutes
        whose prices move together. So this is the error that vague priors would find in it.
        """
        own, variance = self._own_readings(), self.elasticity_variance.diagonal()
        for k in np.flatnonzero(np.isin(self._kinds, ("price", "substitution"))).tolist():
            shared = self._kinds[k] == "substitution"
            variance = variance + self._fit.extra_error(k, shared, VAGUE**2, own)
        return np.sqrt(variance)

    def covariate_effects(self) -> Array:
        """N x C: the change in log sales for one more of each covariate."""
        return self._coefficients[:, self._kinds == "covariate"] / self._terms.spread[:, 0].T

    def _changed_by(self, change: Array) -> Fitted:
        other = copy.copy(self)
        other._coefficients = self._coefficients + change
        other.elasticities = other._elasticities()
        return other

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
        comes from a few periods that sold nothing at a high price, and would stop all testing.
        """
        mean, covariance = self._fit.coefficients, self._fit.covariance
        k = list(self._kinds).index("bend")
        own = np.minimum(self._own_elasticities(mean), 0)
        steepness = np.maximum(-own, 1)
        allowed = np.clip(mean[:, k] + own, -steepness * (1 + steepness), 0) - own
        return mean - covariance[:, k] * ((mean[:, k] - allowed) / covariance[:, k, k])[:, None]

    def _within_bias(self, mean: Array) -> Array:
        """The coefficients, given that no elasticity is steeper than the history's bias allows.

        Without this, a product whose own evidence is discounted would take the elasticity of the
        others, however steep. The limit does not hold for what the season adds.
        """
        if self.data.bias is None:
            return mean
        readings = self._own_readings() * (self._kinds != "new price")
        own = ELASTICITY + (readings * mean).sum(axis=1)
        excess = np.maximum(self.data.bias.steepest - own, 0)
        covariance = np.einsum("ijk,ik->ij", self._fit.covariance, readings)
        return mean + covariance * (excess / (covariance * readings).sum(axis=1))[:, None]

    def _own_readings(self) -> Array:
        """N x K: the weights on each product's coefficients that give its own elasticity."""
        own = np.zeros(self._fit.own.shape)
        own[:, np.isin(self._kinds, ("price", "new price"))] = 1
        own[:, self._kinds == "substitution"] = self._weights.T - 1
        return own

    def _cross_readings(self) -> Array:
        """N x K: row j has the weights that give any other product's elasticity to price j."""
        cross = np.zeros(self._fit.own.shape)
        cross[:, self._kinds == "substitution"] = self._weights.T
        if "pair" in self._kinds:
            cross[:, self._kinds == "pair"] = np.diag(pair_scale(self._weights))
        return cross

    def _own_elasticities(self, coefficients: Array) -> Array:
        return ELASTICITY + (self._own_readings() * coefficients).sum(axis=1)

    def _elasticities(self) -> Array:
        E = self._coefficients @ self._cross_readings().T
        np.fill_diagonal(E, self._own_elasticities(self._coefficients))
        return E

    def _elasticity_variance(self) -> Array:
        own, cross = self._own_readings(), self._cross_readings()
        covariance = self._fit.covariance
        # Each cross elasticity is a sum of three coefficients at most, so leave out the others.
        used = cross.any(axis=0)
        variance = (cross[:, used] @ covariance[:, used][:, :, used] * cross[:, used]).sum(axis=2)
        np.fill_diagonal(variance, np.einsum("ij,ijk,ik->i", own, covariance, own))
        return variance

    def _mean_over_typical(self, sales: Array, typical: Array, trust: Array) -> Array:
        """N: mean sales over typical sales. Skewed noise makes this greater than one."""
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
        chosen = np.isin(self._kinds, ("hour", "weekday", "yearly"))
        effect = self._coefficients[:, chosen] @ X[chosen, 0][:, dated]
        return np.log(np.exp(effect).mean(axis=1))
