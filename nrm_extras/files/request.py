"""The arguments of `read_sales`, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

from nrm._support import checks
from nrm_extras.files import headers
from nrm_extras.files.periods import EVERY
from nrm_extras.history import normalise_name


@dataclass
class Request:
    """`read_sales` explains each of these."""

    period: Any = None
    product: Any = None
    price: Any = None
    units: Any = None
    revenue: Any = None
    covariates: Sequence[str] = ()
    where: Mapping[str, Any] | None = None
    products: Sequence[str] | None = None
    every: str | None = None
    duplicates: str = "error"
    missing: str = "error"
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    sheet: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        checks.choice("duplicates", self.duplicates, ("error", "sum", "first", "last", "drop"))
        checks.choice("missing", self.missing, ("error", "zero", "skip", "drop"))
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, ".,")
        if self.every is not None:
            checks.choice("every", self.every, EVERY)
        if self.price is not None and self.revenue is not None:
            raise ValueError(
                "pass price for the price of one unit, or revenue for totals; not both"
            )
        if not isinstance(self.where, Mapping | None):
            raise TypeError(
                f"where must be a dictionary such as {{'store': 'North'}}, got {self.where!r}"
            )
        if self.adding and self.duplicates not in ("error", "sum"):
            raise ValueError(
                f"every= and units=1 add rows up, so duplicates cannot be {self.duplicates!r}"
            )
        self.covariates = _names("covariates", self.covariates)
        if self.products is not None:
            self.products = _names("products", self.products)
            if not self.products:
                raise ValueError("products must name at least one product")

    @property
    def each(self) -> float | None:
        """The units that every row stands for, if no column holds them."""
        counted = isinstance(self.units, Real)
        return checks.number("units", self.units, "positive") if counted else None

    @property
    def adding(self) -> bool:
        """Whether the rows of one product and period add up."""
        return self.each is not None or self.every is not None or self.duplicates == "sum"

    @property
    def columns(self) -> dict[str, Any]:
        """What was said of the column for each role."""
        money = {"price": self.price} if self.revenue is None else {"revenue": self.revenue}
        return {"period": self.period, "product": self.product, "units": self.units} | money

    def score(self, row: list[str]) -> int:
        """How many of the wanted columns a row names."""
        return sum(
            normalise_name(c) in self._headers or bool(headers.WIDE.fullmatch(c)) for c in row
        )

    @cached_property
    def _headers(self) -> set[str]:
        roles = self.columns.items()
        return {
            normalise_name(name)
            for role, given in roles
            for name in headers.candidates(role, given)
        }


def _names(argument: str, values: Any) -> list[str]:
    listed = [values] if isinstance(values, str) else list(() if values is None else values)
    return list(checks.labels(argument, listed, len(listed), "name")) if listed else []
