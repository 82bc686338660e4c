"""The prices that may be charged: a range for each product, as in section 2, or a finite list."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import Array, Frozen, checks, labels


class PriceSet(Frozen):
    """What a price range and a price list have in common."""

    low: Array  # each product's lowest price
    high: Array  # each product's highest price
    _labels: labels.Names | None

    @property
    def products(self) -> labels.Names | None:
        """The names that the prices were labelled with, if any."""
        return labels.names(self._labels)


class PriceRange(PriceSet):
    """Any prices between two bounds, in money per unit sold.

    Parameters
    ----------
    low, high : float or array_like of shape (N,)
        The lowest and highest price: one for all products, or one for each. Labels are matched
        to the problem's products.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self._labels = labels.leading(labels.found(low), labels.found(high))
        self.low = labels.array("price range: low", low, self._labels, 0, 1, sign="non-negative")
        self.high = labels.array("price range: high", high, self._labels, 0, 1, sign="positive")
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

    def for_products(self, products: tuple[str, ...]) -> PriceRange:
        """The same range, with a pair of bounds for each of these `products`, in their order."""
        index = labels.order("prices", self._labels, products)
        low = checks.one_each("prices", self.low, len(products), "product")
        high = checks.one_each("prices", self.high, len(products), "product")
        return PriceRange(low[index], high[index])

    def __repr__(self) -> str:
        return f"PriceRange({self.low.tolist()}, {self.high.tolist()})"


class PriceList(PriceSet):
    """A finite set of price vectors, in money per unit sold.

    Parameters
    ----------
    vectors : array_like, shape (K, N)
        One row for each choice, and one column for each product.
    """

    def __init__(self, vectors: ArrayLike) -> None:
        self._labels = labels.found(vectors)
        self.vectors = labels.array("price list: vectors", vectors, None, 2, sign="non-negative")
        self.low, self.high = self.vectors.min(axis=0), self.vectors.max(axis=0)
        checks.array("price list: each product's highest price", self.high, 1, sign="positive")
        self._freeze("vectors", "low", "high")

    def for_products(self, products: tuple[str, ...]) -> PriceList:
        """The same list, with its columns in the order of these `products`."""
        index = labels.order("prices", self._labels, products)
        checks.one_each("prices", self.low, len(products), "product")
        return self if self._labels is None else PriceList(self.vectors[:, index])

    def __repr__(self) -> str:
        return f"PriceList({self.vectors.tolist()})"


def frame(prices: PriceSet) -> tuple[Array, Array]:
    """The centre and the scale, each of shape (N,), that put (p - centre) / scale in [-1, 1].

    A product with a fixed price has no range to scale by, so its scale is that price.
    """
    half = (prices.high - prices.low) / 2
    return prices.low + half, np.where(half > 0, half, prices.high)


def two_allowed(prices: PriceRange | PriceList) -> Array:
    """Two price vectors that may be charged, shape (2, N)."""
    if isinstance(prices, PriceList):
        return np.array(prices.vectors[[0, -1]])
    return np.array([prices.high, (prices.low + prices.high) / 2])
