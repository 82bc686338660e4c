"""Changing a season under way: other stock, time, prices or products, or an observation undone."""

from __future__ import annotations

import copy
import pickle
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nrm._support import labels
from nrm._support.checks import Array
from nrm.extras.live.rebuild import own_attributes, rebuilt
from nrm.ledger import Ledger, Observation, Proposal, Revision, WarmStart
from nrm.model.history import SalesHistory
from nrm.model.prices import PriceList, frame
from nrm.model.problem import Problem
from nrm.model.stock import open_stock
from nrm.policy import Policy

if TYPE_CHECKING:
    import pandas as pd

NO_LEDGER = "it came from a simulation or from a file of format 1, and those keep no ledger"


def revise(policy: Policy, remaining: Problem) -> Policy:
    if not isinstance(remaining, Problem):
        raise TypeError(f"problem must be a Problem, such as policy.remaining, got {remaining!r}")
    used = _used(policy, remaining.resources)
    traffic = None
    if remaining.traffic is not None or policy.problem.traffic is not None:
        traffic = np.append(_traffic(policy.problem)[: policy.period], _traffic(remaining))
    whole = remaining.replace(
        inventory=used + remaining.inventory,
        horizon=policy.period + remaining.horizon,
        traffic=traffic,
    )
    revised = _carried_on(policy, whole)
    ledger = policy.season_ledger
    origin = ledger.origin if ledger.entries else copy.deepcopy(policy)
    entries = [*ledger.entries, Revision(whole)]
    revised.season_ledger = replace(ledger, entries=entries, origin=origin)
    return revised


def undo(policy: Policy) -> None:
    """Play the ledger again from its origin, without its last observation."""
    ledger = policy.season_ledger
    observations = [k for k, entry in enumerate(ledger.entries) if isinstance(entry, Observation)]
    if not observations:
        reason = NO_LEDGER if policy.period else "it has observed nothing"
        raise ValueError(f"the policy has no observation to undo: {reason}")
    if ledger.origin is None:
        raise ValueError(f"undo needs a policy that can be copied, and {policy!r} could not be")
    last = observations[-1]
    later = [entry for entry in ledger.entries[last + 1 :] if not isinstance(entry, Proposal)]
    entries = ledger.entries[:last] + later
    again = copy.deepcopy(ledger.origin)
    again.season_ledger = Ledger(complete=ledger.complete, kept=False)
    with warnings.catch_warnings(action="ignore"):  # they were given the first time
        for entry in entries:
            again = _replayed(again, entry)
    again.season_ledger = replace(ledger, entries=entries)
    again.notes = policy.notes
    vars(policy).clear()
    vars(policy).update(vars(again))


def history(policy: Policy) -> pd.DataFrame:
    import pandas as pd

    seen = [entry for entry in policy.season_ledger.entries if isinstance(entry, Observation)]
    if lacking := policy.period - sum(len(entry.sales) for entry in seen):
        warnings.warn(f"the history lacks the first {lacking} periods: {NO_LEDGER}", stacklevel=4)
    groups = dict.fromkeys([*(entry.products for entry in seen), policy.problem.products])
    products = tuple(dict.fromkeys(name for group in groups for name in group))
    table: dict[str, Any] = {
        "label": pd.array([label for entry in seen for label in entry.labels], dtype=object),
        "learn": np.array([entry.learn for entry in seen for _ in entry.labels], dtype=bool),
    }
    for word, field in ("price", "prices"), ("units", "sales"):
        rows = [labels.picked(getattr(e, field), e.products, products, np.nan) for e in seen]
        columns = np.vstack([np.empty((0, len(products))), *rows]).T
        table |= {f"{word}_{name}": column for name, column in zip(products, columns, strict=True)}
    return pd.DataFrame(table, pd.RangeIndex(lacking + 1, policy.period + 1, name="period"))


def _replayed(policy: Policy, entry: Any) -> Policy:
    match entry:
        case Proposal():
            policy.propose()
        case WarmStart():
            policy.warm_start(entry.history)
        case Revision():
            return _carried_on(policy, entry.problem)
        case Observation():
            one = 0 if len(entry.prices) == 1 else slice(None)
            options = {} if entry.learn else {"learn": False}  # a user's `observe` may not take it
            policy.observe(entry.prices[one], entry.sales[one], **options)
    policy.season_ledger.entries.append(entry)  # a later revision may learn from it
    return policy


