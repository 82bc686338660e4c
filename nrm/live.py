"""The methods that every policy offers for a live season. A simulation needs none of them.

They are declared here so that a user's subclass of `nrm.Policy` has them. The work is done in
`nrm_extras.live`, which each method imports when it is called. docs/live.md is the manual.
"""

# Only `Policy` inherits these methods, so that is the type of `self`. mypy checks them against it,
# but would object that `self` is of a narrower type than its class.
# mypy: disable-error-code="misc"

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import Array
from nrm._support.warn import warn
from nrm.model import Problem

if TYPE_CHECKING:
    import pandas as pd

    from nrm.policy import Policy
    from nrm_extras.histories.history import SalesHistory
    from nrm_extras.live.ledger import Ledger

T = TypeVar("T")


class _overridable_property(Generic[T]):
    """A property whose name a subclass is free to use for an attribute of its own."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self.function = function
        self.__doc__ = function.__doc__

    def __get__(self, policy: Any, owner: Any = None) -> T:
        return cast(T, self) if policy is None else self.function(policy)


class LiveMethods:
    """The part of `Policy` that is for live seasons."""

    notes: Any  # a dictionary for the user's own plain data, which is saved with the policy
    made_with: tuple[tuple[Any, ...], dict[str, Any]]  # for `revise` and `save` to use again

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        policy = super().__new__(cls)
        vars(policy).update(notes={}, made_with=(positional, named))
        return policy

    @cached_property
    def season_ledger(self: Policy) -> Ledger:
        """The record of the season, from which `history`, `undo` and `revise` work."""
        from nrm_extras.live.ledger import Ledger

        return Ledger(complete=self.period == 0)

    @_overridable_property
    def remaining(self: Policy) -> Problem:
        """The `Problem` for the stock and the periods that are left."""
        from nrm_extras.live.revise import remaining_problem

        return remaining_problem(self)

    @_overridable_property
    def history(self: Policy) -> pd.DataFrame:
        """The ledger, one row a period: its label, ``price_<product>`` and ``units_<product>``."""
        from nrm_extras.live.replay import history

        return history(self)

    def propose(self: Policy) -> Array:
        """The prices to charge next, shape (N,). Asking twice gives the same answer."""
        if not len(self._plan):
            self.season_ledger.record_proposal(self, self._current_plan)
        return self._current_plan()[0].copy()

    def observe(
        self: Policy, prices: ArrayLike, sales: ArrayLike, *, learn: bool = True, label: Any = None
    ) -> None:
        """Record one period, or several. A refused observation changes nothing.

        Parameters
        ----------
        prices : array_like, shape (N,) or (periods, N)
            The prices really charged. Dictionaries and pandas objects are matched by name, and
            rows that are labelled with dates are booked oldest first.
        sales : array_like, of the same shape
            The units sold.
        learn : bool
            If False, the stock and the time are booked and demand is not learned from, as suits a
            period with a bulk order.
        label : text, number or date, or a list with one for each period, optional
            Your own name for the period, which `history` shows.
        """
        from nrm_extras.live.observed import checked_periods

        self._require_open()
        periods = checked_periods(self, self._stock, prices, sales, label)
        book = self._book_and_learn if learn else self._book_without_learning
        self.season_ledger.record_observation(self, book, periods, bool(learn))

    def warm_start(self: Policy, history: SalesHistory) -> None:
        """Learn from a past `history`, matched by name, spending no stock and no time."""
        from nrm_extras.live.observed import checked_history

        history = checked_history(history, self.problem)
        findings = self.season_ledger.record_warm_start(self, self._learn_history, history)
        self._plan = self._plan[:0]
        if self.period == 0:
            self._last_prices = history.prices[-1].copy()
        for finding in findings:
            warn(finding, stacklevel=2)

    def revise(self, problem: Problem) -> Self:
        """A policy that carries on with another problem. This one stays as it is.

        It keeps what was learned, by name, and past consumption still counts in φ: its own
        `problem` is that of the whole season, past included, and its `remaining` is the one given.

        Parameters
        ----------
        problem : Problem
            For the rest of the season: usually ``policy.remaining.replace(...)``, with other stock,
            horizon, prices, costs or products.

        Examples
        --------
        >>> import nrm
        >>> policy = nrm.Resolving(nrm.Problem([[1]], [100], 10, nrm.PriceRange(1, 5)))
        >>> policy.observe([2], [8])
        >>> policy = policy.revise(policy.remaining.replace(inventory=policy.inventory + 50))
        >>> policy.inventory, policy.periods_left
        (array([142.]), 9)
        """
        from nrm_extras.live.revise import revise

        return cast(Self, revise(cast("Policy", self), problem))

    def undo(self: Policy) -> None:
        """Take back the last call of `observe`, by playing the ledger again without it.

        If the season does not come out as it did, a class of your own gets a ValueError, with
        nothing changed, and a built-in one gets a warning.
        """
        from nrm_extras.live.replay import undo

        undo(self)

    def save(self: Policy, path: str | os.PathLike[str]) -> None:
        """Write the policy to `path` as JSON, atomically. `nrm.load_policy` resumes it exactly."""
        from nrm_extras.live.save import save_policy

        save_policy(self, path)

    # What `save`, `load_policy` and `revise` ask of a policy. A subclass may extend these.

    def saved_settings(self) -> dict[str, Any]:
        """The constructor's arguments, apart from the problem and the seed."""
        return {}

    def saved_state(self: Policy) -> dict[str, Any]:
        """The arrays that a season changes, under the names that they have in a saved file."""
        return {"inventory": self._stock.left, "on_sale": self._stock.on_sale}

    def restore_state(self: Policy, state: Mapping[str, Any]) -> None:
        """Take back the `state` that `saved_state` gave, in a policy with the same settings."""
        from nrm_extras.live.progress import restore_arrays

        restore_arrays(self.saved_state(), state)

    def saved_progress(self: Policy) -> dict[str, Any]:
        """The clock, the planned prices and the random state, which all policies have alike."""
        from nrm_extras.live.progress import describe_progress

        return describe_progress(self, self._plan, self._last_prices, self._booked_sales)

    def restore_progress(self: Policy, progress: Mapping[str, Any]) -> None:
        """Take back the `progress` that `saved_progress` gave."""
        from nrm_extras.live.progress import restore_progress

        self._plan, self._last_prices, self._booked_sales = restore_progress(self, progress)

    def take_over(self, previous: Any) -> None:
        """The last step of `revise`: take what else is needed from the `previous` policy."""

    # The built-in policies extend these two.

    def _book_without_learning(self: Policy, prices: Array, sales: Array) -> Array:
        """Book periods that say nothing about demand, and plan again. Returns NaN for each sale."""
        self._book(prices, sales)
        self._plan = self._plan[:0]
        return np.full_like(sales, np.nan)

    def _learn_history(self: Policy, history: SalesHistory) -> list[str]:
        """Learn from before the season. Returns what the seller should be warned of."""
        self.learn(history.prices.copy(), history.sales.copy())
        return []
