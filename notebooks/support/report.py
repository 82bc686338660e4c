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
        if name.startswith("paper/"):
            figure.savefig(target.with_suffix(".pdf"), metadata={"CreationDate": None})
    return figure


def keep_paper(figure: Figure, name: str, title: str, caption: str = "caption") -> Figure:
    """Keep one of the paper's figures, with a second line that says which constants it shows.

    `caption` is the column of results/paper-reading.csv that holds that line.
    """
    figure.suptitle(f"{title}\n{load('paper-reading')[caption].item()}", fontsize=11, color="0.15")
    # The figure is drawn three times, as a PNG, as a PDF and on screen, but laid out only once.
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    return keep(figure, f"paper/{name}")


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


def describe(seasons: pd.DataFrame) -> None:
    """Say what the regret and fairness figures of one instance show, under any reading."""
    table = summary(seasons).droplevel("instance")
    regret, first, last = table["relative regret (%)"], table.iloc[0], table.iloc[-1]
    means = longest(seasons).groupby("lam")[["fairness", "average_reward"]].mean()
    steps = means.diff().dropna()
    say(f"""At T = {seasons.horizon.max():,}, relative regret is {regret.min():.2f}% to
        {regret.max():.2f}%. Regret grows like T to the power {table.slope.min():.2f} to
        {table.slope.max():.2f}, where √T would give 0.50. From λ = {first.name:g} to
        {last.name:g}, fairness changes by {last.fairness / first.fairness - 1:+.1%} and average
        reward by {last["average reward"] / first["average reward"] - 1:+.1%}. Mean fairness rises
        in {(steps.fairness > 0).sum()} of the {len(steps)} steps of λ, and mean reward falls in
        {(steps.average_reward < 0).sum()}.""")
