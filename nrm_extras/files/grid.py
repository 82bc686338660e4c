"""Periods x products out of the cells that have a line, and what is done about the others."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files.lines import SalesTable
from nrm_extras.files.rows import FEW_ROWS, Condition
from nrm_extras.files.text import FileError, counted, some
from nrm_extras.history import SalesHistory, forward_fill

# A blank reaches the function as NaN, which fails every comparison.
HAS_AMOUNT = Condition("lambda amount: abs(amount) >= 0", lambda amount: abs(amount) >= 0)


class Grid:
    """The lines of a sales table, as arrays of periods x products."""

    def __init__(self, sales: SalesTable, lines: pd.DataFrame) -> None:
        self.sales = sales
        self.lines = lines
        self.shape = len(sales.timeline.labels), len(sales.products)
        units = np.bincount(lines.cell, lines.units.fillna(0).clip(lower=0), np.prod(self.shape))
        self.units = units.reshape(self.shape)  # those of incomplete lines too

    def spread(self, cells: Any, values: Any) -> Any:
        """Values at their cells, and NaN elsewhere."""
        grid = np.full(self.shape, np.nan)
        grid.flat[np.asarray(cells, dtype=int)] = np.asarray(values)
        return grid

    def flags(self, cells: Any) -> Any:
        return self.spread(cells, 1.0) == 1

    def share(self, periods: Any) -> float:
        """The share of all units that these periods hold."""
        return float(self.units[periods].sum() / self.units.sum()) if self.units.any() else 0.0

    def note_ranges(self, offered: Any) -> None:
        """Name the products that start late or end early."""
        name = self.sales.timeline.name
        periods = np.flatnonzero(offered.any(axis=1))
        said = []
        for product, flags in zip(self.sales.products, offered.T, strict=True):
            own = np.flatnonzero(flags)
            if len(own) and (own[0], own[-1]) != (periods[0], periods[-1]):
                said.append(f"{product!r} from {name(own[0])} to {name(own[-1])}")
        if said:
            text = "on offer for part of the history only, with NaN for sales outside it"
            self.sales.table.gap_notes.append(f"{text}: {some(said)}")

    def gap_error(self, gaps: Any) -> FileError:
        """The error for the first gap, with the ways out that suit this table."""
        sales, lines, table = self.sales, self.lines, self.sales.table
        cell = int(gaps.argmax())
        blank = lines[(lines.cell == cell) & (lines.blank >= 0)]
        ways = ['missing="skip" to leave out that product for that period']
        if (share := self.share(gaps.any(axis=1))) < FEW_ROWS:
            ways.append(f'missing="drop" to leave out such periods, with {share:.1%} of the units')
        if not (blank.paid.isna() & (blank.units.abs() > 0)).any():
            ways.insert(0, 'missing="zero" if that means zero')
        if sales.request.missing == "zero":
            ways = []  # the user has chosen, and the weekly routine has no other choice

        remedy: dict[str, Any] = {}
        if len(blank):
            row, spot = blank.row.iloc[0], blank.blank.iloc[0]
            header = table.header[spot]
            cause = f"no {header} for {sales.about(cell)}; fill it in"
            if sales.request.adding and not sales.layout.wide:
                ways.append(f"where={{{header!r}: math.isfinite}} to leave out such rows")
                if spot in sales.layout.amounts and (lines.blank == spot).mean() < FEW_ROWS:
                    remedy = {"where": {header: HAS_AMOUNT}}
        else:
            row = lines.row[lines.cell // self.shape[1] == cell // self.shape[1]].iloc[0]
            cause = f"there is no row for {sales.about(cell)}; add it"
            remedy = {"missing": "zero"} if sales.request.adding else {}
            if sales.timeline.has_times:
                way, remedy = sales.how_to_add()
                ways = [f"{way} to add the rows up, since the periods are times of day"]
        return table.error(", or pass ".join([cause, *ways]), row, **remedy)

    def note_dropped(self, causes: Any) -> None:
        """Report the periods that are dropped because of the flagged cells."""
        periods = causes.any(axis=1)
        counts = pd.Series(causes.sum(axis=0), self.sales.products).sort_values(ascending=False)
        blamed = some([f"{product!r} in {count}" for product, count in counts.items() if count])
        first = self.sales.timeline.name(periods.argmax())
        text = f"dropped {counted(periods.sum(), 'period')}, the first being {first}, and with them"
        text += f" {self.share(periods):.1%} of all units, because of {blamed}"
        if periods.all():
            raise self.sales.table.error(f"no period is complete: {text}")
        self.sales.table.note(text)

    def covariate(self, k: int) -> Any:
        """Its mean over a cell's days, so that a busy day weighs no more than a quiet one.

        A cell without a line takes the period's value, if the products never differ in it, and
        otherwise the product's last.
        """
        means = self.lines.groupby(["cell", "day"])[f"covariate {k}"].mean().groupby("cell").mean()
        values = self.spread(means.index, means)
        highest = np.fmax.reduce(values, axis=1, keepdims=True)
        if not (highest > values).any():
            values = np.broadcast_to(highest, self.shape)
        return np.nan_to_num(forward_fill(values))


def assemble(
    sales: SalesTable, lines: pd.DataFrame, cells: pd.DataFrame, conflicts: Any
) -> SalesHistory:
    """The history. `cells` has one line a cell, and the periods of `conflicts` are dropped."""
    grid = Grid(sales, lines)
    table, timeline, missing = sales.table, sales.timeline, sales.request.missing
    units = grid.spread(cells.cell, cells.units)

    # A line with a blank makes its whole cell unknown, unless it has neither money nor units.
    incomplete = grid.flags(lines.cell[(lines.blank >= 0) & ~lines.idle])
    units[incomplete] = np.nan
    has_line = grid.flags(cells.cell) | incomplete
    if not has_line.any():
        raise table.error("no row has both a price and units")

    # Zero units at a price of zero mean "not on offer", and in a whole period "closed". But where
    # the table has revenue in place of prices, they are how a product without sales looks.
    zero_lines = lines[lines.idle & (lines.blank < 0)]
    typed_zero = grid.flags(zero_lines.cell) & ~has_line
    no_revenue = typed_zero & sales.layout.totals
    closed = typed_zero.any(axis=1) & ~has_line.any(axis=1)
    closed &= not (missing == "zero" and sales.layout.totals)
    offered = _on_offer(has_line, quiet_is_zero=missing == "zero" or no_revenue.any())
    grid.note_ranges(offered)

    empty = offered & ~has_line & ~closed[:, None]
    zeros = empty if missing == "zero" else empty & no_revenue
    units[zeros] = 0.0
    if len(shut := zero_lines.row[(typed_zero & ~zeros).flat[zero_lines.cell.to_numpy()]].unique()):
        table.note(f"left out as closed, with 0 units at a price of 0: {table.name_rows(shut)}")
    if (no_rows := zeros.any(axis=1) & ~has_line.any(axis=1)).any():
        table.gap_notes.append(
            f"periods in which nothing sold ({no_rows.sum():,}) count as zero sales, the first "
            f"being {timeline.name(no_rows.argmax())}. If the shop was closed, "
            "history[np.nansum(history.sales, axis=1) > 0] leaves them out"
        )

    gaps = incomplete | (empty & ~zeros & ~typed_zero)
    if missing == "error" and timeline.has_times and not gaps.any():
        gaps = ~has_line & ~typed_zero
    if gaps.any() and missing in ("error", "zero"):
        raise grid.gap_error(gaps)
    if missing == "skip" and incomplete.any():
        rows = table.name_rows(lines.row[(lines.blank >= 0) & ~lines.idle].unique())
        table.note(f"skipped {grid.units[incomplete].sum():g} units, because of a blank in {rows}")
    dropped = grid.flags(conflicts) | (gaps & (missing == "drop"))
    if dropped.any():
        grid.note_dropped(dropped)

    prices = forward_fill(grid.spread(cells.cell, cells.price))
    priced = ~np.isnan(prices[0])
    known = (priced & ~np.isnan(units)).any(axis=1) & ~dropped.any(axis=1)
    if not known.any():
        raise table.error("no period has both a price and units")
    if never := list(compress(sales.products, ~priced)):
        table.note(f"left out {never!r:.200}, for which no row has a price")
    kept = np.ix_(known, priced)
    names = list(compress(sales.products, priced)), list(compress(timeline.labels, known))
    covariates = {name: grid.covariate(k)[kept] for k, name in enumerate(sales.layout.covariates)}
    dates = None if timeline.dates is None else timeline.dates[known].to_numpy()
    return SalesHistory(prices[kept], units[kept], *names, covariates=covariates, dates=dates)


def _on_offer(has_line: Any, quiet_is_zero: bool) -> Any:
    """Flags for the periods from each product's first line to its last.

    Where a period without a line means zero sales, a product may also have sold nothing at either
    end of the history. It counts as on offer there if that spell is not much longer than the
    longest one after which it sold again.
    """
    T = len(has_line)
    period = np.arange(T)[:, None]
    first = has_line.argmax(axis=0)
    last = T - 1 - has_line[::-1].argmax(axis=0)
    if quiet_is_zero:
        since = period - np.maximum.accumulate(np.where(has_line, period, first), axis=0)
        longest = np.where(period <= last, since, 0).max(axis=0)
        first = np.where(first <= longest, 0, first)
        last = np.where(T - 1 - last <= 2 * longest + 1, T - 1, last)
    return (first <= period) & (period <= last) & has_line.any(axis=0)
