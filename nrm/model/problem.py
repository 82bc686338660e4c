"""What the seller knows before the season starts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from nrm._support import checks
from nrm._support.checks import Array
from nrm._support.html import as_html
from nrm.model.prices import PriceList, PriceRange
from nrm.model.regularizers import MaxMin, Regularizer


class Problem:
    """N products that share M finite resources over one season. Demand is no part of it.

    Parameters
    ----------
    consumption : array_like, shape (M, N)
        The paper's A: the units of each resource that one unit of each product uses.
    inventory : array_like, shape (M,)
        The stock of each resource, for the whole season.
    horizon : int
        The number of periods, T.
    prices : PriceRange or PriceList
        The prices that may be charged.
    regularizer : Regularizer, optional
        The reward φ for even use of the resources; none, unless given.
    products, resources : sequence of str, optional
        The N and M names.
    stockout : {"stop", "continue"}
        When a resource runs out, "stop" ends the season, as in the paper. "continue" keeps on sale
        the products that need no exhausted resource.

    Examples
    --------
    >>> import nrm
    >>> problem = nrm.Problem([[1, 1], [3, 1]], [1000, 800], 100, nrm.PriceRange(1, 5))
    >>> problem.gamma
    array([10.,  8.])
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

    def replace(self, **changes: Any) -> Problem:
        """A copy with some `changes`, given as arguments of `Problem`."""
        return Problem(**{**vars(self), **changes})

    def with_horizon(self, horizon: int) -> Problem:
        """A season of `horizon` periods, with the same inventory per period."""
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
