"""What every policy shares: the clock, the stock, and `propose` and `observe`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import checks
from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm.model.demand import LinearDemand
from nrm.model.history import SalesHistory
from nrm.model.market import Market
from nrm.model.problem import Problem
from nrm.model.stock import open_stock, spend_periods

OVERSOLD = 1e-9  # sales may pass the stock by this share of it, which is rounding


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

    def __init__(self, problem: Problem, *, seed: int = 0) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {problem!r}")
        self.problem = problem
        self.rng = np.random.default_rng(checks.whole("seed", seed, 0))
        self.period = 0  # periods observed so far
        self._stock = open_stock(problem)
        self._plan = np.empty((0, len(problem.products)))

    def decide(self) -> ArrayLike:
        """The next price vector, or periods x products to commit to several periods at once."""
        raise NotImplementedError(f"{type(self).__name__} must define decide()")

    def learn(self, prices: Array, sales: Array) -> None:
        """Take in `prices` and `sales` of shape (periods, N). Sales are NaN if off sale."""

    @property
    def inventory(self) -> Array:
        """The stock that is left."""
        return self._stock.left.copy()

    @property
    def periods_left(self) -> int:
        """The number of periods still to be observed."""
        return self.problem.horizon - self.period

    @property
    def finished(self) -> bool:
        """Whether the horizon has been reached, or nothing is left to sell."""
        return self.periods_left == 0 or not np.count_nonzero(self._stock.on_sale)

    @property
    def estimate(self) -> LinearDemand | None:
        """The demand model that the policy believes in, if it keeps one."""
        return None

    @property
    def shadow_prices(self) -> Array | None:
        """What the policy takes a unit of each resource to be worth, if it keeps such prices."""
        return None

    def propose(self) -> Array:
        """The prices to charge next. Asking twice gives the same answer."""
        return self._planned()[0].copy()

    def observe(self, prices: ArrayLike, sales: ArrayLike) -> None:
        """Record one period, or several. A refused observation changes nothing.

        Parameters
        ----------
        prices : array_like, shape (N,) or (periods, N)
            The prices really charged. Dictionaries and pandas objects are matched by name.
        sales : array_like, of the same shape
            The units sold.
        """
        self._require_open()
        p, d = self._table("prices", prices), self._table("sales", sales)
        if p.shape != d.shape:
            raise ValueError(f"sales must have one row per row of prices ({len(p)}), got {len(d)}")
        if len(p) > self.periods_left:
            raise ValueError(f"got {len(p)} periods, but only {self.periods_left} are left")
        if not _ordinary(p, d, self._stock.A, self._stock.left):
            self._check_values(p, d)
        self._record(p, d)

    def warm_start(self, history: SalesHistory) -> None:
        """Learn from a past `history`, matched by name, spending no stock and no time."""
        if not isinstance(history, SalesHistory):
            raise TypeError(f"history must be a SalesHistory, as from read_sales, got {history!r}")
        history = history.select(self.problem.products)
        self.learn(history.prices.copy(), history.sales.copy())
        self._plan = self._plan[:0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to `path` as JSON, atomically. `nrm.load_policy` resumes it exactly."""
        import_module("nrm")._save_policy(self, path)

    def start_simulation(self, rng: np.random.Generator) -> None:
        """For `simulate`: take all randomness from `rng`, and forget any proposal."""
        self.rng = rng
        self._plan = self._plan[:0]

    def sell_to(self, market: Market) -> tuple[Array, Array]:
        """For `simulate`: play the next plan in this `market`, and return its prices and sales."""
        kind = type(self)
        if kind.propose is not Policy.propose or kind.observe is not Policy.observe:
            prices = np.array([self.propose()], dtype=float)
            sales = market.sell(prices, kind.__name__)
            self.observe(prices[0], sales[0])
            return prices, sales
        sales = market.sell(self._planned(), kind.__name__)
        prices = self._plan[: len(sales)]
        self._record(prices, sales)
        return prices, sales

    def saved_settings(self) -> dict[str, Any]:
        """The constructor's arguments, apart from the problem and the seed."""
        return {}

    def saved_state(self) -> dict[str, Any]:
        """The arrays that a season changes, under the names that they have in a saved file."""
        return {"inventory": self._stock.left, "on_sale": self._stock.on_sale}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Take back the `state` that `saved_state` gave, in a policy with the same settings."""
        for name, target in self.saved_state().items():
            checks.copy_into(name, target, state[name])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.period} of {self.problem.horizon} periods done)"

    def _require_open(self) -> None:
        if self.periods_left == 0:
            raise SeasonOver(f"the season has ended: all {self.period} periods are done")
        if not np.count_nonzero(self._stock.on_sale):
            gone = [self.problem.resources[i] for i in np.flatnonzero(self._stock.left == 0)]
            raise SeasonOver(f"the season has ended after {self.period} periods: {gone} ran out")

    def _planned(self) -> Array:
        """Every period that the policy has committed to, the next one first."""
        self._require_open()
        if not len(self._plan):
            plan = np.array(self.decide(), dtype=float, ndmin=2, order="C")
            if plan.shape[1:] != self._plan.shape[1:] or not len(plan):
                raise ValueError(
                    f"{type(self).__name__}.decide must return one price per product "
                    f"({self._plan.shape[1]}), or periods x products, got shape {plan.shape}"
                )
            self._plan = plan[: self.periods_left]
        return self._plan

    def _record(self, prices: Array, sales: Array) -> None:
        demand = np.empty_like(sales)
        ran_out = spend_periods(self._stock, sales, demand)
        self.period += len(prices)
        self._plan = self._plan[:0] if ran_out else self._plan[len(prices) :]
        self._digest(prices, demand)

    def _digest(self, prices: Array, demand: Array) -> None:
        informative = np.isfinite(prices[:, 0] + np.fmax.reduce(demand, axis=1))
        if np.count_nonzero(informative):
            self.learn(prices[informative], demand[informative])

    def _table(self, name: str, values: Any) -> Array:
        products, found = self.problem.products, None
        if isinstance(values, Mapping):
            found = list(values)
        elif hasattr(values, "axes") and list(values.keys()) != list(range(len(products))):
            found = list(values.keys())
        if found is not None:
            values = [values[found[j]] for j in checks.positions(name, found, products)]
        try:
            table = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must hold numbers only, got {values!r:.80}") from None
        shape = table.shape
        table = np.array(table if found is None else table.T, ndmin=2, order="C")
        if table.shape[1:] != (len(products),) or not len(table):
            raise ValueError(
                f"{name} must have one entry per product ({len(products)}), "
                f"or be periods x products, got shape {shape}"
            )
        return table

    def _check_values(self, p: Array, d: Array) -> None:
        for name, table in ("prices", p), ("sales", d):
            if not table.min() >= 0:
                raise ValueError(f"{name} must be non-negative and not NaN, got {table.min():g}")
        closed = np.isinf(p).any(axis=1)
        if np.isinf(d).any() or d[closed].any() or np.isfinite(p[closed]).any():
            raise ValueError(
                "prices and sales must be finite; the one exception is a period of not "
                "selling, with every price infinite and no sales"
            )
        need, left = self._stock.A @ d.sum(axis=0), self._stock.left
        over = need > left + OVERSOLD * self._stock.initial
        if over.any():
            i = over.argmax()
            raise ValueError(
                f"sales use {need[i]:g} of {self.problem.resources[i]!r}, "
                f"more than the {left[i]:g} in stock"
            )


@kernel
def _ordinary(p: Array, d: Array, A: Array, left: Array) -> bool:
    """One period of finite values that fit the stock: a quick way past the full check."""
    fine = len(p) == 1
    for j in range(p.shape[1]):
        fine &= 0 <= p[0, j] < np.inf and 0 <= d[0, j] < np.inf
    for i in range(len(left)):
        need = 0.0
        for j in range(p.shape[1]):
            need += A[i, j] * d[0, j]
        fine &= need <= left[i]
    return fine


class Scratch(dict[str, Any]):
    """Solver objects that are rebuilt on demand, and so are left out of copies and saved files."""

    def __reduce__(self) -> Any:
        return Scratch, ()
