"""Where a history's periods, and those that follow it, lie in time."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nrm._support.checks import Array
from nrm_extras.fitting.log_model.terms import WEEKS_NEEDED, weekday
from nrm_extras.history import SalesHistory

SKIPPED = 1.5  # a gap of this many usual ones skips a period


def days_of(history: SalesHistory) -> Array:
    """Each period's days since 1970, or NaN if the history has no dates."""
    if history.dates is None:
        return np.full(len(history.prices), np.nan)
    return (history.dates - np.datetime64(0, "D")) / np.timedelta64(1, "D")


class Timeline:
    """Time counts periods, and is 0 in the history's last. Gaps between dates count too."""

    def __init__(self, days: Array) -> None:
        gaps = np.diff(days)
        self.dated = len(gaps) > 0 and bool((gaps > 0).all())
        self.days = days if self.dated else np.full(len(days), np.nan)
        self.time = np.arange(1.0 - len(days), 1.0)
        if self.dated:
            # Months differ in length, so the step is the mean of the gaps that skip no period.
            self.step = gaps[gaps < SKIPPED * np.median(gaps)].mean()
            self.time = self.time_of(days)

    def time_of(self, days: Array) -> Array:
        return (days - self.days[-1]) / self.step

    def after(self, periods: NDArray[np.integer]) -> tuple[Array, Array]:
        """The time and the days of a season's periods. A shop keeps its closed weekdays."""
        if not self.dated:
            return (periods + 1).astype(float), np.full(len(periods), np.nan)
        ahead = (periods + 1) * self.step
        if self.step == 1 and len(self.days) >= 7 * WEEKS_NEEDED:
            week = np.arange(1, 8)
            opens = week[np.isin(weekday(self.days[-1] + week), weekday(self.days))]
            ahead = 7 * (periods // len(opens)) + opens[periods % len(opens)]
        return ahead / self.step, self.days[-1] + ahead
