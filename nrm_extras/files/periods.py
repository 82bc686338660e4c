"""The period of each row: as labelled, joined from several columns, or by the calendar."""

import calendar
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files.columns import Column
from nrm_extras.files.dates import full_year, read_labels
from nrm_extras.files.headers import Layout, words
from nrm_extras.files.table import MAX_CELLS, Table
from nrm_extras.files.text import FileError, counted

EVERY = {"day": "D", "week": "W-SUN", "month": "M"}  # a week ends on Sunday
PARTS = {  # of a period, coarsest first, with the words for each in a header
    "year": {"year", "yr", "fy", "jahr", "année", "annee", "año", "ano", "anno", "jaar"},
    "quarter": {"quarter", "qtr", "quartal", "trimestre"},
    "month": {"month", "monat", "mois", "mes", "mese", "maand"},
    "week": {"week", "wk", "woche", "kw", "semaine", "semana"},
    "day": {"day", "tag", "jour", "día", "dia"},
}
LARGEST_PART = 366  # a larger number does not count within a year
WEEKS_OF_A_MONTH = 6
DAYS_OF_A_MONTH = 31
LARGEST_COUNT = 100_000  # a larger label, such as 202401, does not count periods
_YEAR = re.compile(r"(19|20)\d\d")
_TIME = re.compile(r"[ T]\d\d?:\d\d[\d:.]*( ?[AaPp][Mm])?( ?[A-Z]{1,4}| ?[+-][\d:]+)?$")
_HOUR = re.compile(r"[ T](\d\d?):(\d\d)[\d:.]* ?(?:([AaPp])[Mm])?")
_MONTHS = {name[:3].lower(): k for k, name in enumerate(calendar.month_name) if name}
_JOINED = {  # how the parts are written as one label
    ("year", "month", "day"): "{}-{:02}-{:02}",
    ("year", "month"): "{}-{:02}",
    ("year", "week"): "{}-W{:02}",
    ("year", "quarter"): "{}-Q{}",
    ("year", "period"): "{}-P{:02}",
}


@dataclass
class Clock:
    """`labels` and `dates` have one entry a period, oldest first, and `of_row` points into them."""

    of_row: Any
    labels: list[Any]
    dates: Any = None  # a DatetimeIndex, where the periods have dates

    @property
    def has_times(self) -> bool:
        """Whether the labels tell the time of day. Two hours can be midnight, summer and winter."""
        if self.dates is None:
            return False
        days = self.dates.normalize()
        return bool(days.has_duplicates or (self.dates - days).nunique() > 2)

    @property
    def day_of_row(self) -> Any:
        """A number for each row's day, or for its period where there are no dates."""
        if self.dates is None:
            return self.of_row
        return pd.factorize(self.dates.normalize())[0][self.of_row]

    def name(self, period: int) -> str:
        return str(self.labels[period]).removesuffix(" 00:00:00")


def read_clock(
    table: Table, layout: Layout, dayfirst: bool | None, date_format: str | None, need_dates: bool
) -> Clock:
    """One period for each distinct label."""
    if not layout.period:
        if need_dates:
            raise FileError(f"{table.name}: every= needs a column of dates; name it with period=")
        rows = np.arange(len(table.cells))
        return Clock(rows, (rows + 1).tolist())
    if len(layout.period) == 1 and not date_format:
        layout.period = _with_coarser_parts(table, layout, need_dates)
    if need_dates and len(layout.period) == 1 and not date_format:
        column = _days(table, layout.period[0])
    else:
        column = _joined(table, layout.period, date_format)
    reading = read_labels(column, dayfirst, date_format, need_dates)
    ranks = pd.factorize(reading.keys, sort=True)[0]
    first = np.unique(ranks, return_index=True)[1]
    dates = None if reading.dates is None else pd.DatetimeIndex(reading.dates)[first]
    return Clock(ranks[column.codes], pd.Index(reading.labels)[first].tolist(), dates)


def by_calendar(table: Table, clock: Clock, every: str, fill: bool) -> Clock:
    """Days, weeks or months, each labelled by its first day. `fill` keeps those without a row."""
    spans = clock.dates.to_period(EVERY[every])
    periods = pd.period_range(spans.min(), spans.max())
    empty = periods.difference(spans)
    if len(empty) and not fill:
        periods = periods.difference(empty)
        table.note(
            f"left out {counted(len(empty), every)} with no row, the first starting on "
            f'{empty[0].start_time.date()}; missing="zero" counts them as zero sales'
        )
    if every != "day":
        _note_short_ends(table, clock.dates.normalize(), spans, every)
    starts = periods.start_time
    return Clock(periods.get_indexer(spans)[clock.of_row], starts.tolist(), starts)


