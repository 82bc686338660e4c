"""The labels of periods, however they are spelled, as keys to sort by and as dates."""

import re
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nrm_extras.files.columns import Column, as_text, mentions, natural
from nrm_extras.files.request import Request
from nrm_extras.histories.history import normalise_name

FIRST_YEAR = 1000  # a smaller number in a label is no year
CENTURY_PIVOT = 69  # as in POSIX, the year 68 is 2068 and 69 is 1969
YEAR_FIRST_SPAN = 5  # 24/01/30 may start with its year, if that makes the span this much shorter
SPREADSHEET_DAY_ZERO = "1899-12-30"
SPREADSHEET_DAYS = 25_569, 73_050  # 1970 to 2099
EIGHT_DIGIT_DAYS = 1900_01_01, 2099_12_31
UNIX_TIMES = {"s": (3e8, 4e9), "ms": (3e11, 4e12)}  # 1979 to 2096

# Tried before the general date parser, which is slow.
_SPELLINGS = (
    *("%b-%y", "%m/%Y", "%Y-%m-%d %I:%M %p", "%Y-%m-%d %I:%M:%S %p"),
    *("%d %b %Y", "%d %b %Y %H:%M", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%d %B %Y"),
)
_SHORT_DATE = re.compile(r"(\d\d?)([-/. ]+)(\d\d?)[-/. ]+(\d{4}|\d\d)(?!\d)(.*)")
_COUNTED = re.compile(r"(week|wk|w|day|d|period|p|t|month|m|q)_?0|0[-_]?[wqp]0")
# A name such as IST or CST stands for several zones, so such a time is read as it stands.
_ZONE_NAME = re.compile(r"(:\d\d(?: ?[AaPp][Mm])?) [A-Z]{3,5}$")
_YEAR_AND_NUMBER = re.compile(r"\d{4}[-/][0-5]?\d|[0-5]?\d[-/]\d{4}")
_ZONE = re.compile(r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$")


class Labels(NamedTuple):
    """For each distinct value of a column: a key to sort by, the label to show, and its date.

    `dates` is None if the labels are no dates, or do not say for certain which.
    """

    keys: Any
    shown: Any
    dates: Any


def read_labels(column: Column, request: Request) -> Labels:
    """Keys and labels of times that have an offset are in UTC. Dates follow the local clock."""
    column.refuse([text == "" for text in column.texts], "is empty: it needs a period")
    labels = _read(column, column.values, request, request.date_format)
    local = [_without_zone(value) for value in column.values]
    if local != column.values:
        spelling = request.date_format and re.sub(r" ?(%[zZ]|Z|UTC)$", "", request.date_format)
        labels = labels._replace(dates=_read(column, local, request, spelling).dates)
    if request.every and labels.dates is None:
        cause = "is no date, so every= cannot place it; date_format= says how dates are spelled"
        column.refuse([True] * len(column.values), cause)
    return labels


def _without_zone(value: Any) -> Any:
    if isinstance(value, str):
        return _ZONE.sub(r"\1", value)
    return value.replace(tzinfo=None) if isinstance(value, datetime) and value.tzinfo else value


def _read(column: Column, values: list[Any], request: Request, date_format: str | None) -> Labels:
    """Read the values as dates, numbers, counts such as "week 5", or dates in text."""
    if all(isinstance(value, pd.Period) for value in values):
        spans = pd.PeriodIndex(values)
        return Labels(spans, spans, spans.start_time)
    if all(isinstance(value, date) for value in values):
        return _dated(_parsed(values))
    texts = [as_text(value) for value in values]
    if date_format:
        return _dated(_formatted(column, texts, date_format))
    counts = pd.to_numeric(pd.Index(texts, dtype=object), errors="coerce")
    if counts.notna().mean() > 0.5:
        column.refuse(counts.isna(), "is not a number, as the other periods are")
        cause = 'could be a month and a year; pass date_format, such as "%m.%Y"'
        column.refuse([bool(re.fullmatch(r"\d\d?\.(19|20)\d\d", t)) for t in texts], cause)
        return _numbered(column, counts, bool(request.every))
    if _COUNTED.fullmatch(re.sub(r"\d+", "0", normalise_name(texts[0]))):
        # Text and numbers alternate: "2024-W05" has the parts "", 2024, "-w", 5 and "".
        parts = [natural(normalise_name(text)) for text in texts]
        column.refuse([p[::2] != parts[0][::2] for p in parts], "is unlike the other periods")
        if len(parts[0]) == 3:
            return Labels(np.array([p[1] for p in parts]), texts, None)
        if min(p[1] for p in parts) > FIRST_YEAR:
            keys = np.array([p[1] * 1000 + p[3] for p in parts])
            return Labels(keys, texts, _starts(parts))
    if all(map(_YEAR_AND_NUMBER.fullmatch, texts)):
        _check_months(column, texts)
    texts = [_ZONE_NAME.sub(r"\1", text) for text in texts]
    return _spelled(column, texts, request.dayfirst, bool(request.every))


def _dated(dates: Any) -> Labels:
    return Labels(dates, dates, dates)


def _parsed(values: list[Any], spelling: str = "ISO8601") -> Any:
    """The values as times in UTC, and NaT where one is not in this spelling."""
    return pd.to_datetime(values, format=spelling, errors="coerce", utc=True).tz_localize(None)


def _formatted(column: Column, texts: list[str], date_format: str) -> Any:
    """The dates in the user's format. A week without a weekday stands for its first day."""
    spelling = date_format
    if re.search("%[UVW]", spelling) and not re.search("%[aAuwdj]", spelling):
        first_day = "Sun" if "%U" in spelling else "Mon"
        texts, spelling = [f"{text} {first_day}" for text in texts], f"{spelling} %a"
    try:
        dates = _parsed(texts, spelling)
    except (ValueError, re.error) as reason:
        raise column.table.error(f"date_format={date_format!r} cannot be used: {reason}") from None
    column.refuse(dates.isna(), f"does not match date_format={date_format!r}")
    return dates


def _check_months(column: Column, texts: list[str]) -> None:
    """Labels such as 2023-05 are read as months, but weeks are written in the same way."""
    form = re.sub(r"\d+", "{week}", re.sub(r"\d{4}", "{year}", texts[0]))
    iso, plain = form.format(year="%G", week="%V"), form.format(year="%Y", week="%W")
    way = f"pass date_format={iso!r} for ISO weeks, or {plain!r} if week 1 has the first Monday"
    months = [min(map(int, re.findall(r"\d+", text))) for text in texts]
    column.refuse([not 1 <= month <= 12 for month in months], f"is no month; {way}")
    if mentions(column.header, "week|wk|woche|kw|semaine|semana"):
        column.table.doubt(f"{texts[0]!r} in column {column.header!r} is read as a month; {way}")


def _numbered(column: Column, counts: Any, need_dates: bool) -> Labels:
    """Numbers count the periods, unless they are one of the ways in which programs write dates."""

    def within(low: float, high: float) -> bool:
        return bool(low <= counts.min() and counts.max() <= high)

    if within(*SPREADSHEET_DAYS):
        dates = pd.to_datetime(counts, unit="D", origin=SPREADSHEET_DAY_ZERO).round("s")
        example = f"{as_text(counts[0])} is read as {dates[0].date()}"
        column.table.note(f"column {column.header!r} holds spreadsheet date numbers: {example}")
        return _dated(dates)
    if within(*EIGHT_DIGIT_DAYS):
        dates = _parsed([as_text(count) for count in counts], "%Y%m%d")
        return Labels(counts, counts, None if dates.hasnans else dates)
    for unit, limits in UNIX_TIMES.items():
        if within(*limits) and (need_dates or mentions(column.header, "dat|day|time")):
            return Labels(counts, counts, pd.to_datetime(counts, unit=unit))
    return Labels(counts, counts, None)


def _starts(parts: list[list[Any]]) -> Any:
    """The first days of ISO weeks or of quarters. None if the labels are not all such."""
    letter = parts[0][2][-1]
    try:
        if letter == "w":
            return pd.DatetimeIndex([date.fromisocalendar(p[1], p[3], 1) for p in parts])
        if letter == "q":
            return pd.DatetimeIndex([date(p[1], 3 * p[3] - 2, 1) for p in parts])
    except (ValueError, OverflowError):
        pass  # a week 0, say, belongs to some other calendar
    return None


def _spelled(column: Column, texts: list[str], dayfirst: bool | None, need_dates: bool) -> Labels:
    """Dates in text. Each order of day and month is tried, and they must not disagree."""
    short = [_SHORT_DATE.search(t) for t in texts]
    short = [m if m and not re.search(r"\d", m.string[: m.start()]) else None for m in short]

    def read(year: int, month: int, day: int) -> Any:
        """The dates, if these groups of `_SHORT_DATE` are the year, the month and the day."""
        spelled = [
            f"{full_year(m[year])}-{m[month]:0>2}-{m[day]:0>2}{m[5].lstrip(',')}" if m else text
            for m, text in zip(short, texts, strict=True)
        ]
        dates = _parsed(spelled).to_series(index=range(len(texts))).astype("datetime64[us]")
        for spelling in (*_SPELLINGS, "mixed"):
            rest = np.flatnonzero(dates.isna()).tolist()
            if spelling == "mixed":  # the general parser would guess at whatever is left open
                rest = [i for i in rest if _leaves_nothing_open(spelled[i])]
            if rest:
                dates[rest] = _parsed([spelled[i] for i in rest], spelling).as_unit("us")
        return pd.DatetimeIndex(dates)

    orders = {True: (4, 3, 1), False: (4, 1, 3)}
    wanted = [dayfirst] if dayfirst is not None else [False, True] if any(short) else [False]
    readings = sorted((read(*orders[first]) for first in wanted), key=lambda r: r.isna().sum())
    best = readings[0]
    column.refuse(best.isna(), "is not a date like the others (see date_format= and dayfirst=)")
    if any(short):
        _check_mix(column, best, np.array([bool(re.match(r"\d{4}", text)) for text in texts]))
    if dayfirst is None and all(m and len(m[4]) == 2 for m in short):
        other = read(1, 3, 4)
        span = (other.max() - other.min()).total_seconds() if other.notna().all() else np.inf
        if span * YEAR_FIRST_SPAN < (best.max() - best.min()).total_seconds():
            readings.append(other)  # the dates are far closer together if the year comes first
    others = [other for other in readings[1:] if other.notna().all() and (other != best).any()]
    settle = "pass dayfirst=True or False, or date_format"
    for other in others:
        moved = pd.factorize(other, sort=True)[0] != pd.factorize(best, sort=True)[0]
        column.refuse(moved, f"can be read in ways that order the periods differently; {settle}")
        if need_dates:
            column.refuse(other != best, f"can be read as two different dates; {settle}")
    # If the order is certain and the dates are not, the labels stay as they were typed.
    return Labels(best, texts, None) if others else _dated(best)


def _check_mix(column: Column, dates: pd.DatetimeIndex, converted: Any) -> None:
    """Doubt the true dates among dates in text, unless swapping day and month would scatter them.

    A spreadsheet that expects the other order of day and month converts the days up to 12, wrongly,
    and leaves the others as text. A column that is split in just that way is refused.
    """
    suspect = converted & (dates.day <= 12) & (dates.day != dates.month)
    swapped = dates.where(~suspect, _parsed(list(dates.strftime("%Y-%d-%m"))))
    if suspect.any() and swapped.max() - swapped.min() < 2 * (dates.max() - dates.min()):
        cause = "a mix of true dates and text, so a spreadsheet may have swapped days and months"
        if (converted == (dates.day <= 12)).all():
            column.refuse(suspect, f"is in {cause}. Read the original export, or retype the dates")
        column.table.doubt(f"column {column.header!r} is {cause}")


def full_year(digits: str) -> str:
    return digits if len(digits) == 4 else ("20" if int(digits) < CENTURY_PIVOT else "19") + digits


def _leaves_nothing_open(text: str) -> bool:
    """Whether a general date parser can read this without guessing a year, or a day for a month."""
    if first := re.match(r"\d{4}\D+(\d+)", text):
        return int(first[1]) <= 12 or bool(re.match(r"\d{4}\W*[A-Za-z]{3}", text))
    return bool(re.search(r"[A-Za-z]{3}", text) and re.search(r"\d{4}|\d\D+\d\d", text))
