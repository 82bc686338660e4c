"""Changing a season that is under way: its stock, its length, its prices or its products.

A problem cannot be changed in place, so `revise` makes a new policy. The seller describes what
remains of the season. We add the past to that, because φ rewards the consumption of the whole
season, and build a policy of the same class for the whole. That policy then gets what the old one
had learned, in one of two ways. If the products, resources and allowed prices are the same, it
takes a copy of the old state. If not, that state has the wrong shape or the wrong units, and the
new policy learns again from the ledger.
"""

import copy
import pickle
from dataclasses import replace
from typing import Any

import numpy as np

from nrm._support import Array, labels
from nrm._support.overrides import is_built_in
from nrm.model import Problem
from nrm.model.prices import frame
from nrm.model.regularizers import LoadBalance
from nrm.model.stock import open_stock
from nrm.policy import Policy, SeasonOver
from nrm_extras.histories.alignment import reindex, reindex_history
from nrm_extras.histories.history import SalesHistory
from nrm_extras.live.ledger import Ledger, Observation, Revision, WarmStart
from nrm_extras.live.quiet import held_warnings
from nrm_extras.live.rebuild import own_attributes, rebuilt

NO_STOCK = 1e-300  # stands for no stock under LoadBalance, which divides by the stock
NO_LEDGER = "it came from a simulation or from a file of format 1, and those keep no ledger"


def remaining_problem(policy: Policy) -> Problem:
    """The problem for the stock and the periods that the policy has left."""
    problem, left = policy.problem, policy.inventory
    if policy.periods_left == 0:
        raise SeasonOver(
            f"no period remains of the season's {policy.period}. To go on, pass revise "
            "policy.problem.replace(horizon=..., inventory=policy.inventory, traffic=None)"
        )
    if isinstance(problem.phi, LoadBalance):
        left = np.maximum(left, NO_STOCK)
    traffic = None if problem.traffic is None else problem.traffic[policy.period :]
    if traffic is not None and not traffic.any():
        traffic = None
    return problem.replace(inventory=left, horizon=policy.periods_left, traffic=traffic)


def revise(policy: Policy, remaining: Problem) -> Policy:
    """A new policy that has this one's past, and the `remaining` problem ahead of it."""
    if not isinstance(remaining, Problem):
        raise TypeError(f"problem must be a Problem, such as policy.remaining, got {remaining!r}")
    used = _stock_used(policy, remaining.resources)
    traffic = None
    if remaining.traffic is not None or policy.problem.traffic is not None:
        traffic = np.append(_traffic(policy.problem)[: policy.period], _traffic(remaining))
    whole = remaining.replace(
        inventory=used + remaining.inventory,
        horizon=policy.period + remaining.horizon,
        traffic=traffic,
    )
    return _revised_with_entry(policy, whole)


def _revised_with_entry(policy: Policy, whole: Problem) -> Policy:
    """`continued_on`, with the revision recorded in the new policy's ledger."""
    revised = continued_on(policy, whole)
    ledger = policy.season_ledger
    origin = ledger.origin if ledger.entries else copy.deepcopy(policy)
    entries = [*ledger.entries, Revision(whole)]
    revised.season_ledger = replace(ledger, entries=entries, origin=origin)
    return revised


def continued_on(old: Policy, whole: Problem) -> Policy:
    """A policy for the `whole` season, at the old one's period and with what it has learned."""
    before, ledger = old.problem, old.season_ledger
    same_names = (before.products, before.resources) == (whole.products, whole.resources)
    # The built-in policies keep their state in units that depend on the allowed prices.
    ancestors = type(old).__mro__[: type(old).__mro__.index(Policy)]
    in_own_units = not any(map(is_built_in, ancestors))
    # The text of a range or a list has all of its prices, to the last digit.
    state_fits = same_names and (in_own_units or repr(before.prices) == repr(whole.prices))
    if not (state_fits or ledger.complete):
        raise ValueError(
            "to change the products, resources or allowed prices, the policy must learn again from "
            f"its ledger, but {NO_LEDGER}. Its stock, horizon, costs and traffic can be revised; "
            "or start a new policy on the new problem, with warm_start on the sales so far"
        )
    new = rebuilt(old, whole)
    progress: dict[str, Any] = old.saved_progress() | {"plan": []}
    for name, if_new in ("last_prices", _middle(whole)), ("last_sales", 0.0):
        if (last := progress.get(name)) is not None:
            progress[name] = reindex(last, before.products, whole.products, if_new)
    stock = _stock_fields(whole, _stock_used(old, whole.resources))
    if state_fits:
        new.restore_state(copy.deepcopy(old.saved_state()) | stock)
    else:
        _learn_again(new, ledger)
        new.restore_state(new.saved_state() | stock)
    if same_names:
        vars(new).update(_changed_attributes(old, whole))
    new.restore_progress(progress)
    new.take_over(old)
    new.notes = copy.deepcopy(old.notes)
    new.season_ledger = replace(ledger, entries=list(ledger.entries))
    return new


