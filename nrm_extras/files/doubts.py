"""Checks of a table's contents for what would be misread without any error.

Each gives a warning, and has a remedy only where a header and the contents agree on one.
"""

import numpy as np
import pandas as pd

from nrm_extras.files.candidates import (
    CHARGES,
    LINE,
    PROPORTIONAL,
    divides_into_cents,
    growth_with_units,
)
from nrm_extras.files.columns import MISSING, Column, mentions
from nrm_extras.files.lines import SalesTable, differing_columns
from nrm_extras.files.rows import TOTAL, is_sum_of_rest, matching_key
from nrm_extras.files.text import some

MOST_GROUPS = 1000  # a column with more values names rows, and not stores or sizes
PRICE_SPREAD = 0.02  # prices that differ by a smaller share may only be rounded
EXPLAINED = 0.6  # the share of the variance in price that a column of variants must explain
_NO = MISSING | {"0", "0.0", "0.00", "false", "f", "no", "n", "non", "nein", "faux", "falsch", "--"}
_YES = {"1", "1.0", "true", "t", "yes", "y", "x", "oui", "ja", "vrai", "wahr"}
_UNDONE = r"(void(ed)?|cancel\w*|refund(ed)?|return(ed)?|deleted|no show|annul\w*|storn\w*)"
_FLAG = rf"^(?!.*(\bnot\b|previous|policy|free|customer)).*\b(is)?{_UNDONE}\b"
_SURE_FLAG = "^(is ?|order |item )?(void(ed)?|cancell?ed|refunded)( at| flag)?$"
_STATUS = rf"^(?!partial|no[nt] (?!show))(\w+ )?({_UNDONE}|failed|expired|declined)\b"
_SURE_STATUS = "^((order|item|payment|financial|booking|reservation) )?(status|state)$"
_VARIANT = r"\b(size|variants?|variations?|options?|price point|portion|cup|pack|sku)\b"
# Prices go with these too, but a discount or a dearer day is a true change of price.
_NO_VARIANT = (
    r"discount|coupon|promo|status|\b(date|(week|holi)?day|weekend|week|month|time|hour)\b"
)
_MONEY = f"price|cost|total|amount|revenue|sales|paid|profit|margin|{CHARGES}"
_DISCOUNT = f"^(?!.*({CHARGES}|price|code|after|before)).*discount"
_SAYS_TOTAL = "^(?!.*(price|unit|each|average)).*(revenue|sales|total|amount|turnover|paid)"


class OtherThan(list[str]):
    """A function for `where=` that leaves out these values. A proposed call shows its `repr`."""

    def __call__(self, value: str) -> bool:
        return value not in self

    def __repr__(self) -> str:
        return f"lambda value: value not in {list(self)}"


def check_lines(sales: SalesTable, lines: pd.DataFrame) -> None:
    """Run the checks on the lines that have both money and units."""
    table, layout, request = sales.table, sales.layout, sales.request
    for spot in layout.others(table):
        if mentions(table.header[spot], _FLAG) or table.cells[spot].nunique() <= MOST_GROUPS:
            _note_cancelled(Column(table, spot), lines)
    sold = lines[(lines.units > 0) & (lines.price > 0) & (not layout.wide)]
    _note_line_totals(sales, sold)
    if request.adding and len(lines):
        _check_sums(sales, lines, sold)
    if request.adding or (table.on_trial and lines.cell.is_unique):
        _note_discounts(sales, sold)


