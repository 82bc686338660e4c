"""What the seller knows before the season starts (section 2)."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from nrm._support import Array, Frozen, checks, labels
from nrm._support.display import as_html
from nrm._support.labels import as_names
from nrm.model.prices import PriceList, PriceRange
from nrm.model.regularizers import MaxMin, Regularizer
from nrm.model.replacing import arguments_by_name
from nrm.model.traffic import checked_traffic, stretched

NO_REGULARIZER = MaxMin(0).for_resources(())


class Problem(Frozen):
    """N products that share M finite resources over one season. Demand is no part of it.

    Arguments that carry labels (dictionaries, Series, DataFrames) are matched by name. A problem
    cannot be changed in place; `replace` makes another.

    Parameters
    ----------
    consumption : array_like, shape (M, N)
        The paper's A: the units of each resource that one unit of each product uses. A DataFrame
        has a column for each product; a dictionary is ``{product: {resource: units}}``.
    inventory : array_like, shape (M,)
        The stock of each resource, for the whole season.
    horizon : int
        The number of periods, T.
    prices : PriceRange or PriceList
        The prices that may be charged.
    regularizer : Regularizer, optional
        The reward φ for even use of the resources; none, unless given.
    products, resources : sequence of str, optional
        The N and M names. By default the other arguments' labels, or else numbered names.
    stockout : {"stop", "continue"}
        When a resource runs out, "stop" ends the season, as in the paper. "continue" keeps on sale
        the products that need no exhausted resource.
    costs : float or array_like of shape (N,), optional
        What one unit of each product costs the seller, in the money of the prices. With costs,
        the fluid problem and all policies maximise profit.
    traffic : array_like, shape (T,), optional
        A forecast factor on all demand, for each period. The planning policies use it to spread
        the stock over the season.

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
        costs: ArrayLike | None = None,
        traffic: ArrayLike | None = None,
    ) -> None:
        if not isinstance(prices, PriceRange | PriceList):
            raise TypeError(f"prices must be a PriceRange or a PriceList, got {prices!r}")
        if not isinstance(regularizer, Regularizer | None):
            raise TypeError(
                "regularizer must be None or a Regularizer such as MaxMin(0.5) or "
                f"CustomRegularizer(function), got {regularizer!r}"
            )
        products, resources = as_names("products", products), as_names("resources", resources)
        if products is None:
            products = labels.names(labels.found(consumption), prices.products, labels.found(costs))
        if resources is None:
            rows = labels.found(consumption, labels.ROWS)
            phi = regularizer or NO_REGULARIZER
            resources = labels.names(labels.found(inventory), rows, phi.resource_labels)
        A = labels.by_name("consumption", consumption, products, resources, fill=0.0)
        self.consumption = checks.array("consumption", A, 2, sign="non-negative")
        M, N = self.consumption.shape
        self.products = checks.labels("products", products, N, "product")
        self.resources = checks.labels("resources", resources, M, "resource")

        stock = labels.array("inventory", inventory, self.resources, 1, sign="non-negative")
        self.inventory = checks.one_each("inventory", stock, M, "resource, or row of consumption")
        self.horizon = checks.whole("horizon", horizon)
        self.prices = prices.for_products(self.products)
        self.stockout = checks.choice("stockout", stockout, ("stop", "continue"))
        costs = 0.0 if costs is None else costs
        costs = labels.array("costs", costs, self.products, 0, 1, sign="non-negative")
        self.costs = checks.one_each("costs", costs, N, "product")
        self.traffic: Array | None = None
        if traffic is not None:
            self.traffic = checked_traffic(traffic, self.horizon)
        self.regularizer = regularizer and regularizer.for_resources(self.resources)
        self.phi.check(self.gamma)
        self._freeze(*FIELDS)

    @property
    def gamma(self) -> Array:
        """γ, the inventory per period, shape (M,)."""
        return self.inventory / self.horizon

    @property
    def phi(self) -> Regularizer:
        """φ: the regularizer, or one that is zero everywhere."""
        return self.regularizer or NO_REGULARIZER

    def replace(self, **changes: Any) -> Problem:
        """A copy with some `changes`, which are given as arguments of `Problem`.

        When `products` or `resources` are dropped, added or put in another order, whatever is not
        changed follows its name. A regularizer of your own knows no names, and sees the resources
        in their new order. To rename, give as many names as before, at least one of them new, with
        no labelled argument beside them.
        """
        fields = {name: getattr(self, name) for name in FIELDS}
        if "products" in changes or "resources" in changes:
            return Problem(**arguments_by_name(fields, changes))
        return Problem(**fields | changes)

    def with_horizon(self, horizon: int) -> Problem:
        """A season of `horizon` periods, with the same inventory a period and shape of traffic."""
        horizon = checks.whole("horizon", horizon)
        if (traffic := self.traffic) is not None:
            traffic = stretched(traffic, horizon)
        return self.replace(horizon=horizon, inventory=self.gamma * horizon, traffic=traffic)

    def __deepcopy__(self, memo: Any) -> Problem:
        return self  # it cannot change, so copies of a policy can share it

    def __repr__(self) -> str:
        return (
            f"Problem({len(self.products)} products, {len(self.resources)} resources, "
            f"horizon={self.horizon}, regularizer={self.regularizer!r})"
        )

    def _repr_html_(self) -> str:
        """The consumption matrix with the inventory beside it, and any unit costs."""
        import pandas as pd

        table = pd.DataFrame(self.consumption, self.resources, self.products)
        table.insert(len(self.products), "inventory", self.inventory, allow_duplicates=True)
        if not self.costs.any():
            return as_html(self, table)
        return as_html(self, table, pd.DataFrame([self.costs], ["cost"], self.products))


FIELDS = tuple(inspect.signature(Problem).parameters)  # each is also kept as an attribute
