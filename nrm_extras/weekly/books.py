"""Which periods of an export a season has yet to book, and booking them."""

from datetime import date
from typing import Any

import numpy as np

from nrm._support.checks import Array
from nrm.model.problem import Problem
from nrm.policy import Policy
from nrm_extras.alignment import reindex
from nrm_extras.files.text import FileError
from nrm_extras.history import SalesHistory
from nrm_extras.live.ledger import Observation
from nrm_extras.live.observed import OVERSOLD
from nrm_extras.weekly.edits import follow, with_products
from nrm_extras.weekly.export import Periods, rank, spelled

MARK = "update_season"  # the key, in a policy's notes, of where its season starts


def mark_start(policy: Policy, export: Periods, start: Any) -> None:
    """Note where the season starts in the exports, or check that against the note."""
    start = None if start is None else export.as_label("start", start)
    if MARK not in policy.notes:
        if start is None and policy.period:
            raise ValueError(
                f"the season has {policy.period} periods that were booked by hand; "
                "pass start=, its first period, to say where they lie in the export"
            )
        if start is None and not export.labels:
            raise FileError(
                f"{export.name}: no period is whole, so pass start=, the season's first period"
            )
        after = None if start is not None else export.labels[-1]
        policy.notes[MARK] = {"every": export.every, "start": start, "after": after}
    mark = policy.notes[MARK]
    known = mark["after"] if mark["start"] is None else mark["start"]
    if export.every != mark["every"]:
        raise ValueError(f"the season was started with every={mark['every']!r}; keep to that")
    if isinstance(known, date) != isinstance(export.history.periods[0], date):
        raise FileError(
            f"{export.name}: its periods, such as {spelled(export.history.periods[0])}, are unlike "
            f"the season's, such as {spelled(known)}"
        )
    if start is not None and (mark["start"] is None or rank(start) != rank(known)):
        where = "after" if mark["start"] is None else "in"
        raise ValueError(
            f"the saved season starts {where} period {spelled(known)}. Leave start= out, or name "
            "another file for a new season"
        )


def before_season(policy: Policy, export: Periods) -> SalesHistory | None:
    """The whole periods from before the season in which something sold, for a warm start."""
    past = [label for label in export.labels if not _in_season(policy, label)]
    rows = [export.row_of[label] for label in past if export.sold(label)]
    if not rows:
        return None
    history, products = export.history[rows], policy.problem.products

    def widened(values: Any, fill: Any) -> Any:
        return reindex(values, history.products, products, fill)

    middle = (policy.problem.prices.low + policy.problem.prices.high) / 2
    return SalesHistory(
        widened(history.prices, middle),
        widened(history.sales, np.nan),
        products,
        history.periods,
        covariates={name: widened(values, 0.0) for name, values in history.covariates.items()},
        dates=history.dates,
    )


def new_periods(policy: Policy, export: Periods) -> list[Any]:
    """The labels of the periods to book. They must go on from those that are booked."""
    mark = policy.notes[MARK]
    booked = [label for entry in _observations(policy) for label in entry.labels]
    booked = [None] * (policy.period - len(booked)) + booked
    named = [t for t, label in enumerate(booked) if label is not None]
    by_hand = len(booked) - (named[-1] + 1 if named else 0)  # since the last that has a label
    earlier = [export.as_label("a booked period's label", booked[t]) for t in named]
    if mark["after"] is not None:
        earlier.insert(0, mark["after"])

    if earlier:
        last = rank(earlier[-1])
        new = [label for label in export.labels if rank(label) > last]
        gap = new and new == export.labels and not export.follows(new[0], earlier)
        needed = f"the season is booked up to period {spelled(earlier[-1])}"
    else:
        new = [label for label in export.labels if _in_season(policy, label)]
        gap = new and rank(export.labels[0]) > rank(mark["start"])
        needed = f"the season starts in period {spelled(mark['start'])}"
    if gap:
        told = "; or if it does cover the days between, say so with since=" if export.every else ""
        raise FileError(
            f"{export.name}: {needed}, and the export's first whole period is {spelled(new[0])}. "
            f"Export from an earlier day{told}"
        )
    return new[by_hand:]


def disagreements(policy: Policy, export: Periods) -> list[str]:
    """A note if the export has other sales for a booked period than were booked."""
    whole = {spelled(label): label for label in export.labels}
    found = []
    for entry in _observations(policy):
        for label, sales in zip(map(spelled, entry.labels), entry.sales, strict=True):
            if label not in whole:
                continue
            sold = dict.fromkeys(export.history.products, 0.0) | export.sold(whole[label])
            found += [
                f"{sold[product]:g} of {product!r} in period {label}, where {units:g} are booked"
                for product, units in zip(entry.products, sales, strict=True)
                if not np.isclose(sold.get(product, units), units)
            ]
    if not found:
        return []
    more = f", and {len(found) - 1} more like it" if len(found) > 1 else ""
    return [
        f"the export has {found[0]}{more}. The books stay as they are; to book periods again, "
        "load the season, undo them and save it"
    ]


