"""Figures in one theme. Each function returns a matplotlib figure and leaves pyplot alone."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from nrm._support.html import as_html
from nrm.extras.own_data.fit import DemandFit, held_out_forecasts
from nrm.model.history import SalesHistory
from nrm.season import Run

__all__ = [
    "canvas",
    "compare",
    "fairness",
    "fit",
    "frontier",
    "held_out",
    "regret",
    "season",
    "table",
]

_PALETTE = sns.color_palette("colorblind")
_FREE_COLOURS = (4, 0, 1, 2, 3, 9, 5, 6, 7, 8)  # the order in which other values take them
_COLOURS: dict[Any, int] = {  # a λ, a dual update or a policy has one place in the palette
    0: 0,
    0.5: 1,
    1: 2,
    1.5: 3,
    "eg": 0,
    "pgd": 4,
    "PrimalDualUCB": 0,
    "ThompsonSampling": 1,
    "TS-update": 1,
    "Resolving": 2,
    "ExploreThenCommit": 5,
    "TS-fixed": 4,
    "StaticOracle": 7,
    "ResolvingOracle": 9,
}
_LABELS = {
    "eg": "EG±",
    "pgd": "PGD",
    "root": "√T",
    "horizon": "horizon T",
    "relative_regret": "relative regret (%)",
    "adjusted_regret": "adjusted regret",
    "adjusted_relative_regret": "adjusted relative regret (%)",
    "fairness": "max-min fairness",
    "average_reward": "average reward",
}
_IN_PERCENT = ("relative_regret", "adjusted_relative_regret")
_BAND = 1.96  # standard errors on either side of a mean
_WIDEST = 12.0  # inches
_MOST_PRODUCTS = 24  # panels in one figure
_MOST_POINTS = 5000  # a longer history is thinned to about this many periods


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Show in a notebook, whether or not pyplot has been imported."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=90)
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
        **sns.plotting_context("notebook", font_scale=0.85),
        "axes.prop_cycle": cycler(color=_PALETTE),
        "font.sans-serif": ["DejaVu Sans"],
        "grid.color": "0.9",
        "legend.frameon": False,
    }
    width = max(7.0, min(4.8 * columns, _WIDEST))
    height = 3.7 if rows == 1 else 3.1 * rows
    with mpl.rc_context(theme):
        figure = _Figure(figsize=(width, height), layout="constrained")
        FigureCanvasAgg(figure)
        yield figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def regret(seasons: pd.DataFrame, by: str = "lam", *, adjusted: bool = False) -> Figure:
    """Plot regret against √T, and relative regret in percent against T.

    Parameters
    ----------
    seasons : pandas.DataFrame
        Rows from `nrm.sweep`, with one instance, policy, dual update and λ for each curve.
    by : str
        The column whose values each get a curve: a mean over trials, ± 1.96 standard errors.
    adjusted : bool
        Plot ``adjusted_regret``, from which demand noise is taken out, in place of ``regret``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import nrm
    >>> import pandas as pd
    >>> seasons = pd.DataFrame(
    ...     {"lam": 0.5, "horizon": [100, 400], "regret": [8, 16], "relative_regret": [0.04, 0.02]}
    ... )
    >>> nrm.plots.regret(seasons).axes[0].lines[0].get_xydata().tolist()
    [[10.0, 8.0], [20.0, 16.0]]
    """
    kind = "adjusted_" if adjusted else ""
    return _pair(seasons, by, ("root", f"{kind}regret"), ("horizon", f"{kind}relative_regret"))


def fairness(seasons: pd.DataFrame, by: str = "lam") -> Figure:
    """Plot max-min fairness and average reward, both per period, against T.

    Parameters
    ----------
    seasons : pandas.DataFrame
        Rows from `nrm.sweep`, with one instance, policy, dual update and λ for each curve.
    by : str
        The column whose values each get a curve: a mean over trials, ± 1.96 standard errors.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return _pair(seasons, by, ("horizon", "fairness"), ("horizon", "average_reward"))


def compare(
    seasons: pd.DataFrame,
    by: str = "policy",
    panels: str = "instance",
    x: str = "root",
    y: str = "regret",
    log: bool = False,
) -> Figure:
    """Plot any column of a sweep against any other, in several panels.

    Parameters
    ----------
    seasons : pandas.DataFrame
        Rows from `nrm.sweep`.
    by : str
        The column whose values each get a curve: a mean over trials, ± 1.96 standard errors.
    panels : str
        The column whose values each get a panel.
    x, y : str
        The columns on the axes. ``"root"`` is √T, and relative regret is shown in percent.
    log : bool
        Use logarithmic axes. A `y` that reaches zero is linear near it.

    Returns
    -------
    matplotlib.figure.Figure
    """
    groups = list(seasons.groupby(panels, sort=False))
    colours = _colours(seasons[by].unique())
    with _panels(len(groups)) as (figure, axes):
        for ax, (value, rows) in zip(axes, groups, strict=True):
            _curves(ax, rows, x, y, by, colours, log)
            ax.set_title(_label(value, panels))
        _legend(figure, axes)
    return figure


