"""The record of a live season, from which it can be played again."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array
from nrm.model import Market, Problem
from nrm.policy import Policy
from nrm_extras.histories.history import SalesHistory
from nrm_extras.live.observed import Periods


class Proposal(NamedTuple):
    """The policy made a plan, which may have used its random numbers."""


class Observation(NamedTuple):
    """One call of `observe`. Its arrays have shape (periods, N)."""

    period: int  # the first of its periods, counted from zero
    products: tuple[str, ...]  # those of the problem that was in force
    prices: Array  # the prices charged
    sales: Array  # the units sold
    demand: Array  # the sales that were learned from, and NaN in place of the others
    learn: bool  # as it was passed to `observe`
    labels: tuple[Any, ...]  # the user's label for each period, or None


class WarmStart(NamedTuple):
    """One call of `warm_start`."""

    history: SalesHistory  # for the products of the problem that was in force


class Revision(NamedTuple):
    """One call of `revise`."""

    problem: Problem  # of the whole season, its past included


@dataclass
class Ledger:
    """All that has happened to a policy since `origin`, which is a copy of it as it then was.

    Each `record_` method is given the step that the policy is about to take. It takes that step,
    and makes an entry only if the step succeeds.
    """

    entries: list[Proposal | Observation | WarmStart | Revision] = field(default_factory=list)
    origin: Any = None
    complete: bool = True  # False if the policy had observed periods that have no entry
    kept: bool = True  # False while the policy is being simulated or replayed

    def record_proposal(self, policy: Policy, make_plan: Callable[[], Array]) -> None:
        self._keep_origin(policy)
        make_plan()
        self._add(Proposal())

    def record_observation(
        self, policy: Policy, book: Callable[[Array, Array], Array], periods: Periods, learn: bool
    ) -> None:
        self._keep_origin(policy)
        first, (prices, sales, labels) = policy.period, periods
        demand = book(prices, sales)
        self._add(Observation(first, policy.problem.products, prices, sales, demand, learn, labels))

    def record_warm_start(
        self, policy: Policy, learn: Callable[[SalesHistory], list[str]], history: SalesHistory
    ) -> list[str]:
        self._keep_origin(policy)
        findings = learn(history)
        self._add(WarmStart(history))
        return findings

    def simulate_one_period(self, policy: Policy, market: Market) -> tuple[Array, Array]:
        """Play a period for a class that has its own `propose` or `observe`, and record nothing."""
        self.kept = self.complete = False
        prices = np.array([policy.propose()], dtype=float)
        sales = market.sell(prices, type(policy).__name__, invalid_from=lambda *periods: None)
        policy.observe(prices[0], sales[0])
        self.kept = True
        return prices, sales

    def _keep_origin(self, policy: Policy) -> None:
        if self.kept and not self.entries:
            self.origin = None
            with suppress(Exception):  # a policy that cannot be copied lacks only `undo`
                self.origin = copy.deepcopy(policy)

    def _add(self, entry: Proposal | Observation | WarmStart) -> None:
        if self.kept:
            self.entries.append(entry)
