"""Figures in one theme. Each function returns a matplotlib figure and leaves pyplot alone."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from nrm._support.html import as_html
from nrm.extras.own_data.fit import DemandFit
from nrm.season import Run

__all__ = ["canvas", "compare", "fairness", "fit", "frontier", "regret", "season", "table"]

_PALETTE = sns.color_palette("colorblind")
_COLOURS: dict[Any, int] = {0: 0, 0.5: 1, 1: 2, 1.5: 3, "eg": 0, "pgd": 4} | {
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
    "fairness": "max-min fairness",
    "average_reward": "average reward",
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Show in a notebook, whether or not pyplot has been imported."""
        self.savefig(image := io.BytesIO(), format="png", dpi=90)
        return image.getvalue()


class _Table:
    def __init__(self, frame: pd.DataFrame, title: str) -> None:
        self.frame, self.title = frame, title

    def __repr__(self) -> str:
        return f"{self.title}\n{self.frame.to_string()}".lstrip("\n")

    def _repr_html_(self) -> str:
        return as_html(self.title, self.frame)


def table(frame: pd.DataFrame, title: str = "") -> _Table:
    """Show a whole frame in a notebook, with names such as `$5 meal$` left as text."""
    return _Table(frame, title)


@contextmanager
def canvas(rows: int = 1, columns: int = 1, **options: Any) -> Iterator[tuple[Figure, Any]]:
    """A figure and a flat array of its axes, in the theme. `options` go to `subplots`."""
    theme = sns.axes_style("whitegrid") | sns.plotting_context("notebook", font_scale=0.85)
    theme |= {"axes.prop_cycle": cycler(color=_PALETTE), "font.sans-serif": ["DejaVu Sans"]}
    with mpl.rc_context(theme | {"grid.color": "0.9", "legend.frameon": False}):
        size = max(7.0, min(4.8 * columns, 12.0)), (3.7 if rows == 1 else 3.1 * rows)
        figure = _Figure(figsize=size, layout="constrained")
        FigureCanvasAgg(figure)
        yield figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def regret(seasons: pd.DataFrame, by: str = "lam") -> Figure:
    """Regret against √T and relative regret against T, a curve for each value of `by`."""
    return _pair(seasons, by, ("root", "regret"), ("horizon", "relative_regret"))


def fairness(seasons: pd.DataFrame, by: str = "lam") -> Figure:
    """Max-min fairness and average reward against T."""
    return _pair(seasons, by, ("horizon", "fairness"), ("horizon", "average_reward"))


