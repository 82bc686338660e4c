"""Periods x products out of the cells that have a line, and what is done about the others."""

from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files.lines import SHOWN, Sheet
from nrm_extras.files.text import FileError, counted
from nrm_extras.history import SalesHistory, forward_fill

SMALL_LOSS = 0.1  # dropping periods is suggested only if it loses less than this share of units


class Grid:
    """Prices and sales, periods x products, with NaN wherever nothing is known yet."""

    def __init__(self, sheet: Sheet, cells: pd.DataFrame) -> None:
        self.sheet = sheet
        self.table = sheet.table
        self.shape = len(sheet.clock.labels), len(sheet.products)
        self.prices = self.spread(cells.cell, cells.price)
        self.sales = self.spread(cells.cell, cells.units)

    def spread(self, cells: Any, values: Any) -> Any:
        """Values at their cells, and NaN elsewhere."""
        grid = np.full(self.shape, np.nan)
        grid.flat[np.asarray(cells, dtype=int)] = np.asarray(values)
        return grid

    def marks(self, cells: Any) -> Any:
        return self.spread(cells, 1.0) == 1

    def on_offer(self, seen: Any, quiet_is_zero: bool) -> Any:
        """From each product's first line to its last.

        Where a period without a line means zero sales, a quiet spell at either end may be just
        that. It is measured against the longest spell that the product came back from.
        """
        T = len(seen)
        period = np.arange(T)[:, None]
        first = seen.argmax(axis=0)
        last = T - 1 - seen[::-1].argmax(axis=0)
        if quiet_is_zero:
            since = period - np.maximum.accumulate(np.where(seen, period, first), axis=0)
            longest = np.where(period <= last, since, 0).max(axis=0)
            first = np.where(first <= longest, 0, first)
            last = np.where(T - 1 - last <= 2 * longest + 1, T - 1, last)
        return (first <= period) & (period <= last) & seen.any(axis=0)

    def note_ranges(self, offered: Any) -> None:
        """Name the products that start late or end early."""
        name = self.sheet.clock.name
        periods = np.flatnonzero(offered.any(axis=1))
        said = []
        for product, flags in zip(self.sheet.products, offered.T, strict=True):
            own = np.flatnonzero(flags)
            if len(own) and (own[0], own[-1]) != (periods[0], periods[-1]):
                said.append(f"{product!r} from {name(own[0])} to {name(own[-1])}")
        if said:
            more = f" and {len(said) - SHOWN} more" if len(said) > SHOWN else ""
            self.table.note(
                f"on offer for part of the history only, with NaN for sales outside it: "
                f"{', '.join(said[:SHOWN])}{more}"
            )

    def share(self, periods: Any, units: Any) -> float:
        """The share of all units that these periods hold."""
        return float(units[periods].sum() / units.sum()) if units.sum() else 0.0

    def refuse_gap(self, gaps: Any, lines: pd.DataFrame, units: Any) -> None:
        """Stop at the first gap, with the ways out that suit this table."""
        N = self.shape[1]
        cell = int(gaps.argmax())
        own = lines[lines.cell == cell]
        blank = own[own.blank != ""]
        if len(blank):
            row = blank.row.iloc[0]
            cause = f"no {blank.blank.iloc[0]} for {self.sheet.about(cell)}; fill it in"
        else:
            row = lines.row[lines.cell // N == cell // N].iloc[0]
            cause = f"there is no row for {self.sheet.about(cell)}; add it"
        if self.sheet.clock.has_times and not len(blank):
            cause = cause.removesuffix("add it") + "the periods are times of day, so add the rows "
            raise self.table.error(row, f"{cause}up with {self.sheet.how_to_add()}")
        ways = ['missing="skip" to leave out that product for that period']
        if not (blank.blank.isin(["price", "revenue"]) & (blank.units.abs() > 0)).any():
            ways.insert(0, 'missing="zero" if that means zero')
        if len(blank) and len(own) > 1 and not self.sheet.layout.wide:
            header = self.table.header[self._blank_column(blank.blank.iloc[0])]
            ways.insert(0, f"where={{{header!r}: math.isfinite}} to leave out such rows")
        share = self.share(gaps.any(axis=1), units)
        if share < SMALL_LOSS:
            ways.append(f'missing="drop" to leave out such periods, with {share:.1%} of the units')
        raise self.table.error(row, f"{cause}, or pass {', or '.join(ways)}")

    def _blank_column(self, lacking: str) -> int:
        layout = self.sheet.layout
        spots = {f"value of {name!r}": spots for name, spots in layout.covariates.items()}
        return (spots | {"units": layout.units}).get(lacking, layout.amounts)[0]

    def note_dropped(self, causes: Any, units: Any) -> None:
        periods = causes.any(axis=1)
        counts = causes.sum(axis=0)
        worst = [j for j in np.argsort(-counts, kind="stable")[:SHOWN] if counts[j]]
        blamed = ", ".join(f"{self.sheet.products[j]!r} in {counts[j]}" for j in worst)
        text = (
            f"dropped {counted(periods.sum(), 'period')}, the first being "
            f"{self.sheet.clock.name(periods.argmax())}, and with them "
            f"{self.share(periods, units):.1%} of all units, because of {blamed}"
        )
        if periods.all():
            raise FileError(f"{self.table.name}: no period is complete: {text}")
        self.table.note(text)


def assemble(
    sheet: Sheet, lines: pd.DataFrame, cells: pd.DataFrame, clashes: Any, missing: str
) -> SalesHistory:
    """The history. `cells` has the settled lines, and the periods of `clashes` are dropped."""
    grid = Grid(sheet, cells)
    table = sheet.table
    N = len(sheet.products)
    sold = lines.units.fillna(0).clip(lower=0)
    units = np.bincount(lines.cell // N, sold, minlength=grid.shape[0])

    # A line with something left blank spoils its cell. One with nothing in it says nothing.
    spoiled = grid.marks(lines.cell[(lines.blank != "") & ~lines.idle])
    grid.sales[spoiled] = np.nan
    seen = grid.marks(cells.cell) | spoiled
    if not seen.any():
        raise FileError(f"{table.name}: no row has both a price and units")

    typed = lines[lines.idle & (lines.blank == "")]  # as 0, 0
    typed_zero = grid.marks(typed.cell) & ~seen
    closed = typed_zero.any(axis=1) & ~seen.any(axis=1)
    no_takings = typed_zero & sheet.layout.totals  # with line totals, 0, 0 is how no sale looks
    if missing == "zero" and sheet.layout.totals:
        closed[:] = False
    offered = grid.on_offer(seen, missing == "zero" or no_takings.any())
    grid.note_ranges(offered)

    empty = offered & ~seen & ~closed[:, None]
    zeros = empty if missing == "zero" else empty & no_takings
    grid.sales[zeros] = 0.0
    shut = typed.row[(typed_zero & ~zeros).flat[typed.cell.to_numpy()]].unique()
    if len(shut):
        table.note(f"left out as closed, with 0 units at a price of 0: {table.name_rows(shut)}")
    if (rowless := zeros.any(axis=1) & ~seen.any(axis=1)).any():
        table.note(
            f"periods in which nothing sold ({rowless.sum():,}) count as zero sales, the first "
            f"being {sheet.clock.name(rowless.argmax())}. If the shop was closed, "
            "history[np.nansum(history.sales, axis=1) > 0] leaves them out"
        )

    gaps = spoiled | (empty & ~zeros & ~typed_zero)
    if missing == "error" and sheet.clock.has_times and not gaps.any():
        gaps = ~seen & ~typed_zero
    if gaps.any() and missing in ("error", "zero"):
        grid.refuse_gap(gaps, lines, units)
    dropped = grid.marks(clashes) | (gaps & (missing == "drop"))
    if dropped.any():
        grid.note_dropped(dropped, units)

    prices = forward_fill(grid.prices)
    known = ~np.isnan(grid.sales) & ~dropped.any(axis=1, keepdims=True)
    products = np.flatnonzero(~np.isnan(prices[0]))
    periods = np.flatnonzero(known[:, products].any(axis=1))
    if not len(periods):
        raise FileError(f"{table.name}: no period has both a price and units")
    if len(products) < N:
        never = [sheet.products[j] for j in np.flatnonzero(np.isnan(prices[0]))]
        table.note(f"left out {never!r:.200}, for which no row has a price")
    kept = np.ix_(periods, products)
    return SalesHistory(
        prices[kept],
        grid.sales[kept],
        [sheet.products[j] for j in products],
        [sheet.clock.labels[t] for t in periods],
        covariates={
            name: _covariate(grid, lines, k)[kept] for k, name in enumerate(sheet.layout.covariates)
        },
        dates=None if sheet.clock.dates is None else sheet.clock.dates[periods].to_numpy(),
    )


def _covariate(grid: Grid, lines: pd.DataFrame, k: int) -> Any:
    """Its mean over a cell's days, so that a busy day weighs no more than a quiet one.

    A cell without a line takes the period's value, if the products never differ in it, and
    otherwise the product's last.
    """
    means = lines.groupby(["cell", "day"])[f"covariate {k}"].mean().groupby("cell").mean()
    values = grid.spread(means.index, means)
    highest = np.fmax.reduce(values, axis=1, keepdims=True)
    if not (highest > values).any():
        values = np.broadcast_to(highest, grid.shape)
    return np.nan_to_num(forward_fill(values))
