"""Intervals for comparisons and verdicts.

A trial is the unit of replication. Seasons of one trial may share their noise, across policies and
across λ, and so are never counted as independent. Different trials are independent.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit  # Student's quantile, without the slow import of scipy.stats

CELL = ["policy", "instance", "lam", "horizon"]


def mean_interval(table: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """Student's interval for the mean of each column, from a row for each independent trial."""
    half = stdtrit(table.count() - 1, (1 + level) / 2) * table.sem()
    return _interval(table.mean(), half)


def jackknife(
    statistic: Callable[[pd.DataFrame], Any], seasons: pd.DataFrame, cell: list[str] = CELL
) -> pd.DataFrame:
    """A statistic of the cells' means, with its standard error from leaving out each trial.

    A cell is one combination of the columns in `cell`, such as an instance at one λ and horizon.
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
    half = stdtrit(estimates.trials - 1, (1 + level) / 2) * estimates.error
    return _interval(estimates.estimate, half)


def judge(estimates: pd.DataFrame, least: float, most: float) -> str:
    """Whether the rows that `jackknife` gave lie between the limits, in one word.

    - "yes": every row's 95% interval is inside. This needs no correction for the number of rows,
      because one false row is enough to prevent it.
    - "mostly": more than half of the intervals are inside.
    - "partly": at least one is inside.
    - "no": none is inside, and at least one is wholly outside.
    - "unclear": every interval includes a limit.

    After the first, any row could decide the word by chance, so the 5% is divided among the rows.
    """
    each = spread(estimates)
    if ((least < each.low) & (each.high < most)).all():
        return "yes"
    together = spread(estimates, 1 - 0.05 / len(estimates))
    inside = (least < together.low) & (together.high < most)
    if inside.any():
        return "mostly" if inside.mean() > 0.5 else "partly"
    return "no" if ((together.low >= most) | (together.high <= least)).any() else "unclear"


def worst(estimates: pd.DataFrame, least: float, most: float) -> Any:
    """The label of the row that is furthest outside the limits, or else nearest to one."""
    return np.minimum(estimates.estimate - least, most - estimates.estimate).idxmin()


def written(intervals: pd.DataFrame, digits: int = 2) -> pd.Series:
    """Each interval as "estimate [low, high]"."""
    form = f"{{:z.{digits}f}} [{{:z.{digits}f}}, {{:z.{digits}f}}]"
    rows = intervals[["estimate", "low", "high"]].to_numpy()
    return pd.Series([form.format(*row) for row in rows], intervals.index)


def by_trial(seasons: pd.DataFrame, columns: Any, unit: str = "trial") -> pd.DataFrame:
    """Mean adjusted relative regret in percent, with a row for each trial and these `columns`."""
    return 100 * seasons.pivot_table("adjusted_relative_regret", unit, columns, sort=False)


def _interval(estimate: pd.Series, half: Any) -> pd.DataFrame:
    return pd.DataFrame({"estimate": estimate, "low": estimate - half, "high": estimate + half})
