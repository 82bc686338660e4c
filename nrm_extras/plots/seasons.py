"""Figures of simulated seasons: one in detail, or the rows of a sweep."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nrm.season import Run
from nrm_extras.plots.theme import (
    LABELS,
    PALETTE,
    WIDEST,
    as_label,
    canvas,
    labelled,
    legend,
    panel_grid,
    shared_legend,
    styles_of,
)

_IN_PERCENT = ("relative_regret", "adjusted_relative_regret")
_BAND = 1.96  # standard errors on either side of a mean


def regret(
    seasons: pd.DataFrame, by: str = "lam", *, adjusted: bool = False, axes: Any = None
) -> Figure:
    """Plot regret against √T, and relative regret in percent against T.

    Curves of relative regret often lie close together. If they leave the corner of their panel
    empty, an inset there shows the longest horizons again, enlarged.

    Parameters
    ----------
    seasons : pandas.DataFrame
        Rows from `nrm.sweep`, with one instance, policy, dual update and λ for each curve.
    by : str
        The column whose values each get a curve: a mean over trials, ± 1.96 standard errors.
    adjusted : bool
        Plot ``adjusted_regret``, from which demand noise is taken out, in place of ``regret``.
    axes : pair of matplotlib.axes.Axes, optional
        Where to draw the two panels; by default, in a new figure.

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
    panels = ("root", f"{kind}regret"), ("horizon", f"{kind}relative_regret")
    return _pair(seasons, by, panels, axes)


def fairness(
    seasons: pd.DataFrame, by: str = "lam", *, measure: str = "fairness", axes: Any = None
) -> Figure:
    """Plot max-min fairness and average reward, both per period, against T.

    Parameters
    ----------
    seasons : pandas.DataFrame
        Rows from `nrm.sweep`, with one instance, policy, dual update and λ for each curve.
    by : str
        The column whose values each get a curve: a mean over trials, ± 1.96 standard errors.
    measure : str
        The column in the left panel. ``"balance"`` is the measure of any regularizer: φ at λ = 1.
    axes : pair of matplotlib.axes.Axes, optional
        Where to draw the two panels; by default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return _pair(seasons, by, (("horizon", measure), ("horizon", "average_reward")), axes)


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
    styles = _styles(seasons, by)
    _refuse_pooling(seasons, [by, panels, "horizon" if x == "root" else x])
    groups = list(seasons.groupby(panels, sort=False))
    with panel_grid(len(groups)) as (figure, axes):
        for ax, (value, rows) in zip(axes, groups, strict=True):
            _curves(ax, rows, x, y, by, styles, log)
            ax.set_title(as_label(value, panels))
        shared_legend(figure, axes)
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
    with panel_grid(len(series)) as (figure, axes):
        figure.set_figwidth(WIDEST)
        for ax, (label, values, names) in zip(axes, series, strict=True):
            style = dots if label == "price" else {"lw": 1}
            lines = ax.plot(periods, values, rasterized=True, **style)
            ax.set(xlabel="period", ylabel=label)
            if not names:
                ax.set(xscale="log", yscale="log" if (values > 0).any() else "linear")
            elif len(names) <= len(PALETTE):
                keys = [mpl.lines.Line2D([], [], color=line.get_color()) for line in lines]
                named = dict(zip(map(as_label, names), keys, strict=True))
                legend(ax, named, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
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
        styles = _styles(seasons, "policy")
        for policy, rows in seasons.groupby("policy", sort=False):
            means = rows.groupby("lam")[["balance", "average_reward"]].mean()
            ax.scatter(*means.to_numpy().T, label=as_label(policy), zorder=3, **styles[policy])
    ax.set(xlabel=LABELS["balance"], ylabel="revenue per period")
    legend(ax, labelled([ax]))
    return ax.figure


def _pair(seasons: pd.DataFrame, by: str, panels: Sequence[tuple[str, str]], axes: Any) -> Figure:
    """Two panels, each given as the columns (x, y), on the user's `axes` or in a new figure."""
    styles = _styles(seasons, by)
    _refuse_pooling(seasons, [by])
    if axes is not None and np.size(axes) != 2:
        raise ValueError(f"axes must be two, as from plt.subplots(1, 2), got {np.size(axes)}")
    with canvas(1, 2) if axes is None else nullcontext((None, np.ravel(axes))) as (figure, pair):
        for ax, (x, y) in zip(pair, panels, strict=True):
            _curves(ax, seasons, x, y, by, styles)
            if y in _IN_PERCENT:
                _enlarge_the_end(ax, seasons, y, by, styles)
        if figure is None:  # the rest of the figure is the user's, so the legend goes in a panel
            legend(pair[0], labelled(pair[:1]))
        else:
            shared_legend(figure, pair)
    return pair[0].figure


