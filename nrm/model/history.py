"""Past prices and sales."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from nrm.model import checks
from nrm.model.problem import as_html


class SalesHistory:
    """`prices` and `sales` are periods x products, oldest period first."""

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

    def select(self, products: Sequence[str]) -> "SalesHistory":
        """The history of these products, in this order."""
        columns = [
            self.products.index(checks.choice("a product of the history", name, self.products))
            for name in products
        ]
        return SalesHistory(self.prices[:, columns], self.sales[:, columns], products, self.periods)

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
