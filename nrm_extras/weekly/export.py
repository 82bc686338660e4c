"""The whole periods of an export, and the order of their labels."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from nrm._support import checks
from nrm_extras.files import periods, rows
from nrm_extras.files.columns import Column, natural
from nrm_extras.files.headers import Layout
from nrm_extras.files.lines import SalesTable
from nrm_extras.files.periods import Timeline, spelled
from nrm_extras.files.request import EVERY, Request
from nrm_extras.files.sales import make_history, read_sales
from nrm_extras.files.table import Table
from nrm_extras.files.text import FileError, clean, counted, some
from nrm_extras.histories.history import SalesHistory, normalise_name

DAY = pd.Timedelta(days=1)
LONGEST_STEP = 1.5  # times the longest so far: a longer step between dates has skipped a period


@dataclass
class Export:
    """An export's sales. `labels` names its whole periods; one not in `history` had no sale."""

    name: str
    history: SalesHistory
    labels: list[Any]
    every: str | None
    notes: list[str]

    def __post_init__(self) -> None:
        self.row_of = {label: row for row, label in enumerate(self.history.periods)}

    def cells(self, label: Any) -> Iterable[tuple[str, float, float]]:
        """Each product with its price and its units in this period, if the history has it."""
        if (row := self.row_of.get(label)) is None:
            return ()
        history = self.history
        return zip(history.products, history.prices[row], history.sales[row], strict=True)

    def sold(self, label: Any) -> dict[str, float]:
        """The units of the products that sold in this period."""
        return {product: units for product, _, units in self.cells(label) if units > 0}

    def charged(self, label: Any) -> dict[str, float]:
        """The prices that the export shows. Order lines show none for what did not sell."""
        shows = np.greater if self.every else np.greater_equal
        return {product: price for product, price, units in self.cells(label) if shows(units, 0)}

    def as_label(self, argument: str, given: Any) -> Any:
        """A period that the user named, in the type of the export's own labels."""
        if not isinstance(self.history.periods[0], date):
            return given
        moment = as_day(argument, given)
        return moment.to_period(EVERY[self.every]).start_time if self.every else moment

    def follows(self, label: Any, earlier: Sequence[Any]) -> bool:
        """Whether no period can lie between the last of the `earlier` labels and this one."""
        last = earlier[-1]
        if not isinstance(label, date):
            *prefix, number, suffix = ["", 0, *natural(normalise_name(last))]
            return ["", 0, *natural(normalise_name(label))] == [*prefix, number + 1, suffix]
        if self.every:
            return bool(label == (rank(last).to_period(EVERY[self.every]) + 1).start_time)
        steps = [*np.diff(list(map(rank, earlier))), *np.diff(self.labels)]
        return not steps or bool(label - rank(last) <= LONGEST_STEP * max(steps))


def rank(label: Any) -> Any:
    """A key that puts labels in the order of time."""
    return pd.Timestamp(label) if isinstance(label, date) else natural(normalise_name(label))


def as_day(argument: str, given: Any) -> pd.Timestamp:
    if isinstance(given, date | np.datetime64) or re.match(r"\d{4}-\d\d-\d\d", str(given)):
        return pd.Timestamp(given).tz_localize(None)
    raise ValueError(f'{argument} must be a date such as "2026-03-02", got {given!r}')


def make_request(options: Mapping[str, Any], products: Sequence[str]) -> Request:
    """How to read these products' rows. `options` are further arguments of `read_sales`."""
    defaults = dict(read_sales.__kwdefaults__ or {})
    for name in options:
        if name in ("products", "missing"):
            reason = "the problem file names the products, and one without a row sold nothing"
            raise TypeError(f"{name}= cannot be passed on: {reason}")
        if name not in defaults:
            raise TypeError(f"unknown argument {name!r}{checks.nearest(name, defaults)}")
    return Request(**{**defaults, **options, "products": products, "missing": "zero"})


def read_export(table: Table, request: Request, current: Any, since: Any, through: Any) -> Export:
    """The sales of the request's products, of which the problem file has the `current` ones.

    All rows show which periods are whole.
    """
    layout = rows.choose_rows(table, request)
    timeline = _timeline_until_today(table, layout, request, through)
    wanted = _products_present(table, layout, timeline, request.products, current)
    times = periods.row_times(table, layout, timeline) if request.every else None
    product_of_row, names = rows.keep_products(table, layout, wanted)
    kept = product_of_row >= 0
    timeline = replace(timeline, of_row=timeline.of_row[kept])
    sales = SalesTable(table, layout, request, timeline, names)
    history = make_history(sales, product_of_row[kept])
    if history.dates is None and re.match(r"\d\d?\W+\d\d?\W+\d\d", str(history.periods[0])):
        cause = "can be read as two different dates; pass dayfirst=True or False, or date_format"
        raise table.error(f"{history.periods[0]!r} {cause}")

    history.periods = _first_days(history.periods)
    notes = [f"{table.name}: {note}" for note in dict.fromkeys(table.notes)]
    export = Export(table.name, history, _first_days(sales.timeline.labels), request.every, notes)
    if request.every:
        export.labels = _whole_by_calendar(times, request.every, since, through, notes)
    else:
        first = rank(export.labels[0] if since is None else export.as_label("since", since))
        last = rank(export.labels[-1] if through is None else export.as_label("through", through))
        export.labels = [label for label in export.labels if first <= rank(label) <= last]
    return export


