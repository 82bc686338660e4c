"""Which column of a sales table holds what."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nrm._support import checks
from nrm_extras.files.columns import Column
from nrm_extras.files.request import USUAL, WIDE, Request
from nrm_extras.files.table import Table
from nrm_extras.history import normalise_name

SEPARATOR = " / "  # between the parts of a name that is spread over several columns

# Patterns for the headers that may suit each role, the likeliest first. They only lead to hints
# and warnings: no column is read as the period, product, money or units on their strength.
_LIKELY = {
    "period": ("created|(purchase|sale|order) ?date", r"date\b|time|period|week|day|month|quarter"),
    "product": (
        "(product|item|article) ?(name|title)",
        r"(product|item|sku|article|description|stock|\bupc|\bean|brand) ?(code|id)?\b",
    ),
    "units": ("quantity|qty|units|menge", r"volume|sold|\bcount\b|demand"),
    "price": (r"price|preis|prix|precio|\brate\b|fare",),
    "revenue": (r"\bnet\b", "revenue|sales|total|amount|turnover|money|paid"),
    "discount": ("(line|item).*discount", "discount"),
    "order": (r"(order|invoice|receipt|transaction|ticket) ?(id|no|number)?$|^name$",),
}
_CHARGES = r"ship(ping|ment)?\b|tax|\bvat\b|\bfees?\b|\btips?\b|wrap|compare|cost|refund"
_UNLIKELY = {
    "product": "price|total|quantity|qty|discount|status|tax",
    "price": f"{_CHARGES}|discount|total",
    "revenue": f"{_CHARGES}|discount|unit|each|average",
    "discount": f"{_CHARGES}|percent|pct|rate|price|code",
}


@dataclass
class Layout:
    """Positions of columns. Lists have one entry in a long table, and one a product in a wide."""

    period: list[int]  # empty if the rows are the periods; several if a period is spread out
    product: int | None
    wide: list[str]  # the products of a wide table
    amounts: list[int]
    totals: bool  # whether the amounts are what whole rows brought in, and not prices
    units: list[int]  # empty if every row stands for the same number of units
    discount: list[int]  # empty if there is none
    covariates: dict[str, list[int]]

    def others(self, table: Table) -> list[int]:
        """The columns that hold neither the period, the product, the money nor the units."""
        used = {*self.period, self.product, *self.amounts, *self.units, *self.discount}
        return [spot for spot in range(len(table.header)) if spot not in used]


def words(header: str) -> list[str]:
    """The words of "InvoiceDate" or "INVOICE_DATE", in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold())


def mentions(header: str, pattern: str) -> bool:
    """Whether a pattern occurs in a header's words, written in lower case with single spaces."""
    return bool(re.search(pattern, " ".join(words(header))))


def likely_columns(table: Table, role: str) -> list[int]:
    """The columns whose headers suggest a role, the likeliest first."""
    unlikely = _UNLIKELY.get(role, "^$")
    left = {spot: text for spot, text in enumerate(table.header) if not mentions(text, unlikely)}
    spots = [spot for pattern in _LIKELY[role] for spot in left if mentions(left[spot], pattern)]
    return list(dict.fromkeys(spots))


def named(table: Table, names: Sequence[Any]) -> list[int]:
    """The columns that have one of these headers, apart from case and spacing."""
    wanted = {normalise_name(name) for name in names}
    return [spot for spot, header in enumerate(table.header) if normalise_name(header) in wanted]


