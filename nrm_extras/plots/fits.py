"""Figures of demand fitted to a sales history."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from nrm_extras.plots.theme import PALETTE, as_label, panel_grid, shared_legend

if TYPE_CHECKING:
    from nrm_extras.fitting.fit import DemandFit
    from nrm_extras.histories.history import SalesHistory

_MOST_PRODUCTS = 24  # panels in one figure
_UNCROWDED_PERIODS = 60  # a panel with more periods than this gets smaller marks
_MOST_POINTS = 5000  # a longer history is thinned to about this many periods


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
    sales = fitted.estimator.partial_sales()[every]
    multiplicative = fitted.model == "log"
    if multiplicative:  # the log model leaves out the periods with a price of zero
        prices = np.where(prices > 0, prices, history.prices.max(axis=0))
        sales = np.where(history.prices[every] > 0, sales, np.nan)
    grid = np.linspace(prices.min(axis=0), prices.max(axis=0))
    curve = fitted.estimator.own_curves(grid)
    with _product_panels(history) as (figure, panels):
        for j, ax in panels.items():
            ax.scatter(prices[:, j], sales[:, j], s=14, alpha=0.6, label="history")
            ax.plot(grid[:, j], curve[:, j], color=PALETTE[3], label="fit")
            held = "all else as usual" if multiplicative else "others at mean price"
            ax.set(xlabel="price", ylabel=f"units, {held}")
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
    later, forecasts = fitted.held_out(later)
    dated = later.dates is not None
    when = later.dates if dated else np.arange(1, len(later) + 1)
    size = np.clip(_UNCROWDED_PERIODS / len(later), 0.5, 1)
    styles: dict[str, dict[str, Any]] = {
        "log": {"color": PALETTE[2], "lw": 1.4 * size, "zorder": 3},
        "linear": {"color": PALETTE[1], "lw": size},
        "mean": {"color": PALETTE[0], "lw": 1, "ls": "--"},
    }
    with _product_panels(fitted.history) as (figure, panels):
        for j, ax in panels.items():
            ax.plot(when, later.sales[:, j], ".", color="0.2", ms=5 * size, zorder=4, label="sold")
            for name, forecast in forecasts.items():
                offered = np.where(np.isnan(later.sales[:, j]), np.nan, forecast[:, j])
                ax.plot(when, offered, label=name, **styles[name])
            ax.set(xlabel="date" if dated else "held-out period", ylabel="units")
            if dated:
                ticks = AutoDateLocator(minticks=3, maxticks=7)
                ax.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks))
    return figure


@contextmanager
def _product_panels(history: SalesHistory) -> Iterator[tuple[Figure, dict[int, Any]]]:
    """A titled panel for each of the best sellers, by its column in the history, and a legend."""
    ranked = np.argsort(-np.nansum(history.sales, axis=0), kind="stable")
    shown = np.sort(ranked[:_MOST_PRODUCTS]).tolist()
    with panel_grid(len(shown)) as (figure, axes):
        for j, ax in zip(shown, axes, strict=True):
            ax.set_title(as_label(history.products[j]))
        if len(shown) < len(ranked):
            figure.suptitle(f"The {len(shown)} best sellers of {len(ranked)} products")
        yield figure, dict(zip(shown, axes, strict=True))
        shared_legend(figure, axes)
