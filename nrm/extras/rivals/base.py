"""Shared by the policies that solve a fluid problem and hold its answer for a while."""

from typing import Any

import numpy as np

from nrm._support.checks import Array
from nrm.extras.rivals.belief import Belief
from nrm.extras.rivals.planner import NEARLY_ALL, Planner
from nrm.extras.rivals.programs import TINY, Budget
from nrm.model.demand import LinearDemand
from nrm.model.prices import PriceList, frame
from nrm.model.problem import Problem
from nrm.policy import Policy

LONGEST = 2048  # periods in one plan, which bounds its memory
TOO_FAST = 1.01  # a plan that uses a resource at this multiple of its rate sells it out early
GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo one, fill the unit interval most evenly
ROUNDING = 1e-6  # shares that add up to within this of one leave no period idle


class PlanningPolicy(Policy):
    def __init__(self, problem: Problem, *, seed: int = 0) -> None:
        super().__init__(problem, seed=seed)
        prices = problem.prices
        self._vectors = prices.vectors if isinstance(prices, PriceList) else None
        self._centre, self._scale = frame(prices)
        self._planner = Planner(problem)
        self._x = np.zeros(len(problem.products))  # the planned price, as (p - centre) / scale
        self._mu = np.zeros(len(problem.resources))

    @property
    def shadow_prices(self) -> Array:
        """Those of the latest plan."""
        return self._mu.copy()

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {"planned_price": self._x, "shadow_prices": self._mu}

    def _budget(self, update: bool = True) -> Budget:
        problem, left = self.problem, self._stock.left
        if not update:
            return Budget(problem.gamma, 0 * left, 1.0)
        past = (problem.inventory - left) / problem.horizon
        return Budget(left / self.periods_left, past, self.periods_left / problem.horizon)

    def _epoch(self, share: float) -> int:
        """A length that grows geometrically from the start, and shrinks so toward the end."""
        return int(np.clip(share * min(self.period, self.periods_left), 1, LONGEST))

    def _replan(self, level: Array, slope: Array, budget: Budget) -> None:
        """Move the planned price to the best one for this tangent to demand."""
        A, on, x0 = self.problem.consumption, self._stock.on_sale, self._x
        while on.any():
            x, self._mu = self._planner.price(level * on, slope * np.outer(on, on), x0, budget)
            self._x = np.where(on, x, x0)
            level = level + slope @ (self._x - x0)
            x0 = self._x
            pace = A @ (level * on / self._scale) / np.maximum(budget.rate, TINY)
            if self._stock.stop or pace.max() < TOO_FAST:
                break
            # These will sell out early at any price, so the others get a plan of their own.
            on = on & (A[pace.argmax()] == 0)

    def _prices(self, x: Array) -> Array:
        allowed = self.problem.prices
        return np.clip(self._centre + self._scale * x, allowed.low, allowed.high)

    def _mixture(self, sales: Array, budget: Budget, bonus: Array | float = 0.0) -> Array:
        sales = sales * self._stock.on_sale
        revenue = (np.asarray(self._vectors) * sales).sum(axis=1) + bonus
        shares, self._mu = self._planner.mixture(revenue, sales, budget)
        # Where a stock-out would leave other products on sale, sell through it and do not idle.
        A = self.problem.consumption
        binding = A @ (shares @ sales) > NEARLY_ALL * budget.rate
        spared = self._stock.on_sale & ~A[binding].any(axis=0)
        if not self._stock.stop and (binding & (budget.rate > 0)).any() and spared.any():
            return shares / (shares.sum() or 1.0)
        return shares

    def _draw(self, shares: Array, periods: int) -> Array:
        """Listed vectors in these shares, evenly interleaved. The rest is not selling."""
        u = (self.rng.random() + np.arange(periods) * GOLDEN) % 1
        options = np.vstack([np.asarray(self._vectors), np.full(len(self._x), np.inf)])
        return options[np.searchsorted(np.cumsum(shares) * (1 + ROUNDING), u, side="right")]


class LearningPolicy(PlanningPolicy):
    def __init__(self, problem: Problem, *, seed: int = 0, curved: bool = False) -> None:
        super().__init__(problem, seed=seed)
        self._belief = Belief(problem, curved)

    @property
    def estimate(self) -> LinearDemand:
        """The posterior mean, made concave, as a tangent at the planned price."""
        level, slope = self._belief.posterior().tangent(self._x)
        B = slope / np.outer(self._scale, self._scale)
        return LinearDemand(level / self._scale - B @ self._prices(self._x), B)

    def learn(self, prices: Array, sales: Array) -> None:
        self._belief.add(prices, sales)

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {
            "moments": self._belief.moments,
            "tallies": self._belief.tallies,
        }

    def _design(self, periods: int) -> Array:
        """Signs for the next periods: Hadamard rows, so each price moves apart from the others."""
        rows, columns = self.period + np.arange(periods), np.arange(1, len(self._x) + 1)
        return 2.0 * (np.bitwise_count(rows[:, None] & columns) % 2) - 1
