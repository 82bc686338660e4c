"""The log model of a history, in the terms of `DemandFit`."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from nrm._support import Array
from nrm.model import Problem
from nrm.model.noise import PoissonNoise
from nrm_extras.fitting.log_model.demand import LogDemand, RelativeNoise
from nrm_extras.fitting.log_model.fitted import CONFIDENCE, Fitted
from nrm_extras.fitting.log_model.past import Past, days_of, stacked
from nrm_extras.fitting.log_model.season import Season
from nrm_extras.fitting.log_model.terms import Rows
from nrm_extras.histories.history import SalesHistory
from nrm_extras.markets.varying import Varying

MOSTLY = 0.95  # sales are counts if more than this share of them are whole numbers
POISSON_LIKE = (0.5, 1.5)  # counts whose variance over mean lies here are simulated as Poisson


class LogFit:
    """`DemandFit` explains the attributes."""

    def __init__(self, history: SalesHistory) -> None:
        self._history = history
        self._past = past = Past.of(history)
        self._fitted = fitted = past.fitted
        self._at_last_level = self._causal(fitted)
        self.demand = self._ready(self._at_last_level.curve())
        self.misleading = past.misleading
        self.effects = fitted.covariate_effects()
        self.unidentified = past.fixed | past.together
        self.notes = past.notes(history.products)

        # The tangent at the reference prices is level (1 + E (p / reference - 1)).
        level, reference = self.demand.level, self.demand.reference
        self.B = fitted.elasticities * level[:, None] / reference
        self.B_se = np.sqrt(fitted.elasticity_variance) * level[:, None] / reference
        self.alpha = level - self.B @ reference
        np.fill_diagonal(self.B_se, fitted.own_elasticity_error() * level / reference)
        level_variance = fitted.log_variance(reference[None])[0]
        self.alpha_se = np.sqrt(self.alpha**2 * level_variance + self.B_se**2 @ reference**2)

    def _causal(self, fitted: Fitted) -> Fitted:
        """The fit to price by, which discounts what misleads. A forecast keeps all of it."""
        bias = self._past.bias_at(self._past.reference)
        return Fitted(fitted.data._replace(bias=bias)) if bias.own.any() else fitted

    @cached_property
    def _at_mean_level(self) -> Fitted:
        return self._causal(Fitted(self._past.at_mean_level))

    def season(self, problem: Problem, rng: np.random.Generator | None) -> Varying:
        season = Season(self._past, problem.traffic, self._past.reference)
        fitted = self._at_last_level if problem.traffic is None else self._at_mean_level
        if rng is not None:
            fitted = fitted.drawn(rng)
        outlook = season.outlook(fitted, np.arange(problem.horizon))
        demand = fitted.curve()
        pattern = (outlook / outlook.mean(axis=0)).mean(axis=1)
        demand.level = demand.level * outlook.mean(axis=0)
        return Varying(self._ready(demand), pattern)

    def forecast(self, later: SalesHistory) -> Array:
        history, timeline = self._history, self._past.timeline
        same_periods = list(later.periods) == list(history.periods)
        if timeline.dated and later.dates is not None:
            days = days_of(later)
            time = timeline.time_of(days)
        elif np.array_equal(later.prices, history.prices) and same_periods:
            time, days = timeline.time, timeline.days
        else:
            time, days = timeline.after(np.arange(len(later)))
        covariates = stacked(later.covariates, history.covariates, later.prices.shape)
        none = np.zeros(len(later))
        return self._fitted.typical(Rows(time, later.prices, days, covariates, none, none))

    def own_curves(self, prices: Array) -> Array:
        """Each product's sales at its own price, with all else as usual."""
        return self._fitted.own_curves(prices)

    def partial_sales(self) -> Array:
        """The history's sales, had all but each product's own price been as usual."""
        surprise = self._history.sales / self._fitted.typical(self._past.rows)
        return self.own_curves(self._history.prices) * surprise

    def summary(self) -> dict[str, Array]:
        elasticity = np.diag(self._fitted.elasticities)
        half = CONFIDENCE * self._fitted.own_elasticity_error()
        return {
            "elasticity": elasticity,
            "elasticity low": elasticity - half,
            "elasticity high": elasticity + half,
            "elasticity used": np.diag(self.demand.E),
            "noise / mean": np.sqrt(self._fitted.variances.noise),
            "in doubt": self._past.doubtful,
        }

    def _ready(self, demand: LogDemand) -> LogDemand:
        """With its products' names, and noise for `simulate`."""
        demand.products = self._history.products
        sales, noise = self._fitted.data.sales, self._fitted.variances.noise
        low, high = POISSON_LIKE
        in_pieces = (sales == np.round(sales)).mean() > MOSTLY
        poisson = in_pieces and low < np.mean(noise * demand.level) < high
        demand.noise = PoissonNoise() if poisson else RelativeNoise(np.sqrt(noise))
        return demand
