"""The estimator "log": the model of `fit_demand(model="log")`, as the decision rules use it.

It keeps its data, and fits them when it is asked. The fit depends on the data alone, so a season
that is saved and loaded, or played again from its ledger, gives the same prices.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nrm._support import Array
from nrm.model import Problem
from nrm.model.prices import frame
from nrm_extras.fitting.log_model.demand import LOWEST_RATIO, LogDemand
from nrm_extras.fitting.log_model.fitted import Fitted
from nrm_extras.fitting.log_model.gaussian import Variances
from nrm_extras.fitting.log_model.past import Past
from nrm_extras.fitting.log_model.regression import LATER_ROUNDS
from nrm_extras.fitting.log_model.season import Season
from nrm_extras.histories.history import SalesHistory
from nrm_extras.policies.estimator import DemandCurve, Estimator, Posterior
from nrm_extras.policies.listed import corrected, listed_vectors, tally
from nrm_extras.policies.programs import TINY, Tangent, made_concave
from nrm_extras.policies.sellers_prices import given_sellers_prices

MEMORY = 2048  # periods of a season that are fitted, which bounds the cost of a fit
LONGEST_OUTLOOK = 8192  # periods; a longer outlook is averaged from a sample of its periods
FIRST_CHECKPOINT = 30  # the variances are learned afresh after this many periods,
GROWTH = 1.3  # and again whenever the season has grown by this factor
TALLY_SDS = 4.0  # standard deviations of log sales, past which a period's sales are cut in a tally
LARGEST_VARIANCE = 4.0  # of a logarithm, against overflow


class LogEstimator(Estimator):
    """Holds a history, if there is one, and the season's periods so far."""

    opening = 2
    drifts = True
    local = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.vectors = listed_vectors(problem)
        self.past: Past | None = None
        # One row for each of the latest periods: its number, N prices and N sales.
        self.table = np.zeros((0, 1 + 2 * len(problem.products)))
        self._count = 0  # rows ever added
        self._posterior: LogPosterior | None = None
        self._checkpoint: tuple[int, Variances | None] | None = None

    @property
    def periods(self) -> int:
        return self._count + (len(self.past.prices) if self.past else 0)

    def add(self, periods: Any, prices: Array, sales: Array) -> None:
        rows = np.column_stack([periods, prices, sales])
        # The last checkpoint is at most MEMORY periods ago, and its fit needs MEMORY more.
        self.table = np.vstack([self.table, rows])[-2 * MEMORY :]
        self._count += len(prices)
        self._posterior = None

    def add_history(self, history: SalesHistory) -> list[str]:
        past = Past.of(history)
        self.past = past if self.past is None else self.past.followed_by(past)
        self._posterior = self._checkpoint = None
        return self.past.notes(self.problem.products)

    def posterior(self) -> LogPosterior:
        if self._posterior is None:
            season = Season(self.past, self.problem.traffic, frame(self.problem.prices)[0])
            data = season.data(self.table[-MEMORY:])
            fit = Fitted(data, self._start(season), LATER_ROUNDS) if self._count else Fitted(data)
            belief = fit
            if self.past:
                belief = given_sellers_prices(fit, self.past.latest_prices, self.problem)
            self._posterior = LogPosterior(belief.curve(), fit, belief, season, self)
        return self._posterior

    def doubtful(self) -> Any:
        if self.past is None:
            return np.zeros(len(self.problem.products), dtype=bool)
        return self.still_doubtful(self.past.doubtful)

    def still_doubtful(self, doubted: Any) -> Any:
        """Those of the `doubted` products whose own prices have not yet settled the doubt.

        A fit to the whole season allows for the other prices, but it also lends each product the
        elasticity of the others. So the product's sales must show a fall by themselves too.
        """
        doubted = doubted & (self.past is not None and self.past.doubtful)
        unclear = self._unclear_in_season(np.arange(len(doubted)))
        for j in np.flatnonzero(doubted & ~unclear):
            unclear[j] = self._unclear_in_season(np.array([j]))[0]
        return doubted & unclear

    def _unclear_in_season(self, products: Any) -> Any:
        """`Fitted.unclear`, from nothing but the season's prices and sales of these `products`."""
        centre = frame(self.problem.prices)[0]
        columns = np.concatenate([[0], 1 + products, 1 + len(centre) + products])
        season = Season(None, self.problem.traffic, centre[products])
        return Fitted(season.data(self.table[-MEMORY:, columns]), rounds=LATER_ROUNDS).unclear

    def _start(self, season: Season) -> Variances | None:
        """The variances of a thorough fit to the data up to the last checkpoint."""
        reached, following = 0, FIRST_CHECKPOINT
        while following <= self._count:
            reached, following = following, min(round(following * GROWTH), following + MEMORY)
        if self._checkpoint is None or self._checkpoint[0] != reached:
            data = season.data(self.table[: len(self.table) - self._count + reached][-MEMORY:])
            self._checkpoint = reached, Fitted(data).variances if reached or self.past else None
        return self._checkpoint[1]

    def observations(self) -> tuple[Any, Array, Array]:
        """The T periods that are kept, and copies of their T x N prices and sales."""
        prices, sales = np.hsplit(self.table[:, 1:], 2)
        return self.table[:, 0].astype(int), prices.copy(), sales.copy()

    def tallies(self) -> Array:
        _, prices, sales = self.observations()
        return _tallies(self.vectors, prices, sales, np.ones(sales.shape))

    def saved_state(self) -> dict[str, Any]:
        past, empty = self.past, np.zeros(0)
        arrays = {
            "season": self.table,
            "past_prices": past.prices if past else empty,
            "past_sales": past.sales if past else empty,
            "past_days": past.timeline.days if past else empty,
            "past_covariates": past.rows.covariates if past else empty,
        }
        state: dict[str, Any] = {"covariate_names": tuple(past.covariates if past else ())}
        state["past_random_prices"] = np.array(bool(past and past.random_prices))
        for name, values in arrays.items():  # JSON has no NaN
            state |= {name: np.nan_to_num(values), f"{name}_missing": np.isnan(values)}
        return state | {"count": np.array(self._count)}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        def array(name: str, *shape: int) -> Array:
            missing = np.array(state[f"{name}_missing"], dtype=bool)
            return np.where(missing, np.nan, np.array(state[name], dtype=float)).reshape(shape)

        N = len(self.problem.products)
        self._count = int(state["count"])
        self.table = array("season", -1, 1 + 2 * N)
        self.past = self._posterior = self._checkpoint = None
        prices = array("past_prices", -1, N)
        if T := len(prices):
            values = array("past_covariates", -1, T, N)
            # Format 2 did not keep the covariates' names, so no later history can match them.
            names = state.get("covariate_names", [f"unnamed {c}" for c in range(len(values))])
            covariates = dict(zip(names, values, strict=True))
            sales, days = array("past_sales", T, N), array("past_days", T)
            random_prices = bool(state.get("past_random_prices"))  # older files lack it
            self.past = Past(prices, sales, days, covariates, random_prices)