def _first_days(labels: Sequence[Any]) -> list[Any]:
    """A pandas Period cannot be saved, so its first day stands for it."""
    return [getattr(label, "start_time", label) for label in labels]


def _timeline_until_today(table: Table, layout: Layout, request: Request, through: Any) -> Timeline:
    """The periods of all rows, once those whose dates cannot be trusted are left out.

    One row with too late a date would make all periods before it look whole, and without sales.
    """
    try:
        timeline = periods.read_timeline(table, layout, request)
    except FileError:  # the fault may be in a row that is not needed, such as a footer
        names = [] if layout.product is None else Column(table, layout.product).row_texts
        known = set(map(rows.matching_key, request.products))
        others = np.array([rows.matching_key(name) not in known for name in names], dtype=bool)
        if others.all() or not others.any():
            raise
        # Rows with an amount go last, since other products' sales show which periods are whole.
        no_sales = others & np.isnan(Column(table, layout.amounts[0]).amounts)
        reason = "as not of a product in the problem file"
        table.leave_out(no_sales if no_sales.any() else others, reason)
        return _timeline_until_today(table, layout, request, through)
    if timeline.dates is None:
        return timeline
    late = timeline.dates.normalize() > pd.Timestamp(date.today())
    if request.every and through is None:
        late |= periods.stray_gaps(timeline.dates) > pd.Timedelta(0)
    if late.all():
        raise table.error("this row is dated after today, and so are all the others", 0)
    table.leave_out(late[timeline.of_row], "as dated after today, or long after all other rows")
    return periods.read_timeline(table, layout, request) if late.any() else timeline


def _products_present(
    table: Table, layout: Layout, timeline: Timeline, products: Any, current: Sequence[str]
) -> Any:
    """Those of the products that the export has, or all if it has none, which is then an error.

    One note reports its other products, and the `current` ones that have had no row since the
    newest of those appeared. It pairs none, since only the seller knows what was renamed.
    """
    if layout.product is not None:
        seen = pd.Series(timeline.of_row, Column(table, layout.product).row_texts)
    elif not len(seen := pd.Series(0, layout.wide)):
        return current
    spans = seen.groupby(level=0).agg(["min", "max", "size"])  # by name, in periods and rows
    keys = spans.index.map(rows.matching_key)
    own = {name: keys == rows.matching_key(clean(name)) for name in products}
    others = spans[~np.any(list(own.values()), axis=0)].sort_values("min", ascending=False)

    absent = [name for name in current if not own[name].any()]
    said = [f"no row is of {name!r}{checks.nearest(name, others.index)}" for name in absent]
    for name in current:
        last = spans["max"][own[name]].max()
        if last < seen.max() and others["min"].max() >= max(last, 1):
            said.append(f"{name!r} has no row after {timeline.name(int(last))}")
    if len(others):
        count = counted(others["size"].sum(), "row" if not layout.wide else "product")
        newest = some(list(map(repr, others.index)))
        said.append(f"left out {count}, using no stock, as not in the problem file: {newest}")
    if said:
        (table.doubt if absent and len(others) else table.note)("; ".join(said))
    # A former name that differs from a current one only in case counts only if both have rows.
    for old, new in itertools.product(set(products) - set(current), current):
        own[old] &= ~own[new] | ({old, new} <= set(spans.index))
    return [name for name in products if own[name].any()] or products


def _whole_by_calendar(
    times: pd.DatetimeIndex, every: str, since: Any, through: Any, notes: list[str]
) -> list[pd.Timestamp]:
    """The first days of the periods that the export covers from their start to their end.

    Unless the user says which days it covers, its first period must start as early as the others
    do, and its last must go on as late.
    """
    unit = EVERY[every]
    first, last = times.min().to_period(unit), times.max().to_period(unit)
    if since is not None:
        first = (as_day("since", since) - DAY).to_period(unit) + 1
    elif short := periods.cut_short(times, every, "first"):
        advice = "If the export covers it all, say from which day with since="
        notes.append(f"left out the first {every}, which {short}. {advice}")
        first += 1
    no_later_row = f"has no row after {spelled(times.max())}"
    if through is not None:
        day = as_day("through", through).normalize()
        if day > (last + 1).end_time:
            cause = f"through is {spelled(day)}, but the export {no_later_row}"
            raise ValueError(f"{cause}; is it the latest one?")
        last = min((day + DAY).to_period(unit) - 1, pd.Period(date.today(), unit))
    elif periods.cut_short(times, every, "last") or times.max().date() == date.today():
        advice = f'If the export covers it all, pass through="{last.end_time.date()}"'
        notes.append(f"left out the last {every}, which {no_later_row}. {advice}")
        last -= 1
    return pd.period_range(first, last).start_time.tolist()
