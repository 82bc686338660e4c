"""Shared by the planning policies that learn: an estimator, and where prices may go next.

A subclass is a decision rule. It sees demand only through `estimator.py`, so any rule works with
any of the `MODELS`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from nrm._support import Array, checks
from nrm._support.warn import warn
from nrm.model import Demand, Problem
from nrm.model.prices import PriceRange, frame
from nrm.policy import shows_demand
from nrm_extras.histories.alignment import reindex
from nrm_extras.histories.history import SalesHistory
from nrm_extras.live.progress import copy_into
from nrm_extras.policies import moves
from nrm_extras.policies.base import LONGEST, PlanningPolicy
from nrm_extras.policies.estimator import DemandCurve, Estimator, Posterior
from nrm_extras.policies.live_range import LiveRange
from nrm_extras.policies.multiplicative import LogEstimator
from nrm_extras.policies.polynomial import LinearEstimator, QuadraticEstimator
from nrm_extras.policies.programs import TINY, Budget, Tangent

MODELS = {"linear": LinearEstimator, "quadratic": QuadraticEstimator, "log": LogEstimator}

CAUTION = 0.1  # the largest step, as a share of the last price, while a product is in doubt
IGNORED_MOVES = 3  # the seller is warned when a price stays put after this many capped proposals
PLANS = 80  # with an estimator that follows a moving level, a season has at least this many plans
# The rest are for a local estimator, whose curve is accurate only near the recent prices.
STEP_FACTOR = 1.6  # the largest factor between one plan's prices and the next's
STEP_PER_PURCHASE = 0.003  # up to that, the factor grows by this much with each expected purchase
TEST_WIDTH = 0.4  # tests of a price are scaled by this share of it, in place of half its range
TANGENTS = 6  # the most times that one plan is solved
SETTLED = 0.01  # a plan has settled when it moves by less than this share of each price
WIDEST_RATIO = 400.0  # a range that starts at zero is taken to start at its top divided by this


class LearningPolicy(PlanningPolicy):
    """Keeps an estimator, asks the subclass's rule for prices, and limits how fast they move.

    A product is *in doubt* if a warm start did not show that its sales fall as its price rises.
    """

    def __init__(self, problem: Problem, model: str, max_move: float | None, seed: int) -> None:
        super().__init__(problem, seed=seed)
        self.model = checks.choice("model", model, MODELS)
        self.max_move = (
            max_move if max_move is None else checks.number("max_move", max_move, "positive")
        )
        self._estimator: Estimator = MODELS[model](problem)
        self._live = LiveRange(problem)
        self._doubted = np.zeros(len(problem.products), dtype=bool)
        self._ignored = np.zeros(len(problem.products))  # capped proposals since each price changed
        self._row_periods: Any = ()  # the periods of the rows that `learn` is being given
        if self._estimator.local:  # it starts at the geometric mean of the range
            self._target = np.sqrt(np.maximum(self._low, self._high / WIDEST_RATIO) * self._high)

    @property
    def estimate(self) -> Demand:
        """Demand in a period whose `traffic` is one, as the policy now believes it.

        For the linear and quadratic models it is the tangent at the planned prices, made concave.
        """
        demand = self._estimator.posterior().demand(self._target)
        demand.products = self.problem.products
        return demand

    def decide(self) -> Array:
        """Periods x N: the decision rule's prices, or those of the search on a wide range."""
        if self._any_doubted:
            self._doubted = self._estimator.still_doubtful(self._doubted)
        if self._vectors is not None:
            wanted = self._from_list(self._vectors)
        elif not self._live.searching:
            wanted = self._from_range()
        elif self._estimator.periods:
            wanted = self._live.next_try(self._allowed(self._last()))[None]
        else:
            wanted = self._from_range()[:1]
        return self._within_caps(wanted[: self.periods_left])

    def _from_range(self) -> Array:
        """The decision rule on a price range: periods x products."""
        raise NotImplementedError

    def _from_list(self, vectors: Array) -> Array:
        """The decision rule on a price list: periods x products."""
        raise NotImplementedError

    # Learning

    def learn(self, prices: Array, sales: Array) -> None:
        """Take in `prices` and `sales` of shape (periods, N). Sales are NaN if off sale."""
        periods = self._row_periods
        if len(periods) != len(prices):  # called directly: take them for the latest periods
            periods = np.maximum(np.arange(-len(prices), 0) + self.period, 0)
        while len(prices) and self._live.searching:
            self._live.search(prices[0], sales[0])
            if self._live.narrowed:
                self._restart_on_live_range()
            self._estimator.add(periods[:1], prices[:1], sales[:1])
            periods, prices, sales = periods[1:], prices[1:], sales[1:]
        if len(prices):
            self._live.lift(prices, sales)
            self._estimator.add(periods, prices, sales)

    def learn_from(self, period: int, prices: Array, demand: Array) -> None:
        """Note the `period` of each row of `prices` and `demand`, which `learn` is not told."""
        self._row_periods = period + np.flatnonzero(shows_demand(prices, demand))
        try:
            super().learn_from(period, prices, demand)
        finally:
            self._row_periods = ()

    def _learn_history(self, history: SalesHistory) -> list[str]:
        """Learn from a warm start, and note which products it leaves in doubt."""
        if self._estimator.periods:
            self._live.stop()
        else:
            self._live.recall(history)
            self._restart_on_live_range()
        notes = self._estimator.add_history(history)
        self._doubted = self._estimator.doubtful().copy()
        from_last = self._doubted | self._estimator.local
        self._target = np.where(from_last, self._allowed(history.prices[-1]), self._target)
        if self._any_doubted and self._vectors is None:  # a list may have no step that small
            notes.append(
                f"Until sales show a fall in demand, prices in doubt move by at most {CAUTION:.0%} "
                "a period, once they are within their allowed ranges."
            )
        return notes

    def _restart_on_live_range(self) -> None:
        """If the search has narrowed the range, start a new estimator whose priors suit that."""
        if not self._live.narrowed:
            return
        live = PriceRange(self._low, self._live.found)
        self._estimator = MODELS[self.model](self.problem.replace(prices=live))
        self._target = frame(live)[0]

    # Planning

    def _epoch(self, share: float) -> int:
        """How many periods to keep a plan for: this `share` of the time to the nearer end."""
        longest = min(self.problem.horizon / PLANS, LONGEST) if self._estimator.drifts else LONGEST
        return max(int(min(share * min(self.period, self.periods_left), longest)), 1)

    def _outlook(self, posterior: Posterior) -> Array:
        """The mean factor on demand over the periods that the budget covers."""
        return posterior.outlook(self._budget_start())

    def _plan_on(self, curve: DemandCurve, factor: Array, budget: Budget) -> Tangent:
        """Move the planned prices to the best for `factor` x this demand.

        A tangent's best price is also the curve's if the tangent was taken there. So a local
        estimator's plan is repeated until it settles. This overwrites the planned prices and the
        shadow prices, and returns the last tangent.
        """
        low, high = self._price_limits()
        if not self._estimator.local:
            tangent = curve.tangent(self._target, factor)
            self._replan(tangent, low, high, budget)
            return tangent
        start = np.clip(self._target, low, high)
        step = self._step_factor(curve.tangent(start, factor).sales)
        if self._commits:  # its one plan is reached over many periods
            step = np.full(len(step), STEP_FACTOR)
        low = np.maximum(low, start / step)
        high = np.minimum(high, np.maximum(start * step, high / WIDEST_RATIO))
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
        return tangent

    def _step_factor(self, sales: Array) -> Array:
        """N: the factor by which each price may move, if it is expected to have these `sales`.

        A handful of purchases is no reason to go far. But selling nothing does tell much where
        the stock was meant for many buyers, so the rate that the stock allows counts too.
        """
        if not isinstance(self._estimator, LogEstimator):
            return np.full(len(sales), STEP_FACTOR)
        A, rate = self.problem.consumption, self._budget().rate
        allowed = np.divide(rate[:, None], A, out=np.full(A.shape, np.inf), where=A > 0).min(axis=0)
        units = max(self._estimator.periods, 1) * np.maximum(sales, allowed)
        lot = self._estimator.posterior().fit.lot
        purchases = np.divide(units, lot, out=np.full(len(lot), np.inf), where=lot > 0)
        return np.minimum(1 + STEP_PER_PURCHASE * purchases, STEP_FACTOR)

    def _price_limits(self) -> tuple[Array, Array]:
        """The lowest and highest prices to plan for: the live range, or a step if in doubt."""
        low, high = self._low, self._live.ceiling
        if not self._any_doubted:
            return low, high
        last = self._last()
        step = moves.longest_step(last, np.array(CAUTION), self._high)
        low = np.where(self._doubted, self._allowed(last - step), low)
        high = np.where(self._doubted, self._allowed(last + step), high)
        return low, high

    def _test_frame(self) -> tuple[Array, Array]:
        """The prices around which to test before there is a plan, and how far the tests may go."""
        low, high = self._price_limits()
        if not self._estimator.local:
            return frame(PriceRange(low, high))
        centre = np.clip(self._target, low, high)
        reach = np.minimum(TEST_WIDTH * np.maximum(centre, high / WIDEST_RATIO), (high - low) / 2)
        return centre, np.where(reach > 0, reach, high)

    def _test_signs(self, periods: int) -> Array:
        """Periods x N of ±1. They are rows of a Hadamard matrix, so the prices are uncorrelated."""
        rows = self.period + np.arange(periods)
        columns = np.arange(1, len(self._x) + 1)
        return 2.0 * (np.bitwise_count(rows[:, None] & columns) % 2) - 1

    # Moving

    @property
    def _any_doubted(self) -> bool:
        return bool(np.count_nonzero(self._doubted))

    def _last(self) -> Array:
        """The prices last charged. A file of format 1 lacks them, so there the planned ones."""
        return self._target if self._last_prices is None else self._last_prices

    def _caps(self) -> Array:
        """The share by which each price may change from one period to the next."""
        cap = self.max_move or np.inf
        return np.where(self._doubted, min(cap, CAUTION), cap)

    def _within_caps(self, wanted: Array) -> Array:
        """The path of allowed prices that follows the periods x N `wanted` ones within the caps."""
        if self._vectors is None:
            wanted = self._allowed(wanted)
        # On a list there may be no small step, so only `max_move` binds there.
        cautious = self._vectors is None and self._any_doubted
        if self.max_move is None and not cautious:
            return wanted
        last = self._last_prices
        if last is None:
            last = wanted[np.isfinite(wanted[:, 0]).argmax()]
        if self._vectors is None:
            return moves.walk_range(wanted, last, self._caps(), self._low, self._high)
        return moves.walk_list(wanted, last, np.array(self.max_move), self._vectors)

    def _book(self, prices: Array, sales: Array) -> Array:
        """Also warn if the largest allowed move of a price is proposed again and again in vain."""
        last, capped = self._last_prices, self.max_move is not None or self._any_doubted
        if capped and last is not None and len(self._plan):
            full_step = np.isclose(np.abs(self._plan[0] - last), self._caps() * (last + TINY))
            self._ignored = np.where((prices == last).all(axis=0), self._ignored + full_step, 0)
            for j in np.flatnonzero(full_step & (self._ignored == IGNORED_MOVES)):
                warn(
                    f"The price of {self.problem.products[j]!r} is still {last[j]:g}, though the "
                    f"largest allowed move ({self._caps()[j]:.0%}) was proposed {IGNORED_MOVES} "
                    "times. If rounding undoes a move that small, round away from the old price, "
                    "raise max_move, or give the prices that you charge as a PriceList.",
                    stacklevel=5,
                )
        return super()._book(prices, sales)

    def _plan_invalid_from(self, prices: Array, sales: Array) -> int | None:
        """A capped plan is also void once other prices than its own are charged."""
        capped = self.max_move is not None or self._any_doubted
        if capped and not np.array_equal(prices, self._plan[: len(prices)]):
            return 0
        return super()._plan_invalid_from(prices, sales)

    # Saving

    def saved_settings(self) -> dict[str, Any]:
        return {"model": self.model, "max_move": self.max_move}

    def saved_state(self) -> dict[str, Any]:
        own = self._live.saved_state() | {"cautious": self._doubted, "ignored_moves": self._ignored}
        return super().saved_state() | own | self._estimator.saved_state()

    def take_over(self, previous: Any) -> None:
        """Also keep the `previous` policy's doubts. A product that was added is not in doubt."""
        super().take_over(previous)
        old, new = previous.problem.products, self.problem.products
        self._doubted = reindex(previous._doubted, old, new, 0.0) > 0

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Take back a `state` of any format version."""
        if "ceiling" not in state:  # format version 1, in which there was no search and no doubt
            self._live.stop()
            state = {**state, **self._live.saved_state(), "cautious": self._doubted}
        state = {"ignored_moves": self._ignored, **state}  # formats 1 and 2 lack it
        copy_into("ceiling_found", self._live.found, state["ceiling_found"])
        self._restart_on_live_range()
        self._estimator.restore_state(state)  # first, since its arrays may change shape
        super().restore_state({**state, **self._estimator.saved_state()})
