"""The price set P of section 2: a box, or a finite list of price vectors."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import checks
from nrm._support.checks import Array


class PriceRange:
    """Any prices between two bounds, in money per unit sold.

    Parameters
    ----------
    low, high : float or array_like of shape (N,)
        The lowest and highest price: one for all products, or one for each.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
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

    def __repr__(self) -> str:
        return f"PriceRange({self.low.tolist()}, {self.high.tolist()})"


class PriceList:
    """A finite set of price vectors, in money per unit sold.

    Parameters
    ----------
    vectors : array_like, shape (K, N)
        One row for each choice, and one column for each product.
    """

    def __init__(self, vectors: ArrayLike) -> None:
        self.vectors = checks.array("price list: vectors", vectors, 2, sign="non-negative")
        self.low = self.vectors.min(axis=0)
        self.high = checks.array(
            "price list: each product's highest price", self.vectors.max(axis=0), 1, sign="positive"
        )

    def __repr__(self) -> str:
        return f"PriceList({self.vectors.tolist()})"


def frame(prices: PriceRange | PriceList) -> tuple[Array, Array]:
    """Centre and scale such that x = (p - centre) / scale lies in [-1, 1], in any currency."""
    half = (prices.high - prices.low) / 2
    return prices.low + half, np.where(half > 0, half, prices.high)
