"""A sales history from a long or a wide table."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nrm._support import checks
from nrm.extras.own_data import columns
from nrm.extras.own_data.table import MAX_CELLS, Table, read_table
from nrm.extras.own_data.text import FileError
from nrm.model.history import SalesHistory, folded

MAX_PRODUCTS = 1000
USUAL = {
    "period": ("period", "date", "week", "day", "month"),
    "product": ("product", "item", "sku"),
    "price": ("price",),
    "units": ("units", "quantity", "qty"),
}
_WIDE = re.compile(r"(price|units)[\s_]+(.+)", re.IGNORECASE | re.DOTALL)


def read_sales(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    period: str | None = None,
    product: str | None = None,
    price: str | Mapping[str, str] | None = None,
    units: str | Mapping[str, str] | None = None,
    duplicates: str = "error",
    missing: str = "error",
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> SalesHistory:
    """Read prices and units sold from CSV, Excel (.xlsx) or a DataFrame.

    A long table has a row for each period and product. A wide table has a row for each period,
    and the columns ``price_<name>`` and ``units_<name>`` for each product.

    Parameters
    ----------
    source : str, path or DataFrame
        The table.
    period, product : str, optional
        The headers of these columns, where they are not the usual ones.
    price, units : str or dict, optional
        The headers of the price of one unit and of the units sold. For a wide table, pass
        ``{product: header}``.
    duplicates : {"error", "sum", "first", "last", "drop"}
        What to do with rows that disagree about one product and period. "sum" adds the units and
        weights the prices by them; "drop" leaves out the whole period.
    missing : {"error", "drop"}
        What to do with a period in which a product has no row, no price or no units.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers do not show it.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, where the dates do not show it.
    date_format : str, optional
        How the dates are spelled, such as ``"%y/%m/%d"``.
    sheet : str, optional
        The sheet of a workbook, where several fit.
    encoding : str, optional
        The file's code page. UTF-8, UTF-16, UTF-32 and Windows-1252 are recognised without it.

    Returns
    -------
    SalesHistory
        Prices and units, periods x products, oldest period first.

    Raises
    ------
    FileError
        If the table is ambiguous or wrong. The message gives the row, and what would settle it.

    Examples
    --------
    >>> import nrm
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"week": [2, 1], "item": "tea", "price": [3, 2], "qty": [7, 10]})
    >>> nrm.read_sales(rows).sales.tolist()
    [[10.0], [7.0]]
    """
    checks.choice("duplicates", duplicates, ("error", "sum", "first", "last", "drop"))
    checks.choice("missing", missing, ("error", "drop"))
    if decimal is not None:
        checks.choice("decimal", decimal, ".,")
    given = {"period": period, "product": product, "price": price, "units": units}
    wanted = {folded(name) for role in given for name in _headers(role, given[role])}

    def score(row: list[str]) -> int:
        return sum(folded(cell) in wanted or bool(_WIDE.fullmatch(cell)) for cell in row)

    table = read_table(source, score, sheet, encoding)
    wide = _wide_columns(table, price, units, product)
    when = _find(table, "period", period, required=not wide)
    if wide:
        products = list(wide)
        N = len(products)
        spots = [spot for pair in wide.values() for spot in pair]
        row, item = np.divmod(np.arange(len(table.cells) * N), N)
    else:
        spots = [_find(table, role, given[role]) for role in ("price", "units")]
        item, products = columns.names(columns.Column(table, _find(table, "product", product)))
        row = np.arange(len(item))
    if len(products) > MAX_PRODUCTS:
        raise FileError(f"{table.name}: {len(products)} products, over the limit of {MAX_PRODUCTS}")
    time = np.arange(len(table.cells))
    periods = (time + 1).tolist()
    if when >= 0:
        time, periods = columns.periods(columns.Column(table, when), dayfirst, date_format)
    if len(periods) * len(products) > MAX_CELLS:
        raise FileError(f"{table.name}: periods x products is over the limit of {MAX_CELLS:,}")
    amounts = columns.numbers(table, spots, decimal).reshape(-1, 2)
    records = pd.DataFrame({"cell": time[row] * len(products) + item, "row": row})
    records[["price", "units"]] = amounts
    return _assemble(table, records, products, periods, duplicates, missing)


def _headers(role: str, given: Any) -> list[str]:
    if isinstance(given, Mapping):
        return list(given.values())
    return list(USUAL[role]) if given is None else [given]


def _find(table: Table, role: str, given: Any, required: bool = True) -> int:
    """The column for a role, or -1. The role's own name goes before its synonyms."""
    names = [folded(name) for name in _headers(role, given)]
    header = [folded(name) for name in table.header]
    if names[0] in header:
        names = names[:1]
    spots = [spot for spot, name in enumerate(header) if name in names]
    if len(spots) > 1:
        both = [table.header[i] for i in spots]
        raise FileError(f"{table.name}: the columns {both} could each be the {role}; see {role}=")
    if not spots and (required or given is not None):
        raise FileError(
            f"{table.name}: no column {given or role!r} among {table.header!r:.400}. Name it with "
            f"{role}=, or in a wide table pass price= and units= as {{product: header}}"
            + checks.nearest(given or role, table.header)
        )
    return spots[0] if spots else -1


