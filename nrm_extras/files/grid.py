"""Periods x products out of the cells that have a line, and what is done about the others."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files.lines import SalesTable
from nrm_extras.files.text import FileError, counted, some
from nrm_extras.histories.history import SalesHistory, forward_fill


def assemble(
    sales: SalesTable, lines: pd.DataFrame, cells: pd.DataFrame, conflicts: Any
) -> SalesHistory:
    """The history. `cells` has one line a cell, and the periods of `conflicts` are dropped."""
    table, timeline, missing = sales.table, sales.timeline, sales.request.missing
    units = _spread(sales, cells.cell, cells.units)

    # A line with a blank makes its whole cell unknown, unless it has neither money nor units.
    blanks = lines[(lines.blank >= 0) & ~lines.idle]
    incomplete = _flags(sales, blanks.cell)
    units[incomplete] = np.nan
    has_line = _flags(sales, cells.cell) | incomplete

    # Zero units at a price of zero mean "not on offer", and in a whole period "closed". But where
    # the table has revenue in place of prices, they are how a product without sales looks.
    zero_lines = lines[lines.idle & (lines.blank < 0)]
    typed_zero = _flags(sales, zero_lines.cell) & ~has_line
    no_revenue = typed_zero & sales.request.totals
    closed = typed_zero.any(axis=1) & ~has_line.any(axis=1)
    closed &= not (missing == "zero" and sales.request.totals)
    offered = _on_offer(has_line, quiet_is_zero=missing == "zero" or no_revenue.any())
    if partly := list(compress(sales.products, ~offered[offered.any(axis=1)].all(axis=0))):
        table.gap_notes.append(f"sales are NaN where a product was not on offer: {partly!r:.200}")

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
        raise _gap_error(sales, lines, int(gaps.argmax()))
    if missing == "skip" and incomplete.any():
        lost = lines.units[lines.cell.isin(blanks.cell)].clip(lower=0).sum()
        table.note(f"skipped {lost:g} units, because of a blank in {table.name_rows(blanks.row)}")
    causes = _flags(sales, conflicts) | (gaps & (missing == "drop"))
    if (dropped := causes.any(axis=1)).any():
        which = f"{counted(dropped.sum(), 'period')} of {len(dropped):,}, the first being"
        blamed = some(list(map(repr, compress(sales.products, causes.any(axis=0)))))
        table.note(f"dropped {which} {timeline.name(dropped.argmax())}, because of {blamed}")

    prices = forward_fill(_spread(sales, cells.cell, cells.price))
    priced = ~np.isnan(prices[0])
    known = (priced & ~np.isnan(units)).any(axis=1) & ~dropped
    if not known.any():
        raise table.error("no period is left that has both prices and units")
    if never := list(compress(sales.products, ~priced)):
        table.note(f"left out {never!r:.200}, for which no row has a price")
    kept = np.ix_(known, priced)
    names = list(compress(sales.products, priced)), list(compress(timeline.labels, known))
    extra = {x: _covariate(sales, lines, k)[kept] for k, x in enumerate(sales.layout.covariates)}
    dates = None if timeline.dates is None else timeline.dates[known].to_numpy()
    random_prices = sales.request.random_prices or False
    return SalesHistory(
        prices[kept],
        units[kept],
        *names,
        covariates=extra,
        dates=dates,
        random_prices=random_prices,
    )


def _spread(sales: SalesTable, cells: Any, values: Any) -> Any:
    """Periods x products, with the values at their cells and NaN elsewhere."""
    grid = np.full((len(sales.timeline.labels), len(sales.products)), np.nan)
    grid.flat[np.asarray(cells, dtype=int)] = np.asarray(values)
    return grid


def _flags(sales: SalesTable, cells: Any) -> Any:
    return _spread(sales, cells, 1.0) == 1


def _gap_error(sales: SalesTable, lines: pd.DataFrame, cell: int) -> FileError:
    """The error for a cell that has a blank or no line, with the ways out that suit this table."""
    table, N = sales.table, len(sales.products)
    way = 'missing="skip" to leave out that product for that period'
    if len(blank := lines[(lines.cell == cell) & (lines.blank >= 0)]):
        header = table.header[blank.blank.iloc[0]]
        if sales.request.adding and not sales.layout.wide:
            way = f"where={{{header!r}: math.isfinite}} to leave out such rows"
        cause = f"no {header} for {sales.about(cell)}; fill it in, or pass {way}"
        return table.error(cause, blank.row.iloc[0])
    way = f'missing="zero" if that means zero, or {way}'
    remedy = {"missing": "zero"} if sales.request.adding else {}
    if sales.timeline.has_times:
        way, remedy = sales.how_to_add()
    cause = f"there is no row for {sales.about(cell)}; add it, or pass {way}"
    return table.error(cause, lines.row[lines.cell // N == cell // N].iloc[0], **remedy)


def _covariate(sales: SalesTable, lines: pd.DataFrame, k: int) -> Any:
    """Its mean over a cell's days, so that a busy day weighs no more than a quiet one.

    A cell without a line takes the period's value, if the products never differ in it, and
    otherwise the product's last.
    """
    means = lines.groupby(["cell", "day"])[f"covariate {k}"].mean().groupby("cell").mean()
    values = _spread(sales, means.index, means)
    highest = np.fmax.reduce(values, axis=1, keepdims=True)
    if not (highest > values).any():
        values = np.broadcast_to(highest, values.shape)
    return np.nan_to_num(forward_fill(values))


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
