"""Checks of a table's contents for what would be misread without any error.

Each gives a warning, and most give the remedy that a proposed call then includes.
"""

import re

import numpy as np
import pandas as pd

from nrm_extras.files.columns import Column, holds_numbers, numbers
from nrm_extras.files.headers import likely_columns, mentions
from nrm_extras.files.lines import SalesTable, values_in_cell
from nrm_extras.files.rows import TOTAL, UNNAMED, is_sum_of_rest, other_than
from nrm_extras.files.text import some

MOST_GROUPS = 1000  # a column with more values names rows, and not stores or sizes
PROPORTIONAL = 0.7  # from this slope of log amount on log units, an amount looks like a total
PRICE_SPREAD = 0.02  # prices that differ by a smaller share may only be rounded
EXPLAINED = 0.6  # the share of the variance in price that a column of variants must explain
_NO_SALE = re.compile(r"cancel+ed|void(ed)?|refunded|returned|failed|expired", re.IGNORECASE)
# Prices may depend on these too, but they describe the sale and not the product.
_NO_VARIANT = "discount|coupon|promo|status|date|day|time|country|region|city|state|store|location"


def check_lines(sales: SalesTable, lines: pd.DataFrame) -> None:
    """Run the checks on the lines that have both money and units."""
    table, layout, request = sales.table, sales.layout, sales.request
    sold = lines[(lines.units > 0) & (lines.price > 0)]
    prices_are_sound = not layout.wide and not _note_line_totals(sales, sold)
    if not request.adding or lines.empty:
        return
    # One item can be rung up twice, but two exports can also overlap.
    by_calendar = request.every and layout.units and request.duplicates != "sum"
    if by_calendar and len(repeats := np.flatnonzero(table.cells.duplicated())):
        table.note(f"added up, though the same as an earlier row: {table.name_rows(repeats)}")
    others = [spot for spot in layout.others(table) if [spot] not in layout.covariates.values()]
    groups = [s for s in others if 1 < table.cells[s].nunique(dropna=False) <= MOST_GROUPS]
    columns = [Column(table, spot) for spot in groups]
    for column in columns:
        _note_status(sales, lines, column)
        _check_totals(sales, lines, column)
    mixed = [column for column in columns if values_in_cell(column, lines).max() > 1]
    if mixed and sales.products == [UNNAMED]:
        differing = some([repr(column.header) for column in mixed])
        table.note(f"all rows count as one product, but differ in {differing}; see product=")
    if prices_are_sound:
        _note_variants(sales, sold, mixed)
        _note_discounts(sales, sold, others)


def _note_line_totals(sales: SalesTable, sold: pd.DataFrame) -> bool:
    """Warn, and return True, if a column that is read as prices seems to hold totals.

    It does if its header says so, or if a product's amount grows in proportion to its units.
    """
    table, spot = sales.table, sales.layout.amounts[0]
    if sales.layout.totals or not sales.layout.units:
        return False
    logs = np.log(sold[["units", "price"]])
    product = sold.cell % len(sales.products)
    smallest = logs.units == logs.units.groupby(product).transform("min")
    rise = logs - logs.where(smallest, axis=0).groupby(product).transform("median")
    slope = (rise.price / rise.units)[rise.units > 0.5]
    named_total = spot in {*likely_columns(table, "revenue")} - {*likely_columns(table, "price")}
    if is_total := named_total or (len(slope) > 1 and slope.median() > PROPORTIONAL):
        header = table.header[spot]
        text = f"{header!r} is read as the price of one unit, but looks like a row's total"
        table.note(f"{text}; revenue={header!r} reads it so", price=None, revenue=header)
    return bool(is_total)


def _note_status(sales: SalesTable, lines: pd.DataFrame, column: Column) -> None:
    """Warn of lines that were cancelled or refunded, and of amounts in several currencies."""
    texts = pd.Series(column.row_texts[lines.row])
    said = texts[texts != ""].value_counts()
    unwanted, doubt = [], "count as sales"
    if mentions(column.header, "^currency") and len(said) > 1:
        unwanted, doubt = list(said.index[1:]), f"are added to amounts in {said.index[0]}"
    elif mentions(column.header, "status"):
        netted = set(texts[lines.units.to_numpy() < 0])  # such a refund is a line of its own
        unwanted = sorted(filter(_NO_SALE.fullmatch, set(said.index) - netted))
    if unwanted:
        rows = sales.table.name_rows(lines.row[texts.isin(unwanted).to_numpy()].unique())
        text = f"rows with {unwanted} in column {column.header!r} {doubt} (see where=): {rows}"
        where = sales.table.remedies.get("where", {}) | {column.header: other_than(unwanted)}
        sales.table.note(text, where=where)


