"""The columns of a history as numbers, names and ordered periods."""

import re
import warnings
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from nrm._support.checks import Array
from nrm.extras.own_data.table import Table
from nrm.extras.own_data.text import clean, split_currency, to_number
from nrm.model.history import folded

SAMPLED_LABELS = 1000  # how many labels are looked at to tell how periods are spelled
FIRST_YEAR = 1000  # a smaller number in a label is no year
CENTURY_PIVOT = 69  # as in POSIX, the year 68 is 2068 and 69 is 1969
YEAR_FIRST_SPAN = 5  # 24/01/30 may start with its year, if that makes the span this much shorter

# Tried before the general date parser, which is slow.
_NAMED_MONTHS = "%d %b %Y", "%d %b %Y %H:%M", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%d %B %Y"
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_DECIMAL = re.compile(r"[0-9]+([.,])(?:[0-9]{4,}|[0-9]{1,2})")
_SHORT_DATE = re.compile(r"(\d\d?)([-/. ]+)(\d\d?)[-/. ]+(\d{4}|\d\d)(?!\d)(.*)")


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

    def refuse(self, bad: Any, cause: str) -> None:
        """Stop at the first row that holds a bad value."""
        rows = np.asarray(bad, dtype=bool)[self.codes]
        if rows.any():
            value = self.values[self.codes[rows.argmax()]]
            raise self.table.error(
                rows.argmax(), f"{value!r:.60} in column {self.header!r} {cause}"
            )


def numbers(table: Table, positions: list[int], decimal: str | None) -> Array:
    """Rows x columns, with NaN where a cell is empty. The file has one decimal mark."""
    parsed = []
    votes = {".": 0, ",": 0}
    for column in (Column(table, position) for position in positions):
        values = column.values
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
        column.refuse((readings[mark] < 0) | np.isinf(readings[mark]), "is negative or infinite")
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


def _text(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if whole else value)


def natural(text: str) -> list[Any]:
    """A sort key under which "week 2" comes before "week 10"."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d{1,18})", text))]


def names(column: Column) -> tuple[Any, list[str]]:
    """Each row's index into the sorted names."""
    texts = [_text(value) for value in column.values]
    spelling: dict[str, str] = {}
    column.refuse([not t for t in texts], "is empty: it needs a product")
    clash = [spelling.setdefault(folded(t), t) != t for t in texts]
    column.refuse(clash, "differs from another name only in case or spacing")
    ordered = sorted(set(texts), key=lambda t: (natural(folded(t)), t))
    return pd.Index(ordered).get_indexer(texts)[column.codes], ordered


def periods(
    column: Column, dayfirst: bool | None, date_format: str | None
) -> tuple[Any, list[Any]]:
    """Each row's index into the periods, oldest first."""
    values = column.values
    column.refuse([isinstance(v, str) and not v for v in values], "is empty: it needs a period")
    if all(isinstance(v, date | pd.Period) for v in values):
        keys = labels = pd.Index(values) if isinstance(values[0], pd.Period) else _iso(values)
    else:
        keys, labels = _spelled(column, [_text(v) for v in values], dayfirst, date_format)
    ranks = pd.factorize(keys, sort=True)[0]
    return ranks[column.codes], pd.Index(labels)[np.unique(ranks, return_index=True)[1]].tolist()


def _iso(values: list[Any], spelling: str = "ISO8601") -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what fails to parse is reported with its row
        return pd.to_datetime(values, format=spelling, errors="coerce", utc=True).tz_localize(None)


def _spelled(
    column: Column, texts: list[str], dayfirst: bool | None, date_format: str | None
) -> Any:
    """Keys to sort by, and labels to show."""
    if date_format:
        dates = _iso(texts, date_format)
        column.refuse(dates.isna(), f"does not match date_format={date_format!r}")
        return dates, dates
    counts = pd.to_numeric(pd.Index(texts, dtype=object), errors="coerce")
    if counts.notna().mean() > 0.5:
        column.refuse(counts.isna(), "is not a number, as the other periods are")
        cause = 'could be a month and a year; pass date_format, such as "%m.%Y"'
        column.refuse([bool(re.fullmatch(r"\d\d?\.(19|20)\d\d", t)) for t in texts], cause)
        return counts, counts
    shapes = {re.sub(r"\d+", "0", folded(t)) for t in texts[:SAMPLED_LABELS]}
    if re.fullmatch(r"(week|wk|w|day|d|period|p|t|month|m)_?0|0[-_]?[wq]0", next(iter(shapes))):
        parts = [natural(folded(t)) for t in texts]
        column.refuse([p[::2] != parts[0][::2] for p in parts], "is unlike the other periods")
        if len(parts[0]) == 3 or min(p[1] for p in parts) > FIRST_YEAR:
            return np.array([p[1] * 100 + (p[3] if len(p) > 3 else 0) for p in parts]), texts
    return _dates(column, texts, dayfirst)


def _dates(column: Column, texts: list[str], dayfirst: bool | None) -> Any:
    short = [_SHORT_DATE.search(t) for t in texts]
    short = [m if m and not re.search(r"\d", m.string[: m.start()]) else None for m in short]

    def read(year: int, month: int, day: int) -> Any:
        spelled = [
            f"{_year(m[year])}-{m[month]:0>2}-{m[day]:0>2}{m[5].lstrip(',')}" if m else text
            for m, text in zip(short, texts, strict=True)
        ]
        dates = _iso(spelled).to_series(index=range(len(texts))).astype("datetime64[us]")
        for spelling in ("%b-%y", "%m/%Y", *_NAMED_MONTHS, "mixed"):
            # A four-digit year fixes the order; month names fix it too, given a day and a year.
            rest = [
                i for i in np.flatnonzero(dates.isna()) if spelling != "mixed" or _whole(spelled[i])
            ]
            if rest:
                dates[rest] = _iso([spelled[i] for i in rest], spelling).as_unit("us")
        return pd.DatetimeIndex(dates)

    orders = {True: (4, 3, 1), False: (4, 1, 3)}
    wanted = [dayfirst] if dayfirst is not None else [False, True] if any(short) else [False]
    readings = sorted((read(*orders[first]) for first in wanted), key=lambda r: r.isna().sum())
    best = readings[0]
    column.refuse(best.isna(), "is not a date like the others (see date_format= and dayfirst=)")
    if dayfirst is None and all(m and len(m[4]) == 2 for m in short):
        other = read(1, 3, 4)
        if other.notna().all() and np.ptp(other.to_numpy()) * YEAR_FIRST_SPAN < np.ptp(
            best.to_numpy()
        ):
            readings.append(other)  # far closer together when the year comes first
    labels = best
    for other in readings[1:]:
        if other.notna().all() and (other != best).any():
            moved = pd.factorize(other, sort=True)[0] != pd.factorize(best, sort=True)[0]
            cause = "can be read in ways that order the periods differently; "
            cause += "pass dayfirst=True or False, or date_format"
            column.refuse(moved, cause)
            labels = texts  # the order is certain and the dates are not, so they stay as typed
    return best, labels


def _year(digits: str) -> str:
    return digits if len(digits) == 4 else ("20" if int(digits) < CENTURY_PIVOT else "19") + digits


def _whole(text: str) -> bool:
    """Whether a general date parser can read this without guessing a year, or a day for a month."""
    if first := re.match(r"\d{4}\D+(\d+)", text):
        return int(first[1]) <= 12 or bool(re.match(r"\d{4}\W*[A-Za-z]{3}", text))
    return bool(re.search(r"[A-Za-z]{3}", text) and re.search(r"\d{4}|\d\D+\d\d", text))
