"""Compare the policies of a sweep trial by trial."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from scipy.special import stdtrit  # Student's quantile, without the slow import of scipy.stats


def paired_differences(
    seasons: pd.DataFrame,
    baseline: str,
    *,
    measure: str = "relative_regret",
    by: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Each policy's mean difference from a baseline, with its 95% interval by Student's t.

    In a trial of `sweep` all policies face the same noise, so their differences trial by trial are
    a sharper test than their separate means. The intervals are not corrected for their number.

    Parameters
    ----------
    seasons : pandas.DataFrame
        Rows from `nrm.sweep`, in which every policy has played the same seasons.
    baseline : str
        The policy whose `measure` is subtracted from each of the others'.
    measure : str
        The column to compare, such as ``"adjusted_relative_regret"`` or ``"fairness"``.
    by : str or list of str, optional
        The columns whose values each get a row; by default ``instance``, ``lam`` and ``horizon``.
        Any of those three that is left out is averaged over within each trial.

    Returns
    -------
    pandas.DataFrame
        The columns ``estimate``, ``low`` and ``high``, in the units of the `measure`, indexed by
        ``policy`` and the columns `by`. After only one trial, ``low`` and ``high`` are NaN.

    Examples
    --------
    >>> import nrm
    >>> policies = [nrm.PrimalDualUCB, nrm.StaticOracle]
    >>> seasons = nrm.sweep(policies, "classic-1", horizons=[100], n_jobs=1, progress=False)
    >>> nrm.paired_differences(seasons, baseline="PrimalDualUCB", by=[]).high < 0
    policy
    StaticOracle    True
    Name: high, dtype: bool
    """
    cell = [column for column in ("instance", "lam", "horizon") if column in seasons]
    by = cell if by is None else [by] if isinstance(by, str) else list(by)
    place = list(dict.fromkeys([*by, *cell, "trial"]))
    _require_pairs(seasons, baseline, measure, place)
    base = seasons[seasons.policy == baseline].set_index(place)[measure].rename("baseline")
    pairs = seasons.loc[seasons.policy != baseline, ["policy", *place, measure]].join(base, place)
    gaps = pairs.assign(gap=pairs[measure] - pairs.baseline)
    trials = gaps.groupby(["policy", *by, "trial"], sort=False, observed=True).gap
    rows = trials.agg(["mean", "size"]).groupby(["policy", *by], sort=False, observed=True)
    if (rows["size"].nunique() > 1).any():
        raise ValueError(f"to be averaged, the seasons of each {cell} need the same trials")
    mean, half = rows["mean"].mean(), stdtrit(rows.size() - 1, 0.975) * rows["mean"].sem()
    return pd.DataFrame({"estimate": mean, "low": mean - half, "high": mean + half})


def _require_pairs(seasons: pd.DataFrame, baseline: str, measure: str, place: list[str]) -> None:
    """Refuse seasons unless each policy has just one at each `place`, and all with one seed."""
    if missing := [column for column in ("policy", *place, measure) if column not in seasons]:
        raise ValueError(f"seasons has no column {missing[0]!r}, only {list(seasons)}")
    if gaps := [column for column in place if seasons[column].isna().any()]:
        raise ValueError(f"the column {gaps[0]!r} has missing values, so its seasons cannot pair")
    policies = list(seasons.policy.unique())
    if baseline not in policies or len(policies) < 2:
        raise ValueError(f"seasons must hold {baseline!r} and another policy, but has {policies}")
    together = seasons.groupby(place, observed=True, dropna=False)
    faults = {
        "a policy has two seasons": seasons.duplicated(["policy", *place]),
        f"a policy has no {measure}": together[measure].transform("count") < len(policies),
    }
    if "seed" in seasons:
        faults["the policies had different seeds"] = together.seed.transform("nunique") > 1
    for fault, found in faults.items():
        if found.any():
            where = seasons.loc[found.to_numpy(), place].to_dict("records")[0]
            raise ValueError(f"the seasons do not pair, because {fault} at {where}")
