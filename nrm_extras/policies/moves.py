"""Limit how far each price moves from one period to the next."""

import numpy as np

from nrm._support import Array

FROM_ZERO = 0.01  # a price of zero moves as if it were this share of the highest allowed
LAST_DIGITS = 1e-12


def longest_step(last: Array, cap: Array, high: Array) -> Array:
    """The most that each price may change, for a `cap` that is a share of the last price."""
    return cap * np.where(last > 0, last, FROM_ZERO * high)


def walk_range(wanted: Array, last: Array, cap: Array, low: Array, high: Array) -> Array:
    """Follow the T x N `wanted` prices as closely as the cap allows, but never leave the range."""
    path = np.empty_like(wanted)
    for t, prices in enumerate(wanted):
        step = longest_step(last, cap, high)
        last = path[t] = np.clip(np.clip(prices, last - step, last + step), low, high)
    return path


def walk_list(wanted: Array, last: Array, cap: Array, vectors: Array) -> Array:
    """In each period, the vector nearest the wanted one among those within reach.

    If none is, which happens only after prices off the list, it is the one nearest those prices.
    """
    high = vectors.max(axis=0)
    path = wanted.copy()
    for t in np.flatnonzero(np.isfinite(wanted[:, 0])):
        step = longest_step(last, cap, high) * (1 + LAST_DIGITS)
        reachable = vectors[(np.abs(vectors - last) <= step).all(axis=1)]
        options, goal = (reachable, wanted[t]) if len(reachable) else (vectors, last)
        last = path[t] = options[np.linalg.norm((options - goal) / high, axis=1).argmin()]
    return path
