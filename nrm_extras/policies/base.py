"""Shared by the policies that solve a fluid problem and hold its answer for a while."""

from __future__ import annotations

from typing import Any

import numpy as np

from nrm._support import Array, kernel
from nrm.model import Problem
from nrm.model.prices import PriceList, frame
from nrm.policy import Policy
from nrm_extras.histories.alignment import reindex
from nrm_extras.policies.planner import NEARLY_ALL, Planner
from nrm_extras.policies.programs import TINY, Budget, Tangent

LONGEST = 2048  # periods in one plan, which bounds its memory
TOO_FAST = 1.01  # a plan that uses a resource at this multiple of its rate sells it out early
GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo one, fill the unit interval most evenly
ROUNDING = 1e-6  # shares that add up to within this of one leave no period idle
# Stock jumps when one period takes this many periods' worth, and this share of what is left.
JUMP_PERIODS, JUMP_SHARE = 5.0, 0.02


class PlanningPolicy(Policy):
    _follows_stock = True  # whether it plans for the stock that is left, not the initial rate
    _commits = False  # whether it keeps to one plan, whatever sells

    def __init__(self, problem: Problem, *, seed: int = 0) -> None:
        super().__init__(problem, seed=seed)
        prices = problem.prices
        self._vectors = prices.vectors if isinstance(prices, PriceList) else None
        self._centre, self._scale = frame(prices)
        self._low, self._high = np.array([prices.low, prices.high])  # plain arrays are faster
        self._planner = Planner(problem)
        self._x = np.zeros(len(problem.products))  # the planned price, as (p - centre) / scale
        self._mu = np.zeros(len(problem.resources))

    @property
    def shadow_prices(self) -> Array:
        """Those of the latest plan."""
        return self._mu.copy()

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {"planned_price": self._x, "shadow_prices": self._mu}

    def take_over(self, previous: Any) -> None:
        """Start from the planned prices and shadow prices of the `previous` policy, by name."""
        old, new = previous.problem, self.problem
        prices = reindex(previous._target, old.products, new.products, self._target)
        self._target = self._allowed(prices)
        self._mu = reindex(previous._mu, old.resources, new.resources, 0.0)

    @property
    def _target(self) -> Array:
        """The planned prices."""
        return self._allowed(self._centre + self._scale * self._x)

    @_target.setter
    def _target(self, prices: Array) -> None:
        self._x = (prices - self._centre) / self._scale

    def _allowed(self, prices: Array) -> Array:
        return np.minimum(np.maximum(prices, self._low), self._high)

    def _plan_invalid_from(self, prices: Array, sales: Array) -> int | None:
        """The first of these periods that uses so much stock that the plan must be made again."""
        if self._commits or not self._follows_stock:
            return None
        A, left = self._stock.A, self._stock.left.copy()
        first = _first_jump(A, left, self.periods_left, np.ascontiguousarray(sales))
        return first if first < len(sales) else None

    def _budget(self) -> Budget:
        problem, left = self.problem, self._stock.left
        if not self._follows_stock:
            return Budget(problem.gamma, 0 * left, 1.0)
        past = (self._stock.initial - left) / problem.horizon
        return Budget(left / self.periods_left, past, self.periods_left / problem.horizon)

    def _budget_start(self) -> int:
        """The first of the periods that the budget covers."""
        return self.period if self._follows_stock else 0

    def _margins(self, prices: Array) -> Array:
        """What a sale earns, net of its cost and of its resources at their shadow prices."""
        net = prices - self.problem.costs - self._mu @ self.problem.consumption
        return net * self._stock.on_sale

    def _replan(self, tangent: Tangent, low: Array, high: Array, budget: Budget) -> None:
        """Move the planned prices to the best from `low` to `high` for this tangent to demand."""
        if self._stock.stop and not np.count_nonzero(high < self._high):
            # The paper's case: all products sell to the end, so one plan serves.
            self._target, self._mu = self._planner.price(tangent, low, high, budget)
            return
        A = self.problem.consumption
        free = self._stock.on_sale.copy()
        if not free.all():
            tangent = _restricted(tangent, tangent.prices, free)
        short = self._out_of_reach(tangent, high, budget)
        prices = np.where(short @ A > 0, high, tangent.prices)
        self._mu = np.zeros(len(A))
        while True:
            if short.any():
                # These sell too fast at any price, so the others get a plan of their own.
                gone = free & (short @ A > 0)
                budget = _after_selling(budget, A, np.maximum(tangent.at(prices), 0) * gone)
                free &= ~gone
                tangent = _restricted(tangent, prices, free)
            if not free.any():
                break
            best, self._mu = self._planner.price(tangent, low, high, budget)
            prices = np.where(free, best, prices)
            if self._stock.stop:
                break
            pace = A @ tangent.at(prices) / np.maximum(budget.rate, TINY)
            if pace.max() < TOO_FAST:
                break
            short = np.arange(len(A)) == pace.argmax()
        self._target = prices

    def _out_of_reach(self, tangent: Tangent, high: Array, budget: Budget) -> Any:
        """The resources that run out early even if all that use them cost `high`."""
        A = self.problem.consumption
        uses = A > 0
        # If the season would stop, and no price may go higher, the planner plans a shorter one.
        concerned = uses @ (high < self._high) | (not self._stock.stop)
        least = A @ tangent.sales + (A @ tangent.slope * uses) @ (high - tangent.prices)
        return concerned & (least > TOO_FAST * budget.rate)

    def _mixture(self, sales: Array, budget: Budget, bonus: Array | float = 0.0) -> Array:
        """The share of periods for each listed vector, if they sell this much."""
        sales = sales * self._stock.on_sale
        profit = ((np.asarray(self._vectors) - self.problem.costs) * sales).sum(axis=1)
        shares, self._mu = self._planner.mixture(profit + bonus, sales, budget)
        # Where a stock-out would leave other products on sale, sell through it and do not idle.
        A = self.problem.consumption
        binding = A @ (shares @ sales) > NEARLY_ALL * budget.rate
        spared = self._stock.on_sale & ~A[binding].any(axis=0)
        if not self._stock.stop and (binding & (budget.rate > 0)).any() and spared.any():
            return shares / (shares.sum() or 1.0)
        return shares

    def _draw(self, shares: Array, periods: int) -> Array:
        """Periods x N: the listed vectors in these `shares`, evenly interleaved.

        If the shares add up to less than one, the other periods sell nothing, at infinite prices.
        """
        u = (self.rng.random() + np.arange(periods) * GOLDEN) % 1
        options = np.vstack([np.asarray(self._vectors), np.full(len(self._x), np.inf)])
        return options[np.searchsorted(np.cumsum(shares) * (1 + ROUNDING), u, side="right")]


