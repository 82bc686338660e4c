"""What a policy has learned under the log model: its data, and a fit to them when asked.

The fit depends on the data alone, so a season that is saved, reloaded or replayed gives the same.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from nrm._support.checks import Array
from nrm.model.prices import frame
from nrm.model.problem import Problem
from nrm_extras.fitting.log_model.demand import LogDemand
from nrm_extras.fitting.log_model.fitted import Fitted
from nrm_extras.fitting.log_model.gaussian import Variances
from nrm_extras.fitting.log_model.past import Past
from nrm_extras.fitting.log_model.regression import LATER_ROUNDS
from nrm_extras.fitting.log_model.season import Season
from nrm_extras.history import SalesHistory

MEMORY = 2048  # periods of a season that are kept, which bounds the cost of a fit
SAMPLED = 8192  # periods; a longer outlook is averaged from a sample
FIRST_CHECKPOINT = 30  # periods, at which the variances are learned afresh,
GROWTH = 1.3  # and again whenever the season has grown by this factor


class LogBelief:
    """A history, if there is one, and the season's periods so far."""

    def __init__(self, problem: Problem) -> None:
        self._products = problem.products
        self._centre = frame(problem.prices)[0]
        self._traffic = problem.traffic
        self._past: Past | None = None
        self._season: list[Array] = []  # rows of (period, prices, sales)
        self._count = 0  # rows ever added
        self._posterior: LogPosterior | None = None
        self._earlier: tuple[int, Variances | None] | None = None

    @property
    def periods(self) -> int:
        """The periods seen, those of a history included."""
        return self._count + (len(self._past.prices) if self._past else 0)

    @property
    def past(self) -> Past | None:
        """The history, if there is one."""
        return self._past

    def add(self, prices: Array, sales: Array, periods: Array | None = None) -> None:
        """Take in rows x products. `periods` places them in the season; by default, next."""
        if periods is None:
            periods = np.arange(len(prices)) + (self._season[-1][0] + 1 if self._season else 0)
        self._season.extend(np.column_stack([periods, prices, sales]))
        del self._season[: -2 * MEMORY]
        self._count += len(prices)
        self._posterior = None

    def add_history(self, history: SalesHistory) -> list[str]:
        """Take in what came before the season, and return what is doubtful in it."""
        past = Past.of(history)
        self._past = past if self._past is None else self._past.followed_by(past)
        self._posterior = self._earlier = None
        return self._past.notes(self._products)

    def saved_state(self) -> dict[str, Any]:
        N = len(self._products)
        state = {"count": np.array(self._count)} | _masked("season", self.table())
        past = self._past
        state |= _masked("past_prices", past.prices if past else np.zeros((0, N)))
        state |= _masked("past_sales", past.sales if past else np.zeros((0, N)))
        state |= _masked("past_days", past.timeline.days if past else np.zeros(0))
        return state | _masked("past_covariates", past.covariates if past else np.zeros(0))

    def restore_state(self, state: Mapping[str, Any]) -> None:
        N = len(self._products)
        self._count = int(state["count"])
        self._season = list(_unmasked(state, "season").reshape(-1, 1 + 2 * N))
        prices = _unmasked(state, "past_prices").reshape(-1, N)
        self._past = None
        if T := len(prices):
            self._past = Past(
                prices,
                _unmasked(state, "past_sales").reshape(T, N),
                _unmasked(state, "past_days").reshape(T),
                _unmasked(state, "past_covariates").reshape(-1, T, N),
            )
        self._posterior = self._earlier = None

    def posterior(self) -> LogPosterior:
        if self._posterior is None:
            table = self.table()
            season = Season(self._past, self._traffic, self._centre)
            data = season.data(table[-MEMORY:])
            if self._count:
                fitted = Fitted(data, self._start(season, table), LATER_ROUNDS)
            else:
                fitted = Fitted(data)
            self._posterior = LogPosterior(fitted, season, self._products)
        return self._posterior

    def _start(self, season: Season, table: Array) -> Variances | None:
        """The variances of a thorough fit to the data up to the last checkpoint."""
        settled = _checkpoint(self._count)
        if self._earlier is None or self._earlier[0] != settled:
            data = season.data(table[: len(table) - self._count + settled][-MEMORY:])
            variances = Fitted(data).variances if settled or self._past else None
            self._earlier = settled, variances
        return self._earlier[1]

    def table(self) -> Array:
        """The rows of the season that are kept: the period, N prices and N sales."""
        return np.array(self._season).reshape(-1, 1 + 2 * len(self._products))


def _checkpoint(count: int) -> int:
    """The last of 0, 30, 39, 51, ... that `count` has reached."""
    reached, following = 0, FIRST_CHECKPOINT
    while following <= count:
        reached, following = following, min(round(following * GROWTH), following + MEMORY)
    return reached


class LogPosterior:
    """What a policy plans with. Mean sales in a period are `demand.mean(prices)` x `outlook`."""

    def __init__(self, fitted: Fitted, season: Season, products: tuple[str, ...]) -> None:
        self._fitted = fitted
        self._season = season
        self.demand = fitted.curve()
        self.demand.products = products
        self.noise = fitted.variances.noise
        self.elasticity_variance = fitted.elasticity_variance
        self.doubtful = fitted.unclear
        if season.past:
            self.doubtful &= season.past.doubtful

    def outlook(self, start: int, count: int) -> Array:
        """count x N factors on `demand`, for the season's periods from `start`, past or future."""
        return self._season.outlook(self._fitted, np.arange(start, start + count))

    def mean_outlook(self, start: int, stop: int) -> Array:
        """N factors: the mean of `outlook` over these periods, at a cost that they do not raise."""
        stride = 1 + 7 * ((stop - start) // SAMPLED)  # it visits every weekday
        return self._season.outlook(self._fitted, np.arange(start, stop, stride)).mean(axis=0)

    def log_variance(self, prices: Array) -> Array:
        """The posterior variance of log `demand` at each of K x N prices."""
        return self._fitted.log_variance(prices)

    def draw(self, rng: np.random.Generator, spread: float) -> LogDemand:
        """A demand model from the posterior, with its standard deviations scaled by `spread`."""
        return self._fitted.drawn(rng, spread).curve()


def _masked(name: str, values: Array) -> dict[str, Array]:
    """JSON has no NaN."""
    return {name: np.nan_to_num(values), f"{name}_missing": np.isnan(values)}


def _unmasked(state: Mapping[str, Any], name: str) -> Array:
    missing = np.array(state[f"{name}_missing"], dtype=bool)
    return np.where(missing, np.nan, np.array(state[name], dtype=float))
