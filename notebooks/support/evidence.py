"""Intervals for comparisons and verdicts.

A trial is the unit of replication. Seasons of one trial may share their noise, across policies and
across λ, and so are never counted as independent. Different trials are independent.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

CELL = ["policy", "instance", "lam", "horizon"]


def mean_interval(table: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """Student's interval for the mean of each column, from a row for each independent trial."""
    half = stats.t.ppf((1 + level) / 2, table.count() - 1) * table.sem()
    return _interval(table.mean(), half)


def jackknife(
    statistic: Callable[[pd.DataFrame], Any], seasons: pd.DataFrame, cell: list[str] = CELL
) -> pd.DataFrame:
    """A statistic of the cells' means, with its standard error from leaving out each trial.

    `statistic` takes a row for each cell, and returns a number or a Series. It must be smooth in
    the means, as a ratio or a slope is and a maximum is not. `spread` turns this into intervals.
    """
    measures = seasons.set_index(["trial", *cell]).select_dtypes("number")
    trials = [rows.droplevel("trial").sort_index() for _, rows in measures.groupby("trial")]
    n = len(trials)
    total: Any = sum(trials)
    if total.isna().all(axis=1).any():
        raise ValueError("every cell needs the same trials")
    estimate = pd.Series(statistic(total / n))
    others = pd.DataFrame([pd.Series(statistic((total - own) / (n - 1))) for own in trials])
    error = np.sqrt(n - 1) * others.std(ddof=0, skipna=False)
    return pd.DataFrame({"estimate": estimate, "error": error, "trials": n})


def spread(estimates: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """Student's intervals around what `jackknife` gave."""
    half = stats.t.ppf((1 + level) / 2, estimates.trials - 1) * estimates.error
    return _interval(estimates.estimate, half)


def judge(estimates: pd.DataFrame, least: float, most: float) -> tuple[str, str]:
    """Whether every row lies between the limits, and the interval of the row that is worst.

    "passes" needs each row's 95% interval inside, which takes no correction for their number: one
    false row is enough to stop it. "fails" needs one row wholly outside, and any row could be that
    one, so the 5% is divided among them. Anything else is "undecided".
    """
    each = spread(estimates)
    together = spread(estimates, 1 - 0.05 / len(estimates))
    room = np.minimum(each.low - least, most - each.high)
    outside = np.maximum(together.low - most, least - together.high)
    if (outside >= 0).any():
        return "fails", written(each).iloc[outside.argmax()]
    return "passes" if (room > 0).all() else "undecided", written(each).iloc[room.argmin()]


def written(intervals: pd.DataFrame, digits: int = 2) -> pd.Series:
    """Each interval as "estimate [low, high]"."""
    form = f"{{:z.{digits}f}} [{{:z.{digits}f}}, {{:z.{digits}f}}]"
    rows = intervals[["estimate", "low", "high"]].to_numpy()
    return pd.Series([form.format(*row) for row in rows], intervals.index)


def by_trial(seasons: pd.DataFrame, columns: Any, unit: str = "trial") -> pd.DataFrame:
    """Adjusted relative regret in percent: a row a trial, averaged over all but `columns`."""
    return 100 * seasons.pivot_table("adjusted_relative_regret", unit, columns, sort=False)


def _interval(estimate: pd.Series, half: Any) -> pd.DataFrame:
    return pd.DataFrame({"estimate": estimate, "low": estimate - half, "high": estimate + half})