def _check_sums(sales: SalesTable, lines: pd.DataFrame, sold: pd.DataFrame) -> None:
    """Check that the lines of each cell belong together."""
    table, layout, request = sales.table, sales.layout, sales.request
    # One item can be rung up twice, but two exports can also overlap.
    by_calendar = request.every and layout.units and request.duplicates != "sum"
    if by_calendar and len(repeats := np.flatnonzero(table.cells.duplicated())):
        table.note(f"added up, though the same as an earlier row: {table.name_rows(repeats)}")
    name = matching_key(sales.products[0])
    mixed = differing_columns(sales, lines, MOST_GROUPS)
    for column in mixed:
        _check_totals(column, lines)
    for column in mixed if layout.product is None and not layout.wide else ():
        if not request.products or name in map(matching_key, column.texts):
            text = f"all rows count as one product, despite {column.header!r}; see product="
            return table.doubt(text)
    _note_variants(sales, sold, mixed)


def _note_line_totals(sales: SalesTable, sold: pd.DataFrame) -> None:
    """Warn if the header or the contents of a column that is read as prices suggest totals."""
    if sales.request.totals or not sales.layout.units or sold.empty:
        return
    header = sales.table.header[sales.layout.amounts[0]]
    growth = growth_with_units(sold.price, sold.units, [sold.cell % len(sales.products)])
    is_total = growth > PROPORTIONAL and (
        divides_into_cents(sold.price, sold.units)
        or growth_with_units(sold.price, sold.units, [sold.cell]) > PROPORTIONAL  # within periods
    )
    if is_total or mentions(header, _SAYS_TOTAL):
        text = f"{header!r} is read as the price of one unit, but looks like a row's total"
        sales.table.doubt(f"{text}; revenue={header!r} reads it so")


def _note_cancelled(column: Column, lines: pd.DataFrame) -> None:
    """Warn of lines that a flag or a status marks as cancelled, and of a mix of currencies."""
    table, header, codes = column.table, column.header, column.codes[lines.row]
    # A refund that is a line of its own has negative units, and is netted.
    units = np.bincount(codes, lines.units, len(column.texts))
    said = [text for text, count in zip(column.texts, units, strict=True) if text and count > 0]
    if mentions(header, "^currency") and len(said) > 1:
        table.doubt(f"amounts in {said} count as one currency; choose by {header!r} with where=")
    kept = [text for text in column.texts if text.lower() in _NO]
    if kept and mentions(header, _FLAG):
        marks = [text for text in said if text not in kept]
        says_yes = {*map(str.lower, marks)} <= _YES or mentions(header, " at$")
        is_sure = says_yes and mentions(header, _SURE_FLAG)
    else:
        is_valid = mentions(header, "^(is )?(valid|completed?|confirmed|successful)$")
        marks = [text for text in said if mentions(text, _STATUS) or (is_valid and text in kept)]
        says_no_more = all(mentions(text, f"{_STATUS}( by .*)?$") for text in marks)
        kept, is_sure = OtherThan(marks), says_no_more and mentions(header, _SURE_STATUS)
    if marks:
        rows = table.name_rows(lines.row[np.isin(column.texts, marks)[codes]].unique())
        text = f"rows with {some(marks)} in column {header!r} count as sales (see where=): {rows}"
        table.doubt(text, **{"where": {header: kept}} if is_sure else {})


def _check_totals(column: Column, lines: pd.DataFrame) -> None:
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
        raise column.table.error(f"{cause}, and would count twice. Choose with where={choice}")
    if named:
        text = f"rows with {named[0]!r} in column {column.header!r} were added to the others"
        column.table.doubt(f"{text}. If they hold totals, choose rows with where=")


def _note_variants(sales: SalesTable, sold: pd.DataFrame, columns: list[Column]) -> None:
    """Warn if a column, such as the size, splits products into variants with their own prices.

    Their mean price would move with the mix of variants, which would look like a change of price.
    Less evidence is needed if the header names variants, and only then is a call proposed.
    """
    table, request, spot = sales.table, sales.request, sales.layout.product
    named = [c for c in columns if mentions(c.header, _VARIANT) and _prices_differ(sold, c)]
    shares = {column: _price_variance_explained(sales, sold, column) for column in columns}
    best = max(named or columns, key=shares.__getitem__, default=None)
    if best and (named or shares[best] > EXPLAINED):
        own = request.headers("product") or ([] if spot is None else [table.header[spot]])
        product = [*own, best.header]
        text = f"rows of one product are added up, though {best.header!r} sets their price"
        remedy = {"product": product} if named and not request.products else {}
        table.doubt(f"{text}; product={product} keeps them apart", **remedy)


