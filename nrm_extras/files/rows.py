"""Which rows of a sales table count: those that were asked for, and no totals."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nrm._support import checks
from nrm_extras.files import headers
from nrm_extras.files.columns import Column, as_text, bare, names, numbers
from nrm_extras.files.headers import Layout
from nrm_extras.files.table import Table, is_blank
from nrm_extras.files.text import FileError, clean
from nrm_extras.history import normalise_name

UNNAMED = "product 1"  # as in a Problem that names no products
ROUNDING = 1e-3  # how far a total may be from the sum of its parts, as a share of it
_SUMS = r"(grand |sub-? ?)?totals?|totale|sum|summe|gesamt\w*|overall|all"
TOTAL = re.compile(rf"\W*(?:(?:{_SUMS})(?:\W.*)?|.*\W(?:total|subtotal))", re.IGNORECASE)


def keep_where(table: Table, where: Mapping[str, Any], decimal: str | None) -> None:
    """Keep the rows that meet every condition: a value, a list of values, or a function."""
    for header, wanted in where.items():
        spot = headers.find(table, "where", header)
        column = Column(table, spot)
        if callable(wanted):
            chosen = [bool(wanted(value)) for value in _typed(column, spot, decimal)]
        else:
            several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            chosen = _matches(column, list(wanted) if several else [wanted]) >= 0
        if not np.any(chosen):
            raise FileError(f"{table.name}: where= leaves no row, once it is applied to {header!r}")
        table.cells = table.cells[column.rows(chosen)]


def drop_repeated_headers(table: Table) -> None:
    """Exports that were pasted together each bring their header."""
    again = np.ones(len(table.cells), dtype=bool)
    for spot, header in enumerate(table.header):
        if header and again.any():
            again[again] = table.cells[spot][again].isin([header, "\ufeff" + header])
    if again.any() and not again.all():
        table.note(f"left out as the header again: {table.name_rows(np.flatnonzero(again))}")
        table.cells = table.cells[~again]


def drop_totals(table: Table, layout: Layout, decimal: str | None) -> None:
    """Leave out the rows that add up other rows."""
    everywhere = np.ones(len(table.cells), dtype=bool)
    undated = everywhere.copy()
    totals = ~everywhere
    for spot in layout.period:
        undated &= is_blank(table.cells[spot])
        totals |= _says_total(table, spot, everywhere)
    if layout.period:
        for spot in range(len(table.header)):
            totals |= _says_total(table, spot, undated)
    else:
        totals |= _says_total(table, 0, everywhere)
    unnamed = layout.amounts if layout.product is None else [layout.product]
    if layout.period and undated[-1]:  # a sum under the last row need not say that it is one
        totals[-1] |= all(is_blank(table.cells[spot][-1:])[0] for spot in unnamed)
    if layout.product is not None:
        totals |= _subtotals(table, layout, ~totals, decimal)
    if totals.all():
        raise FileError(f"{table.name}: there are no rows of data, only totals")
    if totals.any():
        table.note(f"left out as a totals row: {table.name_rows(np.flatnonzero(totals))}")
        table.cells = table.cells[~totals]


def keep_products(
    table: Table, layout: Layout, wanted: Sequence[str] | None
) -> tuple[Any, list[str]]:
    """Each row's product, and their names. A wide table keeps the wanted products' columns."""
    if layout.wide:
        return None, _keep_wide(table, layout, wanted)
    if layout.product is None:
        return np.zeros(len(table.cells), dtype=int), _only_product(table, layout, wanted)
    column = Column(table, layout.product)
    if wanted is None:
        return names(column)
    of_row = _matches(column, wanted)[column.codes]
    table.cells = table.cells[of_row >= 0]
    return of_row[of_row >= 0], list(wanted)


def present(table: Table, layout: Layout, wanted: Sequence[str] | None) -> Sequence[str] | None:
    """Those of the wanted products that the table has. If it has none, all: that is an error."""
    if wanted is None or (layout.product is None and not layout.wide):
        return wanted
    known = layout.wide if layout.product is None else Column(table, layout.product).texts
    alike = set(map(_loosely, known))
    found = [name for name in wanted if _loosely(clean(name)) in alike]
    for name in wanted if found else ():
        if name not in found:
            others = [text for text in known if text not in found]
            table.note(f"no row is of {name!r}{checks.nearest(name, others)}")
    return found or wanted


def note_repeats(table: Table) -> None:
    """A line can be rung up twice, but two exports can also overlap."""
    repeats = np.flatnonzero(table.cells.duplicated())
    if len(repeats):
        table.note(f"added up, though the same as an earlier row: {table.name_rows(repeats)}")


def _typed(column: Column, spot: int, decimal: str | None) -> list[Any]:
    """The distinct values as numbers if they all are, and otherwise as they stand."""
    try:
        values = numbers(column.table, [spot], decimal)[:, 0]
    except FileError as reason:
        if "decimal=" in str(reason):
            raise
        return column.values
    return values[np.unique(column.codes, return_index=True)[1]].tolist()


def _matches(column: Column, wanted: Sequence[Any]) -> Any:
    """For each distinct value, its place among those wanted or -1. Exact spellings go first."""
    texts = [text.removesuffix(" 00:00:00") for text in column.texts]
    alike: dict[Any, list[int]] = {}
    for k, text in enumerate(texts):
        alike.setdefault(_loosely(text), []).append(k)
    places = np.full(len(texts), -1)
    for place, value in enumerate(wanted):
        text = clean(as_text(value)).removesuffix(" 00:00:00")
        close = alike.get(_loosely(text), [])
        if not close:
            raise FileError(
                f"{column.table.name}: no row has {value!r} in column {column.header!r}, only "
                f"{texts!r:.300}{checks.nearest(text, texts)}"
            )
        places[[k for k in close if texts[k] == text] or close] = place
    chosen = {_loosely(bare(texts[k])) for k in np.flatnonzero(places >= 0)}
    if passed := [
        texts[k] for k in np.flatnonzero(places < 0) if _loosely(bare(texts[k])) in chosen
    ]:
        column.table.note(f"left out {passed!r:.200}, though spelled almost like what was chosen")
    return places


def _loosely(text: str) -> str:
    """Without case, spacing, or the ".0" that an export may put after a whole number."""
    return re.sub(r"^(\d+)\.0+$", r"\1", normalise_name(text))


def _says_total(table: Table, spot: int, among: Any) -> Any:
    found = np.zeros(len(among), dtype=bool)
    if pd.api.types.is_datetime64_any_dtype(table.cells[spot]):
        return found
    codes, values = pd.factorize(table.cells[spot][among], use_na_sentinel=False)
    says = [
        isinstance(value, str)
        and not (value[:1] + value[-1:]).isdigit()  # a quick way past time stamps
        and bool(TOTAL.fullmatch(clean(value)))
        for value in values.tolist()
    ]
    found[among] = np.array(says, dtype=bool)[codes]
    return found


def _subtotals(table: Table, layout: Layout, among: Any, decimal: str | None) -> Any:
    """Rows for a product called "Total" or "All items". It is a real one unless it adds up."""
    assert layout.product is not None
    named = _says_total(table, layout.product, among)
    if not named.any() or not layout.units:
        return np.zeros_like(named)
    rest = Table(table.name, table.header, table.cells[among], table.delimiter)
    try:
        units = np.nan_to_num(numbers(rest, layout.units, decimal)[:, 0])
    except FileError:  # reported later, if it is in a row that counts
        return np.zeros_like(named)
    periods = rest.cells.groupby(layout.period, dropna=False, sort=False).ngroup().to_numpy()
    unpriced = is_blank(table.cells[layout.amounts[0]][named]).all()
    several = rest.cells[layout.product][~named[among]].nunique() > 1
    adds_up = is_sum_of_rest(units, periods, named[among])
    return named & (adds_up and (unpriced or several))


def is_sum_of_rest(units: Any, groups: Any, flagged: Any) -> bool:
    """Whether the flagged rows hold as many units as the other rows, in every group."""
    claimed = np.bincount(groups, units * flagged)
    actual = np.bincount(groups, units * ~flagged)
    return bool(claimed.any() and np.allclose(claimed, actual, rtol=ROUNDING))


def _keep_wide(table: Table, layout: Layout, wanted: Sequence[str] | None) -> list[str]:
    if wanted is None:
        return layout.wide
    listed = Table(table.name, ["product"], pd.DataFrame({0: layout.wide}), notes=table.notes)
    places = _matches(Column(listed, 0), wanted).tolist()
    order = [places.index(place) for place in range(len(wanted))]
    for spots in (layout.amounts, layout.units, *layout.covariates.values()):
        spots[:] = [spots[k] for k in order]
    return list(wanted)


def _only_product(table: Table, layout: Layout, wanted: Sequence[str] | None) -> list[str]:
    """The name of the one product of a table that has no column for products."""
    if wanted is not None and len(wanted) == 1:
        return list(wanted)
    likely = headers.telling(table, "product")
    varying = [
        table.header[spot]
        for spot in layout.others(table)
        if table.header[spot] in likely and table.cells[spot].nunique() > 1
    ]
    if wanted is None and not varying:
        return [UNNAMED]
    advice = " or ".join(f"product={header!r}" for header in varying[:3]) or "product="
    if wanted is None:
        advice += ", or pass products=[name] if all rows are of one product"
    raise FileError(
        f"{table.name}: no column 'product' among {table.header!r:.400}. Name it with {advice}"
    )
