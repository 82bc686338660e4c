"""Which columns could have a role that was not named, and whether one of them surely has it.

A column is sure only if its whole header and its contents both say so, and no other has as good a
claim. Even then it is only proposed: it is never read unasked.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files.columns import Column, mentions
from nrm_extras.files.table import Table
from nrm_extras.files.text import FileError

SAMPLE_ROWS = 5000  # about how many rows the columns are judged by
MOST_DISTINCT = 0.8  # a column with more values than this share of the rows only names the rows
PROPORTIONAL = 0.7  # from this slope of log amount on log units, an amount looks like a total
LINE = "((menu |line ?)?item|line|product|article)"
CHARGES = r"\bship(ping|ment)?\b|postage|delivery|tax|\bvat\b|\bfees?\b|\btips?\b|gratuity"
_SALE = "(order|sales?|sold|purchase|invoice|transaction|business|calendar|receipt)"
_DATE = re.compile(r"\d[-/. ]+\w+[-/., ]+\d\d|[A-Za-z]{3}\W+\d+\W+\d\d")
_HEADERS = {  # for each role, the surest first
    "period": [f"{_SALE}( ?date| ?time)+|date ?(time|sold|created)|created( at)?|timestamp"],
    "product": [f"(?!line$){LINE} ?(name|title)?", "(item|product|stock) ?(code|id)|sku"],
    "units": [f"({LINE}|{_SALE})? ?(quantity|qty|units) ?(sold|ordered|purchased)?"],
    "price": [rf"({LINE}|unit|sale|selling|net)? ?price ?(each|per \w+)?"],
    "revenue": [f"{LINE} ?((sub)?total|price)|net price|({LINE} |net |gross )?(sales|revenue)"],
}
_TOTAL = "(sub)?total|amount|total (amount|price|sales)"  # which may include charges
_WAYS = {
    "period": "name the dates, or list the columns of their parts, with period=",
    "product": "name it with product=, or pass products=[name] if all rows are of one product",
    "units": "name the units sold with units=, or pass units=1 if each row is one unit",
    "price": "name the price of one unit with price=, or what a row brought in with revenue=",
}
_WITHOUT_DATES = (
    "none. If no column holds the periods, add one that numbers them. Or, if each row is one "
    "period and the oldest is first, pass price= and units= as {product: header}"
)


def ask(table: Table, role: str, cause: str, product: Any = (), taken: Any = ()) -> FileError:
    """An error that lists the columns whose contents suit a role. A sure one is its remedy.

    The `taken` columns have other roles. Money is judged against the first of them, which is that
    of the units, within each `product`.
    """
    sample = table.cells.iloc[:: 1 + len(table.cells) // SAMPLE_ROWS]
    columns = [Column(table, spot, sample[spot]) for spot in sample]
    suited = [c for spot, c in enumerate(columns) if spot not in taken and _suits(c, role)]
    if role == "price":
        names = [columns[spot] for spot in product] or _headed(columns, _HEADERS["product"])
        counts = columns[taken[0]].amounts if taken else 1.0
        remedy = _sure_money(table, suited, counts, [column.codes for column in names])
    else:
        claims = _headed(suited, _HEADERS[role])
        remedy = {role: claims[0].header} if len(claims) == 1 else {}
    absent = _WITHOUT_DATES if role == "period" else "none"
    candidates = [column.header for column in suited] or absent
    return table.error(f"{cause}; {_WAYS[role]}. Candidates: {candidates}", None, **remedy)


def _suits(column: Column, role: str) -> bool:
    """Dates suit a period, numbers suit units and money, and names that recur suit a product."""
    filled = column.rows([any(map(str.isalnum, text)) for text in column.texts])
    dated = column.rows([bool(_DATE.search(text)) for text in column.texts])
    if role == "product":
        recurs = len(column.values) <= max(2, MOST_DISTINCT * len(column.codes))
        return recurs and filled.mean() > 0.5 and not (dated | (column.amounts % 1 > 0)).any()
    fitting = dated if role == "period" else np.isfinite(column.amounts)
    return bool(fitting.sum() > filled.sum() / 2)


def _headed(columns: list[Column], patterns: list[str]) -> list[Column]:
    """The columns whose whole headers match the first of the patterns that any matches."""
    columns = [column for column in columns if "#" not in column.header]  # "Item #" counts lines
    matching = ([c for c in columns if mentions(c.header, f"^({each})$")] for each in patterns)
    return next(filter(None, matching), [])


def _sure_money(table: Table, columns: list[Column], units: Any, products: Any) -> dict[str, str]:
    """The argument `price` or `revenue`, if one is sure.

    A row's revenue grows in proportion to its units, and a price does not. Several columns that
    qualify must agree on what was paid, unless one of them is net of discounts.
    """
    has_charges = any(mentions(header, CHARGES) for header in table.header)
    totals = _HEADERS["revenue"] + ([] if has_charges else [_TOTAL])
    paid = {}
    for role, patterns in ("price", _HEADERS["price"]), ("revenue", ["|".join(totals)]):
        for column in _headed(columns, patterns):
            growth = growth_with_units(column.amounts, units, products)
            if growth > PROPORTIONAL and not divides_into_cents(column.amounts, units):
                growth = np.nan  # the contents do not say which it is
            if np.isnan(growth) or (growth > PROPORTIONAL) == (role == "revenue"):
                paid[role, column.header] = column.amounts * (units if role == "price" else 1)
    claims = [claim for claim in paid if mentions(claim[1], "^net")] or list(paid)
    undecided = len({header for _, header in claims}) < len(claims)
    differ = any((abs(paid[c] - paid[claims[0]]) > 0.01 * abs(paid[c])).any() for c in claims)
    return {} if undecided or differ else dict(claims[:1])


def divides_into_cents(amounts: Any, units: Any) -> bool:
    """Whether most amounts are their units times a price in whole cents, as totals would be.

    A price that is high in busy periods also grows with the units, but does not divide by them.
    """
    rows = pd.DataFrame({"amount": amounts, "units": units}).query("0 < units != 1").dropna()
    rest = (rows.amount / rows.units).round(2) * rows.units - rows.amount
    return bool((rest.abs() < 0.006).mean() > 0.5)


def growth_with_units(amounts: Any, units: Any, products: list[Any]) -> float:
    """The slope of log amount on log units within products, or NaN if the rows do not show it."""
    rows = pd.DataFrame({"amount": amounts, "units": units})
    logs = np.log(rows.where(rows > 0))
    keys = products or [np.zeros(len(rows))]
    smallest = logs.units == logs.units.groupby(keys).transform("min")
    rise = logs - logs.where(smallest, axis=0).groupby(keys).transform("median")
    slopes = (rise.amount / rise.units)[rise.units > 0.5].dropna()
    return float(slopes.median()) if len(slopes) > 1 else np.nan