def moments(table: Table, layout: Layout, clock: Clock) -> pd.DatetimeIndex:
    """Each row's date, with the time of day that `read_clock` passes over when it needs dates."""
    dates = clock.dates[clock.of_row]
    cells = table.cells[layout.period[0]]
    if pd.api.types.is_datetime64_any_dtype(cells):
        return pd.DatetimeIndex(cells).tz_localize(None)
    if (dates != dates.normalize()).any():
        return dates
    hours, minutes, half = (part for _, part in cells.astype(str).str.extract(_HOUR).items())
    hours = hours.astype(float).fillna(0)
    hours = hours.where(half.isna(), hours % 12 + 12 * half.isin(["P", "p"]))
    return dates + pd.to_timedelta((60 * hours + minutes.astype(float).fillna(0)).to_numpy(), "min")


def with_empty_periods(clock: Clock) -> Clock:
    """Put back the periods that have no row, where the labels go in equal steps and so show it."""
    if clock.dates is not None and isinstance(clock.labels[0], pd.Timestamp):
        ticks = np.array(clock.labels, dtype="datetime64[s]")
        if clock.has_times or (clock.dates.day == 1).all():
            return clock
    elif all(isinstance(label, int) and abs(label) < LARGEST_COUNT for label in clock.labels):
        ticks = np.array(clock.labels)
    else:
        return clock
    steps = np.diff(ticks)
    if not len(steps) or (steps % steps.min()).any():
        return clock
    places = (ticks - ticks[0]) // steps.min()
    if places[-1] >= MAX_CELLS:
        return clock
    labels = pd.Index(ticks[0] + np.arange(places[-1] + 1) * steps.min())
    dates = labels if isinstance(labels, pd.DatetimeIndex) else None
    return Clock(places[clock.of_row], labels.tolist(), dates)


def _note_short_ends(table: Table, days: Any, spans: Any, every: str) -> None:
    """Say if the rows begin later in the first period than is usual, or stop sooner in the last."""
    from_start = pd.Series((days - spans.start_time).days).groupby(spans).min()
    to_end = pd.Series((spans.end_time - days).days).groupby(spans).min()
    short = []
    if from_start.iloc[0] > from_start.median():
        short.append(f"the first {every} has no row before {days.min().date()}")
    if to_end.iloc[-1] > to_end.median():
        short.append(f"the last {every} has no row after {days.max().date()}")
    if short:
        table.note(
            f"{' and '.join(short)}. Part of a {every} understates demand; "
            "history[1:] and history[:-1] leave out the first and the last"
        )


def holds_years(column: Column) -> bool:
    """Whether a column looks like years, whatever it is called."""
    return len(column.values) > 1 and all(map(_YEAR.fullmatch, column.texts))


def _is_fiscal(header: str) -> bool:
    return bool({"fiscal", "financial", "fy"} & set(words(header)))


def _part(header: str) -> str:
    """Which part of a period a header names: its first such word, as in "day of month"."""
    said = [part for word in words(header) for part in PARTS if word in PARTS[part]]
    if "day" in said and "week" in said:
        return "period"  # a day of the week does not say which week
    return said[0] if said else "period"


def _counts(column: Column, part: str) -> Any:
    """Each row's value as a number, with NaN for none. "Mar", "Q1" and "FY2024" are numbers."""
    texts = pd.Series(column.texts, dtype=object).str.lower()
    values = pd.to_numeric(texts.str.extract(r"^[a-z ]*(\d{1,9})$")[0]).astype(float)
    if part == "month":
        named = texts.str.extract(r"^([a-z]{3})[a-z]*\.?$")[0].map(_MONTHS).astype(float)
        values = values.fillna(named)
    return values.to_numpy()[column.codes]


def _with_coarser_parts(table: Table, layout: Layout, need_dates: bool) -> list[int]:
    """The period's column, after those of its year and month if it means little without them."""
    spot = layout.period[0]
    part = _part(table.header[spot])
    if part == "year" or table.cells[spot].nunique() > LARGEST_PART:
        return [spot]
    column = Column(table, spot)
    fine = _counts(column, part)
    if not (fine <= LARGEST_PART).all():
        return [spot]
    wanted = ["year"]
    within_month = {"day": DAYS_OF_A_MONTH, "week": WEEKS_OF_A_MONTH}.get(part, 0)
    if fine.max() <= within_month:
        wanted.append("month")
    coarser = [other for name in wanted for other in _columns_for(table, layout, name)]
    if part == "day" and len(coarser) < len(wanted):
        coarser += _columns_for(table, layout, "week")
    keys = [_counts(Column(table, other), _part(table.header[other])) for other in coarser]
    in_order = fine[np.lexsort([fine, *keys[::-1]])]
    restarts = (np.diff(in_order) < 0).any()
    stands_still = np.ptp(fine) == 0 and any(np.ptp(key) > 0 for key in keys)
    spelled = not all(text.isdigit() for text in column.texts) and part == "month"
    if not coarser or not (restarts or stands_still or spelled or need_dates):
        _note_new_year(column, part)
        return [spot]
    parts = [*coarser, spot]
    headers = [table.header[other] for other in parts]
    roles = tuple(map(_part, headers))
    if roles not in _JOINED or len(set(map(_is_fiscal, headers))) > 1:
        raise FileError(
            f"{table.name}: the period is spread over the columns {headers}, which do not make "
            f"one calendar date. If they sort the periods, coarsest first, pass period={headers}"
        )
    return parts


