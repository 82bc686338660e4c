"""Signs that a history shows what went together with prices, and not what prices cause."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import grey_closing

from nrm._support import Array
from nrm_extras.histories.history import SalesHistory, forward_fill

IN_STEP = 0.4  # prices moved in step if their mean correlation is above this
# The highest elasticity to all prices at once that is believed, by how the prices moved. Prices
# that move in step have a common cause, which may be demand. A price on its own gives no such sign.
BELIEVED = {"independently": 0.0, "alone": -0.3, "in step": -1.0}
CLEARLY = 2.0  # standard errors, past which a difference is not put down to chance
BRIEF = 3  # a cut of up to this many periods is brief, whatever price follows it
LONGER = 3  # so is one that returns to a regular price, if that was charged this many times longer
STEADY = 0.01  # a price that changes by less than this share has been kept
OFTEN = 0.4  # a regular price is kept in more than this share of periods
POSSIBLE = (-5.0, 0.0)  # the elasticities that a misleading history does not rule out
MOST_NAMED = 10  # products in one note


class Misleading:
    """The two ways in which a history is known to mislead.

    Parameters
    ----------
    prices, sales : ndarray, shape (T, N)
        The history. Sales are NaN where a product was not on offer.
    effects, errors : ndarray, shape (N, N)
        The elasticities that some model has fitted, each row times that product's share of
        revenue, and their standard errors. The sum is the elasticity to all prices at once.
    random_prices : bool
        Whether the user has said that the prices were set at random.

    Attributes
    ----------
    followed_demand : ndarray of bool, shape (N,)
        The prices that moved, if raising them all seems to cost few sales. That is how a history
        looks when the seller raised prices in busy periods.
    brief_cuts : ndarray of bool, shape (N,)
        The prices that changed mostly by brief cuts from a regular price, and so overstate the
        effect of a lasting change. Where sales do not seem to fall, there is nothing to overstate.
    """

    def __init__(
        self, prices: Array, sales: Array, effects: Array, errors: Array, random_prices: bool
    ) -> None:
        # Where a product was not sold at a price, its last price stands in.
        charged = ~np.isnan(sales) & (prices > 0)
        logs = np.nan_to_num(np.log(forward_fill(np.where(charged, prices, np.nan))))
        changes = np.abs(np.diff(logs, axis=0))

        moved = np.ptp(logs, axis=0) > STEADY
        movement = _movement(logs[:, moved])
        believed = BELIEVED[movement]
        if movement == "independently":  # nothing else is suspect, so chance must be ruled out
            believed += CLEARLY * np.sqrt(np.nansum(errors[:, moved] ** 2))
        self.followed_demand = moved & (effects.sum() > believed and not random_prices)

        regular = np.apply_along_axis(_without_cuts, 0, logs)
        lasting = np.abs(np.diff(regular, axis=0)).sum(axis=0)
        kept = (charged[1:] & (changes < STEADY)).sum(axis=0) > OFTEN * charged.sum(axis=0)
        falling = (effects.diagonal() < 0) & ~self.followed_demand
        self.brief_cuts = moved & kept & falling & (lasting < changes.sum(axis=0) / 2)

    @property
    def concerned(self) -> Any:
        return self.followed_demand | self.brief_cuts

    @property
    def findings(self) -> dict[str, Any]:
        """A sentence for each way of misleading, and the products that it concerns."""
        return {
            "The prices of {} may have followed demand: in this history, raising all prices at "
            "once costs few sales or none. If they were set at random, say so with "
            "random_prices=True where you read or make the history. If not, the elasticities "
            "cannot be believed. It would help to change some prices at random, or to give "
            "whatever guided them, such as bookings so far, as a covariate.": self.followed_demand,
            "The prices of {} changed mostly by brief cuts. Buyers may have stocked up or seen a "
            "display, so a lasting change may have much less effect. It would help to give any "
            "display as a covariate, and to try a lasting change of price.": self.brief_cuts,
        }


def _movement(logs: Array) -> str:
    """How these T x N log prices moved, as a key of `BELIEVED`."""
    pairs = ~np.eye(logs.shape[1], dtype=bool)
    if not pairs.any():
        return "alone"
    correlations: Any = np.corrcoef(logs.T)
    return "in step" if correlations[pairs].mean() > IN_STEP else "independently"


def _without_cuts(logs: Array) -> Array:
    """One product's T log prices, with the brief cuts filled in."""
    regular = logs
    for level in np.unique(np.round(logs / STEADY)) * STEADY:
        at_level = np.abs(logs - level) < STEADY
        visits = np.cumsum(at_level)
        between = ~at_level & (visits > 0) & (visits < visits[-1])
        if between.sum() < at_level.sum():  # it was the usual price, for as long as it was in use
            away = np.bincount(visits)[visits] - 1  # periods from one visit to the next
            brief = between & (LONGER * away < at_level.sum())
            regular = np.where(brief, np.maximum(regular, level), regular)
    return grey_closing(regular, size=BRIEF + 1)


def linear_misleading(
    history: SalesHistory, prices: Array, sales: Array, B: Array, B_se: Array
) -> Misleading:
    """What misleads, if N `sales` at N `prices` have the slopes `B`, with the errors `B_se`."""
    revenue = prices @ sales
    scale = np.outer(prices, prices) / (revenue if revenue > 0 else np.nan)
    return Misleading(history.prices, history.sales, scale * B, scale * B_se, history.random_prices)


def notes_on(products: Sequence[str], findings: Mapping[str, Any]) -> list[str]:
    """Each of the `findings` that concerns any product, with their names in place of its {}."""
    notes = []
    for text, concerned in findings.items():
        names = [repr(name) for name, chosen in zip(products, concerned, strict=True) if chosen]
        more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        if names:
            notes.append(text.format(", ".join(names[:MOST_NAMED]) + more))
    return notes
