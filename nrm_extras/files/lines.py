"""From the lines of a sales table to one price and one quantity for each period and product."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files.columns import Column, numbers
from nrm_extras.files.headers import Layout
from nrm_extras.files.periods import BY_WEEK, Timeline
from nrm_extras.files.request import Request
from nrm_extras.files.table import Table
from nrm_extras.files.text import counted

NOTHING = 1e-9  # a net amount below this share of the gross is what rounding left of zero
FEW_DUPLICATES = 0.05  # up to this share of lines, duplicates look like errors and not like sales


@dataclass
class SalesTable:
    """A table whose columns, periods and products are known.

    A cell is one product in one period. With N products, its number is period x N + product.
    """

    table: Table
    layout: Layout
    request: Request
    timeline: Timeline
    products: list[str]

    def about(self, cell: int) -> str:
        period, product = divmod(cell, len(self.products))
        return f"{self.products[product]!r} in period {self.timeline.name(period)}"

    def how_to_add(self) -> tuple[str, dict[str, str]]:
        """The argument that adds up this table's lines, in words and as a remedy."""
        if self.timeline.dates is None:
            return 'duplicates="sum"', {}
        monthly = {"every": "month"} if (self.timeline.dates.day == 1).all() else {}
        return 'every="day", "week" or "month"', BY_WEEK | monthly


def read_lines(sales: SalesTable, product_of_row: Any) -> pd.DataFrame:
    """One line for each row of a long table, or for each row and product of a wide one.

    A line has its `row` in the table, its `cell`, its `units`, the `price` of one and what was
    `paid` for all, and its covariates. `blank` is the column that it leaves blank, or -1 if it is
    complete. An `idle` line has neither money nor units.
    """
    table, layout, request = sales.table, sales.layout, sales.request
    blank_is_zero = request.missing == "zero"
    extra = [spot for spots in layout.covariates.values() for spot in spots]
    spots = list(dict.fromkeys(layout.amounts + layout.units + layout.discount + extra))
    read = numbers(table, spots, request.decimal, flags=set(extra))

    def stacked(columns: list[int]) -> pd.Series:
        return pd.Series(read[:, [spots.index(spot) for spot in columns]].ravel())

    row, product = np.divmod(np.arange(len(read) * len(layout.amounts)), len(layout.amounts))
    cell = sales.timeline.of_row[row] * len(sales.products) + product + product_of_row[row]
    lines = pd.DataFrame({"row": row, "cell": cell})
    amount = stacked(layout.amounts)
    lines["units"] = stacked(layout.units) if layout.units else request.each
    lines["idle"] = (amount.fillna(0) == 0) & (lines.units.fillna(0) == 0)
    unsold = lines.units.isna() & ~lines.idle
    if blank_is_zero and not request.totals and unsold.any():
        lines.loc[unsold, "units"] = 0.0
        table.note(f"blank units count as 0, in {table.name_rows(lines.row[unsold].unique())}")
    nonzero_units = lines.units.where(lines.units != 0)
    lines["paid"] = amount if request.totals else amount * lines.units
    lines["price"] = amount / nonzero_units if request.totals else amount
    if layout.discount:
        # Exports write a discount with either sign. It makes a sale smaller, and a refund too.
        discount = stacked(layout.discount).fillna(0).abs() * np.sign(lines.paid)
        lines["paid"] = (lines.paid - discount).mask(np.isclose(lines.paid, discount, NOTHING), 0)
        lines["price"] = lines.price.where(discount == 0, lines.paid / nonzero_units)

    blanks = [(layout.amounts, amount.isna()), (layout.units or [-1], lines.units.isna())]
    for k, (name, columns) in enumerate(layout.covariates.items()):
        values = stacked(columns)
        if blank_is_zero and values.isna().any():
            table.note(f"{values.isna().sum():,} blanks in {name!r} count as 0")
        lines[f"covariate {k}"] = values.fillna(0.0) if blank_is_zero else values
        blanks.append((columns, lines[f"covariate {k}"].isna() & ~lines.idle))
    blank_spots = [np.take(columns, product) for columns, _ in blanks]
    lines["blank"] = np.select([flags for _, flags in blanks], blank_spots, -1)
    _check_signs(sales, lines)
    return lines