def find_layout(table: Table, request: Request) -> Layout:
    """Find each role's columns. Several columns that name the product are joined in a new one."""
    wide = _wide_columns(table, request)

    def columns(role: str, needed: bool) -> list[int]:
        given = request.headers(role) or ([None] if needed else [])
        return [find(table, role, header) for header in given]

    period = columns("period", False) or _usual_period(table, required=not wide)
    product = [] if wide else columns("product", bool(named(table, USUAL["product"])))
    amounts = [amount for amount, _ in wide.values()] or columns(request.money, True)
    units = [count for _, count in wide.values()] or columns("units", request.each is None)
    discount = columns("discount", False)
    used = [spot for spots in (period, product, amounts, units, discount) for spot in set(spots)]
    for spot in used:
        if used.count(spot) > 1:
            raise table.error(f"column {table.header[spot]!r} cannot have two roles")

    if len(product) > 1:
        table.set_column(len(table.header), joined_names(table, product))
        product = [len(table.header)]
        table.header = [*table.header, SEPARATOR.join(request.headers("product"))]
    covariates = {name: _covariate(table, name, list(wide)) for name in request.covariates}
    money = amounts, request.money == "revenue", units, discount
    return Layout(period, product[0] if product else None, list(wide), *money, covariates)


def joined_names(table: Table, spots: list[int]) -> list[str]:
    """Each row's name, such as "latte / Small", out of several columns. Blanks are passed over."""
    parts = zip(*(Column(table, spot).row_texts for spot in spots), strict=True)
    return [SEPARATOR.join(filter(None, name)) for name in parts]


def find(table: Table, role: str, given: Any = None) -> int:
    """The one column with the given header, or else with one of the role's usual headers."""
    names = USUAL[role] if given is None else [given]
    spots = named(table, names[:1]) or named(table, names)
    if len(spots) > 1:
        both = [table.header[spot] for spot in spots]
        raise table.error(f"the columns {both} could each be the {role}; see {role}=")
    if spots:
        return spots[0]
    # Beside a usual name, only a header of the same length is likely to be a typing error.
    alike = [header for header in table.header if given or len(header) == len(names[0])]
    only_totals = role == "price" and not likely_columns(table, role)
    argument = "revenue" if only_totals and likely_columns(table, "revenue") else role
    hint = checks.nearest(names[0], alike) or f"; name it with {argument}="
    if given is None and role == "units":
        hint += ", or pass units=1 if each row is one unit"
    if given is None and len(likely_columns(table, role)) > 1 and is_likely_wide(table):
        hint += ". If each product has its own columns, pass price= and units= as {product: header}"
    raise table.error(f"no column {names[0]!r} among {table.header!r:.400}{hint}")


def is_likely_wide(table: Table) -> bool:
    """Whether the headers suggest several prices in a row, and no column of products."""
    return len(likely_columns(table, "price")) > 1 and not likely_columns(table, "product")


def _usual_period(table: Table, required: bool) -> list[int]:
    # A week or a month beside a date only describes it. Beside a year, take the finest part of
    # the period; `period_parts` adds the coarser ones.
    parts = ["day", "week", "month", "quarter"] if named(table, ["year"]) else []
    for name in ["period", "date", *parts]:
        if named(table, [name]):
            return [find(table, "period", name)]
    return [find(table, "period")] if required or named(table, USUAL["period"]) else []


def _covariate(table: Table, name: str, wide: list[str]) -> list[int]:
    if wide and not named(table, [name]) and named(table, [f"{name}_{wide[0]}"]):
        return [find(table, "covariates", f"{name}_{product}") for product in wide]
    return [find(table, "covariates", name)] * max(len(wide), 1)


def _wide_columns(table: Table, request: Request) -> dict[str, tuple[int, int]]:
    """Each product's money and units columns. Empty for a long table."""
    money = request.money
    amounts = getattr(request, money)
    if isinstance(amounts, Mapping):
        return {
            str(name): (find(table, money, header), find(table, "units", request.units[name]))
            for name, header in amounts.items()
        }
    has_products = named(table, USUAL["product"])
    if amounts or request.units or request.discount or request.product or has_products:
        return {}
    found: dict[str, set[str]] = {"price": set(), "units": set()}
    names: dict[str, str] = {}
    for match in filter(None, map(WIDE.fullmatch, table.header)):
        found[match[1].lower()].add(names.setdefault(normalise_name(match[2]), match[2]))
    if not found["price"] & found["units"]:
        return {}  # "price each" and "units sold" name no products
    return {
        name: (find(table, "price", f"price_{name}"), find(table, "units", f"units_{name}"))
        for name in names.values()
    }
