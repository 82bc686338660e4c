"""The whole periods of an export, and the order of their labels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from nrm._support import checks
from nrm_extras.files.columns import natural
from nrm_extras.files.periods import EVERY, moments
from nrm_extras.files.request import Request
from nrm_extras.files.sales import Export, read_export
from nrm_extras.files.text import FileError
from nrm_extras.history import SalesHistory, normalise_name

DAY = pd.Timedelta(days=1)
SLACK = pd.Timedelta(hours=1)  # by which a period's first or last sale may miss its usual time
LONGEST_STEP = 1.5  # times the longest so far: a longer step between dates has skipped a period
# The reader's advice on short and empty periods, which the routine follows by itself.
_FOLLOWED = re.compile(r"history\[|on offer for part")
_NOT_OFFERED = re.compile(r", or (pass )?missing=.*")  # books can have no gaps


@dataclass
class Periods:
    """`labels` names the export's whole periods. One that `history` lacks had no sale."""

    name: str
    history: SalesHistory
    labels: list[Any]
    every: str | None
    notes: list[str]

    def __post_init__(self) -> None:
        self.row_of = {label: row for row, label in enumerate(self.history.periods)}

    def sold(self, label: Any) -> dict[str, float]:
        """The units of the products that sold in this period."""
        if (row := self.row_of.get(label)) is None:
            return {}
        units = zip(self.history.products, self.history.sales[row], strict=True)
        return {product: float(count) for product, count in units if count > 0}

    def charged(self, label: Any) -> dict[str, float]:
        """The prices that the export shows. Order lines show none for what did not sell."""
        if (row := self.row_of.get(label)) is None:
            return {}
        sales = self.history.sales[row]
        shown = sales > 0 if self.every else ~np.isnan(sales)
        products = self.history.products
        return {products[j]: float(self.history.prices[row, j]) for j in np.flatnonzero(shown)}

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


def spelled(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")


def as_day(argument: str, given: Any) -> pd.Timestamp:
    if isinstance(given, date | np.datetime64) or re.match(r"\d{4}-\d\d-\d\d", str(given)):
        return pd.Timestamp(given).tz_localize(None)
    raise ValueError(f'{argument} must be a date such as "2026-03-02", got {given!r}')


def read_periods(
    source: Any, products: Sequence[str], options: Mapping[str, Any], since: Any, through: Any
) -> Periods:
    """The export's rows of these products. `options` are arguments of `read_sales`."""
    allowed = [field.name for field in fields(Request) if field.name not in ("products", "missing")]
    for name in options:
        if name in ("products", "missing"):
            raise TypeError(
                f"{name}= cannot be passed on: the products are those of the problem file, and "
                "one that has no row in a period sold nothing"
            )
        if name not in allowed:
            raise TypeError(f"unknown argument {name!r}{checks.nearest(name, allowed)}")
    request = Request(**options, products=products, missing="zero")
    try:
        export = read_export(source, request, all_products=False)
    except FileError as reason:
        raise FileError(_NOT_OFFERED.sub("", str(reason))) from None
    history, table = export.history, export.sheet.table
    notes = [note for note in table.notes if not _FOLLOWED.search(note)]
    if request.every:
        labels = _whole_by_calendar(export, request.every, since, through, notes)
        return Periods(table.name, history, labels, request.every, notes)

    if history.dates is None and re.match(r"\d\d?\W+\d\d?\W+\d\d", str(history.periods[0])):
        raise FileError(
            f"{table.name}: {history.periods[0]!r} can be read as two different dates; "
            "pass dayfirst=True or False, or date_format"
        )
    history.periods = _starts(history.periods)
    labels = _starts(export.sheet.clock.labels)  # closed periods too
    periods = Periods(table.name, history, labels, None, notes)
    if since is not None:
        first = rank(periods.as_label("since", since))
        periods.labels = [label for label in periods.labels if rank(label) >= first]
    if through is not None:
        last = rank(periods.as_label("through", through))
        periods.labels = [label for label in periods.labels if rank(label) <= last]
    return periods


def _starts(labels: Sequence[Any]) -> list[Any]:
    """A pandas Period cannot be saved, so its first day stands for it."""
    return [getattr(label, "start_time", label) for label in labels]


def _whole_by_calendar(
    export: Export, every: str, since: Any, through: Any, notes: list[str]
) -> list[pd.Timestamp]:
    """The first days of the periods that the export covers from their start to their end.

    Unless the user says which days it covers, its first period must start as early as the others
    do, and its last must go on as late.
    """
    times = moments(export.sheet.table, export.sheet.layout, export.labelled)
    unit = EVERY[every]
    first, last = times.min().to_period(unit), times.max().to_period(unit)
    if since is not None:
        first = (as_day("since", since) - DAY).to_period(unit) + 1
    elif _is_short(times, unit, at_end=False):
        first += 1
        notes.append(
            f"left out the first {every}, which has no row before {spelled(times.min())}. "
            "If the export covers it all, say from which day with since="
        )
    if through is not None:
        day = as_day("through", through).normalize()
        if day > (last + 1).end_time:
            raise ValueError(
                f"through is {spelled(day)}, but the export has no row after "
                f"{spelled(times.max())}; is it the latest one?"
            )
        last = (day + DAY).to_period(unit) - 1
    elif _is_short(times, unit, at_end=True) or times.max().date() == date.today():
        notes.append(
            f"left out the last {every}, which has no row after {spelled(times.max())} and may not "
            f'be over. If the export covers it all, pass through="{last.end_time.date()}"'
        )
        last -= 1
    return pd.period_range(first, last).start_time.tolist()


def _is_short(times: pd.DatetimeIndex, unit: str, at_end: bool) -> bool:
    """Whether the rows keep further from this end of the export than from that of most periods."""

    def gaps(unit: str) -> pd.Series:
        spans = times.to_period(unit)
        gap = (spans + 1).start_time - times if at_end else times - spans.start_time
        return pd.Series(gap).groupby(spans).min().sort_index(ascending=not at_end)

    own, *others = gaps(unit)
    usual = pd.Series(others or gaps("D")).median()  # a lone period must reach its very end
    return bool(own > usual + SLACK)
