"""Two references that are given the true demand. They split regret into noise and learning."""

import numpy as np

from nrm._support.checks import Array
from nrm.extras.rivals.base import LONGEST, PlanningPolicy
from nrm.extras.rivals.belief import concave
from nrm.fluid.solve import solve_fluid
from nrm.model.demand import Demand
from nrm.model.problem import Problem


class StaticOracle(PlanningPolicy):
    """Knows demand, and keeps to the fluid solution all season."""

    knows_demand = True

    def __init__(self, problem: Problem, demand: Demand, *, seed: int = 0) -> None:
        super().__init__(problem, seed=seed)
        best = solve_fluid(problem, demand)
        self.demand = demand
        self._x, self._mu = (best.prices - self._centre) / self._scale, best.shadow_prices
        self._shares = best.mixture

    def decide(self) -> Array:
        if self._shares is None:
            return np.tile(self._prices(self._x), (LONGEST, 1))
        return self._draw(self._shares, LONGEST)


class ResolvingOracle(StaticOracle):
    """Knows demand, and re-solves for the stock and time that remain."""

    def decide(self) -> Array:
        periods = int(np.clip(self.periods_left / 5, 1, LONGEST))
        if self._vectors is not None:
            sales = np.maximum(self.demand.mean(self._vectors), 0)
            return self._draw(self._mixture(sales, self._budget()), periods)
        # The plan moves little, so the tangent at the last price stands in for the curve.
        p, step = self._prices(self._x), 1e-5 * np.diag(self._scale)
        change = self.demand.mean(p + step) - self.demand.mean(p - step)
        slope = concave(self._scale[:, None] * change.T / 2e-5, np.ones(len(p)), least=0.0)
        self._replan(self._scale * self.demand.mean(p), slope, self._budget())
        return np.tile(self._prices(self._x), (periods, 1))
