"""What the numbered notebooks share: loading results, saving figures and writing sentences."""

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
    return figure


def say(text: str) -> None:
    """Show a paragraph of Markdown, so that prose can hold numbers computed from the results."""
    display(Markdown(" ".join(text.split())))


def adjusted(seasons: pd.DataFrame) -> pd.DataFrame:
    """The seasons with `regret` and `relative_regret` replaced by their adjusted values."""
    return seasons.assign(
        regret=seasons.adjusted_regret, relative_regret=seasons.adjusted_relative_regret
    )


def longest(seasons: pd.DataFrame) -> pd.DataFrame:
    """The seasons with the longest horizon."""
    return seasons[seasons.horizon == seasons.horizon.max()]


def percent(seasons: pd.DataFrame, rows: Any, columns: Any, how: str = "mean") -> pd.DataFrame:
    """Relative regret in percent, as a table."""
    table = seasons.pivot_table("relative_regret", rows, columns, aggfunc=how, sort=False)
    return (100 * table).round(2) + 0.0


def slope(seasons: pd.DataFrame, against: str = "horizon") -> float:
    """The slope of mean regret against a column, on log axes.

    Horizons below 1,000 are left out, provided that at least two others remain.
    """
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
