"""Past prices and sales."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from nrm._support import checks
from nrm._support.html import as_html


def folded(name: object) -> str:
    """A name without its case, and with any run of spaces and underscores as one underscore."""
    text = unicodedata.normalize("NFC", str(name)).casefold()
    return "_".join(text.replace("_", " ").split())


class SalesHistory:
    """Past prices and the units that sold at them, oldest period first.

    `read_sales` makes one from a file. The arguments are kept as attributes.

    Parameters
    ----------
    prices : array, periods x products
        The price of one unit.
    sales : array, periods x products
        The units sold.
    products : sequence of str, optional
        A name for each column. By default "product 1", "product 2" and so on.
    periods : sequence, optional
        A label for each row, such as its date. By default 1, 2 and so on.

    Examples
    --------
    >>> import nrm
    >>> history = nrm.SalesHistory([[2, 5], [3, 5]], [[10, 4], [7, 6]], ["tea", "pie"])
    >>> history.select(["pie"]).sales.tolist()
    [[4.0], [6.0]]
    """

    def __init__(
        self,
        prices: ArrayLike,
        sales: ArrayLike,
        products: Sequence[str] | None = None,
        periods: Sequence[Any] | None = None,
    ) -> None:
        self.prices = checks.array("prices", prices, 2, sign="non-negative")
        self.sales = checks.array("sales", sales, 2, sign="non-negative")
        if self.sales.shape != self.prices.shape:
            raise ValueError(
                f"sales must have the shape of prices, {self.prices.shape}, got {self.sales.shape}"
            )
        T, N = self.prices.shape
        self.products = checks.labels("products", products, N, "product")
        self.periods = range(1, T + 1) if periods is None else periods
        if len(self.periods) != T:
            raise ValueError(f"periods must have one label per row ({T}), got {len(self.periods)}")

    def select(self, products: Sequence[str]) -> SalesHistory:
        """The history of some of the products.

        Parameters
        ----------
        products : sequence of str
            Their names, in the order wanted. Case and spacing need not match.
        """
        columns = [self._column(str(name)) for name in products]
        if len(set(columns)) < len(columns):
            raise ValueError(f"products must be distinct in the history, got {list(products)}")
        return SalesHistory(self.prices[:, columns], self.sales[:, columns], products, self.periods)

    def _column(self, name: str) -> int:
        if name in self.products:
            return self.products.index(name)
        alike = [j for j, other in enumerate(self.products) if folded(other) == folded(name)]
        if len(alike) != 1:
            raise ValueError(
                f"the history has no product {name!r}, only {list(self.products)!r:.300}. Products "
                f"are matched by name, as set by Problem(products=...)"
                + checks.nearest(name, self.products)
            )
        return alike[0]

    def __repr__(self) -> str:
        return f"SalesHistory({len(self.prices)} periods, {len(self.products)} products)"

    def _repr_html_(self) -> str:
        import pandas as pd

        summary = {
            "lowest price": self.prices.min(axis=0),
            "mean price": self.prices.mean(axis=0),
            "highest price": self.prices.max(axis=0),
            "mean units": self.sales.mean(axis=0),
        }
        return as_html(self, pd.DataFrame(summary, self.products))
