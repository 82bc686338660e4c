"""From the lines of a sales table to one price and one quantity for each period and product."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files.columns import Column, numbers
from nrm_extras.files.headers import Layout
from nrm_extras.files.periods import Clock, holds_years
from nrm_extras.files.rows import TOTAL, UNNAMED, is_sum_of_rest
from nrm_extras.files.table import Table
from nrm_extras.files.text import FileError, counted

NOTHING = 1e-9  # a net amount below this share of the gross is what rounding left of zero
FEW_CLASHES = 0.05  # up to this share of lines, clashes look like slips and not like order lines
MOST_GROUPS = 1000  # a column with more values names rows, and not stores or regions
SHOWN = 4  # how many of a column's values a message lists


@dataclass
class Sheet:
    """A table whose columns are understood. A cell is the number period x N + product."""

    table: Table
    layout: Layout
    clock: Clock
    products: list[str]

    def about(self, cell: int) -> str:
        period, product = divmod(cell, len(self.products))
        return f"{self.products[product]!r} in period {self.clock.name(period)}"

    def how_to_add(self) -> str:
        """The argument that adds up this table's lines."""
        if self.clock.dates is None:
            return 'duplicates="sum"'
        return 'every="day", "week" or "month"'


def read_lines(
    sheet: Sheet, product_of_row: Any, each: float | None, decimal: str | None, blank_is_zero: bool
) -> pd.DataFrame:
    """One line for each row of a long table, or for each row and product of a wide one.

    `blank` names what a line lacks, if anything. An `idle` line has neither money nor units.
    """
    table = sheet.table
    layout = sheet.layout
    width = len(layout.amounts)
    extra = [spot for spots in layout.covariates.values() for spot in spots]
    spots = list(dict.fromkeys(layout.amounts + layout.units + extra))
    read = numbers(table, spots, decimal, flags=set(extra))

    def stacked(columns: list[int]) -> pd.Series:
        return pd.Series(read[:, [spots.index(spot) for spot in columns]].ravel())

    row, product = np.divmod(np.arange(len(read) * width), width)
    if not layout.wide:
        product = product_of_row
    lines = pd.DataFrame({"row": row, "cell": sheet.clock.of_row[row] * len(sheet.products)})
    lines["cell"] += product
    amount = stacked(layout.amounts)
    lines["units"] = stacked(layout.units) if each is None else each
    lines["idle"] = (amount.fillna(0) == 0) & (lines.units.fillna(0) == 0)
    if blank_is_zero and not layout.totals:
        unsold = lines.units.isna() & ~lines.idle
        lines.loc[unsold, "units"] = 0.0
        if unsold.any():
            table.note(f"blank units count as 0, in {table.name_rows(lines.row[unsold].unique())}")
    if layout.totals:
        lines["paid"] = amount
        lines["price"] = amount / lines.units.where(lines.units != 0)
    else:
        lines["price"] = amount
        lines["paid"] = amount * lines.units

    lacking = {"revenue" if layout.totals else "price": amount.isna(), "units": lines.units.isna()}
    for k, (name, columns) in enumerate(layout.covariates.items()):
        values = stacked(columns)
        if blank_is_zero and values.isna().any():
            table.note(f"{values.isna().sum():,} blanks in {name!r} count as 0")
        lines[f"covariate {k}"] = values.fillna(0.0) if blank_is_zero else values
        lacking[f"value of {name!r}"] = lines[f"covariate {k}"].isna() & ~lines.idle
    first = np.select(list(lacking.values()), range(1, len(lacking) + 1))
    lines["blank"] = pd.Categorical.from_codes(first, ["", *lacking])

    free = lines[(lines.price == 0) & (lines.units.abs() > 0)]
    if len(free):
        header = table.header[layout.amounts[0]]
        remedy = "" if layout.wide else f"; where={{{header!r}: lambda x: x != 0}} leaves them out"
        table.note(
            f"{free.units.sum():g} units at a price of 0 count as sales, in "
            f"{table.name_rows(free.row.unique())}{remedy}"
        )
    return lines


