"""The arguments of `read_sales`, checked."""

import re
from collections.abc import Mapping
from numbers import Real
from types import SimpleNamespace
from typing import Any

from nrm._support import checks
from nrm_extras.histories.history import normalise_name

EVERY = {"day": "D", "week": "W-SUN", "month": "M"}  # pandas' names; a week ends on Sunday
USUAL = {  # the headers that are found without being named
    "period": ("period", "date", "week", "day", "month"),
    "product": ("product", "item", "sku"),
    "price": ("price",),
    "units": ("units", "quantity", "qty"),
}
WIDE = re.compile(r"(price|units)[\s_]+(.+)", re.IGNORECASE | re.DOTALL)


class Request(SimpleNamespace):
    """Has an attribute for each keyword argument of `read_sales`, which explains them."""

    def __init__(self, **given: Any) -> None:
        super().__init__(**given, given=given)
        self.totals = self.revenue is not None  # the money is that of whole rows, and no price
        self.money = "revenue" if self.totals else "price"
        counted = isinstance(self.units, Real)  # every row stands for so many units
        self.each = checks.number("units", self.units, "positive") if counted else None
        self.adding = counted or self.every is not None or self.duplicates == "sum"
        checks.choice("duplicates", self.duplicates, ("error", "sum", "first", "last", "drop"))
        checks.choice("missing", self.missing, ("error", "zero", "skip", "drop"))
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, ".,")
        if self.every is not None:
            checks.choice("every", self.every, EVERY)
        if self.price is not None and self.totals:
            raise ValueError("pass price for one unit's price, or revenue for totals; not both")
        keys = [set(v) if isinstance(v, Mapping) else None for v in (given[self.money], self.units)]
        if keys[0] != keys[1]:
            raise ValueError(f"{self.money} and units must both map the same products to headers")
        if self.discount is not None and keys[0]:
            raise ValueError("discount= needs a table with one product in each row")
        if not isinstance(self.where, Mapping | None):
            raise TypeError(f"where must be a dictionary of header: condition, got {self.where!r}")
        if self.adding and self.duplicates not in ("error", "sum"):
            raise ValueError('every= and units=1 add rows up, so duplicates can only be "sum"')
        self.covariates = _names("covariates", given["covariates"])
        self.products = _names("products", given["products"])
        if given["products"] is not None and not self.products:
            raise ValueError("products must name at least one product")

    def headers(self, role: str) -> list[Any]:
        """The headers that were given for a role, such as "period"."""
        given = getattr(self, role)
        if given is None or (role == "units" and self.each is not None):
            return []
        if isinstance(given, Mapping):
            return list(given.values())
        return list(given) if isinstance(given, list | tuple) else [given]

    def score(self, row: list[str]) -> int:
        """How many of the wanted columns a row names. The best row of a file is its header."""
        roles = "period", "product", self.money, "units"
        wanted = {normalise_name(h) for role in roles for h in self.headers(role) or USUAL[role]}
        return sum(normalise_name(cell) in wanted or bool(WIDE.fullmatch(cell)) for cell in row)


def _names(argument: str, values: Any) -> list[str]:
    listed = [values] if isinstance(values, str) else list(() if values is None else values)
    return list(checks.labels(argument, listed, len(listed), "name")) if listed else []
