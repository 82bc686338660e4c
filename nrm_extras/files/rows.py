"""Which rows of a sales table count, and which product each of them is of."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nrm._support import checks
from nrm_extras.files import headers
from nrm_extras.files.candidates import ask
from nrm_extras.files.columns import Column, as_text, holds_numbers, mentions, natural, numbers
from nrm_extras.files.headers import Layout
from nrm_extras.files.periods import spelled
from nrm_extras.files.request import Request
from nrm_extras.files.table import Table, is_blank
from nrm_extras.files.text import clean
from nrm_extras.histories.history import normalise_name

UNNAMED = "product 1"  # as in a Problem that names no products
ROUNDING = 1e-3  # how far a total may be from the sum of its parts, as a share of it
ENOUGH_LINES = 3  # with fewer lines after an order's first, a pattern in them may be chance
MOST = 0.8  # the share of such lines that must show a pattern
_ORDER = "(order|invoice|receipt|transaction|ticket) ?(id|no|number)?$|^name$"
_PRODUCT = (  # without a column of products, one with such a header may not be passed over
    r"^(?!.*(price|total|quantity|qty|discount|status|tax)).*((product|item|article) ?(name|title)"
    r"|(product|item|sku|article|description|stock|\bupc|\bean|brand) ?(code|id)?\b)"
)
_SUMS = r"(grand |sub-? ?)?totals?|totale|sum|summe|gesamt\w*|overall|all"
TOTAL = re.compile(rf"\W*(?:(?:{_SUMS})(?:\W.*)?|.*\W(?:total|subtotal))", re.IGNORECASE)


def choose_rows(table: Table, request: Request) -> Layout:
    """Find the columns, and keep the rows that meet `where=` and are no headers or totals."""
    again = np.ones(len(table.cells), dtype=bool)
    for spot, header in enumerate(table.header):
        if header:  # exports that were pasted together each bring their header
            again[again] = table.cells[spot][again].isin([header, "\ufeff" + header])
    table.leave_out(again & ~again.all(), "as the header again")
    layout = headers.find_layout(table, request)
    _share_order_fields(table, layout, request)
    if request.totals and not layout.wide:
        _note_order_totals(table, layout)
    _keep_where(table, request)
    totals = _totals_rows(table, layout, request.decimal)
    if totals.all():
        raise table.error("there are no rows of data, only totals")
    table.leave_out(totals, "as a totals row")
    return layout


def _share_order_fields(table: Table, layout: Layout, request: Request) -> None:
    """Give each line of an order the order's date, its fields for `where=`, and its discount.

    Some exports fill in what belongs to a whole order only on the order's first line.
    """
    ids = [spot for spot in layout.others(table) if mentions(table.header[spot], _ORDER)]
    later = next(filter(np.any, (_repeats_row_above(table, spot) for spot in ids)), None)
    if later is None:
        return
    first = np.flatnonzero(~later)[np.cumsum(~later) - 1]  # the first line of each row's order
    for spot in layout.period + headers.named(table, list(request.where or ())):
        # An export that leaves order fields blank has some that every order fills, such as a total.
        # The last row is not compared, since it may be a footer.
        fields = ((is_blank(cells) == later)[:-1].all() for _, cells in table.cells.items())
        if is_blank(table.cells[spot][later]).all() and any(fields):
            table.set_column(spot, table.cells[spot].array[first])
            rows = table.name_rows(np.flatnonzero(later))
            table.note(f"{table.header[spot]!r} is taken from the order's first line, in {rows}")
    if layout.discount and not mentions(table.header[layout.discount[0]], "line|item"):
        _share_discounts(table, layout, request, first)


def _repeats_row_above(table: Table, spot: int) -> Any:
    cells = table.cells[spot]
    return cells.eq(cells.shift()).to_numpy(dtype=bool, na_value=False) & ~is_blank(cells)


def _share_discounts(table: Table, layout: Layout, request: Request, first: Any) -> None:
    """If the discounts are those of whole orders, divide each among its lines by their revenue.

    They are if every order repeats its discount on all its lines, or has it only on the first.
    """
    spots = layout.discount + layout.amounts + ([] if request.totals else layout.units)
    values = np.nan_to_num(numbers(table, spots, request.decimal))
    discount, revenue = values[:, 0], np.abs(values[:, 1:].prod(axis=1))
    later = first < np.arange(len(first))
    of_orders = (discount == discount[first]).all() or not discount[later].any()
    if of_orders and np.count_nonzero(discount[first][later]) >= ENOUGH_LINES:
        whole = np.bincount(first, revenue)[first]
        table.set_column(spots[0], discount[first] * revenue / np.where(whole > 0, whole, 1))
        table.note(f"{table.header[spots[0]]!r} is each order's, and is divided among its lines")


def _note_order_totals(table: Table, layout: Layout) -> None:
    """Warn if the revenue is that of whole orders, repeated on each of their lines.

    Lines also agree in a shop with one price for everything. But there, the same purchase mostly
    costs what it did the last time. Without an order's number, its time stamp stands for it.
    """
    cells, money = table.cells, layout.amounts[0]
    purchase = layout.units + ([] if layout.product is None else [layout.product])
    ids = [[spot] for spot in layout.others(table) if mentions(table.header[spot], _ORDER)]
    for order in (layout.period + spots for spots in [*ids, []]):
        later = cells.duplicated(order) & ~cells.duplicated(order + purchase)
        later &= ~is_blank(cells[money])
        if later.sum() < ENOUGH_LINES or cells.duplicated([*order, money])[later].mean() < MOST:
            continue
        if (cells.groupby(purchase)[money].shift() == cells[money])[later].mean() < MOST:
            cause = f"{table.header[money]!r} seems to repeat an order's total on each of its lines"
            return table.doubt(f"{cause}; name a line's own amount with revenue= or price=")


def _keep_where(table: Table, request: Request) -> None:
    """Keep the rows that meet each condition: a value, a list of values, or a function."""
    for header, wanted in (request.where or {}).items():
        column = Column(table, spot := headers.find(table, header))
        values = column.values
        if callable(wanted):
            if holds_numbers(column):
                first_rows = np.unique(column.codes, return_index=True)[1]
                values = numbers(table, [spot], request.decimal)[first_rows, 0].tolist()
            kept = column.rows([bool(wanted(value)) for value in values])
        else:
            several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            listed = list(wanted) if several else [wanted]
            kept = column.rows(_matches(table, column.header, column.texts, listed) >= 0)
        if not kept.any():
            raise table.error(f"where= leaves no row, once applied to {column.header!r}")
        blank = ~kept & column.rows([value == "" or pd.isna(value) for value in values])
        table.leave_out(blank, f"by where=, as blank in {column.header!r}")
        table.cells = table.cells[kept[~blank]]


def _totals_rows(table: Table, layout: Layout, decimal: str | None) -> Any:
    """Flags for the rows that add up other rows."""
    everywhere = np.ones(len(table.cells), dtype=bool)
    totals = np.any([_says_total(table, spot, everywhere) for spot in layout.period or [0]], axis=0)
    if layout.period:
        undated = np.all([is_blank(table.cells[spot]) for spot in layout.period], axis=0)
        totals |= np.any([_says_total(table, spot, undated) for spot in table.cells], axis=0)
        # A sum under the last row need not say that it is one.
        unnamed = layout.amounts if layout.product is None else [layout.product]
        totals[-1] |= undated[-1] and all(is_blank(table.cells[s][-1:])[0] for s in unnamed)
    if layout.product is None or not layout.units:
        return totals

    # A product called "Total" or "All items" is a real one, unless it is the sum of the others.
    named = _says_total(table, layout.product, ~totals)
    rest = replace(table, cells=table.cells[~totals])
    if not named.any() or not holds_numbers(Column(rest, layout.units[0])):
        return totals
    units = np.nan_to_num(numbers(rest, layout.units, decimal)[:, 0])
    periods = rest.cells.groupby(layout.period, dropna=False, sort=False).ngroup().to_numpy()
    unpriced = is_blank(table.cells[layout.amounts[0]][named]).all()
    several = table.cells[layout.product][~totals & ~named].nunique() > 1
    adds_up = is_sum_of_rest(units, periods, named[~totals])
    return totals | (named & (adds_up and (unpriced or several)))


def _says_total(table: Table, spot: int, among: Any) -> Any:
    """Flags for the rows, among those flagged, whose cell in a column says "Total" or the like."""
    found = np.zeros(len(among), dtype=bool)
    if not pd.api.types.is_datetime64_any_dtype(table.cells[spot]):
        codes, values = pd.factorize(table.cells[spot][among], use_na_sentinel=False)
        # Testing for digits at the ends is a quick way past time stamps.
        texts = [v if isinstance(v, str) and not (v[:1] + v[-1:]).isdigit() else "" for v in values]
        found[among] = np.array([bool(t and TOTAL.fullmatch(clean(t))) for t in texts])[codes]
    return found


def is_sum_of_rest(units: Any, groups: Any, flagged: Any) -> bool:
    """Whether the flagged rows hold as many units as the other rows, in every group."""
    claimed = np.bincount(groups, units * flagged)
    actual = np.bincount(groups, units * ~flagged)
    return bool(claimed.any() and np.allclose(claimed, actual, rtol=ROUNDING))


def keep_products(table: Table, layout: Layout, wanted: Sequence[str]) -> tuple[Any, list[str]]:
    """Keep the wanted products' rows, or in a wide table their columns.

    Returns the products' names, after the position among them of each row's product. That has an
    entry for every row that the table had, and is -1 for a row that was removed.
    """
    of_row = np.zeros(len(table.cells), dtype=int)
    if layout.wide:
        names = list(wanted or layout.wide)
        places = _matches(table, "product", layout.wide, names).tolist()
        for spots in (layout.amounts, layout.units, *layout.covariates.values()):
            spots[:] = [spots[places.index(place)] for place in range(len(names))]
        return of_row, names
    if layout.product is None:
        others = layout.others(table)  # on trial, any of them may hold the products
        likely = [s for s in others if table.on_trial or mentions(table.header[s], _PRODUCT)]
        several = len(wanted) > 1 if wanted else any(table.cells[s].nunique() > 1 for s in likely)
        if several or table.on_trial:
            cause = f"no column 'product' among {table.header!r:.400}"
            error = ask(table, "product", cause, taken=layout.units + layout.amounts)
            if several or table.remedy:  # a proposed call names a sure column, even of one product
                raise error
        return of_row, list(wanted or [UNNAMED])
    column = Column(table, layout.product)
    names = list(wanted or _sorted_names(column))
    of_row = _matches(table, column.header, column.texts, names)[column.codes]
    table.cells = table.cells[of_row >= 0]
    return of_row, names


def _sorted_names(column: Column) -> list[str]:
    """All names in a column, in natural order. Those that look like typing errors are reported."""
    texts = column.texts
    blank = [not text for text in texts]
    column.refuse(blank, "is empty: fill it in, choose with products=, or see product=")
    alike: dict[str, str] = {}
    for text in texts:
        if (other := alike.setdefault(_without_slips(text), text)) == text:
            continue
        if normalise_name(other) == normalise_name(text):
            third = min(text.lower(), text.title(), text.upper(), text + "_", key=texts.count)
            way = f"In products=, list both as two products, or a third spelling such as {third!r}"
            cause = f"differs from {other!r} only in case or spacing. {way} to take them as one"
            column.refuse([each == text for each in texts], cause)
        column.table.note(f"{other!r} and {text!r} count as two products")
    return sorted(set(texts), key=lambda text: (natural(normalise_name(text)), text))


def _matches(table: Table, header: str, texts: list[str], wanted: Sequence[Any]) -> Any:
    """For each text, its position among the wanted values, or -1. Exact spellings go first."""
    texts = list(map(spelled, texts))
    alike: dict[str, list[int]] = {}
    for k, text in enumerate(texts):
        alike.setdefault(matching_key(text), []).append(k)
    places = np.full(len(texts), -1)
    for place, value in enumerate(wanted):
        text = spelled(clean(as_text(value)))
        if not (close := alike.get(matching_key(text))):
            only = f"only {texts!r:.300}{checks.nearest(text, texts)}"
            raise table.error(f"no row has {value!r} in column {header!r}, {only}")
        places[[k for k in close if texts[k] == text] or close] = place
    chosen = {_without_slips(texts[k]) for k in np.flatnonzero(places >= 0)}
    passed = [texts[k] for k in np.flatnonzero(places < 0) if _without_slips(texts[k]) in chosen]
    if passed:
        table.note(f"left out {passed!r:.200}, though spelled almost like what was chosen")
    return places


def matching_key(text: str) -> str:
    """A text without case, spacing, the "/" between a name's parts, or ".0" after a number."""
    return re.sub(r"^(\d+)\.0+$", r"\1", normalise_name(text)).replace("_/_", "_")


def _without_slips(name: str) -> str:
    """As `matching_key`, and also without full-width characters or punctuation at the ends."""
    return matching_key(unicodedata.normalize("NFKC", name).strip(" .,;:"))
