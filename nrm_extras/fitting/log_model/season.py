"""A season's periods as data for the log model, after those of a history if there is one."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nrm._support import Array
from nrm_extras.fitting.log_model.fitted import Data, Fitted
from nrm_extras.fitting.log_model.past import Past, Timeline
from nrm_extras.fitting.log_model.terms import Rows

RECENT = 0.85  # in the reference price, a period counts this much of the next
UNSOLD = 1e-3  # in the reference price, the weight of a period without a sale


class Season:
    """How a season's periods join the history's."""

    def __init__(self, past: Past | None, traffic: Array | None, centre: Array) -> None:
        self.past = past
        self._traffic = traffic
        self._centre = centre
        if traffic is not None:
            self._usual_traffic = np.exp(np.log(traffic[traffic > 0]).mean())
        self._timeline = past.timeline if past else Timeline(np.zeros(0))

    def outlook(self, fitted: Fitted, periods: NDArray[np.integer]) -> Array:
        """Periods x N: the factors on this fit's curve in these periods, past or future."""
        time, days, traffic, known = self._when(periods)
        return fitted.factors(time, days, traffic) * known

    def _when(self, periods: NDArray[np.integer]) -> tuple[Array, Array, Array, Array]:
        """The periods' time, days and traffic as `Rows` has them, and their known factor (x N)."""
        time, days = self._timeline.after(periods)
        known = np.ones((len(periods), len(self._centre)))
        if self._traffic is None:
            return time, days, np.zeros(len(periods)), known
        traffic = self._traffic[np.minimum(periods, len(self._traffic) - 1)]
        shape = np.log(np.where(traffic > 0, traffic / self._usual_traffic, 1.0))
        if self.past:  # the forecast takes the place of the calendar
            known *= np.exp(self.past.fitted.usual_calendar)
        return time, days * np.nan, shape, known * traffic[:, None]

    def history_data(self, past: Past) -> Data:
        """The history as data. A `traffic` of one stands for its mean level, and not its last."""
        return past.fitted.data if self._traffic is None else past.at_mean_level

    def data(self, table: Array) -> Data:
        """What to fit, after the rows of `table`: each has the period, N prices and N sales."""
        past, N = self.past, len(self._centre)
        if not len(table):
            if past:
                return self.history_data(past)._replace(bias=past.bias_at(past.reference))
            table = np.concatenate([[0], self._centre, np.full(N, np.nan)])[None]  # the prior
        prices, sales = table[:, 1 : 1 + N], table[:, 1 + N :]
        time, days, traffic, known = self._when(table[:, 0].astype(int))
        seen = ~np.isnan(sales) & (known > 0) & (prices > 0)
        sales = np.where(seen, np.maximum(sales, 0), 0.0)
        reference = self._reference(prices, sales)
        trust = seen.astype(float)
        known = np.log(np.where(known > 0, known, 1.0))
        unknown = np.full((len(past.covariates) if past else 0, *prices.shape), np.nan)
        rows = Rows(time, prices, days, unknown, traffic, np.full(len(time), float(bool(past))))
        if not past:
            return Data(rows, sales, trust, known, reference)
        before = self.history_data(past)
        return Data(
            before.rows.followed_by(rows),
            np.vstack([before.sales, sales]),
            np.vstack([before.trust, trust]),
            np.vstack([before.known, known]),
            reference,
            past.bias_at(reference),
        )

    def _reference(self, prices: Array, sales: Array) -> Array:
        """The recent prices at which each product sold."""
        age = np.cumsum((sales > 0)[::-1], axis=0)[::-1]
        weight = np.where(sales > 0, 1.0, UNSOLD * (prices > 0)) * RECENT**age
        charged = weight.any(axis=0)
        logs = np.log(np.where(prices > 0, prices, 1.0))
        recent = np.exp(np.average(logs, axis=0, weights=weight + ~charged))
        return np.where(charged, recent, np.where(self._centre > 0, self._centre, 1.0))
