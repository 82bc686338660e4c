"""The columns of a table as text and as numbers."""

import re
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nrm._support import Array
from nrm_extras.files.table import Table
from nrm_extras.files.text import FileError, clean, split_currency, to_number

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
FLAGS = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}


class Column:
    """A column's distinct `values`, so that each is parsed once. `codes` maps rows to them.

    `cells`, if given, takes the place of the column's own cells.
    """

    def __init__(self, table: Table, spot: int, cells: Any = None) -> None:
        self.table = table
        self.header = table.header[spot]
        cells = table.cells[spot] if cells is None else cells
        self.codes, values = pd.factorize(cells, use_na_sentinel=False)
        self.values = [
            "" if empty else clean(value) if isinstance(value, str) else value
            for value, empty in zip(values.tolist(), pd.isna(values), strict=True)
        ]
        self.texts = [as_text(value) for value in self.values]

    @property
    def row_texts(self) -> Any:
        return np.array(self.texts, dtype=object)[self.codes]

    @cached_property
    def amounts(self) -> Array:
        """Each row's number under whichever decimal mark fits, or NaN. It serves only to judge."""
        point, comma = np.array([read_number(value)[:2] for value in self.values]).T
        return np.where(np.isnan(point), comma, point)[self.codes]

    def rows(self, which: Any) -> Any:
        """From a flag for each distinct value to a flag for each row."""
        return np.asarray(which, dtype=bool)[self.codes]

    def refuse(self, bad: Any, cause: str) -> None:
        """Stop at the first row that holds a bad value."""
        if (rows := self.rows(bad)).any():
            value = f"{self.texts[self.codes[rows.argmax()]]!r:.60} in column {self.header!r}"
            raise self.table.error(f"{value} {cause}", rows.argmax())


def joined(columns: list[Column], separator: str) -> Any:
    """Each row's texts as one, such as "latte / Small". Blanks are passed over."""
    rows = zip(*(column.row_texts for column in columns), strict=True)
    return np.array([separator.join(filter(None, row)) for row in rows], dtype=object)


def numbers(
    table: Table, spots: list[int], decimal: str | None, flags: Collection[int] = ()
) -> Array:
    """Rows x columns, with NaN where a cell is empty. The columns in `flags` may say yes or no.

    Each column has its own decimal mark, which a number such as 2,5 shows. A number such as 1,200
    can be read in two ways. Its mark is `decimal` if that is given, or else the one that its column
    shows, or else the one that the other columns show, or else a point if commas part the cells.
    """
    columns = [Column(table, spot) for spot in spots]
    parsed = [_both_readings(c, spot in flags) for c, spot in zip(columns, spots, strict=True)]
    shown = {mark for _, _, mark in parsed if mark} or ({"."} if table.delimiter == "," else set())
    result = []
    for column, (readings, filled, own_mark) in zip(columns, parsed, strict=True):
        ambiguous = (readings["."] < readings[","]) | (readings["."] > readings[","])
        if not (decimal or own_mark or len(shown) == 1):
            column.refuse(ambiguous, 'can be read in two ways; pass decimal="." or decimal=","')
        mark = decimal if decimal and ambiguous.any() else own_mark or min(shown, default=".")
        cause = f"does not fit the decimal mark {mark!r} of its column (see decimal=)"
        column.refuse(np.isnan(readings[mark]) & filled, cause)
        column.refuse(np.isinf(readings[mark]), "is infinite")
        result.append(readings[mark][column.codes])
    return np.column_stack(result)


def holds_numbers(column: Column) -> bool:
    """Whether every cell is empty or a number, and no two are in different currencies."""
    try:
        _both_readings(column, yes_or_no=False)
    except FileError:
        return False
    return True


def _both_readings(column: Column, yes_or_no: bool) -> tuple[dict[str, Array], Any, str]:
    """The values under each decimal mark, which are filled in, and the mark that most show."""
    values = [FLAGS.get(str(v).lower(), v) for v in column.values] if yes_or_no else column.values
    point, comma, signs = np.array([read_number(value) for value in values], dtype=object).T
    readings = {".": point.astype(float), ",": comma.astype(float)}
    filled = np.array([text.lower() not in MISSING for text in column.texts])
    column.refuse(np.isnan(np.fmax(*readings.values())) & filled, "is not a number")
    first = next(filter(None, signs), "")
    column.refuse((signs != "") & (signs != first), f"is not in {first}, as earlier rows are")
    misfits = {mark: (np.isnan(readings[mark]) & filled).sum() for mark in ".,"}
    return readings, filled, min(misfits, key=misfits.__getitem__) if any(misfits.values()) else ""


def read_number(value: Any) -> tuple[float, float, str]:
    """The value with a decimal point and with a decimal comma, or NaN; and its currency."""
    if isinstance(value, str):
        digits, sign = split_currency(value)
        return to_number(digits, "."), to_number(digits, ","), sign
    number = float(value) if hasattr(value, "__float__") and not isinstance(value, bool) else np.nan
    return number, number, ""


def mentions(header: str, pattern: str) -> bool:
    """Whether a pattern occurs in the words of a header, as "invoice date" for "InvoiceDate"."""
    return bool(re.search(pattern, " ".join(words(header))))


def words(header: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold())


def as_text(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if whole else value)


def natural(text: str) -> list[Any]:
    """A sort key under which "week 2" comes before "week 10"."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d{1,18})", text))]
