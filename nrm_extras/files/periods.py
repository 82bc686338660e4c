"""The periods of a sales table, and the period that each row belongs to.

`read_timeline` makes one period of each distinct label in the table. `history_timeline` turns that
into the periods of the history: the days, weeks or months of the calendar if `every=` is given, and
otherwise the table's own.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files.columns import Column, mentions, natural
from nrm_extras.files.dates import read_labels
from nrm_extras.files.headers import Layout
from nrm_extras.files.period_parts import PARTS, join_parts, with_coarser_parts
from nrm_extras.files.request import EVERY, Request
from nrm_extras.files.table import MAX_CELLS, Table, is_blank
from nrm_extras.files.text import FileError, counted

BY_WEEK = {"every": "week", "missing": "zero"}  # what is proposed for rows that are single sales
SLOT = "15min"  # times of day that are all multiples of this are periods, and not times of sales
LARGEST_COUNT = 100_000  # a larger label, such as 202401, does not count periods
SLACK = pd.Timedelta(hours=1)  # by which a period's first or last sale may miss its usual time
# Up to STRAY_DAYS days at either end are suspect if the gap that parts them from the other days is
# over STRAY_GAP, and over ten times any gap among those. Over IMPLAUSIBLE_GAP, it is not filled.
STRAY_DAYS = 3
STRAY_GAP = pd.Timedelta(days=60)
IMPLAUSIBLE_GAP = pd.Timedelta(days=5 * 365)
RUN = 3  # so many like steps in a row between dates show how long the rows' periods are
DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "fortnight": 14, "month": 30.4, "quarter": 91}
MOST = 0.8  # a column of periods has its own value for over this share of them
# Only the singular counts, since "days to departure" rightly falls from row to row.
_PERIOD_WORD = rf"(period|date|datum|timestamp|{'|'.join(set().union(*PARTS.values()))})\b"
_TIME = re.compile(r"[ T](\d\d?):(\d\d)[\d:.]* ?(?:([AaPp])[Mm])?(?: ?[A-Z]{1,5}| ?[+-][\d:]+)?$")


@dataclass
class Timeline:
    """`labels` and `dates` have one entry a period, oldest first, and `of_row` points into them."""

    of_row: Any
    labels: list[Any]
    dates: Any = None  # a DatetimeIndex, if the periods have dates

    @property
    def has_times(self) -> bool:
        """Whether the labels give the time of day.

        Midnight in another time zone shows as two different hours, in summer and in winter. So it
        takes three different times, or two labels on one day.
        """
        if self.dates is None:
            return False
        days = self.dates.normalize()
        return bool(days.has_duplicates or (self.dates - days).nunique() > 2)

    def name(self, period: int) -> str:
        return spelled(self.labels[period])


def spelled(label: Any) -> str:
    """A period's label as a message shows it."""
    return str(label).removesuffix(" 00:00:00")


def read_timeline(table: Table, layout: Layout, request: Request) -> Timeline:
    """One period for each distinct label, or with `every=` for each day that has a row."""
    if not layout.period:
        if request.every:
            raise table.error("every= needs a column of dates; name it with period=")
        rows = np.arange(len(table.cells))
        return Timeline(rows, (rows + 1).tolist())
    if len(layout.period) == 1 and not request.date_format:
        layout.period = with_coarser_parts(table, layout, need_dates=bool(request.every))

    spot = layout.period[-1]
    cells = table.cells[spot]
    if len(layout.period) > 1:
        parts = [Column(table, part) for part in layout.period]
        cells = join_parts(parts, as_text=bool(request.date_format))
    elif request.every and not request.date_format:
        cells = _without_times(cells)
    column = Column(table, spot, cells)
    labels = read_labels(column, request)
    ranks = pd.factorize(labels.keys, sort=True)[0]
    first = np.unique(ranks, return_index=True)[1]
    dates = None if labels.dates is None else pd.DatetimeIndex(labels.dates)[first]
    return Timeline(ranks[column.codes], pd.Index(labels.shown)[first].tolist(), dates)


