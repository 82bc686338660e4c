"""Changing a season under way: other stock, time, prices or products."""

from __future__ import annotations

import copy
import pickle
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from nrm._support import labels
from nrm._support.checks import Array
from nrm.extras.live.rebuild import is_built_in, own_attributes, rebuilt
from nrm.ledger import Ledger, Observation, Revision, WarmStart
from nrm.model.history import SalesHistory
from nrm.model.prices import PriceList, frame
from nrm.model.problem import Problem
from nrm.model.stock import open_stock
from nrm.policy import Policy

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
    return _revised(policy, whole)


def _revised(policy: Policy, whole: Problem) -> Policy:
    revised = carried_on(policy, whole)
    ledger = policy.season_ledger
    origin = ledger.origin if ledger.entries else copy.deepcopy(policy)
    entries = [*ledger.entries, Revision(whole)]
    revised.season_ledger = replace(ledger, entries=entries, origin=origin)
    return revised


def carried_on(old: Policy, whole: Problem) -> Policy:
    """A policy for this whole season, at the old one's period and with what it has learned."""
    before, ledger = old.problem, old.season_ledger
    same_names = (before.products, before.resources) == (whole.products, whole.resources)
    wholly_own = not any(map(is_built_in, type(old).__mro__[: type(old).__mro__.index(Policy)]))
    same_market = same_names and (wholly_own or _allowed(before) == _allowed(whole))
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
    booked = _booked(whole, _used(old, whole.resources))
    if same_market:
        new.restore_state(copy.deepcopy(old.saved_state()) | booked)
    else:
        _learn_again(new, ledger)
        new.restore_state(new.saved_state() | booked)
    if same_names:
        vars(new).update(_changed_attributes(old, whole))
    new.restore_progress(progress)
    new.take_over(old)
    new.notes = copy.deepcopy(old.notes)
    new.season_ledger = replace(ledger, entries=list(ledger.entries))
    return new


def _booked(whole: Problem, used: Array) -> dict[str, Any]:
    stock = open_stock(whole, np.maximum(whole.inventory - used, 0))
    return {"inventory": stock.left, "on_sale": stock.on_sale}


def _learn_again(policy: Policy, ledger: Ledger) -> None:
    """A product that was not on offer has NaN sales, at a price that never moved."""
    products, middle = policy.problem.products, _middle(policy.problem)
    policy.season_ledger.kept = False
    then = (ledger.origin or policy).problem
    used = np.zeros(len(policy.problem.resources))
    for entry in ledger.entries:
        if isinstance(entry, Revision):
            then = entry.problem
        elif isinstance(entry, WarmStart):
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
            policy.period = entry.period + len(prices)
            if not is_built_in(type(policy)):  # its `learn` may look at the stock
                use = (
                    then.consumption
                    @ labels.picked(entry.sales, entry.products, then.products, 0).T
                )
                used += labels.picked(use.sum(axis=1), then.resources, policy.problem.resources, 0)
                policy.restore_state(policy.saved_state() | _booked(policy.problem, used))
            policy.learn_from(entry.period, prices, demand)


def _changed_attributes(policy: Policy, whole: Problem) -> dict[str, Any]:
    """Those of a user's class that the season has changed. The rest follow from the problem."""
    own = own_attributes(policy)
    fresh = vars(rebuilt(policy, policy.problem)) if own else {}
    inner = [one for value in own.values() for one in _members(value) if isinstance(one, Policy)]
    revised = {id(one): _revised(one, _for_inner(one, policy, whole)) for one in inner}
    return {
        name: copy.deepcopy(value, revised)
        for name, value in own.items()
        if name not in fresh or differs(value, fresh[name])
    }


def _members(value: Any) -> Any:
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list | tuple) else [value]


def _for_inner(inner: Policy, outer: Policy, whole: Problem) -> Problem:
    """A policy that another one holds is revised with it."""
    if inner.problem is not outer.problem:
        raise ValueError(
            f"{type(outer).__name__} holds a policy with another problem than its own, so revise "
            "cannot tell how to change that one"
        )
    return whole


def differs(value: Any, other: Any) -> bool:
    try:
        return value is not other and pickle.dumps(value) != pickle.dumps(other)
    except (pickle.PicklingError, TypeError, AttributeError):  # a function or a handle: not data
        return False


def _allowed(problem: Problem) -> Any:
    """The allowed prices, which set the units that our policies' state is in."""
    prices = problem.prices
    if isinstance(prices, PriceList):
        return prices.vectors.tolist()
    return prices.low.tolist(), prices.high.tolist()


def _used(policy: Policy, resources: labels.Names) -> Array:
    used = np.maximum(policy.problem.inventory - policy.inventory, 0)
    return labels.picked(used, policy.problem.resources, resources, 0.0)


def _traffic(problem: Problem) -> Array:
    return np.ones(problem.horizon) if problem.traffic is None else problem.traffic


def _middle(problem: Problem) -> Array:
    return frame(problem.prices)[0]
