"""What all figures and tables share: colours, labels, panels and legends."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import pandas as pd
import seaborn as sns
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from nrm._support.display import as_html

PALETTE = sns.color_palette("colorblind").as_hex()
_FREE_COLOURS = (4, 0, 1, 2, 3, 9, 5, 6, 7, 8)  # the order in which other values take them
_MARKERS = "os^DvP*Xph"  # one for each colour, so that curves differ in black and white too
_COLOURS: dict[Any, int] = {  # these values have the same colour in every figure
    0: 0,
    0.5: 1,
    1: 2,
    1.5: 3,
    "eg": 0,
    "pgd": 4,
    "PGD at EG±'s η": 1,
    "PrimalDualUCB": 0,
    "ThompsonSampling": 1,
    "TS-update": 1,
    "Resolving": 2,
    "ExploreThenCommit": 5,
    "TS-fixed": 4,
    "StaticOracle": 7,
    "ResolvingOracle": 9,
    "As printed": 4,
    "Practical": 2,
    "Calibrated": 0,
}
LABELS = {
    "eg": "EG±",
    "pgd": "PGD",
    "lam": "λ",
    "root": "√T",
    "horizon": "horizon T",
    "relative_regret": "relative regret (%)",
    "adjusted_regret": "adjusted regret",
    "adjusted_relative_regret": "adjusted relative regret (%)",
    "fairness": "max-min fairness",
    "balance": "balance (φ at λ = 1)",
    "average_reward": "average reward",
}
_STYLE = "axes.", "font.", "grid.", "legend.", "lines.", "text.", "xtick.", "ytick."
WIDEST = 12.0  # inches


class _Figure(Figure):
    def savefig(self, fname: Any, **options: Any) -> None:
        """Embed TrueType fonts, since journals refuse matplotlib's default, which is Type 3."""
        # `PdfPages` embeds its fonts later, when it is closed, as the user's own setting says.
        fonts: Any = {} if hasattr(fname, "infodict") else {"pdf.fonttype": 42, "ps.fonttype": 42}
        with mpl.rc_context(fonts):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        """Show in a notebook, whether or not pyplot has been imported."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


class _Table:
    def __init__(self, frame: pd.DataFrame, title: str) -> None:
        self.frame = frame
        self.title = title

    def __repr__(self) -> str:
        return f"{self.title}\n{self.frame.to_string()}".lstrip("\n")

    def _repr_html_(self) -> str:
        return as_html(self.title, self.frame)


def table(frame: pd.DataFrame, title: str = "") -> _Table:
    """Show a whole frame in a notebook, with names such as `$5 meal$` left as text.

    Parameters
    ----------
    frame : pandas.DataFrame
        Every row and column of it is shown.
    title : str
        A line above the table.

    Returns
    -------
    object
        It displays as HTML in a notebook, and as plain text elsewhere.
    """
    return _Table(frame, title)


@contextmanager
def canvas(rows: int = 1, columns: int = 1, **options: Any) -> Iterator[tuple[Figure, Any]]:
    """Open an empty figure in the theme, to draw on inside a ``with`` block.

    If you have changed the look of axes, lines or text in matplotlib's ``rcParams``, the figure has
    your style, and takes from the theme at most its colours.

    Parameters
    ----------
    rows, columns : int
        The grid of panels, which also sets the figure's size.
    **options
        Passed to matplotlib's ``Figure.subplots``, such as ``sharey=True``.

    Yields
    ------
    figure : matplotlib.figure.Figure
    axes : ndarray of matplotlib.axes.Axes, shape (rows * columns,)

    Examples
    --------
    >>> import nrm
    >>> with nrm.plots.canvas(1, 2) as (figure, axes):
    ...     lines = axes[0].plot([1, 2, 3], [30, 20, 10])
    >>> len(figure.axes)
    2
    """
    theme = {
        **sns.axes_style("whitegrid"),
        **dict.fromkeys(["xtick.labelsize", "ytick.labelsize", "legend.fontsize"], "small"),
        "axes.titlesize": "medium",
        "font.sans-serif": ["DejaVu Sans"],
        "grid.color": "0.9",
        "legend.frameon": False,
    }
    width = max(7.0, min(4.8 * columns, WIDEST))
    height = 3.7 if rows == 1 else 3.1 * rows
    if not all(_is_default(key) for key in mpl.rcParams if key.startswith(_STYLE)):
        theme = {}
    theme["axes.prop_cycle"] = cycler(color=PALETTE)
    with mpl.rc_context({key: value for key, value in theme.items() if _is_default(key)}):
        figure = _Figure(figsize=(width, height), layout="constrained")
        FigureCanvasAgg(figure)
        yield figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def _is_default(setting: Any) -> bool:
    return mpl.rcParams[setting] == mpl.rcParamsDefault[setting]


@contextmanager
def panel_grid(count: int) -> Iterator[tuple[Figure, Any]]:
    """A canvas of exactly `count` panels: up to three in a row, and four as a square."""
    columns = 2 if count == 4 else min(count, 3)
    with canvas(math.ceil(count / columns), columns) as (figure, axes):
        for ax in axes[count:]:
            ax.remove()
        yield figure, axes[:count]


def shared_legend(figure: Figure, axes: Any) -> None:
    """One legend below all panels, with each label once."""
    named = labelled(axes)
    columns = len(named) if len(named) < 6 else 4
    legend(figure, named, loc="outside lower center", ncols=columns)


def labelled(axes: Any) -> dict[str, Any]:
    """The lines and points in these panels that have a label, by that label."""
    artists = [artist for ax in axes for artist in ax.get_children()]
    drawn = [a for a in artists if isinstance(a, mpl.lines.Line2D | mpl.collections.Collection)]
    return {label: a for a in drawn if not (label := str(a.get_label())).startswith("_child")}


def legend(parent: Any, named: dict[str, Any], **options: Any) -> None:
    """A legend. Matplotlib 3.9 drops a label such as `_x`, so the texts are set afterwards."""
    legend = parent.legend(named.values(), ["key"] * len(named), **options)
    for text, label in zip(legend.get_texts(), named, strict=True):
        text.set_text(label)


def styles_of(values: Any) -> dict[Any, dict[str, Any]]:
    """A colour and a marker for each value: its own if it has them, or else ones not in use."""
    taken = {_COLOURS.get(value) for value in values}
    free = [place for place in _FREE_COLOURS if place not in taken] or [_FREE_COLOURS[-1]]
    unknown = [value for value in values if value not in _COLOURS]
    places = _COLOURS | {value: free[k % len(free)] for k, value in enumerate(unknown)}
    colours = [PALETTE[places[value]] for value in values]
    own = mpl.rcParams["axes.prop_cycle"].by_key().get("color", PALETTE)
    if not _is_default("axes.prop_cycle") and own != PALETTE:  # the user's, in their order
        colours = [own[k % len(own)] for k in range(len(values))]
    return {
        value: {"color": colour, "marker": _MARKERS[places[value]]}
        for value, colour in zip(values, colours, strict=True)
    }


def colours_of(values: Any) -> dict[Any, Any]:
    """The colour that `styles_of` gives each value."""
    return {value: style["color"] for value, style in styles_of(values).items()}


def as_label(value: Any, column: str = "") -> str:
    """The text that stands for a value of this column in a legend or a title."""
    if column == "lam":
        return f"λ = {value:g}"
    known = LABELS.get(value, value) if column in ("dual", "policy") else value
    return str(known).replace("$", r"\$")  # or matplotlib would typeset it