def _enlarge_the_end(
    ax: Any, seasons: pd.DataFrame, y: str, by: str, styles: dict[Any, Any]
) -> None:
    """Draw the last third of the horizons again in an inset, if that would hide no curve."""
    horizons = np.unique(seasons.horizon)
    last = horizons[len(horizons) - len(horizons) // 3 :]
    if len(styles) < 2 or len(last) < 2:
        return
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    beneath = np.linspace(left + 0.36 * (right - left), right)  # the inset and its tick labels
    highest = np.max([np.interp(beneath, *line.get_data()) for line in ax.lines])
    if highest < bottom + 0.35 * (top - bottom):
        inset = ax.inset_axes([0.44, 0.44, 0.5, 0.52])
        _curves(inset, seasons[seasons.horizon.isin(last)], "horizon", y, by, styles)
        inset.set(xlabel="", ylabel="", xticks=last[[0, -1]])
        inset.tick_params(labelsize="x-small", pad=1)
        inset.locator_params(axis="y", nbins=4)
        inset.text(0.97, 0.96, "enlarged", ha="right", va="top", transform=inset.transAxes, size=8)


def _refuse_pooling(seasons: pd.DataFrame, point: list[str]) -> None:
    """The seasons that share the columns in `point` are averaged, so must differ only by trial."""
    groups = seasons.groupby(list(dict.fromkeys(point)), observed=True)
    for column in ("policy", "dual", "instance", "lam"):
        if column in seasons and groups[column].nunique().max() > 1:
            raise ValueError(
                f"seasons must hold one {column} for each {point[0]}, or they would be averaged "
                f'together. Select rows first, or pass by="{column}" for a curve for each'
            )


def _styles(seasons: pd.DataFrame, by: str) -> dict[Any, Any]:
    if seasons.empty:
        raise ValueError("seasons has no rows, so there is nothing to draw")
    return styles_of(seasons[by].unique())


def _curves(
    ax: Any, rows: pd.DataFrame, x: str, y: str, by: str, styles: dict[Any, Any], log: bool = False
) -> None:
    """Means over trials, in a band of 1.96 standard errors."""
    percent = {column: 100 * rows[column] for column in _IN_PERCENT if column in rows}
    rows = rows.assign(root=np.sqrt(rows.horizon), **percent)
    for value, group in rows.groupby(by, sort=False):
        trials = group.groupby(x)[y]
        mean = trials.mean()
        half = _BAND * trials.sem().fillna(0)
        style = styles[value] | {"ms": 0.75 * mpl.rcParams["lines.markersize"], "mfc": "none"}
        if "Oracle" in str(value):
            style["ls"] = "--"
        ax.plot(mean.index, mean, label=as_label(value, by), **style)
        ax.fill_between(mean.index, mean - half, mean + half, color=style["color"], alpha=0.2, lw=0)
    ax.set(xlabel=LABELS.get(x, x), ylabel=LABELS.get(y, y))
    if log:
        ax.set_xscale("log")
        if ax.dataLim.ymin > 0:
            ax.set_yscale("log")
        else:  # noise can make a mean regret negative, so the scale is linear near zero
            linear_below = 10 ** np.round(np.log10(ax.dataLim.height or 1) - 2)
            ax.set_yscale("symlog", linthresh=linear_below)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.autoscale()
