"""Keeping a season in step with its problem file, which describes the whole season."""

from collections.abc import Collection

import numpy as np

from nrm._support import Array
from nrm.model import PriceList, PriceRange, Problem
from nrm.policy import Policy
from nrm_extras.histories.alignment import reindex
from nrm_extras.live.encoding import encode
from nrm_extras.live.revise import revise

ROUNDING = 1e-9  # stocks that differ by less than this share are the same


def revised_to(policy: Policy, problem: Problem) -> Policy:
    """The policy, revised if its season is not this one."""
    if policy.period == problem.horizon or not changes(policy, problem):
        return policy
    old = policy.problem
    used = reindex(old.inventory - policy.inventory, old.resources, problem.resources, 0.0)
    left = problem.inventory - used
    for i in np.flatnonzero(left < -ROUNDING * used):
        stock = f"{problem.inventory[i]:g} of {problem.resources[i]!r}, and {used[i]:g} is used"
        raise ValueError(f"the problem file has {stock}. It gives the stock of the whole season")
    traffic = traffic_from(problem, policy.period)
    ahead = traffic if problem.traffic is not None and traffic.any() else None
    rest = problem.replace(inventory=np.maximum(left, 0), horizon=len(traffic), traffic=ahead)
    return revise(policy, rest)


def changes(policy: Policy, new: Problem) -> list[str]:
    """How a problem differs from the policy's own, in the seller's terms."""
    old = policy.problem
    said = []
    for before, after in (old.products, new.products), (old.resources, new.resources):
        said += [f"{name!r} is added" for name in after if name not in before]
        said += [f"{name!r} is withdrawn" for name in before if name not in after]
    stock = dict(zip(old.resources, old.inventory, strict=True))
    for name, amount in zip(new.resources, new.inventory, strict=True):
        if not np.isclose(amount, stock.get(name, amount), rtol=ROUNDING, atol=0):
            said.append(f"the stock of {name!r} goes from {stock[name]:g} to {amount:g}")
    if new.horizon != old.horizon:
        said.append(f"the horizon goes from {old.horizon} to {new.horizon}")
    elif not np.array_equal(traffic_from(old, policy.period), traffic_from(new, policy.period)):
        said.append("new traffic")
    if (old.products, old.resources) != (new.products, new.resources):
        return said or ["a new order of products or resources"]
    for field in "consumption", "prices", "costs", "regularizer", "stockout":
        if encode(getattr(old, field)) != encode(getattr(new, field)):
            said.append(f"new {field}")
    return said


def with_products(problem: Problem, old: Problem, offered: Collection[str]) -> Problem:
    """The problem with only these products. One that it no longer has is as in the `old` one."""
    names = tuple(p for p in dict.fromkeys(problem.products + old.products) if p in offered)
    if not names or names == problem.products:
        return problem

    def merged(values: Array, old_values: Array) -> Array:
        return reindex(values, problem.products, names, reindex(old_values, old.products, names, 0))

    old_uses = reindex(old.consumption.T, old.resources, problem.resources, 0.0).T
    prices: PriceRange | PriceList
    if isinstance(problem.prices, PriceList):
        prices = PriceList(merged(problem.prices.vectors, old.prices.high))
    else:
        low = merged(problem.prices.low, old.prices.low)
        prices = PriceRange(low, merged(problem.prices.high, old.prices.high))
    uses, costs = merged(problem.consumption, old_uses), merged(problem.costs, old.costs)
    return problem.replace(products=names, consumption=uses, prices=prices, costs=costs)


def traffic_from(problem: Problem, period: int) -> Array:
    """The traffic factors of the periods after the first `period`, which are 1 if it has none."""
    return (np.ones(problem.horizon) if problem.traffic is None else problem.traffic)[period:]
