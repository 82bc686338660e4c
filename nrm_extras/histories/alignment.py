"""Put the columns of labelled data in the order of a problem's products."""

from typing import Any

import numpy as np

from nrm._support import Array, labels
from nrm_extras.histories.history import SalesHistory


def reindex(values: Any, given: labels.Names, wanted: labels.Names, fill: Any) -> Array:
    """The `wanted` columns of `values`, whose last axis is labelled `given`.

    A wanted column that is not there is set to `fill`, which is one value or one for each column.
    """
    values = np.asarray(values, dtype=float)
    result = np.full((*values.shape[:-1], len(wanted)), fill, dtype=float)
    position = {label: j for j, label in enumerate(given)}
    both = [k for k, label in enumerate(wanted) if label in position]
    result[..., both] = values[..., [position[wanted[k]] for k in both]]
    return result


def reindex_history(history: SalesHistory, products: labels.Names, fill: Array) -> SalesHistory:
    """The history of these `products`. One that it lacks is not on offer, at its `fill` price."""
    given = history.products
    prices = reindex(history.prices, given, products, fill)
    sales = reindex(history.sales, given, products, np.nan)
    covariates = {
        name: reindex(values, given, products, 0.0) for name, values in history.covariates.items()
    }
    return SalesHistory(
        prices,
        sales,
        products,
        history.periods,
        covariates=covariates,
        dates=history.dates,
        random_prices=history.random_prices,
    )
