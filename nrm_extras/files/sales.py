"""A sales history from order lines, or from a long or a wide table.

The steps, each in its own file: `request` checks the arguments, `table` reads the cells, `headers`
finds the columns, `rows` chooses the rows, `periods` dates them, `lines` makes one line of each
product and period, `doubts` warns of what may be misread, and `grid` deals with the gaps. If a step
fails, `proposal` looks for a call that would work.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from nrm._support import checks
from nrm._support.warn import warn
from nrm_extras.files import periods, rows
from nrm_extras.files.doubts import check_lines
from nrm_extras.files.grid import assemble
from nrm_extras.files.lines import SalesTable, add_up, choose_one, read_lines
from nrm_extras.files.proposal import read_or_propose
from nrm_extras.files.request import Request
from nrm_extras.files.table import MAX_CELLS, Table
from nrm_extras.histories.history import SalesHistory

MAX_PRODUCTS = 1000


def read_sales(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    period: str | Sequence[str] | None = None,
    product: str | Sequence[str] | None = None,
    price: str | Mapping[str, str] | None = None,
    units: str | float | Mapping[str, str] | None = None,
    revenue: str | Mapping[str, str] | None = None,
    discount: str | None = None,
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
    random_prices: bool = False,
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
    product : str or list of str, optional
        The header of the products' names. A table without that column is of one product. With a
        list such as ``["Item", "Size"]``, the products have names such as "latte / Small".
    price : str or dict, optional
        The header of the price of one unit. For a wide table, ``{product: header}``.
    units : str, number or dict, optional
        The header of the units sold, or ``{product: header}``. With ``units=1`` each row is one
        unit, as in a list of bookings, and the rows of a period add up.
    revenue : str or dict, optional
        In place of `price`, the header of what a whole row brought in.
    discount : str, optional
        The header of an amount to take off each row's revenue. Its sign does not matter, and a
        blank is no discount. A discount on a whole order is divided among the order's lines.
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
        The decimal mark, for a column whose numbers do not show it.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, where the dates do not show it.
    date_format : str, optional
        How the dates are spelled, such as ``"%y/%m/%d"``.
    sheet : str, optional
        The sheet of a workbook, where several fit.
    encoding : str, optional
        The file's code page. UTF-8, UTF-16, UTF-32 and Windows-1252 are recognised without it.
    random_prices : bool
        Whether the prices were set at random, as in an experiment. See `SalesHistory`.

    Returns
    -------
    SalesHistory
        Prices and units, periods x products, oldest period first.

    Raises
    ------
    FileError
        If the table is ambiguous or wrong. The message gives the row, and what would settle it.
        Where other arguments make the table readable, it ends with that whole call.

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
    arguments = {name: value for name, value in locals().items() if name != "source"}
    # A proposed call leaves out None.
    arguments["random_prices"] = checks.flag("random_prices", random_prices) or None
    history, table = read_or_propose(source, Request(**arguments), _read, "read_sales", source)
    for note in table.notes + table.gap_notes:
        warn(f"{table.name}: {note}", stacklevel=2)
    return history


def _read(table: Table, request: Request) -> tuple[SalesHistory, Table]:
    layout = rows.choose_rows(table, request)
    product_of_row, names = rows.keep_products(table, layout, request.products)
    sales = SalesTable(table, layout, request, periods.read_timeline(table, layout, request), names)
    return make_history(sales, product_of_row[product_of_row >= 0]), table


def make_history(sales: SalesTable, product_of_row: Any) -> SalesHistory:
    """The history of the chosen rows. This replaces `sales.timeline` by that of the history."""
    table, request, N = sales.table, sales.request, len(sales.products)
    if N > MAX_PRODUCTS:
        raise table.error(f"{N} products, over the limit of {MAX_PRODUCTS}; choose with products=")
    labelled = sales.timeline
    periods.note_other_order(table, sales.layout, labelled, request)
    sales.timeline = periods.history_timeline(table, labelled, request, N)
    if len(sales.timeline.labels) * N * max(len(request.covariates), 1) > MAX_CELLS:
        raise table.error(f"periods x products is over the limit of {MAX_CELLS:,}")

    lines = read_lines(sales, product_of_row)
    days = labelled.of_row if labelled.dates is None else labelled.dates.floor("D")[labelled.of_row]
    lines["day"] = days[lines.row]
    complete = lines[(lines.blank < 0) & ~lines.idle]
    check_lines(sales, complete)
    if request.adding:
        return assemble(sales, lines, add_up(sales, complete), [])
    cells, conflicts = choose_one(sales, complete)
    lines = lines.drop(complete.index.difference(cells.index))
    return assemble(sales, lines, cells, conflicts if request.duplicates == "drop" else [])