def _check_signs(sales: SalesTable, lines: pd.DataFrame) -> None:
    """A return has negative units at a positive price, and only a sum can net it."""
    table = sales.table
    header = table.header[sales.layout.amounts[0]]
    if len(free := lines[(lines.price == 0) & (lines.units.abs() > 0)]):
        rows = table.name_rows(free.row.unique())
        way = "" if sales.layout.wide else f"; where={{{header!r}: lambda x: x != 0}} omits them"
        table.note(f"{free.units.sum():g} units at a price of 0 count as sales, in {rows}{way}")
    if len(odd := lines[lines.price < 0]):
        way = f"a return has negative units; where={{{header!r}: lambda x: x >= 0}} omits such rows"
        if sales.layout.discount:
            way = "is the discount more than the line's revenue?"
        raise table.error(f"a negative price: {way}", odd.row.iloc[0])
    returns = lines[(lines.units < 0) | (lines.paid < 0)]
    if len(returns) and not sales.request.adding:
        way, remedy = sales.how_to_add()
        cause = f"negative sales of {sales.about(returns.cell.iloc[0])}; if that is a return, {way}"
        raise table.error(f"{cause} nets it against other lines", returns.row.iloc[0], **remedy)


def add_up(sales: SalesTable, lines: pd.DataFrame) -> pd.DataFrame:
    """One line a cell: units add up, and the price is net revenue over net units."""
    lines = lines.assign(gross=lines.units.abs(), turnover=lines.paid.abs())
    groups = lines.groupby("cell")
    cells = groups[["units", "paid", "gross", "turnover"]].sum()
    lowest, highest = groups.price.min(), groups.price.max()

    sold = cells.units > NOTHING * cells.gross
    refunded = cells.paid < -NOTHING * cells.turnover
    net_price = (cells.paid.clip(lower=0) / cells.units).where(sold & ~refunded)
    one_price = np.isclose(net_price, lowest, rtol=NOTHING) & (lowest == highest)
    cells["price"] = net_price.mask(one_price, lowest).fillna(groups.price.mean())

    if len(owed := cells.units[cells.units < -NOTHING * cells.gross]):
        when = f"{counted(len(owed), 'time')}, first for {sales.about(owed.index[0])}"
        effect = f"These count as zero sales, which leaves {-owed.sum():g} returns unnetted"
        sales.table.note(f"returns exceed sales {when}. {effect}")
    outside = (net_price < lowest * (1 - NOTHING)) | (net_price > highest * (1 + NOTHING))
    if (outside := outside | (sold & refunded)).any():
        when = f"{counted(outside.sum(), 'time')}, first for {sales.about(outside.idxmax())}"
        sales.table.note(f"net of refunds, revenue over units is no price that was charged {when}")
    cells["units"] = cells.units.where(sold, 0.0)
    return cells.reset_index()


def choose_one(sales: SalesTable, lines: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
    """One line a cell, chosen as `duplicates=` says, and the cells whose lines disagree."""
    if lines.cell.is_unique:
        return lines, []
    table, duplicates = sales.table, sales.request.duplicates
    distinct = lines[~lines.duplicated(["cell", "price", "units"])]
    again = distinct[distinct.cell.duplicated()]
    differing = [column.header for column in differing_columns(sales, lines)]
    hint = f". They differ in {differing!r:.200}; see period=, product= and where="
    way, remedy = sales.how_to_add()
    if lines.cell.duplicated().mean() <= FEW_DUPLICATES:
        way, remedy = 'duplicates="sum"', {}
    advice = f"if both are sales, pass {way}{hint if differing else ''}"
    if len(again) and duplicates == "error":
        first = table.name_rows(distinct.row[distinct.cell == again.cell.iloc[0]].to_numpy()[:1])
        cause = f"a duplicate of {sales.about(again.cell.iloc[0])} that conflicts with {first}"
        cause += f'; choose with duplicates="first", "last" or "drop", or {advice}'
        raise table.error(cause, again.row.iloc[0], **remedy)
    if repeats := len(lines) - len(distinct):
        table.doubt(f"{repeats} exact repeats count once; {advice}", **remedy if differing else {})
    if len(again) and duplicates != "drop":
        table.note(f"left out {counted(len(again), 'conflicting row')}, keeping the {duplicates}")
    kept = lines.drop_duplicates("cell", keep="last" if duplicates == "last" else "first")
    return kept, again.cell.to_numpy()


def differing_columns(sales: SalesTable, lines: pd.DataFrame, most: float = np.inf) -> list[Column]:
    """The other columns, of up to `most` values, in which the lines of some cell differ."""
    table, cells = sales.table, lines.cell.to_numpy()
    others = [s for s in sales.layout.others(table) if [s] not in sales.layout.covariates.values()]
    columns = [Column(table, s) for s in others if table.cells[s].nunique() <= most]
    return [c for c in columns if pd.Series(c.codes[lines.row]).groupby(cells).nunique().max() > 1]
