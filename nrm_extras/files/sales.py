"""A sales history from order lines, or from a long or a wide table.

The steps, each in its own file: `request` checks the arguments, `table` reads the cells, `headers`
finds the columns, `rows` chooses the rows, `periods` dates them, `lines` makes one line of each
product and period, and `grid` deals with the gaps.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from nrm_extras.files import headers, periods, rows
from nrm_extras.files.grid import assemble
from nrm_extras.files.lines import Sheet, add_up, check_signs, read_lines, settle
from nrm_extras.files.request import Request
from nrm_extras.files.table import MAX_CELLS, Table, read_table
from nrm_extras.files.text import FileError
from nrm_extras.history import SalesHistory

MAX_PRODUCTS = 1000
SLOT = "15min"  # times of day that are all multiples of this are periods, and not a till's stamps


def read_sales(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    period: str | Sequence[str] | None = None,
    product: str | None = None,
    price: str | Mapping[str, str] | None = None,
    units: str | float | Mapping[str, str] | None = None,
    revenue: str | Mapping[str, str] | None = None,
    covariates: Sequence[str] = (),
    where: Mapping[str, Any] | None = None,
    products: Sequence[str] | None = None,
    every: str | None = None,
    duplicates: str = "error",
    missing: str = "error",
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> SalesHistory:
    """Read prices and units sold from CSV, Excel (.xlsx) or a DataFrame.

    A long table has a row for each period and product, or with `every` for each sale. A wide table
    has a row for each period, and the columns ``price_<name>`` and ``units_<name>`` for each
    product. Whatever is left out or filled in is reported in a warning.

    Parameters
    ----------
    source : str, path or DataFrame
        The table.
    period : str or list of str, optional
        The header of the dates or period numbers, if it is not a usual one. A list names the
        columns that a period is spread over, such as ``["year", "week"]``.
    product : str, optional
        The header of the products' names. A table without that column is of one product.
    price : str or dict, optional
        The header of the price of one unit. For a wide table, ``{product: header}``.
    units : str, number or dict, optional
        The header of the units sold, or ``{product: header}``. With ``units=1`` each row is one
        unit, as in a list of bookings, and the rows of a period add up.
    revenue : str or dict, optional
        In place of `price`, the header of what a whole row brought in.
    covariates : list of str
        The headers of other things that move demand, as numbers or as yes and no. Where rows add
        up, a period takes the mean over its days.
    where : dict, optional
        ``{header: value}`` keeps only those rows. In place of a value, pass a list of values, or a
        function such as ``lambda price: price > 0``.
    products : list of str, optional
        The products to keep, in this order. Without a column of products, the name of the one.
    every : {"day", "week", "month"}, optional
        Add the rows up by the calendar, with returns netted and prices weighted by units. Weeks
        start on Monday, and a period is labelled by its first day.
    duplicates : {"error", "sum", "first", "last", "drop"}
        Without `every`, what to do with rows that disagree about one product and period. "sum" adds
        them up as `every` does; "drop" leaves out the whole period.
    missing : {"error", "zero", "skip", "drop"}
        What to do where a product has no row, or a blank, in some period. "zero" counts zero sales
        at its last price; "skip" leaves its sales NaN; "drop" leaves out the whole period. Before
        its first row and after its last, a product is not on offer and its sales are NaN.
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

    Order lines, the last of which is a return:

    >>> times = ["2024-03-01 09:05", "2024-03-01 11:40", "2024-03-01 15:00"]
    >>> till = pd.DataFrame({"date": times, "item": "tea", "qty": [4, 2, -1], "total": [8, 6, -2]})
    >>> day = nrm.read_sales(till, revenue="total", every="day")
    >>> day.sales.tolist(), day.prices.tolist()
    ([[5.0]], [[2.4]])
    """
    request = Request(
        period=period,
        product=product,
        price=price,
        units=units,
        revenue=revenue,
        covariates=covariates,
        where=where,
        products=products,
        every=every,
        duplicates=duplicates,
        missing=missing,
        decimal=decimal,
        dayfirst=dayfirst,
        date_format=date_format,
        sheet=sheet,
        encoding=encoding,
    )
    export = read_export(source, request)
    for note in export.sheet.table.notes:
        warnings.warn(note, stacklevel=2)
    return export.history


class Export(NamedTuple):
    """A history, and what it was made of. The reader's reports are in ``sheet.table.notes``."""

    history: SalesHistory
    sheet: Sheet
    labelled: periods.Clock  # the rows' own labels, before `every` adds them up


def read_export(source: Any, request: Request, all_products: bool = True) -> Export:
    """As `read_sales`. Unless `all_products`, a product that was asked for may have no row."""
    table = read_table(source, request.score, request.sheet, request.encoding)
    layout = headers.find_layout(table, request.columns, request.covariates)
    rows.drop_repeated_headers(table)
    rows.keep_where(table, request.where or {}, request.decimal)
    rows.drop_totals(table, layout, request.decimal)
    wanted = request.products if all_products else rows.present(table, layout, request.products)
    product_of_row, names = rows.keep_products(table, layout, wanted)
    if len(names) > MAX_PRODUCTS:
        raise FileError(
            f"{table.name}: {len(names)} products, over the limit of {MAX_PRODUCTS}; "
            "choose some with products= or where="
        )

    by_calendar = request.every is not None
    labelled = periods.read_clock(table, layout, request.dayfirst, request.date_format, by_calendar)
    clock = _periods(table, labelled, request, len(names))
    if len(clock.labels) * len(names) * max(len(request.covariates), 1) > MAX_CELLS:
        raise FileError(f"{table.name}: periods x products is over the limit of {MAX_CELLS:,}")

    sheet = Sheet(table, layout, clock, names)
    zero = request.missing == "zero"
    lines = read_lines(sheet, product_of_row, request.each, request.decimal, blank_is_zero=zero)
    lines["day"] = labelled.day_of_row[lines.row]
    return Export(_history(sheet, lines, request), sheet, labelled)


def _periods(
    table: Table, labelled: periods.Clock, request: Request, products: int
) -> periods.Clock:
    """The history's periods: the calendar's, or else the rows' own."""
    zero = request.missing == "zero"
    if request.every is not None:
        return periods.by_calendar(table, labelled, request.every, fill=zero)
    if labelled.has_times and (labelled.dates != labelled.dates.floor(SLOT)).any():
        table.note('each time stamp is a period of its own; every="day" adds them up')
    elif zero and products == 1:  # no other product's rows show the periods
        return periods.with_empty_periods(labelled)
    return labelled


def _history(sheet: Sheet, lines: pd.DataFrame, request: Request) -> SalesHistory:
    check_signs(sheet, lines, request.adding)
    whole = lines[(lines.blank == "") & ~lines.idle]
    if request.every is not None and request.each is None and request.duplicates != "sum":
        rows.note_repeats(sheet.table)
    if request.adding:
        return assemble(sheet, lines, add_up(sheet, whole), [], request.missing)
    cells, clashes = settle(sheet, whole, request.duplicates)
    lines = lines.drop(whole.index.difference(cells.index))
    dropped = clashes if request.duplicates == "drop" else []
    return assemble(sheet, lines, cells, dropped, request.missing)
