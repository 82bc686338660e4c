"""The log model fitted to a history, a season or both: a demand curve, a forecast, and doubts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm.extras.log_model import regression
from nrm.extras.log_model.demand import LogDemand, log_ratio
from nrm.extras.log_model.terms import ELASTICITY, Rows, Terms, cross_scale
from nrm.model.noise import GaussianNoise, PoissonNoise

CONFIDENCE = 1.96  # standard deviations in a 95% interval
POISSON_LIKE = (0.5, 1.5)  # counts whose variance over mean lies here are simulated as Poisson
TINY = 1e-300


class Data(NamedTuple):
    """All that a fit depends on, for T periods and N products."""

    rows: Rows
    sales: Array  # T x N
    trust: Array  # T x N: the weight of each sale, 0 where a product was not on offer
    known: Array  # T x N: the logarithm of a known factor on sales
    reference: Array  # N: the prices at which the curve should be most accurate
    doubt: Array  # N: how far a season's elasticity may differ from the history's; usually 1
    shift: Array  # N: how far it is expected to differ
    new: bool = False  # whether a season follows a history


class Fitted:
    """The regression's solution, in the terms of demand.

    Attributes
    ----------
    elasticities, elasticity_variance : ndarray, shape (N, N)
        The posterior mean and variance at the reference prices. The mean may have any sign.
    noise : ndarray, shape (N,)
        The variance of log sales in one period.
    """

    def __init__(
        self, data: Data, start: regression.Variances | None = None, rounds: int = regression.ROUNDS
    ) -> None:
        self.data = data
        self.terms = Terms(data.rows, data.reference, data.doubt if data.new else None)
        self._sales = data.sales.T.copy()
        self._trust = data.trust.T.copy()
        usual = regression.typical_sales(self._sales / np.exp(data.known.T), self._trust)
        self._base = np.log(usual)
        offered = np.where(data.trust > 0, data.rows.prices, 0.0)
        self._highest = np.maximum(offered.max(axis=0), data.reference)
        self._design, self._kinds = self.terms.design(data.rows, self._offset(data))
        self.solution = regression.regress(self._design, self._sales, self._trust, start, rounds)
        self.coefficients = self._bent_downward()
        self.noise = self.solution.variances.noise
        self._uplift = self._mean_over_typical()

        self.elasticities = self._elasticities(self.coefficients)
        self.elasticity_variance = self._elasticity_variance()
        now = np.array([self.terms.now])
        self._level_now = self.time_terms(now, np.full(1, np.nan), np.zeros(1))[:, 0]
        self._at_reference = np.isin(self._kinds, ("base", "new base")).astype(float)
        self._at_reference[-len(self._level_now) :] = self._level_now
        calendar = self._effect(("weekday", "yearly"))[:, ~np.isnan(data.rows.days)]
        N, dated = calendar.shape
        self.usual_calendar = np.log(np.exp(calendar).mean(axis=1)) if dated else np.zeros(N)

    def curve(self, coefficients: Array, shift: Array | float = 0.0) -> LogDemand:
        """Mean demand at the lasting level of the last period, averaged over the calendar."""
        level = np.exp(self._base + coefficients @ self._at_reference + self.usual_calendar)
        bend = self._of(coefficients, "bend")
        E = self._elasticities(coefficients) + shift * np.eye(len(bend))
        return LogDemand(level * self._uplift, self.data.reference, E, bend, self._highest)

    def factors(self, time: Array, days: Array, traffic: Array) -> Array:
        """T x N: what the levels and the calendar multiply the curve by."""
        terms = self.time_terms(time, days, traffic) - self._level_now[:, None]
        effect = self.coefficients[:, -len(terms) :] @ terms + self._passing(time)
        return np.exp(effect.T - self.usual_calendar)

    def typical(self, rows: Rows) -> Array:
        """T x N: sales in a typical period with these prices, dates and covariates."""
        curve = self.curve(self.coefficients)
        x = log_ratio(rows.prices, curve.reference)
        exponent = x @ curve.cross.T
        blocks = self.terms.blocks(rows)
        covariates = [block[0].T for kind, block in blocks if kind == "covariate"]
        effects = self.coefficients[:, self._kinds == "covariate"].T
        for values, effect in zip(covariates, effects, strict=True):
            exponent += values * effect
        factors = self.factors(rows.time, rows.days, rows.traffic)
        return self.own_curves(rows.prices) * factors * np.exp(exponent)

    def own_curves(self, prices: Array) -> Array:
        """T x N: typical sales at each product's own price, with all else as usual."""
        curve = self.curve(self.coefficients)
        x = curve.log_ratio(prices)
        # A forecast keeps whatever link the history shows, even sales that rise with price.
        unheeded = np.diag(self.elasticities) - np.diag(curve.E)
        return curve.level / self._uplift * np.exp(curve.own_effect(x) + unheeded * x)

    def log_variance(self, prices: Array) -> Array:
        """The posterior variance of the curve's logarithm at each of K x N prices."""
        K, N = prices.shape
        rows = Rows(
            time=np.full(K, self.terms.now),
            prices=prices,
            days=np.full(K, np.nan),
            covariates=np.full((len(self.data.rows.covariates), K, N), np.nan),
            traffic=np.zeros(K),
            new=np.ones(K),
        )
        X = self.terms.design(rows, np.zeros((N, K)))[0].X.transpose(1, 2, 0)
        return (X @ self.solution.covariance * X).sum(axis=2).T

    def covariate_effects(self) -> Array:
        """N x C: the change in log sales for one more of each covariate."""
        return self.coefficients[:, self._kinds == "covariate"] / self.terms.spread[:, 0].T

    def time_terms(self, time: Array, days: Array, traffic: Array) -> Array:
        return np.vstack([block[:, 0] for _, block in self.terms.time_blocks(time, days, traffic)])

    def simulated_noise(self, level: Array) -> GaussianNoise | PoissonNoise:
        """The nearest noise that `simulate` has. The clip keeps sales from going below zero."""
        variance = self.noise * level**2
        low, high = POISSON_LIKE
        counted = (self._sales == np.round(self._sales)).all()
        if counted and low < np.mean(variance / level) < high:
            return PoissonNoise()
        return GaussianNoise(np.sqrt(variance), clip=level)

    def _offset(self, data: Data) -> Array:
        x = log_ratio(data.rows.prices, data.reference)
        return (self._base + data.known + ELASTICITY * x).T

    def _of(self, values: Array, kind: str) -> Array:
        """Each product's one coefficient of this kind, or zero if the model has none."""
        return values[:, self._kinds == kind].sum(axis=1)

    def _effect(self, kinds: tuple[str, ...]) -> Array:
        chosen = np.isin(self._kinds, kinds)
        return np.einsum("ik,kit->it", self.coefficients[:, chosen], self._design.X[chosen])

    def _bent_downward(self) -> Array:
        """A curve that bends up would rise at high prices, so such a bend is held at zero."""
        mean, covariance = self.solution.coefficients, self.solution.covariance
        k = list(self._kinds).index("bend")
        excess = np.maximum(mean[:, k], 0) / covariance[:, k, k]
        return mean - covariance[:, k] * excess[:, None]

    def _mean_over_typical(self) -> Array:
        """Skewed noise puts mean sales above typical ones. The greatest surprise is left out."""
        typical = np.exp(self.solution.log_sales - self.solution.passing)
        ratio = np.where(self._trust > 0, self._sales / typical, 0.0)
        if ratio.shape[1] > 1:
            runner_up = np.partition(ratio, -2, axis=1)[:, -2:-1]
            ratio = np.minimum(ratio, np.maximum(runner_up, 1 + 3 * np.sqrt(self.noise[:, None])))
        # Busy periods tell most, but a few very busy ones must not decide alone.
        weight = self._trust * np.minimum(typical / np.exp(self._base)[:, None], 2.0)
        return ((weight * ratio).sum(axis=1) + 1) / (weight.sum(axis=1) + 1)

    def _elasticities(self, coefficients: Array) -> Array:
        N = len(coefficients)
        E = np.repeat(self._of(coefficients, "others")[:, None] / max(N - 1, 1), N, axis=1)
        if "cross" in self._kinds:
            E += coefficients[:, self._kinds == "cross"] * cross_scale(N)
        own = ELASTICITY + self._of(coefficients, "price") + self.data.shift
        np.fill_diagonal(E, own + self.data.doubt * self._of(coefficients, "new price"))
        return E

    def _elasticity_variance(self) -> Array:
        covariance = self.solution.covariance
        N = len(covariance)
        others = (self._kinds == "others") / max(N - 1, 1)
        if "cross" in self._kinds:
            reading = others + np.eye(len(others))[self._kinds == "cross"] * cross_scale(N)
        else:
            reading = others[None]
        variance = (reading @ covariance * reading).sum(axis=2) * np.ones((N, N))
        own = (self._kinds == "price") + np.outer(self.data.doubt, self._kinds == "new price")
        np.fill_diagonal(variance, np.einsum("ij,ijk,ik->i", own, covariance, own))
        return variance

    def _passing(self, time: Array) -> Array:
        """The passing level, which fades with the distance from the nearest earlier row."""
        seen = self.data.rows.time
        last = np.maximum(np.searchsorted(seen, time, side="right") - 1, 0)
        fade = np.exp(-np.abs(time - seen[last]) / self.terms.passing_time)
        return self.solution.passing[:, last] * fade
