"""Which column of a sales table holds what."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from nrm._support import checks
from nrm_extras.files.table import Table
from nrm_extras.files.text import FileError
from nrm_extras.history import normalise_name

USUAL = {
    "period": ("period", "date", "week", "day", "month"),
    "product": ("product", "item", "sku"),
    "price": ("price",),
    "revenue": ("revenue",),
    "units": ("units", "quantity", "qty"),
}
# Words that make a header worth suggesting. No column is taken on their strength.
TELLING = {
    "period": {*USUAL["period"], "quarter", "year", "time", "timestamp", "datetime", "created"},
    "product": {*USUAL["product"], "article", "description", "stock", "upc", "ean", "brand"},
    "price": {"price", "rate", "fare", "preis", "prix", "precio"},
    "revenue": {"revenue", "sales", "total", "subtotal", "amount", "turnover", "money", "paid"},
    "units": {*USUAL["units"], "volume", "sold", "count", "demand", "sales", "menge"},
}
WIDE = re.compile(r"(price|units)[\s_]+(.+)", re.IGNORECASE | re.DOTALL)
_AS_WIDE = "If each product has its own columns, pass price= and units= as {product: header}"


@dataclass
class Layout:
    """Positions of columns. Lists have one entry in a long table, and one a product in a wide."""

    period: list[int]  # empty if the rows are the periods; several if a period is spread out
    product: int | None
    wide: list[str]  # the products of a wide table
    amounts: list[int]
    totals: bool  # whether the amounts are what whole rows brought in, and not prices
    units: list[int]  # empty if every row stands for the same number of units
    covariates: dict[str, list[int]]

    def others(self, table: Table) -> list[int]:
        """The columns that hold neither the period, the product, the money nor the units."""
        used = {*self.period, self.product, *self.amounts, *self.units}
        return [spot for spot in range(len(table.header)) if spot not in used]


def words(header: str) -> list[str]:
    """The words of "InvoiceDate" or "INVOICE_DATE", in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold())


def candidates(role: str, given: Any) -> list[str]:
    """The headers that an argument of `read_sales` stands for."""
    if given is None:
        return list(USUAL[role])
    if isinstance(given, Mapping):
        return list(given.values())
    if _is_count(role, given):
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def find_layout(table: Table, given: dict[str, Any], covariates: Sequence[str]) -> Layout:
    """`given` has the arguments period, product, units, and one of price and revenue."""
    money = "revenue" if "revenue" in given else "price"
    wide = _wide_columns(table, given, money)
    period = _period(table, given["period"], required=not wide)
    if wide:
        product = None
        amounts = [amount for amount, _ in wide.values()]
        units = [count for _, count in wide.values()]
    else:
        product = find(table, "product", given["product"]) if _has_product(table, given) else None
        amounts = [find(table, money, given[money])]
        counted = _is_count("units", given["units"])
        units = [] if counted else [find(table, "units", given["units"])]
    spots = {str(name): _covariate(table, name, list(wide)) for name in covariates}
    if money == "price" and units and _names_a_total(header := table.header[amounts[0]]):
        table.note(f"{header!r} is read as the price of one unit; revenue= reads it as a total")
    return Layout(period, product, list(wide), amounts, money == "revenue", units, spots)


def find(table: Table, role: str, given: Any) -> int:
    """The one column for a role. The role's own name goes before its synonyms."""
    names = candidates(role, given)
    spots = _spots(table, names[:1]) or _spots(table, names)
    if len(spots) > 1:
        both = [table.header[spot] for spot in spots]
        raise FileError(f"{table.name}: the columns {both} could each be the {role}; see {role}=")
    if not spots:
        hint = _advice(table, role) if given is None else checks.nearest(given, table.header)
        raise FileError(f"{table.name}: no column {names[0]!r} among {table.header!r:.400}{hint}")
    return spots[0]


def telling(table: Table, role: str) -> list[str]:
    """The headers that sound like a role."""
    headers = [header for header in table.header if _sounds_like(header, role)]
    if role == "revenue":
        return [header for header in headers if _names_a_total(header)]
    return headers