@kernel
def _first_jump(A: Array, left: Array, periods_left: int, sales: Array) -> int:
    """The first of T x N `sales` that makes the stock jump, or else T. It overwrites `left`."""
    for t in range(len(sales)):
        share = max(JUMP_PERIODS / (periods_left - t), JUMP_SHARE)
        for i in range(len(left)):
            used = 0.0
            for j in range(sales.shape[1]):
                used += A[i, j] * sales[t, j]
            if used > share * left[i]:
                return t
            left[i] -= used
    return len(sales)


def _restricted(tangent: Tangent, prices: Array, free: Any) -> Tangent:
    """Demand for the free products alone, while the others stay at these prices."""
    both = np.outer(free, free)
    damping = None if tangent.damping is None else tangent.damping * both
    return Tangent(prices, tangent.at(prices) * free, tangent.slope * both, damping)


def _after_selling(budget: Budget, A: Array, sales: Array) -> Budget:
    """What is left if these products sell at this rate for as long as their resources last."""
    lasts = budget.rate / np.maximum(A @ sales, budget.rate).clip(TINY)
    used = A @ (sales * np.where(A > 0, lasts[:, None], 1).min(axis=0))
    rate = np.maximum(budget.rate - used, 0)
    return Budget(rate, budget.past + budget.weight * used, budget.weight)