def _columns_for(table: Table, layout: Layout, part: str) -> list[int]:
    """The other columns that hold this part of the period. A wine's year belongs to the wine."""
    spots = [spot for spot in layout.others(table) if _part(table.header[spot]) == part]
    spots = [spot for spot in spots if table.header[spot].casefold() in PARTS[part]] or spots
    if part == "year" and not spots and _part(table.header[layout.period[0]]) != "period":
        spots = [spot for spot in layout.others(table) if holds_years(Column(table, spot))]
    found = []
    for spot in spots:
        values = pd.Series(_counts(Column(table, spot), part))
        if values.isna().mean() > 0.5:
            continue
        if layout.product is not None and values.nunique() > 1:
            by_product = values.groupby(Column(table, layout.product).codes).nunique()
            if by_product.max() == 1 and table.cells[layout.period[0]].duplicated().any():
                continue
        found.append(spot)
    return found


def _note_new_year(column: Column, part: str) -> None:
    """Rows that run 11, 12, 1, 2 were most likely in order already."""
    if part not in ("quarter", "month", "week") or not all(map(str.isdigit, column.texts)):
        return
    seen = np.array([int(text) for text in column.texts])  # in the order of their first rows
    if len(seen) > 2 and (np.diff(seen) < 0).sum() == 1 and seen[-1] < seen[0] and seen.min() == 1:
        column.table.note(
            f"column {column.header!r} runs from {seen[0]} to {seen[-1]}, and is sorted by number. "
            "If a new year starts in it, the table needs a column for the year"
        )


def _joined(table: Table, spots: list[int], date_format: str | None) -> Column:
    """One column of labels, out of the columns that a period is spread over."""
    columns = [Column(table, spot) for spot in spots]
    if len(columns) == 1:
        return columns[0]
    parts = [_part(column.header) for column in columns]
    counts = [_counts(column, part) for column, part in zip(columns, parts, strict=True)]
    if date_format or any(np.isnan(values).all() for values in counts):  # a date and a time, say
        texts = [np.array(column.texts, dtype=object)[column.codes] for column in columns]
        labels = np.array([" ".join(row) for row in zip(*texts, strict=True)], dtype=object)
    else:
        for column, values in zip(columns, counts, strict=True):
            bad = np.bincount(column.codes, np.isnan(values))
            column.refuse(bad, "is no whole number or month, so the period cannot be made of it")
        if any(_is_fiscal(column.header) for column in columns):
            parts = [part if part == "year" else "period" for part in parts]  # no calendar's
        labels = _written(parts, np.column_stack(counts).astype(int))
    return _column(table, " ".join(column.header for column in columns), labels)


def _days(table: Table, spot: int) -> Column:
    """A column without its times of day, which leaves far fewer labels to parse."""
    cells = table.cells[spot]
    if pd.api.types.is_datetime64_any_dtype(cells):
        labels = cells.dt.tz_localize(None).dt.normalize().to_numpy()
    else:
        days = [
            _TIME.sub("", cell).rstrip(", ") if isinstance(cell, str) else cell
            for cell in cells.tolist()
        ]
        labels = np.array(days, dtype=object)
    return _column(table, table.header[spot], labels)


def _column(table: Table, header: str, labels: Any) -> Column:
    cells = pd.DataFrame({0: labels}, table.cells.index)
    return Column(Table(table.name, [header], cells, notes=table.notes), 0)


def _written(parts: list[str], counts: Any) -> Any:
    """Each row's label. Parts that make no calendar date are numbered in their sorted order."""
    distinct, of_row = np.unique(counts, axis=0, return_inverse=True)
    for order, spelling in _JOINED.items():
        if sorted(order) == sorted(parts):
            ordered = distinct[:, [parts.index(part) for part in order]]
            ordered[:, 0] = [full_year(f"{year:02}") for year in ordered[:, 0]]
            return np.array([spelling.format(*row) for row in ordered], dtype=object)[of_row]
    return of_row + 1