def check_signs(sheet: Sheet, lines: pd.DataFrame, adding: bool) -> None:
    """A return has negative units at a positive price, and only a sum can net it."""
    returns = lines[(lines.units < 0) | (lines.paid < 0)]
    odd = lines[lines.price < 0]
    if len(odd):
        header = sheet.table.header[sheet.layout.amounts[0]]
        raise sheet.table.error(
            odd.row.iloc[0],
            f"a negative price for {sheet.about(odd.cell.iloc[0])}; a return has negative units "
            f"at a positive price. where={{{header!r}: lambda x: x >= 0}} keeps the others",
        )
    if len(returns) and not adding:
        raise sheet.table.error(
            returns.row.iloc[0],
            f"negative sales of {sheet.about(returns.cell.iloc[0])}; if that is a return, "
            f"{sheet.how_to_add()} nets it against the period's other lines",
        )


def add_up(sheet: Sheet, lines: pd.DataFrame) -> pd.DataFrame:
    """One line a cell: units add up, and the price is net revenue over net units."""
    _check_overlap(sheet, lines)
    lines = lines.assign(gross=lines.units.abs(), turnover=lines.paid.abs())
    groups = lines.groupby("cell")
    cells = groups[["units", "paid", "gross", "turnover"]].sum()
    cells["row"] = groups.row.first()
    lowest = groups.price.min()
    highest = groups.price.max()

    sold = cells.units > NOTHING * cells.gross
    refunded = cells.paid < -NOTHING * cells.turnover
    net_price = (cells.paid.clip(lower=0) / cells.units).where(sold & ~refunded)
    one_price = np.isclose(net_price, lowest, rtol=NOTHING) & (lowest == highest)
    cells["price"] = net_price.mask(one_price, lowest).fillna(groups.price.mean())

    owed = cells[cells.units < -NOTHING * cells.gross]
    if len(owed):
        sheet.table.note(
            f"returns exceed sales {counted(len(owed), 'time')}, first for "
            f"{sheet.about(owed.index[0])}. "
            f"These count as zero sales, which leaves {-owed.units.sum():g} returns unnetted"
        )
    outside = (net_price < lowest * (1 - NOTHING)) | (net_price > highest * (1 + NOTHING))
    if (outside := outside | (sold & refunded)).any():
        sheet.table.note(
            f"net of refunds, revenue over units is no price that was charged "
            f"{counted(outside.sum(), 'time')}, first for {sheet.about(outside.idxmax())}"
        )
    cells["units"] = cells.units.where(sold, 0.0)
    return cells.reset_index()


def settle(sheet: Sheet, lines: pd.DataFrame, duplicates: str) -> tuple[pd.DataFrame, Any]:
    """One line a cell, chosen as `duplicates` says, and the cells whose lines disagree."""
    distinct = lines[~lines.duplicated(["cell", "price", "units"])]
    again = distinct[distinct.cell.duplicated()]
    if len(again) and duplicates == "error":
        cell = again.cell.iloc[0]
        first = sheet.table.cells.index[distinct.row[distinct.cell == cell].iloc[0]]
        raise sheet.table.error(
            again.row.iloc[0],
            f"a duplicate of {sheet.about(cell)} that conflicts with row {first}; "
            + _advice(sheet, lines),
        )
    if repeats := len(lines) - len(distinct):
        differing = [column.header for column in _differing(sheet, lines)]
        though = f", though they differ in {differing[:SHOWN]}" if differing else ""
        sheet.table.note(
            f'{repeats} exact repeats count once{though} (duplicates="sum" adds them up)'
        )
    kept = lines.drop_duplicates("cell", keep="last" if duplicates == "last" else "first")
    return kept, again.cell.to_numpy()


def _differing(sheet: Sheet, lines: pd.DataFrame) -> list[Column]:
    """The other columns in which the lines of one cell differ, fewest values first."""
    shared = lines[lines.cell.duplicated(keep=False)]
    found = []
    for spot in sheet.layout.others(sheet.table):
        column = Column(sheet.table, spot)
        if _by_cell(column, shared).nunique().max() > 1:
            found.append(column)
    return sorted(found, key=lambda column: len(column.values))


def _by_cell(column: Column, lines: pd.DataFrame) -> Any:
    return pd.Series(column.codes[lines.row]).groupby(lines.cell.to_numpy())


def _tells_apart(columns: list[Column], lines: pd.DataFrame) -> bool:
    keys = np.column_stack([lines.cell, *(column.codes[lines.row] for column in columns)])
    return bool(pd.DataFrame(keys).duplicated().mean() <= FEW_CLASHES)


