"""Shared by the planning policies that learn: an estimator, and where prices may go next.

A subclass is a decision rule. It sees demand only through `estimator.py`, so any rule works with
any of the `MODELS`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from nrm._support import checks
from nrm._support.checks import Array
from nrm.model.demand import Demand
from nrm.model.prices import PriceRange, frame
from nrm.model.problem import Problem
from nrm.policy import shows_demand
from nrm_extras.alignment import reindex
from nrm_extras.history import SalesHistory
from nrm_extras.live.progress import copy_into
from nrm_extras.policies import moves
from nrm_extras.policies.base import LONGEST, PlanningPolicy
from nrm_extras.policies.estimator import Curve, Estimator, Posterior
from nrm_extras.policies.live_range import LiveRange
from nrm_extras.policies.multiplicative import Multiplicative
from nrm_extras.policies.polynomial import Linear, Quadratic
from nrm_extras.policies.programs import Budget, Tangent

MODELS: dict[str, Any] = {"linear": Linear, "quadratic": Quadratic, "log": Multiplicative}

CAUTION = 0.1  # the largest step, as a share of the last price, while a history's doubt lasts
PLANS = 80  # an estimator that drifts is asked at least this often in a season
# For an estimator that is local:
STRIDE = 1.6  # the factor by which one plan may differ from the last
PER_SALE = 0.003  # with small counts, that factor grows by this much with each expected sale
NEIGHBOURHOOD = 0.4  # the share of a price that stands in for half its range, when testing
TANGENTS = 6  # the most that one plan solves for
SETTLED = 0.01  # a plan that moves less than this share of each price needs no further tangent
FAR = 0.1  # one that moves more than this share is on new ground, and is soon made again
LONG_RECORD = 10  # periods
DEEPEST = 400.0  # its first price takes a range to start no lower than its top over this


class LearningPolicy(PlanningPolicy):
    def __init__(self, problem: Problem, model: str, max_move: float | None, seed: int) -> None:
        super().__init__(problem, seed=seed)
        self.model = checks.choice("model", model, MODELS)
        self.max_move = (
            None if max_move is None else checks.number("max_move", max_move, "positive")
        )
        self._estimator: Estimator = MODELS[model](problem)
        self._live = LiveRange(problem)
        self._cautious = np.zeros(len(problem.products), dtype=bool)
        self._rows: Any = ()  # the periods of the rows that `learn` is being given
        self._moved_far = False  # in the plan that is being made
        if self._estimator.local:
            self._target = self._opening_prices()

    @property
    def estimate(self) -> Demand:
        """Demand in a period whose `traffic` is one, as the policy now believes it.

        For the linear and quadratic models it is the tangent at the planned prices, made concave.
        """
        demand = self._estimator.posterior().demand(self._target)
        demand.products = self.problem.products
        return demand

    def decide(self) -> Array:
        """The rule's prices for the next periods, once each product is known to sell."""
        if self._in_doubt:
            self._cautious &= self._estimator.posterior().doubtful()
        if self._vectors is not None:
            wanted = self._from_list(self._vectors)
        elif not self._live.searching:
            wanted = self._from_range()
        elif self._estimator.periods:
            wanted = self._live.next_try(self._allowed(self._last()))[None]
        else:
            wanted = self._from_range()[:1]
        return self._walk(wanted[: self.periods_left])

    def _from_range(self) -> Array:
        """The decision rule on a price range: periods x products."""
        raise NotImplementedError

    def _from_list(self, vectors: Array) -> Array:
        """The decision rule on a price list: periods x products."""
        raise NotImplementedError

    # Learning

    def learn(self, prices: Array, sales: Array) -> None:
        """Take in `prices` and `sales` of shape (periods, N). Sales are NaN if off sale."""
        periods = self._rows
        if len(periods) != len(prices):  # called directly: take them for the latest periods
            periods = np.maximum(np.arange(-len(prices), 0) + self.period, 0)
        while len(prices) and self._live.searching:
            self._live.search(prices[0], sales[0])
            if self._live.narrowed:
                self._start_afresh()
            self._estimator.add(periods[:1], prices[:1], sales[:1])
            periods, prices, sales = periods[1:], prices[1:], sales[1:]
        if len(prices):
            self._live.lift(prices, sales)
            self._estimator.add(periods, prices, sales)

    def learn_from(self, period: int, prices: Array, demand: Array) -> None:
        """Note the `period` of each row of `prices` and `demand`, which `learn` is not told."""
        self._rows = period + np.flatnonzero(shows_demand(prices, demand))
        try:
            super().learn_from(period, prices, demand)
        finally:
            self._rows = ()

    def _learn_history(self, history: SalesHistory) -> list[str]:
        if self._estimator.periods:
            self._live.stop()
        else:
            self._live.recall(history)
            self._start_afresh()
        notes = self._estimator.add_history(history)
        self._cautious = self._estimator.posterior().doubtful().copy()
        from_last = self._cautious | self._estimator.local
        self._target = np.where(from_last, self._allowed(history.prices[-1]), self._target)
        if self._in_doubt:
            notes.append(
                f"Until sales show a fall in demand, those prices move by at most {CAUTION:.0%} "
                "a period."
            )
        return notes

    def _start_afresh(self) -> None:
        """With an estimator whose priors suit the live range."""
        if not self._live.narrowed:
            return
        live = PriceRange(self._low, self._live.found)
        self._estimator = MODELS[self.model](self.problem.replace(prices=live))
        self._target = frame(live)[0]

    # Planning

    def _epoch(self, share: float) -> int:
        """A length that grows geometrically from the start, and shrinks so toward the end."""
        if self._moved_far:
            # Against a long record, one surprising period would be taken for a freak.
            return 2 if self._estimator.periods > LONG_RECORD else 1
        longest = min(self.problem.horizon / PLANS, LONGEST) if self._estimator.drifts else LONGEST
        return max(int(min(share * min(self.period, self.periods_left), longest)), 1)

    def _outlook(self, posterior: Posterior) -> Array:
        """The mean factor on demand over the periods that the budget covers."""
        return posterior.outlook(self._budget_start())

    def _plan_on(self, curve: Curve, factor: Array, budget: Budget) -> Tangent:
        """Move the planned prices to the best for `factor` x this demand.

        A tangent's best price is also the curve's if the tangent was taken there. So a local
        estimator's plan is repeated until it settles. Returns the last tangent.
        """
        low, high = self._limits()
        if not self._estimator.local:
            tangent = curve.tangent(self._target, factor)
            self._replan(tangent, low, high, budget)
            return tangent
        start = np.clip(self._target, low, high)
        stride = self._stride(curve.tangent(start, factor).sales)
        low = np.maximum(low, start / stride)
        high = np.minimum(high, np.maximum(start * stride, high / DEEPEST))
        self._target = start
        share, last_move = np.ones(len(start)), np.zeros(len(start))
        for _ in range(TANGENTS):
            tangent = curve.tangent(self._target, factor)
            self._replan(tangent, low, high, budget)
            move = self._target - tangent.prices
            share[move * last_move < 0] /= 2  # a sharp bend makes the steps overshoot
            last_move = share * move
            self._target = tangent.prices + last_move
            if (np.abs(last_move) <= SETTLED * tangent.prices).all():
                break
        self._moved_far = bool((np.abs(self._target - start) > FAR * start).any())
        return tangent

    def _stride(self, sales: Array) -> Array:
        """How far each price may move, as a factor. A handful of sales is no reason to go far.

        No sales do tell much where the stock was meant for many, so the stock's rate counts too.
        """
        counted = self._estimator.counted()
        if not np.any(counted):
            return np.full(len(sales), STRIDE)
        A, rate = self.problem.consumption, self._budget().rate
        lasting = np.divide(rate[:, None], A, out=np.full(A.shape, np.inf), where=A > 0)
        expected = max(self._estimator.periods, 1) * np.maximum(sales, lasting.min(axis=0))
        cut = np.minimum(1 + PER_SALE * expected, STRIDE)
        return np.where(counted, cut, STRIDE)

    def _limits(self) -> tuple[Array, Array]:
        """The live range, or a small step either way while a product is in doubt."""
        low, high = self._low, self._live.ceiling
        if not self._in_doubt:
            return low, high
        last = self._last()
        step = moves.longest_step(last, np.array(CAUTION), self._high)
        low = np.where(self._cautious, self._allowed(last - step), low)
        high = np.where(self._cautious, self._allowed(last + step), high)
        return low, high

    def _test_frame(self) -> tuple[Array, Array]:
        """The prices around which to test before there is a plan, and how far the tests may go."""
        low, high = self._limits()
        if not self._estimator.local:
            return frame(PriceRange(low, high))
        centre = np.clip(self._target, low, high)
        reach = np.minimum(NEIGHBOURHOOD * np.maximum(centre, high / DEEPEST), (high - low) / 2)
        return centre, np.where(reach > 0, reach, high)

    def _opening_prices(self) -> Array:
        """The middle of the range, in ratios."""
        low, high = self._low, self._high
        return np.sqrt(np.maximum(low, high / DEEPEST) * high)

    def _design(self, periods: int) -> Array:
        """Signs for the next periods: Hadamard rows, so each price moves apart from the others."""
        rows = self.period + np.arange(periods)
        columns = np.arange(1, len(self._x) + 1)
        return 2.0 * (np.bitwise_count(rows[:, None] & columns) % 2) - 1

    # Moving

    @property
    def _in_doubt(self) -> bool:
        return bool(np.count_nonzero(self._cautious))

    def _last(self) -> Array:
        """The prices last charged. A file of format 1 lacks them, so there the planned ones."""
        return self._target if self._last_prices is None else self._last_prices

    def _caps(self) -> Array:
        """The share by which each price may change from one period to the next."""
        cap = self.max_move or np.inf
        return np.where(self._cautious, min(cap, CAUTION), cap)

    def _walk(self, wanted: Array) -> Array:
        allowed = self.problem.prices
        if self._vectors is None:
            wanted = self._allowed(wanted)
        # On a list there may be no small step, so only `max_move` binds there.
        cautious = self._vectors is None and self._in_doubt
        if self.max_move is None and not cautious:
            return wanted
        last = self._last_prices
        if last is None:
            last = wanted[np.isfinite(wanted[:, 0]).argmax()]
        if self._vectors is None:
            return moves.walk_range(wanted, last, self._caps(), allowed.low, allowed.high)
        return moves.walk_list(wanted, last, np.array(self.max_move), self._vectors)

    def _plan_invalid_from(self, prices: Array, sales: Array) -> int | None:
        """A capped plan is also void once other prices than its own are charged."""
        capped = self.max_move is not None or self._in_doubt
        if capped and not np.array_equal(prices, self._plan[: len(prices)]):
            return 0
        return super()._plan_invalid_from(prices, sales)

    # Saving

    def saved_settings(self) -> dict[str, Any]:
        return {"model": self.model, "max_move": self.max_move}

    def saved_state(self) -> dict[str, Any]:
        own = self._live.saved_state() | {"cautious": self._cautious}
        return super().saved_state() | own | self._estimator.saved_state()

    def take_over(self, previous: Any) -> None:
        """Also keep the `previous` doubts. An added product has no last price to stay near."""
        super().take_over(previous)
        old, new = previous.problem.products, self.problem.products
        self._cautious = reindex(previous._cautious, old, new, 0.0) > 0

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Take back a `state` of either format version."""
        if "ceiling" not in state:  # format version 1, in which there was no search and no doubt
            self._live.stop()
            state = {**state, **self._live.saved_state(), "cautious": self._cautious}
        copy_into("ceiling_found", self._live.found, state["ceiling_found"])
        self._start_afresh()
        self._estimator.restore_state(state)  # first, since its arrays may change shape
        super().restore_state({**state, **self._estimator.saved_state()})