def _prices_differ(sold: pd.DataFrame, column: Column) -> bool:
    """Whether a column's values have different prices in over a third of the cells with several."""
    prices = sold.price.groupby([sold.cell, column.codes[sold.row]]).median().groupby(level=0)
    differ = prices.max() > (1 + PRICE_SPREAD) * prices.min()
    return bool(differ[prices.size() > 1].mean() > 1 / 3)


def _price_variance_explained(sales: SalesTable, sold: pd.DataFrame, column: Column) -> float:
    """How much of the differences in log price within cells a column explains, as adjusted R².

    Amounts, such as the tax, follow the price and do not set it, so they explain nothing.
    """
    is_money = mentions(column.header, _MONEY) and np.isfinite(column.amounts).any()
    if is_money or (column.amounts % 1 > 0).any() or mentions(column.header, _NO_VARIANT):
        return 0.0
    sold = sold.assign(product=sold.cell % len(sales.products), value=column.codes[sold.row])
    sold = sold[sold.groupby("cell").value.transform("nunique") > 1]
    prices = np.log(sold.groupby(["product", "value", "cell", "day"]).price.mean())
    deviation = prices - prices.groupby("cell").transform("mean")
    variants = deviation.groupby(["product", "value"])
    # A variant comes back from day to day, and the number of a receipt does not.
    if not 0 < 2 * variants.ngroups <= len(deviation) or deviation.std() < PRICE_SPREAD:
        return 0.0
    residual = (deviation - variants.transform("mean")).pow(2).sum()
    return float(1 - residual / (len(deviation) - variants.ngroups) / deviation.var())


def _note_discounts(sales: SalesTable, sold: pd.DataFrame) -> None:
    """Warn of a column of discounts, or of lower totals, that the prices may not yet reflect."""
    table, layout = sales.table, sales.layout
    if mentions(table.header[layout.amounts[0]], r"\bnet\b"):
        return
    # The discount of an order may only be the sum of those of its lines, so those go first.
    counted = sum(np.nansum(abs(Column(table, spot).amounts[sold.row])) for spot in layout.discount)
    spots = [s for s in layout.others(table) if mentions(table.header[s], _DISCOUNT)]
    for spot in sorted(spots, key=lambda spot: not mentions(table.header[spot], LINE)):
        header, amounts = table.header[spot], abs(Column(table, spot).amounts[sold.row])
        full_price = sold.price.mask(amounts > 0).groupby(sold.cell).transform("median")
        taken_off = ((full_price - sold.price) * sold.units / amounts)[amounts > 0].dropna()
        if np.nansum(amounts) > 1.001 * counted and not taken_off.median() > 0.5:
            # A mere "Discount", round numbers, or numbers up to 1 may be percentages or rates.
            is_amount = (
                mentions(header, f"^({LINE} .*discount|.*discount amount)$") and "%" not in header
            )
            is_amount &= (amounts > 1).any() and (amounts % 0.5 > 0).any()
            is_sure = is_amount and len(taken_off) and not counted
            text = f"{header!r} is not taken off the prices; if it holds amounts, see discount="
            return table.doubt(text, **{"discount": header} if is_sure else {})
    for spot in (s for s in layout.others(table) if mentions(table.header[s], _SAYS_TOTAL)):
        share = Column(table, spot).amounts[sold.row] / sold.paid
        if share.between(0.99, 1.01).mean() > 0.5 and share.between(0.01, 0.98).any():
            table.doubt(f"{table.header[spot]!r} shows that less was paid at times; see revenue=")