def _without_times(cells: pd.Series) -> Any:
    """The cells without their times of day, which leaves far fewer distinct labels to parse."""
    if pd.api.types.is_datetime64_any_dtype(cells):
        return cells.dt.tz_localize(None).dt.normalize()
    days = [_TIME.sub("", c).rstrip(", ") if isinstance(c, str) else c for c in cells.tolist()]
    return np.array(days, dtype=object)


def row_times(table: Table, layout: Layout, timeline: Timeline) -> pd.DatetimeIndex:
    """Each row's date, together with the time of day that `read_timeline` may have removed."""
    dates = timeline.dates[timeline.of_row]
    cells = table.cells[layout.period[0]]
    if pd.api.types.is_datetime64_any_dtype(cells):
        return pd.DatetimeIndex(cells).tz_localize(None)
    if (dates != dates.normalize()).any():
        return dates
    time = cells.astype(str).str.strip().str.extract(_TIME)
    hours, minutes = time[[0, 1]].astype(float).fillna(0).to_numpy().T
    hours = np.where(time[2].isna(), hours, hours % 12 + 12 * time[2].isin(["P", "p"]))
    return dates + pd.to_timedelta(60 * hours + minutes, "min")


def note_other_order(table: Table, layout: Layout, timeline: Timeline, request: Request) -> None:
    """Warn if periods without dates are out of order by another column that labels them."""
    if timeline.dates is not None:
        return
    first_rows = np.unique(timeline.of_row, return_index=True)[1]
    aside = replace(table, notes=[])  # takes the notes on columns that were not asked for
    for spot in layout.others(table):
        cells = table.cells[spot].iloc[first_rows]
        labels_periods = MOST * len(cells) < cells.nunique() == table.cells[spot].nunique() > 1
        if labels_periods and _goes_back(Column(aside, spot, cells[~is_blank(cells)]), request):
            text = f"the periods are not in the order of column {table.header[spot]!r}"
            return table.doubt(f"{text}; period={table.header[spot]!r} sorts them by it")


def _goes_back(column: Column, request: Request) -> bool:
    """Whether a column holds dates that are out of order, or numbered periods that mostly fall.

    Numbers may start again in a new year, and only their header shows that they are periods.
    """
    if np.isnan(column.amounts).all():
        with suppress(FileError):
            labels = read_labels(column, request)
            if labels.dates is not None or isinstance(labels.keys, pd.DatetimeIndex):
                return not pd.Index(labels.keys).is_monotonic_increasing
    falls = [a > b for a, b in pairwise(map(natural, column.texts))]
    return mentions(column.header, _PERIOD_WORD) and sum(falls) > max(1, MOST * len(falls))


def _note_unequal_lengths(table: Table, dates: pd.DatetimeIndex, every: str | None) -> None:
    """Warn if the rows change their spacing, as from months to days, or do not fit into `every`.

    A single long step is only a gap, such as a holiday. Steps need not be exact, since a month has
    from 28 to 31 days.
    """
    steps = pd.Series(dates).diff() / pd.Timedelta(days=1)
    alike = {name: (steps / days).between(0.9, 1.05) for name, days in DAYS.items()}
    runs = {name: flags.rolling(RUN).sum() == RUN for name, flags in alike.items()}
    starts = {name: dates[run.argmax() - RUN] for name, run in runs.items() if run.any()}
    if every == "month" and starts.keys() & {"week", "fortnight"}:
        way = "A month takes the whole of each row that is dated in it; leave out every="
    elif len(starts) > 1 and (not every or any(DAYS[name] > DAYS[every] for name in starts)):
        way = "Add the shorter ones up with every=, or keep rows of one length with where="
    else:
        return
    found = " and ".join(f"each {name} from {spelled(day)}" for name, day in starts.items())
    table.doubt(f"the periods seem to be of unequal length: there is a row {found}. {way}")


