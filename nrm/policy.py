"""What every policy shares: the clock, the stock, and `propose` and `observe`."""

from __future__ import annotations

import copy
import json
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import checks, labels
from nrm._support.checks import Array
from nrm._support.frozen import ADVICE, frozen
from nrm.ledger import Ledger, Observation, Proposal, WarmStart
from nrm.model.demand import Demand
from nrm.model.history import SalesHistory
from nrm.model.market import Market
from nrm.model.observed import observed, observed_rows
from nrm.model.problem import Problem
from nrm.model.regularizers import LoadBalance
from nrm.model.stock import open_stock, spend_periods, why_closed

if TYPE_CHECKING:
    import pandas as pd

NO_STOCK = 1e-300  # stands for none under LoadBalance, which divides by the stock


class _computed:
    """A property whose name a subclass is free to use for an attribute of its own."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self.__doc__ = function.__doc__

    def __get__(self, policy: Any, owner: Any = None) -> Any:
        return self if policy is None else self.function(policy)


class _SetOnce:
    """A policy's `problem`: that of the whole season, which `revise` changes."""

    def __set__(self, policy: Any, problem: Problem) -> None:
        if "_stock" in vars(policy) and problem is not policy.problem:
            raise AttributeError(f"a policy's problem {ADVICE}")
        vars(policy)["problem"] = problem


class SeasonOver(RuntimeError):
    """The horizon has been reached, or nothing is left to sell."""