def _stock_fields(whole: Problem, used: Array) -> dict[str, Any]:
    """The entries of a saved state that describe the stock, once so much of it has been `used`."""
    stock = open_stock(whole, np.maximum(whole.inventory - used, 0))
    return {"inventory": stock.left, "on_sale": stock.on_sale}


def _learn_again(policy: Policy, ledger: Ledger) -> None:
    """Teach a new policy the warm starts and the periods in the ledger, matching products by name.

    A product that was not on offer at the time is given NaN sales, at the middle of its range.
    """
    problem = policy.problem
    products, middle = problem.products, _middle(problem)
    policy.season_ledger.kept = False
    in_force = (ledger.origin or policy).problem  # the problem at the time of each entry
    used = np.zeros(len(problem.resources))
    for entry in ledger.entries:
        if isinstance(entry, Revision):
            in_force = entry.problem
        elif isinstance(entry, WarmStart):
            _warm_start_again(policy, entry.history)
        elif isinstance(entry, Observation):
            prices = reindex(entry.prices, entry.products, products, middle)
            demand = reindex(entry.demand, entry.products, products, np.nan)
            prices[np.isinf(entry.prices[:, 0])] = np.inf  # periods in which nothing was offered
            policy.period = entry.period + len(prices)
            if not is_built_in(type(policy)):  # a user's `learn` may look at the stock and sales
                recall_sales(policy, entry)
                sold = reindex(entry.sales, entry.products, in_force.products, 0).sum(axis=0)
                use = in_force.consumption @ sold
                used += reindex(use, in_force.resources, problem.resources, 0)
                policy.restore_state(policy.saved_state() | _stock_fields(problem, used))
            policy.learn_from(entry.period, prices, demand)


def recall_sales(policy: Policy, entry: Observation) -> None:
    """Make the policy's `last_sales` those of this `entry` of a ledger."""
    sales = reindex(entry.sales[-1], entry.products, policy.problem.products, 0.0)
    policy.restore_progress(policy.saved_progress() | {"last_sales": sales})


def _warm_start_again(policy: Policy, past: SalesHistory) -> None:
    """Repeat a warm start on a new policy, for those of its products that are in the `past`."""
    history = reindex_history(past, policy.problem.products, _middle(policy.problem))
    if np.isnan(history.sales).all():
        return
    with held_warnings():  # the seller saw them the first time
        policy.warm_start(history)


def _changed_attributes(policy: Policy, whole: Problem) -> dict[str, Any]:
    """Copies of the attributes of a user's class that have changed since it was constructed.

    The others follow from the problem, so the new policy's constructor has already set them. An
    attribute that holds another policy, alone or in a collection, gets a revised one in its place.
    """
    own = own_attributes(policy)
    fresh = vars(rebuilt(policy, policy.problem)) if own else {}
    inner = [one for value in own.values() for one in _members(value) if isinstance(one, Policy)]
    if any(one.problem is not policy.problem for one in inner):
        raise ValueError(
            f"{type(policy).__name__} holds a policy with another problem than its own, so revise "
            "cannot tell how to change that one"
        )
    revised = {id(one): _revised_with_entry(one, whole) for one in inner}
    # deepcopy takes `revised` for objects that it has already copied, and so substitutes them.
    return copy.deepcopy(changed(own, fresh), revised)


def _members(value: Any) -> Any:
    """What a dictionary, list or tuple holds. Any other value stands for itself."""
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list | tuple) else [value]


def changed(values: dict[str, Any], expected: dict[str, Any]) -> dict[str, Any]:
    """Those of the `values` that are missing from `expected`, or hold other data there."""
    return {k: v for k, v in values.items() if k not in expected or _differs(v, expected[k])}


def _differs(value: Any, other: Any) -> bool:
    """Whether two values hold different data. Functions and open files count as unchanged."""
    try:
        return value is not other and pickle.dumps(value) != pickle.dumps(other)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False


def _stock_used(policy: Policy, resources: labels.Names) -> Array:
    """How much of each of these `resources` the policy has used, which is none of a new one."""
    used = np.maximum(policy.problem.inventory - policy.inventory, 0)
    return reindex(used, policy.problem.resources, resources, 0.0)


def _traffic(problem: Problem) -> Array:
    return np.ones(problem.horizon) if problem.traffic is None else problem.traffic


def _middle(problem: Problem) -> Array:
    """The middle of each product's price range, shape (N,)."""
    return frame(problem.prices)[0]
