"""Explore, then commit, after Besbes and Zeevi."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nrm._support import checks
from nrm._support.checks import Array
from nrm.extras.rivals.base import LONGEST, LearningPolicy
from nrm.model.problem import Problem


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
        On a range, test prices lie this share of the way from the middle to each bound.
    seed : int
        Seeds the policy's own random choices in live use. `simulate` replaces it with its own.

    Examples
    --------
    >>> import nrm
    >>> problem = nrm.Problem([[1]], [500], 100, nrm.PriceRange(2, 6))
    >>> nrm.ExploreThenCommit(problem, width=0.5).propose()
    array([3.])
    """

    def __init__(
        self, problem: Problem, *, explore: float = 1.0, width: float = 0.5, seed: int = 0
    ) -> None:
        super().__init__(problem, seed=seed)
        self.explore = checks.number("explore", explore, "positive")
        self.width = checks.number("width", width, "positive")
        T, N = problem.horizon, len(problem.products)
        length = 1.5 * math.sqrt(N * T) if self._vectors is None else T ** (2 / 3)
        self._learning = min(math.ceil(self.explore * length), T // 2)
        self._shares = np.zeros(0 if self._vectors is None else len(self._vectors))
        self._committed = np.array(False)

    def saved_settings(self) -> dict[str, Any]:
        return {"explore": self.explore, "width": self.width}

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {"shares": self._shares, "committed": self._committed}

    def decide(self) -> Array:
        if (periods := min(self._learning - self.period, LONGEST)) > 0:
            if self._vectors is None:
                return self._prices(self.width * self._design(periods))
            return self._vectors[(self.period + np.arange(periods)) % len(self._vectors)]
        if not self._committed:
            if self._vectors is None:
                self._replan(*self._belief.posterior().tangent(self._x), self._budget())
            else:
                self._shares = self._mixture(self._belief.listed()[0], self._budget())
            self._committed = np.array(True)
        if self._vectors is None:
            return np.tile(self._prices(self._x), (LONGEST, 1))
        return self._draw(self._shares, LONGEST)