def season(run: Run) -> Figure:
    """Plot prices and the stock that is left, period by period.

    Parameters
    ----------
    run : Run
        From `nrm.simulate`. With ``trace=True`` there, shadow prices and the error of the
        policy's estimate get panels too.

    Returns
    -------
    matplotlib.figure.Figure
    """
    problem = run.problem
    periods = np.arange(1, run.periods + 1)
    prices = np.where(np.isfinite(run.prices), run.prices, np.nan)
    left = 100 * run.inventory / np.where(problem.inventory > 0, problem.inventory, 1)
    dots = {"ls": "", "marker": ".", "ms": min(6, 100 / np.sqrt(run.periods + 1))}
    series: list[tuple[str, Any, Sequence[str]]] = [
        ("price", prices, problem.products),
        ("stock left (%)", left, problem.resources),
    ]
    if run.shadow_prices is not None and run.estimation_error is not None:
        series.append(("shadow price", run.shadow_prices, problem.resources))
        series.append(("estimation error (units)", run.estimation_error, ()))
    with _panels(len(series)) as (figure, axes):
        figure.set_figwidth(_WIDEST)
        for ax, (label, values, names) in zip(axes, series, strict=True):
            style = dots if label == "price" else {"lw": 1}
            lines = ax.plot(periods, values, rasterized=True, **style)
            ax.set(xlabel="period", ylabel=label)
            if not names:
                ax.set(xscale="log", yscale="log" if (values > 0).any() else "linear")
            elif len(names) <= len(_PALETTE):
                keys = [mpl.lines.Line2D([], [], color=line.get_color()) for line in lines]
                labels = [_label(name) for name in names]
                _key(ax, keys, labels, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    return figure


def frontier(fluid: pd.DataFrame, seasons: pd.DataFrame | None = None, ax: Any = None) -> Figure:
    """Plot what balance costs: revenue per period against φ at λ = 1.

    Parameters
    ----------
    fluid : pandas.DataFrame
        From `nrm.frontier`. It is drawn as a curve.
    seasons : pandas.DataFrame, optional
        Rows from `nrm.sweep`. Each policy's mean at each λ is drawn as a dot.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if ax is None:
        with canvas() as (_, axes):
            return frontier(fluid, seasons, axes[0])
    ax.plot(fluid.balance, fluid.average_reward, color="0.3", label="fluid optimum")
    if seasons is not None:
        colours = _colours(seasons.policy.unique())
        for policy, rows in seasons.groupby("policy", sort=False):
            means = rows.groupby("lam")[["balance", "average_reward"]].mean()
            ax.scatter(*means.to_numpy().T, color=colours[policy], label=_label(policy), zorder=3)
    ax.set(xlabel="balance (φ at λ = 1)", ylabel="revenue per period")
    named = _named([ax])
    _key(ax, named.values(), named.keys())
    return ax.figure


def fit(fitted: DemandFit) -> Figure:
    """Plot each product's sales against its own price, with all other effects taken out.

    Parameters
    ----------
    fitted : DemandFit
        From `nrm.fit_demand`.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each product, up to the 24 that sold most.
    """
    history = fitted.history
    every = slice(None, None, max(len(history.prices) // _MOST_POINTS, 1))
    prices = history.prices[every]
    sales, curve = (values[every] for values in fitted.estimator.partial())
    multiplicative = fitted.model == "log"
    with _product_panels(history) as (figure, panels):
        for j, ax in panels.items():
            order = np.argsort(prices[:, j])
            ax.scatter(prices[:, j], sales[:, j], s=14, alpha=0.6, label="history")
            ax.plot(prices[order, j], curve[order, j], color=_PALETTE[3], label="fit")
            held = "all else as usual" if multiplicative else "others at mean price"
            ax.set(xlabel="price", ylabel=f"units, {held}")
        _legend(figure, panels.values())
    return figure


def held_out(fitted: DemandFit, later: SalesHistory | None = None) -> Figure:
    """Plot the forecasts that `DemandFit.score` scores, beside what really sold.

    Parameters
    ----------
    fitted : DemandFit
        From `nrm.fit_demand`.
    later : SalesHistory, optional
        The periods to forecast. By default they are the last quarter of the history, and the
        models are fitted afresh to the rest.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each product, up to the 24 that sold most.
    """
    later, forecasts = held_out_forecasts(fitted, later)
    dated = later.dates is not None
    when = later.dates if dated else np.arange(1, len(later) + 1)
    styles: dict[str, dict[str, Any]] = {
        "log": {"color": _PALETTE[2], "lw": 1.4, "zorder": 3},
        "linear": {"color": _PALETTE[1], "lw": 1},
        "mean": {"color": _PALETTE[0], "lw": 1, "ls": "--"},
    }
    with _product_panels(fitted.history) as (figure, panels):
        for j, ax in panels.items():
            ax.plot(when, later.sales[:, j], ".", color="0.3", ms=4, label="sold")
            for name, forecast in forecasts.items():
                offered = np.where(np.isnan(later.sales[:, j]), np.nan, forecast[:, j])
                ax.plot(when, offered, label=name, **styles[name])
            ax.set(xlabel="date" if dated else "held-out period", ylabel="units")
            if dated:
                ticks = AutoDateLocator(minticks=3, maxticks=7)
                ax.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks))
        _legend(figure, panels.values())
    return figure


@contextmanager
def _product_panels(history: SalesHistory) -> Iterator[tuple[Figure, dict[int, Any]]]:
    """A titled panel for each of the best sellers, by its column in the history."""
    ranked = np.argsort(-np.nansum(history.sales, axis=0), kind="stable")
    shown = np.sort(ranked[:_MOST_PRODUCTS]).tolist()
    with _panels(len(shown)) as (figure, axes):
        for j, ax in zip(shown, axes, strict=True):
            ax.set_title(_label(history.products[j]))
        if len(shown) < len(ranked):
            figure.suptitle(f"The {len(shown)} best sellers of {len(ranked)} products")
        yield figure, dict(zip(shown, axes, strict=True))


@contextmanager
def _panels(count: int) -> Iterator[tuple[Figure, Any]]:
    """A canvas of exactly `count` panels: up to three in a row, and four as a square."""
    columns = 2 if count == 4 else min(count, 3)
    with canvas(math.ceil(count / columns), columns) as (figure, axes):
        for ax in axes[count:]:
            ax.remove()
        yield figure, axes[:count]


def _pair(seasons: pd.DataFrame, by: str, *panels: tuple[str, str]) -> Figure:
    """Two panels, each given as the columns (x, y)."""
    for column in {"instance", "policy", "dual", "lam"} & set(seasons) - {by}:
        if seasons.groupby(by)[column].nunique().max() > 1:
            raise ValueError(f"seasons must hold one {column} for each {by}: select rows first")
    with canvas(1, 2) as (figure, axes):
        for ax, (x, y) in zip(axes, panels, strict=True):
            _curves(ax, seasons, x, y, by, _colours(seasons[by].unique()))
        _legend(figure, axes)
    return figure


def _curves(
    ax: Any, rows: pd.DataFrame, x: str, y: str, by: str, colours: dict[Any, Any], log: bool = False
) -> None:
    """Means over trials, in a band of 1.96 standard errors."""
    percent = {column: 100 * rows[column] for column in _IN_PERCENT if column in rows}
    rows = rows.assign(root=np.sqrt(rows.horizon), **percent)
    for value, group in rows.groupby(by, sort=False):
        trials = group.groupby(x)[y]
        mean = trials.mean()
        half = _BAND * trials.sem().fillna(0)
        style = {"color": colours[value], "ls": "--" if "Oracle" in str(value) else "-"}
        ax.plot(mean.index, mean, marker="o", ms=3, label=_label(value, by), **style)
        ax.fill_between(mean.index, mean - half, mean + half, color=colours[value], alpha=0.2, lw=0)
    ax.set(xlabel=_LABELS.get(x, x), ylabel=_LABELS.get(y, y))
    if log:
        ax.set_xscale("log")
        if ax.dataLim.ymin > 0:
            ax.set_yscale("log")
        else:  # a lucky mean can pass the bound, so the scale turns linear near zero
            linear_below = 10 ** np.round(np.log10(ax.dataLim.height or 1) - 2)
            ax.set_yscale("symlog", linthresh=linear_below)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.autoscale()


def _legend(figure: Figure, axes: Any) -> None:
    """One legend below all panels, with each label once."""
    named = _named(axes)
    columns = len(named) if len(named) < 6 else 4
    _key(figure, named.values(), named.keys(), loc="outside lower center", ncols=columns)


def _named(axes: Any) -> dict[str, Any]:
    artists = [artist for ax in axes for artist in ax.get_children()]
    drawn = [a for a in artists if isinstance(a, mpl.lines.Line2D | mpl.collections.Collection)]
    return {a.get_label(): a for a in drawn if not a.get_label().startswith("_child")}


def _key(parent: Any, handles: Iterable[Any], labels: Iterable[str], **options: Any) -> None:
    """A legend. Matplotlib 3.9 drops a label such as `_x`, so the texts are set afterwards."""
    keys = list(handles)
    legend = parent.legend(keys, ["key"] * len(keys), **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def _colours(values: Any) -> dict[Any, Any]:
    """Known values always have their own colour; the rest take what is free."""
    taken = {_COLOURS.get(value) for value in values}
    free = [place for place in _FREE_COLOURS if place not in taken] or [_FREE_COLOURS[-1]]
    unknown = [value for value in values if value not in _COLOURS]
    places = _COLOURS | {value: free[k % len(free)] for k, value in enumerate(unknown)}
    return {value: _PALETTE[places[value]] for value in values}


def _label(value: Any, column: str = "") -> str:
    if column == "lam":
        return f"λ = {value:g}"
    known = _LABELS.get(value, value) if column in ("dual", "policy") else value
    return str(known).replace("$", r"\$")  # or matplotlib would typeset it
