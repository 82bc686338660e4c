"""A factor on all demand for each period: a problem's `traffic`, or the level of `Varying`."""

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import Array, checks, labels


def checked_factors(name: str, factors: ArrayLike) -> Array:
    """The argument `name` as non-negative numbers, oldest first if it is labelled with dates."""
    if given := labels.found(factors):
        index = labels.time_order(given)
        periods = [given[t] for t in index]
        if all(map(str.isdigit, periods)) and periods != sorted(periods, key=int):
            raise ValueError(
                f"{name} is numbered out of order, {periods!r:.80}. If those are its periods, "
                "sort it, as with sort_index(); if not, pass its values alone"
            )
        values = labels.by_name(name, factors, None)
        factors = [values[t] for t in index]
    return checks.array(name, factors, 1, sign="non-negative")


def checked_traffic(traffic: ArrayLike, horizon: int) -> Array:
    """A problem's `traffic`, which must have a factor for each period of the `horizon`."""
    factors = checked_factors("traffic", traffic)
    if not factors.any():
        raise ValueError("traffic must be positive in some period")
    if len(factors) != horizon:
        raise ValueError(
            f"traffic must have one entry per period of the horizon ({horizon}), got "
            f"{len(factors)}. With a new horizon, give a new traffic too, or None"
        )
    return factors


def stretched(factors: Array, horizon: int) -> Array:
    """The `factors`, one for each period, resampled to `horizon` periods with the same mean."""
    if horizon == len(factors):
        return factors
    so_far = np.append(0, np.cumsum(factors))
    edges = np.linspace(0, len(factors), horizon + 1)
    return np.diff(np.interp(edges, np.arange(len(so_far)), so_far)) * horizon / len(factors)
