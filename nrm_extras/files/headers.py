"""Which column of a sales table holds what."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nrm._support import checks
from nrm_extras.files.candidates import ask
from nrm_extras.files.columns import Column, joined, mentions
from nrm_extras.files.request import USUAL, WIDE, Request
from nrm_extras.files.table import Table, is_blank
from nrm_extras.histories.history import normalise_name

SEPARATOR = " / "  # between the parts of a name that is spread over several columns


@dataclass
class Layout:
    """Positions of columns. Lists have one entry in a long table, and one a product in a wide."""

    period: list[int]  # empty if the rows are the periods; several if a period is spread out
    product: int | None
    wide: list[str]  # the products of a wide table
    amounts: list[int]
    units: list[int]  # empty if every row stands for the same number of units
    discount: list[int]  # empty if there is none
    covariates: dict[str, list[int]]

    def others(self, table: Table) -> list[int]:
        """The columns that hold neither the period, the product, the money nor the units."""
        used = {*self.period, self.product, *self.amounts, *self.units, *self.discount}
        return [spot for spot in range(len(table.header)) if spot not in used]


def named(table: Table, names: Sequence[Any]) -> list[int]:
    """The columns that have one of these headers, apart from case and spacing."""
    wanted = {normalise_name(name) for name in names}
    return [spot for spot, header in enumerate(table.header) if normalise_name(header) in wanted]


def find_layout(table: Table, request: Request) -> Layout:
    """Find each role's columns. Several columns that name the product are joined in a new one."""
    wide = _wide_columns(table, request)

    def columns(role: str, needed: bool, *others: list[int]) -> list[int]:
        given = [find(table, header) for header in request.headers(role)]
        return given or ([_usual(table, role, *others)] if needed else [])

    period = columns("period", False) or _usual_period(table, required=not wide)
    product = [] if wide else columns("product", bool(named(table, USUAL["product"])))
    units = [count for _, count in wide.values()] or columns("units", request.each is None)
    amounts = [spot for spot, _ in wide.values()] or columns(request.money, True, product, units)
    discount = columns("discount", False)
    used = [spot for spots in (period, product, amounts, units, discount) for spot in set(spots)]
    for spot in used:
        if used.count(spot) > 1:
            raise table.error(f"column {table.header[spot]!r} cannot have two roles")

    if len(product) > 1:
        table.set_column(len(table.header), joined([Column(table, s) for s in product], SEPARATOR))
        product = [len(table.header)]
        table.header = [*table.header, SEPARATOR.join(request.headers("product"))]
    covariates = {name: _covariate(table, name, list(wide)) for name in request.covariates}
    naming = product[0] if product else None
    return Layout(period, naming, list(wide), amounts, units, discount, covariates)


def find(table: Table, header: Any) -> int:
    """The one column that has this header."""
    spots = named(table, [header])
    if len(spots) > 1:
        raise table.error(f"{len(spots)} columns are headed {header!r}; rename all but one")
    if not spots:
        hint = checks.nearest(header, table.header)
        raise table.error(f"no column {header!r} among {table.header!r:.400}{hint}")
    return spots[0]


def _usual(table: Table, role: str, *others: list[int]) -> int:
    """The one column with a usual header for the role. `others` are for `ask` to judge by."""
    spots = named(table, USUAL[role][:1]) or named(table, USUAL[role])
    spots = [spot for spot in spots if role != "product" or not is_blank(table.cells[spot]).all()]
    if len(spots) == 1:
        return spots[0]
    absent = f"no column {role!r} among {table.header!r:.400}"
    cause = f"the column for the {role} is empty" if named(table, USUAL[role]) else absent
    if spots:
        cause = f"the columns {[table.header[spot] for spot in spots]} could each be the {role}"
    if sum(mentions(header, "price") for header in table.header) > 1 and role == "units":
        cause += " (if each product has its own, pass price= and units= as {product: header})"
    raise ask(table, role, cause, *others)


def _usual_period(table: Table, required: bool) -> list[int]:
    # A week or a month beside a date only describes it. Beside a year, take the finest part of
    # the period; `period_parts` adds the coarser ones.
    parts = ["day", "week", "month", "quarter"] if named(table, ["year"]) else []
    for name in ["period", "date", *parts]:
        if named(table, [name]):
            return [find(table, name)]
    return [_usual(table, "period")] if required or named(table, USUAL["period"]) else []


def _covariate(table: Table, name: str, wide: list[str]) -> list[int]:
    if wide and not named(table, [name]) and named(table, [f"{name}_{wide[0]}"]):
        return [find(table, f"{name}_{product}") for product in wide]
    return [find(table, name)] * max(len(wide), 1)


def _wide_columns(table: Table, request: Request) -> dict[str, tuple[int, int]]:
    """Each product's money and units columns. Empty for a long table."""
    amounts = getattr(request, request.money)
    if isinstance(amounts, Mapping):
        return {str(k): (find(table, amounts[k]), find(table, request.units[k])) for k in amounts}
    has_products = named(table, USUAL["product"])
    if amounts or request.units or request.discount or request.product or has_products:
        return {}
    names: dict[str, str] = {}
    for match in filter(None, map(WIDE.fullmatch, table.header)):
        names.setdefault(normalise_name(match[2]), match[2])
    if not any(named(table, [f"price_{k}"]) and named(table, [f"units_{k}"]) for k in names):
        return {}  # "price each" and "units sold" name no products
    return {k: (find(table, f"price_{k}"), find(table, f"units_{k}")) for k in names.values()}