def _wide_columns(table: Table, price: Any, units: Any, product: Any) -> dict[str, list[int]]:
    """Each product's price and units columns. Empty for a long table."""
    if isinstance(price, Mapping) or isinstance(units, Mapping):
        if not (
            isinstance(price, Mapping) and isinstance(units, Mapping) and set(price) == set(units)
        ):
            raise ValueError("price and units must both map the same products to their headers")
        return {
            str(name): [_find(table, "price", price[name]), _find(table, "units", units[name])]
            for name in price
        }
    if price or units or product or set(USUAL["product"]) & set(map(folded, table.header)):
        return {}
    spelled: dict[str, str] = {}
    found: dict[str, dict[str, list[int]]] = {}
    for spot, header in enumerate(table.header):
        if match := _WIDE.fullmatch(header):
            name = spelled.setdefault(folded(match[2]), match[2])
            found.setdefault(name, {"price": [], "units": []})[match[1].lower()].append(spot)
    for name, roles in found.items():
        for role, spots in roles.items():
            if len(spots) != 1:
                raise FileError(
                    f"{table.name}: expected one column {role}_{name}, found {len(spots)}; "
                    "other headers can be named with price= and units= as {product: header}"
                )
    return {name: roles["price"] + roles["units"] for name, roles in found.items()}


def _shown(period: Any) -> str:
    return str(period).removesuffix(" 00:00:00")


def _assemble(
    table: Table,
    records: pd.DataFrame,
    products: list[str],
    periods: list[Any],
    duplicates: str,
    missing: str,
) -> SalesHistory:
    N = len(products)
    keep = np.ones(len(periods), dtype=bool)
    notes = []

    def about(cell: int) -> str:
        return f"{products[cell % N]!r} in period {_shown(periods[cell // N])}"

    blank = records[records.price.isna() | records.units.isna()]
    if len(blank) and missing == "error":
        what = "price" if np.isnan(blank.price.iloc[0]) else "units"
        cause = f'no {what} for {about(blank.cell.iloc[0])}; fill it in, or pass missing="drop"'
        raise table.error(blank.row.iloc[0], cause)
    keep[blank.cell // N] = False

    if records.cell.duplicated().any():
        if duplicates == "sum":
            sums = records.assign(paid=records.price * records.units).groupby("cell")
            units, paid = sums.units.sum(), sums.paid.sum()
            price = (paid / units).where(units > 0, sums.price.mean())
            records = pd.DataFrame({"row": sums.row.first(), "price": price, "units": units})
            records = records.reset_index()
        else:
            distinct = records[~records.duplicated(["cell", "price", "units"])]
            if repeats := len(records) - len(distinct):
                notes.append(f'{repeats} exact repeats count once (duplicates="sum" adds them up)')
            again = distinct[distinct.cell.duplicated()]
            if len(again) and duplicates == "error":
                cell = again.cell.iloc[0]
                first = table.cells.index[distinct.row[distinct.cell == cell].iloc[0]]
                raise table.error(
                    again.row.iloc[0],
                    f"a duplicate of {about(cell)} that conflicts with row {first}; "
                    'pass duplicates="sum", "first", "last" or "drop"',
                )
            if duplicates == "drop":
                keep[again.cell // N] = False
            records = records.drop_duplicates(
                "cell", keep="last" if duplicates == "last" else "first"
            )

    grid = np.full((2, len(periods) * N), np.nan)
    grid[:, records.cell] = records[["price", "units"]].to_numpy().T
    gaps = np.isnan(grid[0]) & np.repeat(keep, N)
    if gaps.any() and missing == "error":
        near = records.row[records.cell // N == gaps.argmax() // N].iloc[0]
        cause = f'there is no row for {about(gaps.argmax())}; add it, or pass missing="drop"'
        raise table.error(near, cause)
    keep &= ~gaps.reshape(-1, N).any(axis=1)
    if not keep.any():
        raise FileError(f"{table.name}: no period is complete for all {N} products")
    if not keep.all():
        notes.append(
            f"dropped {(~keep).sum()} periods, the first being {_shown(periods[keep.argmin()])}"
        )
    for note in notes:
        warnings.warn(f"{table.name}: {note}", stacklevel=3)
    prices, sales = grid.reshape(2, -1, N)[:, keep]
    return SalesHistory(prices, sales, products, [periods[t] for t in np.flatnonzero(keep)])
