"""What the seller knows before the season starts."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from nrm._support import checks
from nrm._support.checks import Array
from nrm._support.html import as_html
from nrm.model.prices import PriceList, PriceRange
from nrm.model.regularizers import MaxMin, Regularizer


class Problem:
    """Products that share finite resources over one season. Demand is no part of it.

    `consumption` is the paper's A, resources x products, and `inventory` is for the whole season.
    When a resource runs out, `stockout="stop"` ends the season, as in the paper, and "continue"
    keeps on sale the products that need no exhausted resource.
    """

    def __init__(
        self,
        consumption: ArrayLike,
        inventory: ArrayLike,
        horizon: int,
        prices: PriceRange | PriceList,
        regularizer: Regularizer | None = None,
        *,
        products: Sequence[str] | None = None,
        resources: Sequence[str] | None = None,
        stockout: str = "stop",
    ) -> None:
        self.consumption = checks.array("consumption", consumption, 2, sign="non-negative")
        M, N = self.consumption.shape
        self.inventory = checks.array("inventory", inventory, 1, sign="non-negative")
        checks.one_each("inventory", self.inventory, M, "resource, or row of consumption")
        self.horizon = checks.whole("horizon", horizon)
        self.prices = _for_products(prices, N)
        self.products = checks.labels("products", products, N, "product")
        self.resources = checks.labels("resources", resources, M, "resource")
        self.stockout = checks.choice("stockout", stockout, ("stop", "continue"))
        if not isinstance(regularizer, Regularizer | None):
            raise TypeError(
                "regularizer must be None or a Regularizer such as MaxMin(0.5) or "
                f"CustomRegularizer(function), got {regularizer!r}"
            )
        self.regularizer = regularizer
        self.phi.check(self.gamma)

    @property
    def gamma(self) -> Array:
        """γ, the inventory per period."""
        return self.inventory / self.horizon

    @property
    def phi(self) -> Regularizer:
        """φ: the regularizer, or one that is zero everywhere."""
        return self.regularizer or _NO_REGULARIZER

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed."""
        return Problem(**{**vars(self), **changes})

    def with_horizon(self, horizon: int) -> "Problem":
        """A longer or shorter season with the same inventory per period."""
        horizon = checks.whole("horizon", horizon)
        return self.replace(horizon=horizon, inventory=self.gamma * horizon)

    def __repr__(self) -> str:
        return (
            f"Problem({len(self.products)} products, {len(self.resources)} resources, "
            f"horizon={self.horizon}, regularizer={self.regularizer!r})"
        )

    def _repr_html_(self) -> str:
        import pandas as pd

        table = pd.DataFrame(self.consumption, self.resources, self.products)
        table.insert(len(self.products), "inventory", self.inventory, allow_duplicates=True)
        return as_html(self, table)


def _for_products(prices: PriceRange | PriceList, N: int) -> PriceRange | PriceList:
    if not isinstance(prices, PriceRange | PriceList):
        raise TypeError(f"prices must be a PriceRange or a PriceList, got {prices!r}")
    low, high = (checks.one_each("prices", p, N, "product") for p in (prices.low, prices.high))
    return PriceRange(low, high) if isinstance(prices, PriceRange) else prices


_NO_REGULARIZER = MaxMin(0)
