"""Explore, then commit, after Besbes and Zeevi."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nrm._support import Array, checks
from nrm.model import Problem
from nrm.model.prices import PriceRange, frame
from nrm_extras.policies.base import LONGEST
from nrm_extras.policies.learning import LearningPolicy


class ExploreThenCommit(LearningPolicy):
    """Test prices, solve one fluid problem for the stock that is left, and keep to its answer.

    Parameters
    ----------
    problem : Problem
        The season to price.
    explore : float
        Scales the test phase, which lasts 1.5 `explore` √(N T) periods on a range and `explore`
        T^(2/3) on a list, where each vector is tried in turn. It takes at most half the season.
    width : float
        On a range, test prices lie this share of the way from the middle to each bound. For
        a model that bends, every third test is at the middle.
    model : {"linear", "quadratic", "log"}
        The estimator of demand. "quadratic" lets it bend in a product's own price. "log" is
        multiplicative and follows a moving level, which suits real sales.
    max_move : float, optional
        The most that a price may change from one period to the next, as a share of the last price:
        0.1 is 10%. It starts from a warm start's last prices. The allowed prices come first.
    seed : int
        Seeds the policy's own random choices in live use. `simulate` replaces it with its own.

    Examples
    --------
    >>> import nrm
    >>> problem = nrm.Problem([[1]], [500], 100, nrm.PriceRange(2, 6))
    >>> nrm.ExploreThenCommit(problem, width=0.5).propose()
    array([3.])
    """

    _commits = True

    def __init__(
        self,
        problem: Problem,
        *,
        explore: float = 1.0,
        width: float = 0.5,
        model: str = "linear",
        max_move: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(problem, model, max_move, seed)
        self.explore = checks.number("explore", explore, "positive")
        self.width = checks.number("width", width, "positive")
        self._tests_end = np.array(self._test_length())
        self._shares = np.zeros(0 if self._vectors is None else len(self._vectors))
        self._committed = np.array(False)

    def saved_settings(self) -> dict[str, Any]:
        return super().saved_settings() | {"explore": self.explore, "width": self.width}

    def saved_state(self) -> dict[str, Any]:
        own = {"shares": self._shares, "committed": self._committed, "tests_end": self._tests_end}
        return super().saved_state() | own

    def restore_state(self, state: Mapping[str, Any]) -> None:
        super().restore_state({"tests_end": self._tests_end, **state})  # format 1 lacks it

    def take_over(self, previous: Any) -> None:
        """Commit again, and test first if the `previous` policy lacked one of the products."""
        super().take_over(previous)
        self._committed = np.array(False)
        self._tests_end = previous._tests_end.copy()
        if not self.period or set(self.problem.products) - set(previous.problem.products):
            self._tests_end = np.array(self.period + self._test_length())

    def _test_length(self) -> int:
        T, N = self.periods_left, len(self.problem.products)
        length = 1.5 * math.sqrt(N * T) if self._vectors is None else T ** (2 / 3)
        return min(math.ceil(self.explore * length), T // 2)

    def _tests_left(self) -> int:
        return min(int(self._tests_end) - self.period, LONGEST)

    def _from_range(self) -> Array:
        if (periods := self._tests_left()) > 0:
            centre, scale = frame(PriceRange(*self._price_limits()))
            self._target = centre
            signs = self._test_signs(periods)
            if self.model != "linear":  # two test prices cannot show a bend
                signs[(self.period + np.arange(periods)) % 3 == 2] = 0
            return centre + self.width * scale * signs
        if not self._committed:
            posterior = self._estimator.posterior()
            self._plan_on(posterior, self._outlook(posterior), self._budget())
            self._committed = np.array(True)
        return np.tile(self._target, (LONGEST, 1))

    def _from_list(self, vectors: Array) -> Array:
        if (periods := self._tests_left()) > 0:
            return vectors[(self.period + np.arange(periods)) % len(vectors)]
        if not self._committed:
            posterior = self._estimator.posterior()
            sales = posterior.listed()[0] * self._outlook(posterior)
            self._shares = self._mixture(sales, self._budget())
            self._committed = np.array(True)
        return self._draw(self._shares, LONGEST)