def _check_totals(sales: SalesTable, lines: pd.DataFrame, column: Column) -> None:
    """Refuse to add up lines if one value, such as "All stores", marks the sum of the others."""
    codes, units = column.codes[lines.row], lines.units.to_numpy()
    cells = pd.factorize(lines.cell)[0]
    largest = np.bincount(codes, units).argmax()
    total = column.texts[largest]
    named = [text for text in column.texts if TOTAL.fullmatch(text) or text.startswith("Total")]
    beyond_chance = len(column.values) > 2 and cells.max() > 0 and np.ptp(units) > 0
    if (total in named or beyond_chance) and is_sum_of_rest(units, cells, codes == largest):
        cause = f"the rows with {total!r} in column {column.header!r} are the sum of the others"
        choice = {column.header: total}
        raise sales.table.error(f"{cause}, and would count twice. Choose with where={choice}")
    if named and values_in_cell(column, lines).max() > 1:
        text = f"rows with {named[0]!r} in column {column.header!r} were added to the others"
        sales.table.note(f"{text}. If they hold totals, choose rows with where=")


def _note_variants(sales: SalesTable, sold: pd.DataFrame, columns: list[Column]) -> None:
    """Warn if a column, such as the size, splits products into variants with their own prices.

    Their mean price would move with the mix of variants, which would look like a change of price.
    """
    scores = {
        column.header: _price_variance_explained(sales, sold, column)
        for column in columns
        if not mentions(column.header, _NO_VARIANT)
        and (mentions(column.header, r"size|sku|\bid$") or not holds_numbers(column))
    }
    best = max(scores, key=scores.__getitem__, default=None)
    if best is not None and scores[best] > EXPLAINED:
        found = [] if sales.layout.product is None else [sales.table.header[sales.layout.product]]
        product = [*(sales.request.headers("product") or found), best]
        remedy = {} if sales.request.products else {"product": product}
        text = f"rows of one product are added up, though their price depends on column {best!r}"
        sales.table.note(f"{text}; product={product} keeps them apart", **remedy)


def _price_variance_explained(sales: SalesTable, sold: pd.DataFrame, column: Column) -> float:
    """How much of the differences in log price within cells a column explains, as adjusted R²."""
    sold = sold[sold.cell.map(values_in_cell(column, sold)) > 1]
    keys = [sold.cell % len(sales.products), column.codes[sold.row], sold.cell, sold.day]
    prices = np.log(sold.price).groupby(keys).mean()  # by product, value, cell and day
    deviation = prices - prices.groupby(level=2).transform("mean")
    variants = deviation.groupby(level=[0, 1])
    # A variant comes back from day to day, and the number of a receipt does not.
    if not 0 < 2 * variants.ngroups <= len(deviation) or deviation.std() < PRICE_SPREAD:
        return 0.0
    residual = (deviation - variants.transform("mean")).pow(2).sum()
    return float(1 - residual / (len(deviation) - variants.ngroups) / deviation.var())


def _note_discounts(sales: SalesTable, sold: pd.DataFrame, others: list[int]) -> None:
    """Warn of a column of discounts that the prices do not yet reflect."""
    table = sales.table
    if mentions(table.header[sales.layout.amounts[0]], r"\bnet\b"):
        return
    for spot in likely_columns(table, "discount"):
        if spot not in others or not holds_numbers(Column(table, spot)):
            continue
        read = numbers(table, [spot, *sales.layout.discount], sales.request.decimal)
        amounts, *counted = np.abs(np.nan_to_num(read[sold.row])).T
        given = amounts > 0
        full_price = sold.price.mask(given).groupby(sold.cell).transform("median")
        taken_off = ((full_price - sold.price) * sold.units)[given] / amounts[given]
        # Numbers up to 1 are more likely rates or flags than amounts. And the discount of an order
        # may only be the sum of those of its lines, which `discount=` has counted.
        is_new = amounts.max(initial=0) > 1 and amounts.sum().round() > np.sum(counted).round()
        if is_new and (taken_off > 0.5).sum() <= (taken_off <= 0.5).sum():
            header, rows = table.header[spot], table.name_rows(sold.row[given])
            text = f"the amounts in {header!r} are not taken off the prices (see discount=): {rows}"
            table.note(text, discount=sales.request.discount or header)
            return
