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
    means = pd.DataFrame({"estimate": table.mean(), "error": table.sem(), "trials": table.count()})
    return spread(means, level)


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
    """Student's intervals around `estimates`, which have the columns that `jackknife` gives."""
    mean = estimates.estimate
    half = stdtrit(estimates.trials - 1, (1 + level) / 2) * estimates.error
    return pd.DataFrame({"estimate": mean, "low": mean - half, "high": mean + half})


def judge(estimates: pd.DataFrame, least: float, most: float) -> dict[str, Any]:
    """A verdict on whether the rows that `jackknife` gave lie between the limits.

    The verdict counts estimates, as a reader of the figures would. The other two entries count the
    rows whose own 95% interval is wholly inside the limits, or wholly outside them.
    """
    each = spread(estimates)
    held, cases = each.estimate.between(least, most).sum(), len(each)
    return {
        "verdict": {0: "no", cases: "yes"}.get(held, f"in {held} of {cases} cases"),
        "clearly true": ((least < each.low) & (each.high < most)).sum(),
        "clearly false": ((each.low > most) | (each.high < least)).sum(),
    }


def written(intervals: pd.DataFrame, digits: int = 2) -> pd.Series:
    """Each interval as "estimate [low, high]"."""
    form = f"{{:z.{digits}f}} [{{:z.{digits}f}}, {{:z.{digits}f}}]"
    rows = intervals[["estimate", "low", "high"]].to_numpy()
    return pd.Series([form.format(*row) for row in rows], intervals.index)


def by_trial(seasons: pd.DataFrame, columns: Any, unit: str = "trial") -> pd.DataFrame:
    """Mean adjusted relative regret in percent, with a row for each trial and these `columns`."""
    return 100 * seasons.pivot_table("adjusted_relative_regret", unit, columns, sort=False)
