"""The base class of all policies: a clock, a stock, `decide` and `learn`.

The methods for a live season, such as `propose`, `observe` and `save`, come from `nrm/live.py`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import Array, checks, labels
from nrm._support.frozen import ADVICE, frozen
from nrm._support.overrides import built_in, is_built_in, overridden, warn_of_misspelt_steps
from nrm.live import LiveMethods, _overridable_property
from nrm.model import Demand, Market, Problem
from nrm.model.stock import Stock, open_stock, spend_periods, why_closed

NAN_SALES = "A stock-out hides demand, so `sales` has NaN. Use self.last_sales for the units sold"
# A step may read these, and a subclass or a mixin remains free to give the names other uses.
FREE_NAMES = "information", "features", "noise_sd", "last_sales"


class SeasonOver(RuntimeError):
    """The horizon has been reached, or nothing is left to sell."""


def _not_initialised(*_: Any) -> Any:
    raise AttributeError("a policy's __init__ must first call super().__init__(problem)")


# What a policy finds in place of an attribute that `Policy.__init__` would have set.
UNSET: Any = _overridable_property(_not_initialised)


class _ProblemSetOnce:
    """A policy's `problem` attribute. The stock was opened from it, so it cannot be replaced."""

    __getattr__ = _not_initialised  # a policy that has no problem yet finds this object instead

    def __set__(self, policy: Any, problem: Problem) -> None:
        if "_stock" in vars(policy) and problem is not policy.problem:
            raise AttributeError(f"a policy's problem {ADVICE}")
        vars(policy)["problem"] = problem


@built_in
class Policy(LiveMethods):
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

    knows_demand = False  # a reference policy that is given the true demand model sets this
    problem: Problem = _ProblemSetOnce()  # type: ignore[assignment]
    period: int = UNSET
    _plan: Array = UNSET
    _stock: Stock = UNSET
    _steps: tuple[str, ...] = ()  # the methods whose names a subclass might misspell

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in FREE_NAMES:
            owners = [base for base in cls.__mro__ if name in vars(base)]
            if len(owners) > 1 and is_built_in(owners[0]):  # a mixin that comes after the policy
                setattr(cls, name, vars(owners[1])[name])
        if not is_built_in(cls):
            warn_of_misspelt_steps(cls, cls._steps)

    def __init__(self, problem: Problem, *, seed: int = 0) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {problem!r}")
        vars(self)["problem"] = problem
        self.rng = np.random.default_rng(checks.whole("seed", seed, 0))
        self.period = 0  # the number of periods that have been observed
        self._stock = open_stock(problem)
        # The plan holds the prices that `decide` has committed to, one row for each coming period.
        self._plan = np.empty((0, len(problem.products)))
        self._last_prices: Array | None = None
        self._booked_sales: Array | None = None  # the latest periods' sales, shape (periods, N)

    # What a subclass defines

    def decide(self) -> ArrayLike:
        """The next prices, shape (N,), or shape (periods, N) to commit to several periods."""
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

    # The clock and the stock

    @property
    def inventory(self) -> Array:
        """The stock that is left, shape (M,). It is read-only; `revise` changes it."""
        return frozen(self._stock.left)

    @inventory.setter
    def inventory(self, value: Any) -> None:
        raise AttributeError(f"a policy's stock {ADVICE}")

    @_overridable_property
    def last_sales(self) -> Array | None:
        """The units really sold in the latest period, shape (N,), or None before the first.

        They are known at a stock-out too, where the `sales` that are learned from are NaN.
        """
        return None if self._booked_sales is None else self._booked_sales[-1].copy()

    @property
    def periods_left(self) -> int:
        """The number of periods still to be observed."""
        return self.problem.horizon - self.period

    @property
    def finished(self) -> bool:
        """Whether the horizon has been reached, or nothing is left to sell."""
        return self.periods_left == 0 or not np.count_nonzero(self._stock.on_sale)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.period} of {self.problem.horizon} periods done)"

    # One step of a season: plan, sell, book the sales and learn from them

    def start_simulation(self, rng: np.random.Generator) -> None:
        """For `simulate`: take all randomness from `rng`, and drop any plan and any ledger."""
        self.rng = rng
        self._plan = self._plan[:0]
        vars(self).pop("season_ledger", None)

    def sell_to(self, market: Market) -> tuple[Array, Array]:
        """For `simulate`: play the next plan in this `market`, and return its prices and sales."""
        if overridden(self, ("propose", "observe")):
            return self.season_ledger.simulate_one_period(self, market)
        sales = market.sell(self._current_plan(), type(self).__name__, self._plan_invalid_from)
        prices = self._plan[: len(sales)]
        self._book_and_learn(prices, sales)
        return prices, sales

    def learn_from(self, period: int, prices: Array, demand: Array) -> None:
        """Call `learn` on those rows of `prices` and `demand` that say something about demand.

        Both have shape (periods, N), and their first row is that of `period`, counted from zero.
        """
        shown = shows_demand(prices, demand)
        if np.count_nonzero(shown):
            self.learn(prices[shown], demand[shown])

    def _require_open(self) -> None:
        if self.periods_left == 0:
            raise SeasonOver(f"the season has ended: all {self.period} periods are done")
        if not np.count_nonzero(self._stock.on_sale):
            raise SeasonOver(
                f"the season has ended after {self.period} periods: "
                f"{why_closed(self.problem, self._stock)}; after a delivery, see revise"
            )

    def _current_plan(self) -> Array:
        """The planned prices, shape (periods, N). `decide` is called when there are none."""
        self._require_open()
        if not len(self._plan):
            decided = labels.by_name("decide()", self.decide(), self.problem.products)
            plan = np.array(decided, dtype=float, ndmin=2, order="C")
            if plan.shape[1:] != self._plan.shape[1:] or not len(plan):
                raise ValueError(
                    f"{type(self).__name__}.decide must return one price per product "
                    f"({self._plan.shape[1]}), or periods x products, got shape {plan.shape}"
                )
            self._plan = plan[: self.periods_left]
        return self._plan

    def _plan_invalid_from(self, prices: Array, sales: Array) -> int | None:
        """The first of these periods, not yet booked, after which the policy would plan again.

        None means that it keeps to its plan. A stock-out always ends a plan.
        """
        return None

    def _book(self, prices: Array, sales: Array) -> Array:
        """Advance the clock, the stock and the plan by these periods, each of shape (periods, N).

        Returns the demand that the sales reveal, which is NaN wherever a lack of stock hid it.
        """
        invalid = self._plan_invalid_from(prices, sales) is not None
        demand = np.empty_like(sales)
        ran_out = spend_periods(self._stock, sales, demand)
        self.period += len(prices)
        self._booked_sales = sales
        self._plan = self._plan[:0] if ran_out or invalid else self._plan[len(prices) :]
        charged = prices if prices[-1, 0] < np.inf else prices[prices[:, 0] < np.inf]
        if len(charged):
            self._last_prices = charged[-1]
        return demand

    def _book_and_learn(self, prices: Array, sales: Array) -> Array:
        """`_book` these periods, and learn from the demand that they reveal, which is returned."""
        demand = self._book(prices, sales)
        self.learn_from(self.period - len(prices), prices, demand)
        return demand


def shows_demand(prices: Array, demand: Array) -> Any:
    """For each period, whether prices were posted and some product's demand is known."""
    return np.isfinite(prices[:, 0] + np.fmax.reduce(demand, axis=1))
