"""The price set P of section 2: a box, or a finite list of price vectors."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import checks, labels
from nrm._support.checks import Array
from nrm._support.frozen import Frozen


class PriceRange(Frozen):
    """Any prices between two bounds, in money per unit sold.

    Parameters
    ----------
    low, high : float or array_like of shape (N,)
        The lowest and highest price: one for all products, or one for each. Labels are matched
        to the problem's products.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self._labels = labels.leading(labels.found(low), labels.found(high))
        low = labels.by_name("price range: low", low, self._labels)
        high = labels.by_name("price range: high", high, self._labels)
        self.low = checks.array("price range: low", low, 0, 1, sign="non-negative")
        self.high = checks.array("price range: high", high, 0, 1, sign="positive")
        if self.low.ndim and self.high.ndim and len(self.low) != len(self.high):
            raise ValueError(
                "price range: low and high must have the same length, "
                f"got {len(self.low)} and {len(self.high)}"
            )
        if (self.low > self.high).any():
            raise ValueError(
                f"price range is empty: low must not exceed high, got {self.low} and {self.high}"
            )
        self._freeze("low", "high")

    @property
    def products(self) -> tuple[str, ...] | None:
        """The names that the bounds were labelled with, if any."""
        return labels.names(self._labels)

    def for_products(self, products: tuple[str, ...]) -> PriceRange:
        """With one bound for each of these `products`, in their order."""
        index = labels.order("prices", self._labels, products)
        low, high = (
            checks.one_each("prices", p, len(products), "product") for p in (self.low, self.high)
        )
        return PriceRange(low[index], high[index])

    def __repr__(self) -> str:
        return f"PriceRange({self.low.tolist()}, {self.high.tolist()})"


class PriceList(Frozen):
    """A finite set of price vectors, in money per unit sold.

    Parameters
    ----------
    vectors : array_like, shape (K, N)
        One row for each choice, and one column for each product.
    """

    def __init__(self, vectors: ArrayLike) -> None:
        self._labels = labels.found(vectors)
        vectors = labels.by_name("price list: vectors", vectors, None)
        self.vectors = checks.array("price list: vectors", vectors, 2, sign="non-negative")
        self.low = self.vectors.min(axis=0)
        self.high = checks.array(
            "price list: each product's highest price", self.vectors.max(axis=0), 1, sign="positive"
        )
        self._freeze("vectors", "low", "high")

    @property
    def products(self) -> tuple[str, ...] | None:
        """The names that the columns were labelled with, if any."""
        return labels.names(self._labels)

    def for_products(self, products: tuple[str, ...]) -> PriceList:
        """With one column for each of these `products`, in their order."""
        index = labels.order("prices", self._labels, products)
        checks.one_each("prices", self.low, len(products), "product")
        return self if self._labels is None else PriceList(self.vectors[:, index])

    def __repr__(self) -> str:
        return f"PriceList({self.vectors.tolist()})"


def frame(prices: PriceRange | PriceList) -> tuple[Array, Array]:
    """Centre and scale such that x = (p - centre) / scale lies in [-1, 1], in any currency."""
    half = (prices.high - prices.low) / 2
    return prices.low + half, np.where(half > 0, half, prices.high)
