"""Past prices and sales."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nrm._support import Array, checks, labels
from nrm._support.display import as_html
from nrm._support.labels import Names

_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")


def normalise_name(name: object) -> str:
    """A name without its case, and with any run of spaces and underscores as one underscore."""
    text = unicodedata.normalize("NFC", str(name)).casefold()
    return "_".join(text.replace("_", " ").split())


def forward_fill(values: Array) -> Array:
    """Periods x products, with each NaN replaced by the last value before it, or else the first."""
    known = ~np.isnan(values)
    own_row = np.arange(len(values))[:, None]
    source = np.maximum.accumulate(np.where(known, own_row, known.argmax(axis=0)), axis=0)
    return np.take_along_axis(values, source, axis=0)


class SalesHistory:
    """Past prices and the units that sold at them, oldest period first.

    `read_sales` makes one from a file. The arguments are kept as attributes. ``len(history)`` is
    the number of periods, and ``history[a:b]`` or ``history[mask]`` is the history of some of them.
    DataFrames and dictionaries are matched by name, in their rows as well as their columns.

    Parameters
    ----------
    prices : array, periods x products
        The price of one unit. Where a product was not on offer it may be NaN, and is then filled
        with the product's last price, or else its first.
    sales : array, periods x products
        The units sold, and NaN where a product was not on offer.
    products : sequence of str, optional
        A name for each column. By default the columns' own, or "product 1", "product 2" and so on.
    periods : sequence, optional
        A label for each row, such as its date. By default 1, 2 and so on, or the rows' own labels,
        which are sorted if they are dates.
    covariates : dict of str to array, optional
        Whatever else moves demand, such as a display or a holiday. Each is periods x products, or
        has one value a period for all products; it is kept as periods x products.
    dates : sequence of dates, optional
        When each period starts, kept as a ``datetime64`` array. By default `periods` if those are
        dates, and otherwise None.
    random_prices : bool
        Whether the prices were set at random, as in an experiment. If so, no fit or policy suspects
        that they followed demand.

    Examples
    --------
    >>> import nrm
    >>> history = nrm.SalesHistory([[2, 5], [3, 5]], [[10, 4], [7, 6]], ["tea", "pie"])
    >>> history.select(["pie"]).sales.tolist()
    [[4.0], [6.0]]
    >>> history[-1:].prices.tolist()
    [[3.0, 5.0]]
    """

    def __init__(
        self,
        prices: ArrayLike,
        sales: ArrayLike,
        products: Sequence[str] | None = None,
        periods: Sequence[Any] | None = None,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        dates: ArrayLike | None = None,
        random_prices: bool = False,
    ) -> None:
        self.random_prices = checks.flag("random_prices", random_prices)
        covariates = {} if covariates is None else dict(covariates.items())
        if products is None:
            products = labels.names(labels.found(prices), labels.found(sales))
        elif not isinstance(products, str):
            products = list(products)
        columns = labels.found(prices) if products is None else tuple(map(str, products))
        rows = None
        own_periods = periods is None
        if any(hasattr(given, "keys") for given in (prices, sales, dates, *covariates.values())):
            rows, periods = _rows(prices if labels.found(prices, labels.ROWS) else sales, periods)
            dates = labels.by_name("dates", dates, rows)
        if hasattr(periods, "keys"):
            periods = list(labels.by_name("periods", periods, rows))
        prices = _with_gaps("prices", labels.by_name("prices", prices, columns, rows))
        self.sales = _with_gaps("sales", labels.by_name("sales", sales, columns, rows))
        if self.sales.shape != prices.shape:
            raise ValueError(
                f"sales must have the shape of prices, {prices.shape}, got {self.sales.shape}"
            )
        if (np.isnan(prices) & ~np.isnan(self.sales)).any():
            raise ValueError("prices must be finite, except where sales are NaN (not on offer)")
        T, N = prices.shape
        self.products = checks.labels("products", products, N, "product")
        self.periods = range(1, T + 1) if periods is None else periods
        if len(self.periods) != T:
            raise ValueError(f"periods must have one label per row ({T}), got {len(self.periods)}")
        self.covariates = {
            str(name): _covariate(name, values, (T, N), columns, rows)
            for name, values in covariates.items()
        }
        self.dates = _dates(self.periods if dates is None else dates)
        if dates is not None and (self.dates is None or len(self.dates) != T):
            raise ValueError(f"dates must hold one date per row ({T}), got {dates!r:.80}")
        self.prices = prices
        if own_periods and rows and self.dates is not None:
            order = np.argsort(self.dates, kind="stable")
            in_order = None if periods is None else [periods[t] for t in order]
            vars(self).update(vars(self._part(order, slice(None), self.products, in_order)))
        self.prices = checks.array("prices", forward_fill(self.prices), 2)

    def select(self, products: Sequence[str]) -> SalesHistory:
        """The history of some of the products.

        Parameters
        ----------
        products : sequence of str
            Their names, in the order wanted. Case and spacing need not match.
        """
        columns = [self._column(str(name)) for name in products]
        if len(set(columns)) < len(columns):
            raise ValueError(f"products must be distinct in the history, got {list(products)}")
        return self._part(slice(None), columns, products, self.periods)

    def __len__(self) -> int:
        return len(self.prices)

    def __getitem__(self, which: slice | ArrayLike) -> SalesHistory:
        index: Any = which
        if not isinstance(which, slice) and np.ndim(index) != 1:
            raise TypeError(
                "a history is indexed by a range of periods, as in history[-8:], or by a mask; "
                f"select() takes products. Got {which!r:.80}"
            )
        rows = np.arange(len(self))[index]
        if not len(rows):
            raise ValueError(f"{which!r:.80} takes none of the history's {len(self)} periods")
        periods = list(self.periods)
        return self._part(rows, slice(None), self.products, [periods[t] for t in rows])

    def _part(self, rows: Any, columns: Any, products: Sequence[str], periods: Any) -> SalesHistory:
        """The history of these `rows` and `columns`, under these labels."""
        prices, sales = self.prices[rows, columns], self.sales[rows, columns]
        covariates = {name: values[rows, columns] for name, values in self.covariates.items()}
        dates = None if self.dates is None else self.dates[rows]
        return SalesHistory(
            prices,
            sales,
            products,
            periods,
            covariates=covariates,
            dates=dates,
            random_prices=self.random_prices,
        )

    def _column(self, name: str) -> int:
        """The position of the product with this `name`, or else with a like spelling of it."""
        if name in self.products:
            return self.products.index(name)
        wanted = normalise_name(name)
        alike = [j for j, other in enumerate(self.products) if normalise_name(other) == wanted]
        if len(alike) != 1:
            raise ValueError(
                f"the history has no product {name!r}, only {list(self.products)!r:.300}. Products "
                "are matched by name, as set by Problem(products=...)"
                + checks.nearest(name, self.products)
            )
        return alike[0]

    def __repr__(self) -> str:
        return f"SalesHistory({len(self)} periods, {len(self.products)} products)"

    def _repr_html_(self) -> str:
        import pandas as pd

        sales = pd.DataFrame(self.sales, columns=self.products)
        prices = pd.DataFrame(self.prices, columns=self.products).where(sales.notna())
        summary = {
            "lowest price": prices.min(),
            "mean price": prices.mean(),
            "highest price": prices.max(),
            "mean units": sales.mean(),
        }
        if np.isnan(self.sales).any():
            summary["periods on offer"] = sales.count()
        return as_html(self, pd.DataFrame(summary))


def _with_gaps(name: str, values: Any) -> Array:
    """A read-only matrix of non-negative numbers, some of which may be NaN."""
    try:
        table = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a matrix (numbers only), got {values!r:.80}") from None
    checks.array(name, np.where(np.isnan(table), 0, table), 2, sign="non-negative")
    table.flags.writeable = False
    return table


def _rows(table: Any, periods: Any) -> tuple[Names | None, Any]:
    """The labels that rows are matched by, and the periods: as given, or else the table's own."""
    own = labels.found(table, labels.ROWS)
    if periods is not None:
        index = labels.found(periods)
        same_frame = set(own or ()) == set(index or ())  # the periods are another of its columns
        if own and (same_frame or not labels.names(own)):
            return own, periods
        return labels.texts(periods), list(periods)
    if not own or not labels.names(own):
        return own, None
    parts = table.values() if isinstance(table, Mapping) else [table]
    keys: list[Any] = [getattr(part, "index", part) for part in parts if hasattr(part, "keys")]
    originals = [key for part in keys for key in part]  # so that a date stays a date
    by_text = dict(zip(labels.texts(originals), originals, strict=True))
    return own, [by_text[text] for text in own]