class Policy:
    """A seller who knows the problem and nothing of demand. Subclass `decide` and `learn`.

    A price of infinity, for every product at once, means not selling in that period.

    Parameters
    ----------
    problem : Problem
        What the seller knows.
    seed : int
        Seeds ``self.rng`` for a live season. `simulate` replaces it with its own seed.

    Examples
    --------
    >>> import nrm
    >>> class Dearest(nrm.Policy):
    ...     def decide(self):
    ...         return self.problem.prices.high
    >>> policy = Dearest(nrm.Problem([[1, 2]], [100], 10, nrm.PriceRange(1, 5)))
    >>> policy.observe(policy.propose(), sales=[4, 3])
    >>> policy.inventory, policy.periods_left
    (array([90.]), 9)
    """

    knows_demand = False  # a reference that is given the true demand model says so here
    notes: Any  # a dictionary for the user's own plain data, which is saved with the policy
    made_with: tuple[tuple[Any, ...], dict[str, Any]]  # so that `revise` can make another
    problem: Problem = _SetOnce()  # type: ignore[assignment]

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        policy = super().__new__(cls)
        policy.made_with = positional, named
        return policy

    def __init__(self, problem: Problem, *, seed: int = 0) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {problem!r}")
        vars(self)["problem"] = problem
        self.rng = np.random.default_rng(checks.whole("seed", seed, 0))
        self.period = 0  # periods observed so far
        self.season_ledger = Ledger()
        vars(self).setdefault("notes", {})
        self._stock = open_stock(problem)
        self._plan = np.empty((0, len(problem.products)))
        self._last_prices: Array | None = None

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # for the signature in help()

    # What a subclass defines

    def decide(self) -> ArrayLike:
        """The next price vector, or periods x products to commit to several periods at once."""
        raise NotImplementedError(f"{type(self).__name__} must define decide()")

    def learn(self, prices: Array, sales: Array) -> None:
        """Take in `prices` and `sales` of shape (periods, N). Sales are NaN if off sale."""

    @property
    def estimate(self) -> Demand | None:
        """The demand model that the policy believes in, if it keeps one."""
        return None

    @property
    def shadow_prices(self) -> Array | None:
        """What the policy takes a unit of each resource to be worth, if it keeps such prices."""
        return None

    # The state of the season

    @property
    def inventory(self) -> Array:
        """The stock that is left, shape (M,). It is read-only; `revise` changes it."""
        return frozen(self._stock.left)

    @inventory.setter
    def inventory(self, value: Any) -> None:
        raise AttributeError(f"a policy's stock {ADVICE}")

    @property
    def periods_left(self) -> int:
        """The number of periods still to be observed."""
        return self.problem.horizon - self.period

    @property
    def finished(self) -> bool:
        """Whether the horizon has been reached, or nothing is left to sell."""
        return self.periods_left == 0 or not np.count_nonzero(self._stock.on_sale)

    @_computed
    def remaining(self) -> Problem:
        """The `Problem` for the stock and the periods that are left."""
        problem, left = self.problem, self._stock.left
        if self.periods_left == 0:
            raise SeasonOver(
                f"no period remains of the season's {self.period}. To go on, pass revise "
                "policy.problem.replace(horizon=..., inventory=policy.inventory, traffic=None)"
            )
        if isinstance(problem.phi, LoadBalance):
            left = np.maximum(left, NO_STOCK)
        traffic = None if problem.traffic is None else problem.traffic[self.period :]
        if traffic is not None and not traffic.any():
            traffic = None
        return problem.replace(inventory=left, horizon=self.periods_left, traffic=traffic)

    @_computed
    def history(self) -> pd.DataFrame:
        """The ledger, one row a period: its label, ``price_<product>`` and ``units_<product>``."""
        return import_module("nrm")._history(self)

    # A live season

    def propose(self) -> Array:
        """The prices to charge next, shape (N,). Asking twice gives the same answer."""
        self._require_open()
        if len(self._plan):
            return self._plan[0].copy()
        self._open_ledger()
        prices = self._planned()[0].copy()
        self._enter(Proposal())
        return prices

    def observe(
        self, prices: ArrayLike, sales: ArrayLike, *, learn: bool = True, label: Any = None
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
        self._require_open()
        rows = observed_rows(prices, sales)
        p, d = observed(self.problem, self._stock, prices, sales, rows)
        if len(p) > self.periods_left:
            raise ValueError(f"got {len(p)} periods, but only {self.periods_left} are left")
        names = _period_labels(label, len(p), rows)
        if rows:
            index = labels.in_time(rows)
            p, d, names = p[index], d[index], tuple(names[t] for t in index)
        self._open_ledger()
        first, products = self.period, self.problem.products
        demand = self._record(p, d, bool(learn))
        self._enter(Observation(first, products, p, d, demand, bool(learn), names))

    def warm_start(self, history: SalesHistory) -> None:
        """Learn from a past `history`, matched by name, spending no stock and no time."""
        if not isinstance(history, SalesHistory):
            raise TypeError(f"history must be a SalesHistory, as from read_sales, got {history!r}")
        history = history.select(self.problem.products)
        self._open_ledger()
        findings = self._learn_history(history)
        self._plan = self._plan[:0]
        if self.period == 0:
            self._last_prices = history.prices[-1].copy()
        self._enter(WarmStart(history))
        for finding in findings:
            warnings.warn(finding, stacklevel=2)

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
        return import_module("nrm")._revise(self, problem)

    def undo(self) -> None:
        """Take back the last call of `observe`, exactly, by playing the ledger again without it."""
        import_module("nrm")._undo(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to `path` as JSON, atomically. `nrm.load_policy` resumes it exactly."""
        import_module("nrm")._save_policy(self, path)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.period} of {self.problem.horizon} periods done)"

    # What `simulate` calls

    def start_simulation(self, rng: np.random.Generator) -> None:
        """For `simulate`: take all randomness from `rng`, and keep no proposal and no ledger."""
        self.rng = rng
        self._plan = self._plan[:0]
        self.season_ledger = Ledger(complete=False, kept=False)

    def sell_to(self, market: Market) -> tuple[Array, Array]:
        """For `simulate`: play the next plan in this `market`, and return its prices and sales."""
        kind = type(self)
        if kind.propose is not Policy.propose or kind.observe is not Policy.observe:
            prices = np.array([self.propose()], dtype=float)
            sales = market.sell(prices, kind.__name__)
            self.observe(prices[0], sales[0])
            return prices, sales
        sales = market.sell(self._planned(), kind.__name__, self._upset_at)
        prices = self._plan[: len(sales)]
        self._record(prices, sales)
        return prices, sales

    # What `save`, `load_policy` and `revise` call

    def saved_settings(self) -> dict[str, Any]:
        """The constructor's arguments, apart from the problem and the seed."""
        return {}

    def saved_state(self) -> dict[str, Any]:
        """The arrays that a season changes, under the names that they have in a saved file."""
        return {"inventory": self._stock.left, "on_sale": self._stock.on_sale}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Take back the `state` that `saved_state` gave, in a policy with the same settings."""
        for name, target in self.saved_state().items():
            if isinstance(target, np.ndarray):
                checks.copy_into(name, target, state[name])

    def saved_progress(self) -> dict[str, Any]:
        """The clock, the planned prices and the random state, which all policies have alike."""
        random = json.dumps(self.rng.bit_generator.state)  # as text: its integers have 128 bits
        last = self._last_prices
        return {"period": self.period, "plan": self._plan, "random": random, "last_prices": last}

    def restore_progress(self, progress: Mapping[str, Any]) -> None:
        """Take back the `progress` that `saved_progress` gave."""
        plan, last, N = progress["plan"], progress["last_prices"], len(self.problem.products)
        self.period = checks.whole("period", progress["period"], 0)
        self._plan = np.array(plan, dtype=float).reshape(len(plan), N)
        if len(plan) > self.periods_left or np.isnan(self._plan).any():
            raise ValueError("period and plan must fit in the horizon")
        self.rng.bit_generator.state = json.loads(progress["random"])
        self._last_prices = None if last is None else np.array(last, dtype=float).reshape(N)

    def learn_from(self, period: int, prices: Array, demand: Array) -> None:
        """`learn` from those rows of `prices` and `demand`, from `period` on, that show demand."""
        shows = np.isfinite(prices[:, 0] + np.fmax.reduce(demand, axis=1))
        if np.count_nonzero(shows):
            self._learn_at(period + shows.nonzero()[0], prices[shows], demand[shows])

    def take_over(self, previous: Any) -> None:
        """The last step of `revise`: take what else is needed from the `previous` policy."""

    # The books

    def _require_open(self) -> None:
        if self.periods_left == 0:
            raise SeasonOver(f"the season has ended: all {self.period} periods are done")
        if not np.count_nonzero(self._stock.on_sale):
            raise SeasonOver(
                f"the season has ended after {self.period} periods: "
                f"{why_closed(self.problem, self._stock)}; after a delivery, see revise"
            )

    def _planned(self) -> Array:
        """Every period that the policy has committed to, the next one first."""
        self._require_open()
        if not len(self._plan):
            decided = self.decide()
            if type(decided) is not np.ndarray:
                decided = labels.by_name("decide()", decided, self.problem.products)
            plan = np.array(decided, dtype=float, ndmin=2, order="C")
            if plan.shape[1:] != self._plan.shape[1:] or not len(plan):
                raise ValueError(
                    f"{type(self).__name__}.decide must return one price per product "
                    f"({self._plan.shape[1]}), or periods x products, got shape {plan.shape}"
                )
            self._plan = plan[: self.periods_left]
        return self._plan

    def _record(self, prices: Array, sales: Array, learn: bool = True) -> Array:
        """Book these periods. Returns what they taught of demand."""
        upset = not learn or self._upset_at(prices, sales) is not None
        demand = np.empty_like(sales)
        ran_out = spend_periods(self._stock, sales, demand)
        self.period += len(prices)
        self._plan = self._plan[:0] if ran_out or upset else self._plan[len(prices) :]
        charged = prices if prices[-1, 0] < np.inf else prices[prices[:, 0] < np.inf]
        if len(charged):
            self._last_prices = charged[-1]
        if not learn:
            return np.full_like(sales, np.nan)
        self._digest(prices, demand)
        return demand

    def _digest(self, prices: Array, demand: Array) -> None:
        self.learn_from(self.period - len(prices), prices, demand)

    def _learn_at(self, periods: Any, prices: Array, sales: Array) -> None:
        """`learn`, for a policy that cares which period of the season each row is."""
        self.learn(prices, sales)

    def _learn_history(self, history: SalesHistory) -> list[str]:
        """`learn`, from before the season. Returns what the seller should be warned of."""
        self.learn(history.prices.copy(), history.sales.copy())
        return []

    def _upset_at(self, prices: Array, sales: Array) -> int | None:
        """The first of these periods, not yet booked, after which the plan no longer holds."""
        return None

    def _open_ledger(self) -> None:
        ledger = self.season_ledger
        if ledger.kept and not ledger.entries:
            ledger.origin = None
            with suppress(Exception):  # a policy that cannot be copied works, but for `undo`
                ledger.origin = copy.deepcopy(self)

    def _enter(self, entry: Proposal | Observation | WarmStart) -> None:
        if self.season_ledger.kept:
            self.season_ledger.entries.append(entry)


def _period_labels(label: Any, periods: int, rows: labels.Names | None) -> tuple[Any, ...]:
    if label is None:
        return (None,) * periods
    label = labels.by_name("label", label, rows)
    names = tuple(label) if np.ndim(label) == 1 else (label,)
    plain = all(isinstance(name, str | int | float | date | np.generic) for name in names)
    if len(names) != periods or not plain:
        raise ValueError(
            f"label must be one text, number or date per period ({periods}), got {label!r:.80}"
        )
    return names


class Scratch(dict[str, Any]):
    """Solver objects that are rebuilt on demand, and so are left out of copies and saved files."""

    def __reduce__(self) -> Any:
        return Scratch, ()
