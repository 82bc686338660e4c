"""Which periods of an export a season has yet to book, and booking them."""

from datetime import date
from typing import Any

import numpy as np

from nrm._support import Array
from nrm.model import Problem
from nrm.policy import Policy
from nrm_extras.files.periods import spelled
from nrm_extras.files.text import FileError, some
from nrm_extras.histories.alignment import reindex, reindex_history
from nrm_extras.histories.history import SalesHistory
from nrm_extras.live.ledger import Observation, Revision
from nrm_extras.live.observed import OVERSOLD
from nrm_extras.weekly.edits import revised_to, with_products
from nrm_extras.weekly.export import Export, rank

START = "update_season"  # the key, in a policy's notes, of where its season starts
UNBOOKED = "none are booked, so they have used no stock"


def record_start(policy: Policy, export: Export, start: Any) -> None:
    """Record where the season starts, or check this run's arguments against that record.

    The record has `every`, and either the season's first period as `start`, or the last period
    before the season as `after`.
    """
    start = None if start is None else export.as_label("start", start)
    if START not in policy.notes:
        if start is None and policy.period:
            cause = f"the season has {policy.period} periods that were booked by hand"
            raise ValueError(f"{cause}; pass start=, its first period, to place them in the export")
        if start is None and not export.labels:
            raise FileError(f"{export.name}: no period is whole; name the first with start=")
        after = None if start is not None else export.labels[-1]
        policy.notes[START] = {"every": export.every, "start": start, "after": after}
    record = policy.notes[START]
    known = record["after"] if record["start"] is None else record["start"]
    if export.every != record["every"]:
        raise ValueError(f"the season was started with every={record['every']!r}; keep to that")
    if isinstance(known, date) != isinstance(export.history.periods[0], date):
        raise FileError(f"{export.name}: its periods are unlike the season's, such as {known}")
    if start is not None and (record["start"] is None or rank(start) != rank(known)):
        when = f"{'after' if record['start'] is None else 'in'} period {spelled(known)}"
        raise ValueError(f"the saved season starts {when}. Leave start= out, or name another file")


def before_season(policy: Policy, export: Export) -> SalesHistory | None:
    """The whole periods from before the season in which something sold, for a warm start."""
    past = [label for label in export.labels if not _in_season(policy, label)]
    rows = [export.row_of[label] for label in past if export.sold(label)]
    if not rows:
        return None
    middle = (policy.problem.prices.low + policy.problem.prices.high) / 2
    return reindex_history(export.history[rows], policy.problem.products, middle)


def new_periods(policy: Policy, export: Export) -> list[Any]:
    """The labels of the periods to book. They must go on from those that are booked."""
    record = policy.notes[START]
    booked = [label for entry in _observations(policy) for label in entry.labels]
    named = [t for t, label in enumerate(booked) if label is not None]
    by_hand = len(booked) - named[-1] - 1 if named else policy.period  # since the last with a label
    earlier = [export.as_label("a booked period's label", booked[t]) for t in named]
    if record["after"] is not None:
        earlier.insert(0, record["after"])

    if earlier:
        last = rank(earlier[-1])
        new = [label for label in export.labels if rank(label) > last]
        gap = new and new == export.labels and not export.follows(new[0], earlier)
        needed = f"the season is booked up to period {spelled(earlier[-1])}"
    else:
        new = [label for label in export.labels if _in_season(policy, label)]
        gap = new and rank(export.labels[0]) > rank(record["start"])
        needed = f"the season starts in period {spelled(record['start'])}"
    if gap:
        told = "; or if it does cover the days between, say so with since=" if export.every else ""
        cause = f"{needed}, and the export's first whole period is {spelled(new[0])}"
        raise FileError(f"{export.name}: {cause}. Export from an earlier day{told}")
    return new[by_hand:]


def disagreements(policy: Policy, export: Export) -> list[str]:
    """A note if the export has other sales for a booked period than were booked.

    That includes the sales of a product that came into the problem file only later.
    """
    whole = {spelled(label): label for label in export.labels}
    found = []
    for entry in _observations(policy):
        for label, sales in zip(map(spelled, entry.labels), entry.sales, strict=True):
            booked = dict(zip(entry.products, sales, strict=True))
            sold = export.sold(whole.get(label))
            for product in export.history.products if label in whole else ():
                units = sold.get(product, 0.0)
                if not np.isclose(units, booked.get(product, 0.0)):
                    have = f"{booked[product]:g} are booked" if product in booked else UNBOOKED
                    found.append(f"{units:g} of {product!r} in period {label}, where {have}")
    advice = "The books stay as they are; to book periods again, load the season, undo and save it"
    return [f"the export has {some(found, 2)}. {advice}"] if found else []