def history_timeline(table: Table, timeline: Timeline, request: Request, products: int) -> Timeline:
    """The history's periods. Under ``missing="zero"`` they include those that have no row."""
    fill = request.missing == "zero"
    if timeline.dates is not None:
        _note_unequal_lengths(table, timeline.dates, request.every)
    if timeline.dates is not None and (request.every or fill):
        gaps = stray_gaps(timeline.dates)
        if len(strays := np.flatnonzero(gaps[timeline.of_row] != pd.Timedelta(0))):
            cause = f"{timeline.name(timeline.of_row[strays[0]])} is far from all other dates"
            if fill and abs(gaps).max() > IMPLAUSIBLE_GAP:
                raise table.error(f"{cause}; correct it, or leave it out with where=", strays[0])
            table.note(f"{cause}, in {table.name_rows(strays)}; is it mistyped?")
    if request.every:
        return _by_calendar(table, timeline, request.every, fill)
    if timeline.has_times and (timeline.dates != timeline.dates.floor(SLOT)).any():
        table.doubt('each time stamp is a period of its own; every="day" adds them up', **BY_WEEK)
    elif fill and products == 1:  # with several products, the rows of the others show the periods
        return _with_empty_periods(timeline)
    return timeline


def stray_gaps(dates: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    """For each date that looks mistyped, how far it lies after the others; zero for the rest.

    The distance is negative for a date that lies before the others.
    """
    days = dates.normalize().unique().sort_values()
    steps = days[1:] - days[:-1]
    ends = min(STRAY_DAYS, len(steps) // 2)
    limit = max([STRAY_GAP, *(10 * steps[ends : len(steps) - ends])])
    stretch = np.append(0, np.cumsum(steps > limit))  # numbers the runs of days between long gaps
    main = days[stretch == stretch[len(steps) // 2]]
    return dates.normalize() - dates.normalize().to_series().clip(main[0], main[-1]).array


def _by_calendar(table: Table, timeline: Timeline, every: str, fill: bool) -> Timeline:
    """Days, weeks or months, each labelled by its first day. `fill` keeps those without a row."""
    days = timeline.dates.normalize()
    spans = days.to_period(EVERY[every])
    periods = pd.period_range(spans.min(), spans.max())
    empty = periods.difference(spans)
    if len(empty) and not fill:
        periods = periods.difference(empty)
        which = f"{counted(len(empty), every)} with no row, from {empty[0].start_time.date()} on"
        table.note(f'left out {which}; missing="zero" counts them as zero sales')
    for end, remedy in ("first", "history[1:]"), ("last", "history[:-1]"):
        if len(periods) > 1 and (short := cut_short(days, every, end)):
            advice = f"Part of a {every} understates demand; {remedy} leaves it out"
            table.gap_notes.append(f"the {end} {every} {short}. {advice}")
    starts = periods.start_time
    return Timeline(periods.get_indexer(spans)[timeline.of_row], starts.tolist(), starts)


def cut_short(times: pd.DatetimeIndex, every: str, end: str) -> str:
    """Such as "has no row after 2026-01-07" if the "first" or "last" period is cut short, else "".

    The last period is cut short if its rows stop earlier than those of most periods do, and the
    first if they start later. A lone period is compared with its own days.
    """
    at_start = end == "first"

    def margins(unit: str) -> pd.Series:
        """For each period, the time without a row at that end, the period in question first."""
        spans = times.to_period(unit)
        margin = times - spans.start_time if at_start else (spans + 1).start_time - times
        return pd.Series(margin).groupby(spans).min().sort_index(ascending=at_start)

    own, *others = margins(EVERY[every])
    if own <= pd.Series(others or margins("D")).median() + SLACK:
        return ""
    side, time = ("before", times.min()) if at_start else ("after", times.max())
    return f"has no row {side} {spelled(time)}"


def _with_empty_periods(timeline: Timeline) -> Timeline:
    """Put back the periods that have no row, if the labels show them by going in equal steps."""
    ticks = pd.Index(timeline.labels)
    if dated := isinstance(ticks, pd.DatetimeIndex):
        can_step = not timeline.has_times and (ticks.day != 1).any()  # months differ in length
    else:
        can_step = ticks.dtype == int and abs(ticks).max() < LARGEST_COUNT
    if not can_step or len(ticks) < 2:
        return timeline
    places, rest = np.divmod((ticks - ticks[0]).to_numpy(), step := np.diff(ticks).min())
    if rest.any() or places[-1] >= MAX_CELLS:
        return timeline
    labels = pd.Index(ticks.to_numpy()[0] + np.arange(places[-1] + 1) * step)
    return Timeline(places[timeline.of_row], labels.tolist(), labels if dated else None)