def _is_grouping(column: Column, clock: Clock) -> bool:
    """Whether its values come back from period to period, as stores do and receipts do not."""
    if any(re.fullmatch(r"-?\d*[.,]\d+|.*\d:\d\d.*", text) for text in column.texts):
        return False  # a measurement, or a time of day
    periods = pd.Series(clock.of_row).groupby(column.codes).nunique()
    return len(clock.labels) == 1 or bool((periods > 1).mean() >= 0.5)


def _advice(sheet: Sheet, lines: pd.DataFrame) -> str:
    """What would settle this table's clashes, and nothing that would hide them."""
    differing = _differing(sheet, lines)
    for column in differing:
        if holds_years(column):
            parts = [column.header, *(sheet.table.header[spot] for spot in sheet.layout.period)]
            return f"they differ in {column.header!r}. If that is the year, pass period={parts}"
    few = lines.cell.duplicated().mean() <= FEW_CLASHES
    groupings = [column for column in differing if _is_grouping(column, sheet.clock)]
    choices = [[column] for column in groupings] + [groupings[:2], groupings[:3]]
    for columns in choices if groupings and not sheet.clock.has_times else []:
        if _tells_apart(columns, lines):
            return _choose(sheet, lines, columns)
    said = (
        f"they differ in {[column.header for column in differing[:SHOWN]]}; " if differing else ""
    )
    if sheet.layout.product is None and not sheet.layout.wide and differing:
        said += "if one of these names the product, pass it as product=; "
    slips = 'duplicates="first", "last" or "drop"'
    if few:
        return f'{said}pass {slips} if one is a slip, or duplicates="sum" if both are sales'
    return f"{said}if rows are separate sales, pass {sheet.how_to_add()}; if slips, {slips}"


def _choose(sheet: Sheet, lines: pd.DataFrame, columns: list[Column]) -> str:
    """Advice for a table that has one row for each store, say."""
    listed = " and ".join(f"{c.header!r} ({', '.join(c.texts[:SHOWN]):.80})" for c in columns)
    example = {column.header: column.texts[0] for column in columns}
    advice = f"they differ in {listed}. Choose rows with where={example}"
    if sheet.layout.product is None and not sheet.layout.wide:
        return f"{advice}, or pass product={columns[0].header!r} if that names the product"
    if any(_total_among(column, lines) or _called_total(column) for column in columns):
        return advice
    return f'{advice}, or add them all up with duplicates="sum"'


def _called_total(column: Column) -> list[str]:
    return [text for text in column.texts if TOTAL.fullmatch(text) or text.startswith("Total")]


def _total_among(column: Column, lines: pd.DataFrame) -> str | None:
    """The value, such as "All stores", whose lines are the sum of the others in every cell."""
    codes = column.codes[lines.row]
    units = lines.units.to_numpy()
    largest = np.bincount(codes, units).argmax()
    text = column.texts[largest]
    cells = pd.factorize(lines.cell)[0]
    beyond_chance = len(column.values) > 2 and cells.max() > 0 and np.ptp(units) > 0
    if text in _called_total(column) or beyond_chance:
        return text if is_sum_of_rest(units, cells, codes == largest) else None
    return None


def _check_overlap(sheet: Sheet, lines: pd.DataFrame) -> None:
    """Before lines are added up: do some of them already hold the sum of others?"""
    table = sheet.table
    mixed = []
    for spot in sheet.layout.others(table):
        if not 1 < table.cells[spot].nunique(dropna=False) <= MOST_GROUPS:
            continue
        column = Column(table, spot)
        if (total := _total_among(column, lines)) is not None:
            parts = [text for text in column.texts if text != total]
            raise FileError(
                f"{table.name}: the rows with {total!r} in column {column.header!r} are the sum of "
                f"the others, and would count twice. Choose with where={ {column.header: total} } "
                f"or where={ {column.header: parts[0]} }"
            )
        if _by_cell(column, lines).nunique().max() > 1:
            mixed.append(column.header)
            if named := _called_total(column):
                table.note(
                    f"rows with {named[0]!r} in column {column.header!r} were added to the others. "
                    "If they hold totals, choose rows with where="
                )
    if mixed and sheet.layout.product is None and sheet.products == [UNNAMED]:
        table.note(
            f"all rows count as one product, though they differ in {mixed[:SHOWN]}; "
            "product= names a column of products, and products=[name] names the one"
        )