def _covariate(
    name: str, values: Any, shape: tuple[int, int], columns: Names | None, rows: Names | None
) -> Array:
    """One covariate as an array of this `shape`, periods x products, matched by its labels."""
    T, N = shape
    what = f"covariate {name!r}"
    by_product = isinstance(values, Mapping) and all(map(np.iterable, values.values()))
    is_table = by_product or isinstance(values, list) or np.ndim(values) == 2
    axes = (columns, rows) if is_table else (rows, None)  # a vector has one value a period
    table = checks.array(what, labels.by_name(what, values, *axes), 1, 2)
    if table.shape not in ((T,), (T, N)):
        raise ValueError(
            f"covariate {name!r} must have one value per period ({T}), or the shape of prices, "
            f"{(T, N)}, got {table.shape}"
        )
    return np.broadcast_to(table.reshape(T, -1), (T, N))


def _dates(periods: Any) -> NDArray[np.datetime64] | None:
    """The labels as dates on the local clock, or None unless each of them is one."""
    starts = []
    for label in periods:
        start = getattr(label, "start_time", label)  # of a pandas Period
        if isinstance(start, datetime):
            start = start.replace(tzinfo=None)
        spelled = isinstance(start, str) and _ISO_DAY.fullmatch(start)
        if not (spelled or isinstance(start, date | np.datetime64)):
            return None
        starts.append(start)
    try:
        dates = np.array(starts, dtype="datetime64[s]")
    except (TypeError, ValueError):
        return None
    dates.flags.writeable = False
    return None if np.isnat(dates).any() else dates