def book(
    policy: Policy, problem: Problem, export: Periods, new: list[Any]
) -> tuple[Policy, list[str]]:
    """The policy after these periods, as far as the season goes, and what to report of them.

    Nothing says when an edit to the problem file took effect, so the sales decide: a new product
    counts from its first sale, a withdrawn one until its last, and a delivery once it is needed.
    Otherwise the policy would take an empty shelf for a lack of demand.
    """
    notes, closed = [], []
    unlaunched = _never_offered(policy, export, new)
    prices = _standing_prices(policy, problem, export, new[0]) if new else {}
    last_sale = {product: k for k, label in enumerate(new) for product in export.sold(label)}
    for k, label in enumerate(new):
        sold = export.sold(label)
        old = policy.problem
        kept = [p for p in old.products if p in problem.products or last_sale.get(p, -1) >= k]
        then = with_products(problem, old, {*kept} - unlaunched | {*sold})
        unlaunched -= sold.keys()
        sales = np.array([sold.get(product, 0.0) for product in then.products])
        policy = follow(policy, _stock_as_needed(policy, then, sales))
        if policy.finished and not (policy.periods_left and sold):
            notes.append(f"the season was over before period {spelled(label)}, which is not booked")
            break
        _check_stock(policy, sales, label)
        prices |= export.charged(label)
        policy.observe([prices[p] for p in then.products], sales, learn=bool(sold), label=label)
        if not sold:
            closed.append(spelled(label))
    if closed:
        more = f" and {len(closed) - 1} more" if len(closed) > 1 else ""
        notes.append(f"nothing sold in period {closed[0]}{more}: the shop is taken to be closed")
    return follow(policy, problem), notes


def _never_offered(policy: Policy, export: Periods, new: list[Any]) -> set[str]:
    """The products that had neither a price from the policy nor a sale before these periods."""
    if not new or policy.period or len(policy.saved_progress()["plan"]):
        return set()
    earlier = export.labels[: export.labels.index(new[0])]
    return set(policy.problem.products).difference(*map(export.sold, earlier))


def _standing_prices(
    policy: Policy, problem: Problem, export: Periods, first: Any
) -> dict[str, float]:
    """What is taken to be charged for a product that sells nothing, and so shows no price.

    That is the price that the last run gave, or else the export's last, or else the highest.
    """
    prices: dict[str, float] = {}
    for known in problem, policy.problem:
        prices |= zip(known.products, known.prices.high, strict=True)
    if first in export.row_of:
        carried = export.history.prices[export.row_of[first]]
        prices |= zip(export.history.products, carried, strict=True)
    planned = policy.saved_progress()["plan"][:1]
    if len(planned) and np.isfinite(planned).all():
        prices |= zip(policy.problem.products, planned[0], strict=True)
    return prices


def _stock_as_needed(policy: Policy, problem: Problem, sales: Array) -> Problem:
    """The problem, with the policy's own stock of each resource that has enough for these sales."""
    if policy.finished:
        return problem
    old = policy.problem
    before = reindex(old.inventory, old.resources, problem.resources, problem.inventory)
    left = reindex(policy.inventory, old.resources, problem.resources, problem.inventory)
    enough = problem.consumption @ sales <= left + OVERSOLD * before
    return problem.replace(inventory=np.where(enough, before, problem.inventory))


def _check_stock(policy: Policy, sales: Array, label: Any) -> None:
    problem, left = policy.problem, policy.inventory
    need = problem.consumption @ sales
    for i in np.flatnonzero(need > left + OVERSOLD * problem.inventory):
        raise ValueError(
            f"the sales of period {spelled(label)} use {need[i]:g} of {problem.resources[i]!r}, "
            f"and {left[i]:g} is left. If more has come in, add it to the stock in the problem file"
        )
    if policy.finished:
        raise ValueError(
            f"period {spelled(label)} has sales, but a stock-out has ended the season. If the "
            "other products stay on sale, add `stockout: continue` to the problem file"
        )


def _in_season(policy: Policy, label: Any) -> bool:
    mark = policy.notes[MARK]
    if mark["start"] is None:
        return bool(rank(label) > rank(mark["after"]))
    return bool(rank(label) >= rank(mark["start"]))


def _observations(policy: Policy) -> list[Observation]:
    return [entry for entry in policy.season_ledger.entries if isinstance(entry, Observation)]