def compare(
    seasons: pd.DataFrame,
    by: str = "policy",
    panels: str = "instance",
    x: str = "root",
    y: str = "regret",
    log: bool = False,
) -> Figure:
    """A panel for each value of `panels`, and in it a curve for each value of `by`.

    `x` and `y` name columns; "root" is √T. With `log`, a `y` that reaches zero is linear near it.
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
    """Prices and stock over a season; with `trace=True`, shadow prices and estimation error too."""
    problem, t = run.problem, np.arange(1, run.periods + 1)
    left = 100 * run.inventory / np.where(problem.inventory > 0, problem.inventory, 1)
    series: list[tuple[str, Any, Sequence[str]]] = [
        ("price", np.where(np.isfinite(run.prices), run.prices, np.nan), problem.products),
        ("stock left (%)", left, problem.resources),
    ]
    if run.shadow_prices is not None and run.estimation_error is not None:
        series.append(("shadow price", run.shadow_prices, problem.resources))
        series.append(("estimation error (units)", run.estimation_error, ()))
    with _panels(len(series)) as (figure, axes):
        figure.set_figwidth(12)
        for ax, (label, values, names) in zip(axes, series, strict=True):
            dots = {"ls": "", "marker": ".", "ms": min(6, 100 / np.sqrt(len(t) + 1))}
            lines = ax.plot(t, values, rasterized=True, **(dots if label == "price" else {"lw": 1}))
            ax.set(xlabel="period", ylabel=label)
            if not names:
                ax.set(xscale="log", yscale="log" if (values > 0).any() else "linear")
            elif len(names) <= len(_PALETTE):
                keys = [mpl.lines.Line2D([], [], color=line.get_color()) for line in lines]
                ax.legend(
                    keys,
                    list(map(_label, names)),
                    loc="upper left",
                    bbox_to_anchor=(1, 1),
                    fontsize=8,
                )
    return figure


def frontier(fluid: pd.DataFrame, seasons: pd.DataFrame | None = None, ax: Any = None) -> Figure:
    """The curve from `nrm.frontier`, and the mean at each λ of each policy in `seasons`."""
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
    ax.legend()
    return ax.figure


def fit(fitted: DemandFit) -> Figure:
    """Each product's sales against its own price, with the other prices' effect taken out."""
    history, demand = fitted.history, fitted.demand
    every = slice(None, None, max(len(history.prices) // 5000, 1))
    prices, mean = history.prices[every], history.prices.mean(axis=0)
    residuals = history.sales[every] - demand.mean(prices)
    with _panels(len(history.products)) as (figure, axes):
        for j, ax in enumerate(axes):
            line = demand.mean(mean)[j] + demand.B[j, j] * (prices[:, j] - mean[j])
            ax.scatter(prices[:, j], line + residuals[:, j], s=14, alpha=0.6, label="history")
            ax.plot(prices[:, j], line, color=_PALETTE[3], label="fit")
            ax.set(
                title=_label(history.products[j]),
                xlabel="price",
                ylabel="units, others at mean price",
            )
        _legend(figure, axes)
    return figure


@contextmanager
def _panels(count: int) -> Iterator[tuple[Figure, Any]]:
    columns = count if count < 4 else 2 if count == 4 else 3
    with canvas(-(-count // columns), columns) as (figure, axes):
        for ax in axes[count:]:
            ax.remove()
        yield figure, axes[:count]


def _pair(seasons: pd.DataFrame, by: str, *panels: tuple[str, str]) -> Figure:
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
    rows = rows.assign(root=np.sqrt(rows.horizon), relative_regret=100 * rows.relative_regret)
    for value, group in rows.groupby(by, sort=False):
        mean, half = group.groupby(x)[y].mean(), 1.96 * group.groupby(x)[y].sem().fillna(0)
        style = {"color": colours[value], "ls": "--" if "Oracle" in str(value) else "-"}
        ax.plot(mean.index, mean, marker="o", ms=3, label=_label(value, by), **style)
        ax.fill_between(mean.index, mean - half, mean + half, color=colours[value], alpha=0.2, lw=0)
    ax.set(xlabel=_LABELS.get(x, x), ylabel=_LABELS.get(y, y))
    if log:
        ax.set_xscale("log")
        if ax.dataLim.ymin > 0:
            ax.set_yscale("log")
        else:  # a lucky mean can pass the bound, so the scale turns linear near zero
            ax.set_yscale("symlog", linthresh=10 ** np.round(np.log10(ax.dataLim.height or 1) - 2))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.autoscale()


def _legend(figure: Figure, axes: Any) -> None:
    artists = [artist for ax in axes for artist in (*ax.lines, *ax.collections)]
    named = {a.get_label(): a for a in artists if not a.get_label().startswith("_child")}
    columns = len(named) if len(named) < 6 else 4
    figure.legend(named.values(), named.keys(), loc="outside lower center", ncols=columns)


def _colours(values: Any) -> dict[Any, Any]:
    """Known values always have their own colour; the rest take what is free."""
    taken = {_COLOURS.get(value) for value in values}
    free = [i for i in (4, 0, 1, 2, 3, 9, 5, 6, 7, 8) if i not in taken] or [8]
    others = {v: free[i % len(free)] for i, v in enumerate(v for v in values if v not in _COLOURS)}
    return {value: _PALETTE[(_COLOURS | others)[value]] for value in values}


def _label(value: Any, column: str = "") -> str:
    if column == "lam":
        return f"λ = {value:g}"
    known = _LABELS.get(value, value) if column in ("dual", "policy") else value
    return str(known).replace("$", r"\$")  # or matplotlib would typeset it
