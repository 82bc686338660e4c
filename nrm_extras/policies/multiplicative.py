"""The estimator "log": the model of `fit_demand(model="log")`, as the decision rules use it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nrm._support.checks import Array
from nrm.model.problem import Problem
from nrm_extras.fitting.log_model.belief import LogBelief, LogPosterior
from nrm_extras.fitting.log_model.demand import LOWEST_RATIO, LogDemand
from nrm_extras.history import SalesHistory
from nrm_extras.policies.concavity import made_concave
from nrm_extras.policies.estimator import Curve, Estimator, Posterior
from nrm_extras.policies.listed import corrected, listed_vectors, tally
from nrm_extras.policies.programs import TINY, Tangent
from nrm_extras.policies.prudence import prudent, reversion

FREAK = 4.0  # standard deviations of log sales, past which a period's sales are cut in a tally
LARGEST_VARIANCE = 4.0  # of a logarithm, against overflow


class Multiplicative(Estimator):
    opening = 2
    drifts = True
    local = True

    def __init__(self, problem: Problem) -> None:
        self.belief = LogBelief(problem)
        self.vectors = listed_vectors(problem)
        self.horizon = problem.horizon
        self.traffic = problem.traffic

    @property
    def periods(self) -> int:
        return self.belief.periods

    def counted(self) -> Any:
        sales = np.nan_to_num(self.season()[2])
        return (sales == sales.round()).all(axis=0) & (len(sales) > 0)

    def add(self, periods: Any, prices: Array, sales: Array) -> None:
        self.belief.add(prices, sales, periods)

    def add_history(self, history: SalesHistory) -> list[str]:
        return self.belief.add_history(history)

    def posterior(self) -> Posterior:
        fit = self.belief.posterior()
        curve = prudent(fit.demand, fit.elasticity_variance, tested=self.belief.past is None)
        return _Posterior(curve, fit, self)

    def tallies(self) -> Array:
        _, prices, sales = self.season()
        return _tallies(self.vectors, prices, sales, np.ones(sales.shape))

    def season(self) -> tuple[Any, Array, Array]:
        """The periods that the belief keeps, with their prices and sales."""
        table = self.belief.table()
        prices, sales = np.hsplit(table[:, 1:], 2)
        return table[:, 0].astype(int), prices.copy(), sales.copy()

    def saved_state(self) -> dict[str, Any]:
        return self.belief.saved_state()

    def restore_state(self, state: Mapping[str, Any]) -> None:
        self.belief.restore_state(state)


def _tallies(vectors: Array, prices: Array, sales: Array, factors: Array) -> Array:
    tallies = np.zeros((*vectors.shape, 2))
    tally(tallies, vectors, prices, sales, np.ascontiguousarray(factors))
    return tallies


@dataclass
class _Curve(Curve):
    model: LogDemand

    def tangent(self, prices: Array, factor: Array) -> Tangent:
        sales = factor * self.model.mean(prices)
        slope = factor[:, None] * self.model.jacobian(prices)
        typical = np.maximum(sales / self._positive(prices), np.sqrt(TINY))
        return Tangent(prices, sales, slope, damping=slope - made_concave(slope, typical))

    def _positive(self, prices: Array) -> Array:
        return np.maximum(prices, LOWEST_RATIO * self.model.reference)


@dataclass
class _Posterior(_Curve, Posterior):
    fit: LogPosterior
    source: Multiplicative

    def demand(self, prices: Array) -> LogDemand:
        return self.fit.demand

    def outlook(self, start: int) -> Array:
        source, past = self.source, self.source.belief.past
        forecast = self.fit.mean_outlook(start, source.horizon)
        if past is None:
            return forecast
        periods, prices, sales = source.season()
        if source.traffic is not None:
            known = source.traffic[periods, None]
            sales = sales / np.where(known > 0, known, np.nan)
        prices, sales = np.vstack([past.prices, prices]), np.vstack([past.sales, sales])
        ratios = np.where(prices > 0, sales, np.nan) / self.model.mean(prices)
        return forecast * reversion(ratios, source.horizon - start)

    def draw(self, rng: np.random.Generator, spread: float) -> Curve:
        drawn = self.fit.draw(rng, spread)
        E = drawn.E + self.model.E - self.fit.demand.E  # about the prudent curve
        return _Curve(LogDemand(drawn.level, drawn.reference, E, drawn.bend, drawn.highest))

    def slope_variance(self, prices: Array) -> Array:
        per_elasticity = np.outer(self.model.mean(prices), 1 / self._positive(prices))
        return self.fit.elasticity_variance * per_elasticity**2

    def noise(self, prices: Array) -> Array:
        return self.fit.noise * self.model.mean(prices) ** 2

    def listed(self) -> tuple[Array, Array]:
        curve, vectors = self.fit.demand, self.source.vectors
        usual = curve.level
        periods, prices, sales = self.source.season()
        factors = self.fit.outlook(0, periods.max(initial=0) + 1)[periods]
        expected = factors * curve.mean(prices)
        most = expected * np.exp(FREAK * np.sqrt(np.minimum(self.fit.noise, LARGEST_VARIANCE)))
        # A vector may sell more than the curve says, and a count more than a small mean.
        believed = np.minimum(sales, 2 * np.maximum(most, factors * usual))
        tallies = _tallies(vectors, prices, believed, factors)

        guess = curve.mean(vectors)
        variance = guess**2 * np.minimum(self.fit.log_variance(vectors), LARGEST_VARIANCE)
        return corrected(guess, variance, self.fit.noise * usual**2, usual, tallies)

    def doubtful(self) -> Any:
        return self.fit.doubtful
