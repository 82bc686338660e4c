"""Find the part of a wide price range in which each product sells.

A period of no sales says only that the price was too high, which no fitted curve can use. So until
a product first sells, its price is halved. The last price that failed is then its ceiling, and the
ceiling rises again with each sale near it, since a period may also sell nothing by chance.
"""

from typing import Any

import numpy as np

from nrm._support import Array
from nrm.model import PriceRange, Problem
from nrm_extras.histories.history import SalesHistory

WIDE = 6.0  # high / low, above which a range is searched
LONGEST_SEARCH = 12  # periods
HEADROOM = 1.25  # the ceiling is at least this multiple of any price that has sold


class LiveRange:
    def __init__(self, problem: Problem) -> None:
        self._low, self._high = problem.prices.low, problem.prices.high
        self._wide = (self._high > WIDE * self._low) & isinstance(problem.prices, PriceRange)
        self.ceiling = self._high.copy()
        self.found = self._high.copy()  # the ceiling when the search ended
        self._unsold = self._wide.copy()
        self._tries = np.array(0)

    @property
    def searching(self) -> bool:
        return bool(np.count_nonzero(self._unsold))

    @property
    def narrowed(self) -> bool:
        return bool(np.count_nonzero(self.found < self._high))

    def next_try(self, last: Array) -> Array:
        """The prices to search with, after `last` were charged."""
        return np.where(self._unsold, np.maximum(self.ceiling / 2, self._low), last)

    def search(self, prices: Array, sales: Array) -> None:
        """Take in one period of the search."""
        self._tries += 1
        self._unsold &= sales == 0
        failed = np.clip(prices, self._low, self.ceiling)
        self.ceiling = np.where(self._unsold, failed, self.ceiling)
        # What does not sell even at the bottom has shown nothing about its range.
        given_up = self._unsold & ((prices <= self._low) | (self._tries >= LONGEST_SEARCH))
        self.ceiling[given_up] = self._high[given_up]
        self._unsold &= ~given_up
        if not self.searching:
            self.found = self.ceiling.copy()

    def recall(self, history: SalesHistory) -> None:
        """A history replaces the search: the ceiling is twice the highest price that sold."""
        highest = (history.prices * (history.sales > 0)).max(axis=0)
        known = self._wide & (2 * highest > self._low)
        self.found = np.where(known, np.minimum(2 * highest, self._high), self._high)
        self.stop()

    def stop(self) -> None:
        """End the search where it stands."""
        self.ceiling = self.found.copy()
        self._unsold[:] = False

    def lift(self, prices: Array, sales: Array) -> None:
        """Take in periods after the search."""
        if self.narrowed:
            highest = (prices * (sales > 0)).max(axis=0)
            self.ceiling = np.clip(HEADROOM * highest, self.ceiling, self._high)

    def saved_state(self) -> dict[str, Any]:
        return {
            "ceiling": self.ceiling,
            "ceiling_found": self.found,
            "unsold": self._unsold,
            "tries": self._tries,
        }
