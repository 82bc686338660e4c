"""The log model of a history, in the terms of `DemandFit`."""

from __future__ import annotations

import numpy as np

from nrm._support.checks import Array
from nrm.extras.log_model.demand import LogDemand
from nrm.extras.log_model.past import Past
from nrm.extras.log_model.posterior import CONFIDENCE
from nrm.extras.log_model.terms import Rows
from nrm.extras.log_model.timeline import days_of
from nrm.model.history import SalesHistory


class LogFit:
    """`DemandFit` explains the attributes."""

    def __init__(self, history: SalesHistory) -> None:
        self._history = history
        self._past = past = Past.of(history)
        self._fitted = fitted = past.fitted
        self.demand = self._demand(fitted.coefficients)
        self.effects = fitted.covariate_effects()
        self.unidentified = past.fixed | past.together
        self.notes = past.notes(history.products)

        # The tangent at the reference prices is level (1 + E (p / reference - 1)).
        level, reference = self.demand.level, self.demand.reference
        self.B = fitted.elasticities * level[:, None] / reference
        self.B_se = np.sqrt(fitted.elasticity_variance) * level[:, None] / reference
        self.alpha = level - self.B @ reference
        level_variance = fitted.log_variance(reference[None])[0]
        self.alpha_se = np.sqrt(self.alpha**2 * level_variance + self.B_se**2 @ reference**2)

    def draw(self, rng: np.random.Generator) -> LogDemand:
        demand = self._demand(self._fitted.coefficients + self._fitted.solution.deviation(rng))
        demand.noise = self.demand.noise
        return demand

    def forecast(self, later: SalesHistory) -> Array:
        history, timeline = self._history, self._past.timeline
        if timeline.dated and later.dates is not None:
            days = days_of(later)
            time = timeline.time_of(days)
        elif np.array_equal(later.prices, history.prices) and _same_periods(later, history):
            time, days = timeline.time, timeline.days
        else:
            time, days = timeline.after(np.arange(len(later)))
        covariates = np.array([later.covariates[name] for name in history.covariates], dtype=float)
        covariates = covariates.reshape(-1, *later.prices.shape)
        none = np.zeros(len(later))
        return self._fitted.typical(Rows(time, later.prices, days, covariates, none, none))

    def partial(self) -> tuple[Array, Array]:
        """T x N sales, and the fitted curve, with all but a product's own price held as usual."""
        curve = self._fitted.own_curves(self._history.prices)
        return curve * self._history.sales / self._fitted.typical(self._past.rows), curve

    def summary(self) -> dict[str, Array]:
        elasticity = np.diag(self._fitted.elasticities)
        half = CONFIDENCE * np.sqrt(np.diag(self._fitted.elasticity_variance))
        return {
            "elasticity": elasticity,
            "elasticity low": elasticity - half,
            "elasticity high": elasticity + half,
            "elasticity used": np.diag(self.demand.E),
            "noise / mean": np.sqrt(self._fitted.noise),
        }

    def _demand(self, coefficients: Array) -> LogDemand:
        demand = self._fitted.curve(coefficients, self._past.shift)
        demand.noise = self._fitted.simulated_noise(demand.level)
        demand.products = self._history.products
        return demand


def _same_periods(one: SalesHistory, other: SalesHistory) -> bool:
    return list(one.periods) == list(other.periods)
