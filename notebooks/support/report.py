"""Shared by the reading notebooks: results in, figures and sentences out."""

from typing import Any

import numpy as np
import pandas as pd
from IPython.display import Markdown, display
from matplotlib.figure import Figure

from support.files import ROOT, output


def load(name: str) -> pd.DataFrame:
    return pd.read_csv(ROOT / "results" / f"{name}.csv")


def keep(figure: Figure, name: str, title: str = "") -> Figure:
    """Title and show a figure. In the pipeline, also save it under figures/."""
    if title:
        figure.suptitle(title, fontsize=12, color="0.15")
    if target := output(f"figures/{name}.png"):
        figure.savefig(target, dpi=130)
        if name.startswith("paper/"):
            figure.savefig(target.with_suffix(".pdf"), metadata={"CreationDate": None})
    return figure


def say(text: str) -> None:
    """A paragraph whose numbers come from the results."""
    display(Markdown(" ".join(text.split())))


def adjusted(seasons: pd.DataFrame) -> pd.DataFrame:
    """The seasons with their luck taken out of `regret` and `relative_regret`."""
    return seasons.assign(
        regret=seasons.adjusted_regret, relative_regret=seasons.adjusted_relative_regret
    )


def longest(seasons: pd.DataFrame) -> pd.DataFrame:
    return seasons[seasons.horizon == seasons.horizon.max()]


def percent(seasons: pd.DataFrame, rows: Any, columns: Any, how: str = "mean") -> pd.DataFrame:
    """Relative regret in percent, as a table."""
    table = seasons.pivot_table("relative_regret", rows, columns, aggfunc=how, sort=False)
    return (100 * table).round(2) + 0.0


def slope(seasons: pd.DataFrame, against: str = "horizon") -> float:
    """Of log mean regret against the log of a column: for T, over T >= 1,000 if there are two."""
    means = seasons.groupby(against).regret.mean()
    if against == "horizon" and (means.index >= 1000).sum() > 1:
        means = means[means.index >= 1000]
    return np.polyfit(np.log(means.index), np.log(means), 1)[0] if len(means) > 1 else np.nan


def summary(seasons: pd.DataFrame) -> pd.DataFrame:
    """For each instance and λ: means at the longest horizon, and the slope of regret."""
    cells = ["instance", "lam"]
    means = longest(seasons).groupby(cells).mean(numeric_only=True)
    table = {
        "relative regret (%)": 100 * means.relative_regret,
        "slope": seasons.groupby(cells).apply(slope, include_groups=False),
        "fairness": means.fairness,
        "average reward": means.average_reward,
    }
    return pd.DataFrame(table).round(2)


def describe(seasons: pd.DataFrame) -> None:
    """Say what the regret and fairness figures of one instance show."""
    table = summary(seasons).droplevel("instance")
    regret, first, last = table["relative regret (%)"], table.iloc[0], table.iloc[-1]
    say(f"""At T = {seasons.horizon.max():,}, relative regret is {regret.min():.2f}% to
        {regret.max():.2f}%, and regret grows like T to the power {table.slope.min():.2f} to
        {table.slope.max():.2f}. From λ = {first.name:g} to {last.name:g}, fairness changes by
        {last.fairness / first.fairness - 1:+.1%} and average reward by
        {last["average reward"] / first["average reward"] - 1:+.1%}.""")