def _tallies(vectors: Array, prices: Array, sales: Array, factors: Array) -> Array:
    tallies = np.zeros((*vectors.shape, 2))
    tally(tallies, vectors, prices, sales, np.ascontiguousarray(factors))
    return tallies


@dataclass
class LogCurve(DemandCurve):
    model: LogDemand

    def tangent(self, prices: Array, factor: Array) -> Tangent:
        sales = factor * self.model.mean(prices)
        slope = factor[:, None] * self.model.jacobian(prices)
        typical = np.maximum(sales / self._positive(prices), np.sqrt(TINY))
        return Tangent(prices, sales, slope, damping=slope - made_concave(slope, typical))

    def _positive(self, prices: Array) -> Array:
        return np.maximum(prices, LOWEST_RATIO * self.model.reference)


@dataclass
class LogPosterior(LogCurve, Posterior):
    """`fit` is what the sales show. `belief` adds the seller's prices, and `model` is its curve."""

    fit: Fitted
    belief: Fitted
    season: Season
    source: LogEstimator

    def demand(self, prices: Array) -> LogDemand:
        return self.fit.curve()

    def outlook(self, start: int) -> Array:
        horizon = self.source.problem.horizon
        stride = 1 + 7 * ((horizon - start) // LONGEST_OUTLOOK)  # it visits every weekday
        return self.season.outlook(self.fit, np.arange(start, horizon, stride)).mean(axis=0)

    def draw(self, rng: np.random.Generator, spread: float) -> DemandCurve:
        return LogCurve(self.belief.drawn(rng, spread).curve())

    def slope_variance(self, prices: Array) -> Array:
        per_elasticity = np.outer(self.model.mean(prices), 1 / self._positive(prices))
        return self.fit.elasticity_variance * per_elasticity**2

    def noise(self, prices: Array) -> Array:
        return self.fit.variances.noise * self.model.mean(prices) ** 2

    def listed(self) -> tuple[Array, Array]:
        curve, vectors, noise = self.fit.curve(), self.source.vectors, self.fit.variances.noise
        periods, prices, sales = self.source.observations()
        factors = self.season.outlook(self.fit, periods)
        expected = factors * curve.mean(prices)
        most = expected * np.exp(TALLY_SDS * np.sqrt(np.minimum(noise, LARGEST_VARIANCE)))
        # A vector may sell more than the curve says, and a count more than a small mean.
        capped = np.minimum(sales, 2 * np.maximum(most, factors * curve.level))
        tallies = _tallies(vectors, prices, capped, factors)

        guess = curve.mean(vectors)
        variance = guess**2 * np.minimum(self.fit.log_variance(vectors), LARGEST_VARIANCE)
        return corrected(guess, variance, noise * curve.level**2, curve.level, tallies)