def _sounds_like(header: str, role: str) -> bool:
    """By one of its words, or by the end of a run of capitals such as ORDERDATE."""
    ends = tuple(USUAL[role])
    return any(word in TELLING[role] or word.endswith(ends) for word in words(header))


def _names_a_total(header: str) -> bool:
    said = set(words(header))
    if said & {"unit", "each", "per", "average", "avg", *TELLING["units"] - {"sales"}}:
        return False
    return bool(said & TELLING["revenue"]) and ("price" not in said or "total" in said)


def _advice(table: Table, role: str) -> str:
    """What could stand in for a column that is not there."""
    found = telling(table, role)
    totals = telling(table, "revenue")
    several = len(telling(table, "price")) > 1 and len(telling(table, "units")) > 1
    if role != "period" and several and not telling(table, "product"):
        return f". Name it with {role}=. {_AS_WIDE}"
    if found:
        return ". Name it with " + " or ".join(f"{role}={header!r}" for header in found[:3])
    if role == "price" and totals:
        return f". If {totals[0]!r} is what a whole row brought in, pass revenue={totals[0]!r}"
    counted = ", or pass units=1 if each row is one unit" if role == "units" else ""
    return f". Name it with {role}={counted}{checks.nearest(role, table.header)}"


def _is_count(role: str, given: Any) -> bool:
    return role == "units" and isinstance(given, Real)


def _spots(table: Table, names: Sequence[Any]) -> list[int]:
    wanted = {normalise_name(name) for name in names}
    return [spot for spot, header in enumerate(table.header) if normalise_name(header) in wanted]


def _has_product(table: Table, given: dict[str, Any]) -> bool:
    return given["product"] is not None or bool(_spots(table, USUAL["product"]))


def _period(table: Table, given: Any, required: bool) -> list[int]:
    if given is not None:
        return [find(table, "period", name) for name in candidates("period", given)]
    for name in ("period", "date"):  # a week or a month beside these only describes them
        if _spots(table, [name]):
            return [find(table, "period", name)]
    if _spots(table, ["year"]):  # the finest part; the coarser ones join it later
        for name in ("day", "week", "month", "quarter"):
            if _spots(table, [name]):
                return [find(table, "period", name)]
    if not required and not _spots(table, USUAL["period"]):
        return []
    return [find(table, "period", None)]


def _covariate(table: Table, name: str, wide: list[str]) -> list[int]:
    if wide and not _spots(table, [name]) and _spots(table, [f"{name}_{wide[0]}"]):
        return [find(table, "covariates", f"{name}_{product}") for product in wide]
    return [find(table, "covariates", name)] * max(len(wide), 1)


def _wide_columns(table: Table, given: dict[str, Any], money: str) -> dict[str, tuple[int, int]]:
    """Each product's money and units columns. Empty for a long table."""
    amounts = given[money]
    units = given["units"]
    if isinstance(amounts, Mapping) or isinstance(units, Mapping):
        both = isinstance(amounts, Mapping) and isinstance(units, Mapping)
        if not both or set(amounts) != set(units):
            raise ValueError(f"{money} and units must both map the same products to their headers")
        return {
            str(name): (find(table, money, amounts[name]), find(table, "units", units[name]))
            for name in amounts
        }
    if amounts or units or _has_product(table, given):
        return {}
    spelled: dict[str, str] = {}
    found: dict[str, dict[str, list[int]]] = {}
    for spot, header in enumerate(table.header):
        if match := WIDE.fullmatch(header):
            name = spelled.setdefault(normalise_name(match[2]), match[2])
            found.setdefault(name, {"price": [], "units": []})[match[1].lower()].append(spot)
    if not any(roles["price"] and roles["units"] for roles in found.values()):
        return {}  # "price each" and "units sold" name no products
    for name, roles in found.items():
        for role, spots in roles.items():
            if len(spots) != 1:
                raise FileError(
                    f"{table.name}: expected one column {role}_{name}, found {len(spots)}; "
                    "other headers can be named with price= and units= as {product: header}"
                )
    return {name: (roles["price"][0], roles["units"][0]) for name, roles in found.items()}
