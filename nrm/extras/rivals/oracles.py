"""Two references that are given the true demand. They split regret into noise and learning."""

from __future__ import annotations

import numpy as np

from nrm._support.checks import Array
from nrm.extras.rivals.base import LONGEST, PlanningPolicy
from nrm.extras.rivals.concavity import made_concave
from nrm.fluid.solve import solve_fluid
from nrm.model.demand import Demand
from nrm.model.problem import Problem

EPOCHS = 5  # a plan is held for the periods left, divided by this
STEP = 1e-5  # of the central difference that gives the slope, as a share of half the range


class StaticOracle(PlanningPolicy):
    """Knows demand, and keeps to the fluid solution all season.

    Its regret is what noise costs a seller who never reacts.

    Parameters
    ----------
    problem : Problem
        The season to price.
    demand : Demand
        The true demand model. It must have a fluid solution on this problem.
    seed : int
        Seeds the policy's own random choices in live use. `simulate` replaces it with its own.

    Examples
    --------
    Demand is 10 - p, and there are 3 units a period to sell:

    >>> import nrm
    >>> problem = nrm.Problem([[1]], [300], 100, nrm.PriceRange(1, 9))
    >>> nrm.StaticOracle(problem, nrm.LinearDemand([10], [[-1]])).propose().round(3)
    array([7.])
    """

    knows_demand = True

    def __init__(self, problem: Problem, demand: Demand, *, seed: int = 0) -> None:
        super().__init__(problem, seed=seed)
        best = solve_fluid(problem, demand)
        self.demand = demand
        self._x = (best.prices - self._centre) / self._scale
        self._mu = best.shadow_prices
        self._shares = best.mixture

    def decide(self) -> Array:
        if self._shares is None:
            return np.tile(self._prices(self._x), (LONGEST, 1))
        return self._draw(self._shares, LONGEST)


class ResolvingOracle(StaticOracle):
    """Knows demand, and re-solves for the stock and time that remain.

    What a learning policy loses beyond its regret is the cost of learning.

    Parameters
    ----------
    problem : Problem
        The season to price.
    demand : Demand
        The true demand model. It must have a fluid solution on this problem.
    seed : int
        Seeds the policy's own random choices in live use. `simulate` replaces it with its own.

    Examples
    --------
    Demand is 10 - p, and 2 units a period are left for the second half of the season:

    >>> import nrm
    >>> problem = nrm.Problem([[1]], [6], 2, nrm.PriceRange(1, 9))
    >>> policy = nrm.ResolvingOracle(problem, nrm.LinearDemand([10], [[-1]]))
    >>> policy.observe([7], [4])
    >>> policy.propose().round(3)
    array([8.])
    """

    def decide(self) -> Array:
        periods = int(np.clip(self.periods_left / EPOCHS, 1, LONGEST))
        if self._vectors is not None:
            sales = np.maximum(self.demand.mean(self._vectors), 0)
            return self._draw(self._mixture(sales, self._budget()), periods)
        # The plan moves little, so the tangent at the last price stands in for the curve.
        p, step = self._prices(self._x), STEP * np.diag(self._scale)
        change = self.demand.mean(p + step) - self.demand.mean(p - step)
        slope = made_concave(
            self._scale[:, None] * change.T / (2 * STEP), np.ones(len(p)), least=0.0
        )
        self._replan(self._scale * self.demand.mean(p), slope, self._budget())
        return np.tile(self._prices(self._x), (periods, 1))