def _carried_on(old: Policy, whole: Problem) -> Policy:
    """A policy for this whole season, at the old one's period and with what it has learned."""
    before, ledger = old.problem, old.season_ledger
    same_market = _market(before) == _market(whole)
    if not (same_market or ledger.complete):
        raise ValueError(
            "to change the products, resources or allowed prices, the policy must learn again from "
            f"its ledger, but {NO_LEDGER}. Its stock, horizon, costs and traffic can be revised; "
            "or start a new policy on the new problem, with warm_start on the sales so far"
        )
    new = rebuilt(old, whole)
    progress = old.saved_progress() | {"plan": []}
    if progress["last_prices"] is not None:
        last = labels.picked(
            progress["last_prices"], before.products, whole.products, _middle(whole)
        )
        progress["last_prices"] = last
    left = np.maximum(whole.inventory - _used(old, whole.resources), 0)
    stock = open_stock(whole, left)
    booked = {"inventory": stock.left, "on_sale": stock.on_sale}
    if same_market:
        new.restore_state(copy.deepcopy(old.saved_state()) | booked)
        vars(new).update(_changed_attributes(old))
    else:
        new.restore_state(new.saved_state() | booked)
        new.restore_progress(progress)
        _learn_again(new, ledger)
    new.restore_progress(progress)
    new.take_over(old)
    new.notes = copy.deepcopy(old.notes)
    new.season_ledger = replace(ledger, entries=list(ledger.entries))
    return new


def _learn_again(policy: Policy, ledger: Ledger) -> None:
    """A product that was not on offer has NaN sales, at a price that never moved."""
    products, middle = policy.problem.products, _middle(policy.problem)
    policy.season_ledger.kept = False
    for entry in ledger.entries:
        if isinstance(entry, WarmStart):
            past = entry.history
            sales = labels.picked(past.sales, past.products, products, np.nan)
            if np.isnan(sales).all():
                continue
            prices = labels.picked(past.prices, past.products, products, middle)
            covariates = {
                name: labels.picked(values, past.products, products, 0.0)
                for name, values in past.covariates.items()
            }
            with warnings.catch_warnings(action="ignore"):
                policy.warm_start(
                    SalesHistory(prices, sales, products, covariates=covariates, dates=past.dates)
                )
        elif isinstance(entry, Observation):
            prices = labels.picked(entry.prices, entry.products, products, middle)
            demand = labels.picked(entry.demand, entry.products, products, np.nan)
            prices[np.isinf(entry.prices[:, 0])] = np.inf
            policy.learn_from(entry.period, prices, demand)


def _changed_attributes(policy: Policy) -> dict[str, Any]:
    """Those of a user's class that the season has changed. The rest follow from the problem."""
    own = own_attributes(policy)
    fresh = vars(rebuilt(policy, policy.problem)) if own else {}
    return {
        name: copy.deepcopy(value)
        for name, value in own.items()
        if name not in fresh or _differs(value, fresh[name])
    }


def _differs(value: Any, other: Any) -> bool:
    try:
        return value is not other and pickle.dumps(value) != pickle.dumps(other)
    except (pickle.PicklingError, TypeError, AttributeError):  # a function or a handle: not data
        return False


def _market(problem: Problem) -> Any:
    """What the shape and meaning of a policy's state depend on."""
    prices = problem.prices
    allowed = (
        prices.vectors if isinstance(prices, PriceList) else np.array([prices.low, prices.high])
    )
    return problem.products, problem.resources, type(prices), allowed.tolist()


def _used(policy: Policy, resources: labels.Names) -> Array:
    used = np.maximum(policy.problem.inventory - policy.inventory, 0)
    return labels.picked(used, policy.problem.resources, resources, 0.0)


def _traffic(problem: Problem) -> Array:
    return np.ones(problem.horizon) if problem.traffic is None else problem.traffic


def _middle(problem: Problem) -> Array:
    return frame(problem.prices)[0]
