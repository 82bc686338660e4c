"""Signs that a history shows what went together with prices, and not what prices cause."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import grey_closing

from nrm._support import Array
from nrm_extras.histories.history import forward_fill

IN_STEP = 0.4  # prices moved in step if their mean correlation is above this
# The highest elasticity to all prices at once that is believed, by how the prices moved. Prices
# that move in step have a common cause, which may be demand. A price on its own gives no such sign.
BELIEVED = {"independently": 0.0, "alone": -0.3, "in step": -1.0}
BRIEF = 3  # periods that a brief cut lasts at most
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
    common_elasticity : float
        That of all sales, by value, to all prices at once, as some model has fitted it.

    Attributes
    ----------
    followed_demand : ndarray of bool, shape (N,)
        The prices that moved, if raising them all seems to cost few sales. That is how a history
        looks when the seller raised prices in busy periods.
    brief_cuts : ndarray of bool, shape (N,)
        The prices that changed mostly by brief cuts from a regular price.
    """

    def __init__(self, prices: Array, sales: Array, common_elasticity: float) -> None:
        # Where a product was not sold at a price, its last price stands in.
        charged = ~np.isnan(sales) & (prices > 0)
        logs = np.nan_to_num(np.log(forward_fill(np.where(charged, prices, np.nan))))
        changes = np.abs(np.diff(logs, axis=0))

        moved = np.ptp(logs, axis=0) > STEADY
        self.followed_demand = moved & (common_elasticity > BELIEVED[_movement(logs[:, moved])])

        regular = grey_closing(logs, size=(BRIEF + 1, 1))  # this fills in the brief cuts
        lasting = np.abs(np.diff(regular, axis=0)).sum(axis=0)
        kept = (charged[1:] & (changes < STEADY)).sum(axis=0) > OFTEN * charged.sum(axis=0)
        self.brief_cuts = moved & kept & (lasting < changes.sum(axis=0) / 2)

    @property
    def concerned(self) -> Any:
        return self.followed_demand | self.brief_cuts

    @property
    def findings(self) -> dict[str, Any]:
        """A sentence for each way of misleading, and the products that it concerns."""
        return {
            "The prices of {} may have followed demand: in this history, raising all prices at "
            "once costs few sales or none. Its elasticities cannot be believed. It would help to "
            "give whatever guided the prices, such as bookings so far, as a covariate, or to "
            "change some prices at random.": self.followed_demand,
            "The prices of {} changed mostly by brief cuts. Buyers may have stocked up or seen a "
            "display, so a lasting change may have much less effect. It would help to give any "
            "display as a covariate, and to keep a new price for several periods.": self.brief_cuts,
        }


def _movement(logs: Array) -> str:
    """How these T x N log prices moved, as a key of `BELIEVED`."""
    pairs = ~np.eye(logs.shape[1], dtype=bool)
    if not pairs.any():
        return "alone"
    correlations: Any = np.corrcoef(logs.T)
    return "in step" if correlations[pairs].mean() > IN_STEP else "independently"


def linear_common_elasticity(B: Array, prices: Array, sales: Array) -> float:
    """The elasticity to all prices at once, if N `sales` at N `prices` have the slopes `B`."""
    revenue = prices @ sales
    return float(prices @ B @ prices / revenue) if revenue > 0 else np.nan


def notes_on(products: Sequence[str], findings: Mapping[str, Any]) -> list[str]:
    """Each of the `findings` that concerns any product, with their names in place of its {}."""
    notes = []
    for text, concerned in findings.items():
        names = [repr(name) for name, chosen in zip(products, concerned, strict=True) if chosen]
        more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        if names:
            notes.append(text.format(", ".join(names[:MOST_NAMED]) + more))
    return notes