def with_former_products(policy: Policy, problem: Problem) -> Problem:
    """The problem, together with every product that the season has had, as it last was.

    Such a product uses stock whenever it sells, even in a period that is undone and booked again.
    """
    ledger = policy.season_ledger
    revised = [entry.problem for entry in ledger.entries if isinstance(entry, Revision)]
    for old in policy.problem, *revised[::-1], (ledger.origin or policy).problem:
        problem = with_products(problem, old, problem.products + old.products)
    return problem


def book(policy: Policy, problem: Problem, export: Export, new: list[Any]) -> Policy:
    """The policy after these periods, as far as the season goes. It adds to the export's notes.

    Nothing says when an edit to the problem file took effect, so the sales decide: a new product
    counts from its first sale, a withdrawn one until its last, and a delivery once it is needed.
    Otherwise the policy would learn that there was no demand, when the product was not for sale.
    """
    notes, closed, known = export.notes, [], with_former_products(policy, problem)
    unlaunched = _never_offered(policy, export, new)
    prices = _last_prices(policy, problem, export, new[0]) if new else {}
    last_sale = {product: k for k, label in enumerate(new) for product in export.sold(label)}
    last_sale |= dict.fromkeys(problem.products, len(new))  # these are still for sale
    for k, label in enumerate(new):
        sold = export.sold(label)
        kept = {product for product in policy.problem.products if last_sale.get(product, -1) >= k}
        in_force = with_products(problem, known, kept - unlaunched | {*sold})
        unlaunched -= sold.keys()
        sales = np.array([sold.get(product, 0.0) for product in in_force.products])
        policy = revised_to(policy, _stock_as_needed(policy, in_force, sales))
        if policy.finished and not (policy.periods_left and sold):
            notes.append(f"the season was over before period {spelled(label)}, which is not booked")
            break
        _check_stock(policy, sales, label)
        prices |= export.charged(label)
        charged = [prices[product] for product in in_force.products]
        policy.observe(charged, sales, learn=bool(sold), label=label)
        if not sold:
            closed.append(spelled(label))
    if closed:
        notes.append(f"nothing sold in period {some(closed, 1)}: the shop is taken to be closed")
    return revised_to(policy, problem)


def _never_offered(policy: Policy, export: Export, new: list[Any]) -> set[str]:
    """The products that had neither a price from the policy nor a sale before these periods."""
    if not new or policy.period or len(policy.saved_progress()["plan"]):
        return set()
    earlier = export.labels[: export.labels.index(new[0])]
    return set(policy.problem.products).difference(*map(export.sold, earlier))


def _last_prices(policy: Policy, problem: Problem, export: Export, first: Any) -> dict[str, float]:
    """What is taken to be charged for a product that sells nothing, and so shows no price.

    That is the price that the last run gave, or else the export's last, or else the highest.
    """
    prices: dict[str, float] = {}
    for known in problem, policy.problem:
        prices |= zip(known.products, known.prices.high, strict=True)
    prices |= {product: price for product, price, _ in export.cells(first)}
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
        cause = f"{need[i]:g} of {problem.resources[i]!r}, and {left[i]:g} is left"
        advice = "If more has come in, add it to the stock in the problem file"
        raise ValueError(f"the sales of period {spelled(label)} use {cause}. {advice}")
    if policy.finished:
        cause = f"period {spelled(label)} has sales, but a stock-out has ended the season"
        raise ValueError(f"{cause}. To sell on, add `stockout: continue` to the problem file")


def _in_season(policy: Policy, label: Any) -> bool:
    record = policy.notes[START]
    if record["start"] is None:
        return bool(rank(label) > rank(record["after"]))
    return bool(rank(label) >= rank(record["start"]))


def _observations(policy: Policy) -> list[Observation]:
    return [entry for entry in policy.season_ledger.entries if isinstance(entry, Observation)]
