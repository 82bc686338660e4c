"""What the numbered notebooks share: loading results, saving figures and writing sentences."""

from pathlib import Path
from typing import Any

import pandas as pd
from IPython.display import Markdown, display
from matplotlib.figure import Figure

from support.files import ROOT, inside


def load(name: str) -> pd.DataFrame:
    return pd.read_csv(ROOT / "results" / f"{name}.csv")


def keep(figure: Figure, name: str, output: Path | None, title: str = "") -> Figure:
    """Title and show a figure, and write NAME.png if the notebook has an `output` folder."""
    if title:
        figure.suptitle(title, fontsize=12, color="0.15")
    if output:
        figure.savefig(inside(output, f"{name}.png"), dpi=130)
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
