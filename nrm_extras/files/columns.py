"""The columns of a table as numbers and names."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from nrm._support.checks import Array
from nrm_extras.files.table import Table
from nrm_extras.files.text import clean, split_currency, to_number
from nrm_extras.history import normalise_name

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
FLAGS = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}
_DECIMAL = re.compile(r"[0-9]+([.,])(?:[0-9]{4,}|[0-9]{1,2})")


class Column:
    """A column's distinct values, so that each is parsed once. `codes` maps rows to them."""

    def __init__(self, table: Table, position: int) -> None:
        self.table = table
        self.header = table.header[position]
        self.codes, values = pd.factorize(table.cells[position], use_na_sentinel=False)
        self.values = [
            "" if empty else clean(value) if isinstance(value, str) else value
            for value, empty in zip(values.tolist(), pd.isna(values), strict=True)
        ]

    @property
    def texts(self) -> list[str]:
        return [as_text(value) for value in self.values]

    def rows(self, which: Any) -> Any:
        """From a flag for each distinct value to a flag for each row."""
        return np.asarray(which, dtype=bool)[self.codes]

    def refuse(self, bad: Any, cause: str) -> None:
        """Stop at the first row that holds a bad value."""
        rows = self.rows(bad)
        if rows.any():
            value = self.values[self.codes[rows.argmax()]]
            raise self.table.error(
                rows.argmax(), f"{value!r:.60} in column {self.header!r} {cause}"
            )


def numbers(
    table: Table, positions: list[int], decimal: str | None, flags: Collection[int] = ()
) -> Array:
    """Rows x columns, with NaN where a cell is empty. The file has one decimal mark.

    The columns in `flags` may also say yes or no.
    """
    parsed = []
    votes = {".": 0, ",": 0}
    for position in positions:
        column = Column(table, position)
        values = column.values
        if position in flags:
            values = [FLAGS.get(str(value).lower(), value) for value in values]
        point, comma, signs = np.array([_readings(v) for v in values], dtype=object).T
        readings = {".": point.astype(float), ",": comma.astype(float)}
        empty = np.array([isinstance(v, str) and v.lower() in MISSING for v in values])
        column.refuse(np.isnan(np.fmax(*readings.values())) & ~empty, "is not a number")
        first = next(filter(None, signs), "")
        column.refuse((signs != "") & (signs != first), f"is not in {first}, as earlier rows are")
        for mark, other in (".,", ",."):
            votes[mark] += int((np.isnan(readings[other]) & ~empty).sum())
        parsed.append((column, readings, empty))

    # Between commas, the decimal mark is a point unless a number shows otherwise.
    settled = decimal or any(votes.values()) or table.delimiter == ","
    mark = decimal or max(votes, key=votes.__getitem__)
    for column, readings, empty in parsed:
        if not settled:
            cause = 'can be read in two ways; pass decimal="." or decimal=","'
            column.refuse((readings["."] != readings[","]) & ~empty, cause)
        cause = f"does not fit the decimal mark {mark!r} of the other numbers (see decimal=)"
        column.refuse(np.isnan(readings[mark]) & ~empty, cause)
        column.refuse(np.isinf(readings[mark]), "is infinite")
    return np.column_stack([readings[mark][column.codes] for column, readings, _ in parsed])


def _readings(value: Any) -> tuple[float, float, str]:
    """The value with a decimal point, with a decimal comma, and its currency."""
    if isinstance(value, str):
        if plain := _DECIMAL.fullmatch(value):  # the usual case, and much the quickest
            number = float(value.replace(",", "."))
            return (number, np.nan, "") if plain[1] == "." else (np.nan, number, "")
        digits, sign = split_currency(value)
        return to_number(digits, "."), to_number(digits, ","), sign
    number = float(value) if hasattr(value, "__float__") and not isinstance(value, bool) else np.nan
    return number, number, ""


def as_text(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if whole else value)


def natural(text: str) -> list[Any]:
    """A sort key under which "week 2" comes before "week 10"."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d{1,18})", text))]


def bare(name: str) -> str:
    """A name without what is easily typed by a slip: case, width, and stops at its ends."""
    return normalise_name(unicodedata.normalize("NFKC", name).strip(" .,;:"))


def names(column: Column) -> tuple[Any, list[str]]:
    """Each row's index into the sorted names."""
    texts = column.texts
    spelling: dict[str, str] = {}
    column.refuse(
        [not t for t in texts], "is empty: it needs a product, or products= to pass it by"
    )
    clash = [spelling.setdefault(normalise_name(t), t) != t for t in texts]
    column.refuse(clash, "differs from another name only in case or spacing")
    ordered = sorted(set(texts), key=lambda t: (natural(normalise_name(t)), t))
    alike: dict[str, str] = {}
    for text in ordered:
        if (other := alike.setdefault(bare(text), text)) != text:
            column.table.note(f"{other!r} and {text!r} count as two products")
    return pd.Index(ordered).get_indexer(texts)[column.codes], ordered
