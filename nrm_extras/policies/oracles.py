"""Two references that are given the true demand. They split regret into noise and learning."""

from __future__ import annotations

import numpy as np

from nrm._support import Array
from nrm.fluid.solve import FluidSolution, solve_fluid
from nrm.model import Problem
from nrm.model.demand import Demand, check_demand, checked_mean
from nrm_extras.markets.varying import Varying
from nrm_extras.policies.base import LONGEST, PlanningPolicy
from nrm_extras.policies.programs import Tangent, made_concave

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
    _commits = True

    def __init__(self, problem: Problem, demand: Demand, *, seed: int = 0) -> None:
        super().__init__(problem, seed=seed)
        self.demand = check_demand(demand, problem.products)
        if self.demand.split_schedule(problem.horizon)[1] is not None:
            raise ValueError(
                f"{type(self).__name__} plans for one demand model, so it cannot be the reference "
                "for Changing demand. solve_fluid gives the best prices under each of its models"
            )
        self._keep_to(solve_fluid(problem, self.demand))

    def take_over(self, previous: StaticOracle) -> None:
        """Take nothing from `previous`: solve the fluid problem of the rest of the season."""
        if self.finished:
            return
        demand = self.demand
        if isinstance(demand, Varying):
            demand = Varying(demand.base, demand.level[self.period :])
        self._keep_to(solve_fluid(self.remaining, demand))

    def _keep_to(self, best: FluidSolution) -> None:
        self._target = best.prices
        self._mu = best.shadow_prices.copy()
        self._shares = best.mixture

    def decide(self) -> Array:
        """The fluid prices, or on a list the fluid mixture."""
        if self._shares is None:
            return np.tile(self._target, (LONGEST, 1))
        return self._draw(self._shares, LONGEST)


class ResolvingOracle(StaticOracle):
    """Knows demand, and re-solves for the stock and time that remain.

    What a learning policy loses beyond its regret is the cost of learning. Under `Varying` it
    knows the level of every period to come.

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

    _commits = False

    def __init__(self, problem: Problem, demand: Demand, *, seed: int = 0) -> None:
        # If this were only inherited, `help` in Python 3.11.2 would show the arguments of __new__.
        super().__init__(problem, demand, seed=seed)

    def decide(self) -> Array:
        """The fluid solution for what remains, held for a fifth of that time."""
        periods = int(np.clip(self.periods_left / EPOCHS, 1, LONGEST))
        level = 1.0
        if isinstance(self.demand, Varying):
            level = self.demand.level[self.period : self.problem.horizon].mean()
        if self._vectors is not None:
            sales = level * np.maximum(checked_mean(self.demand, self._vectors), 0)
            return self._draw(self._mixture(sales, self._budget()), periods)
        allowed = self.problem.prices
        self._replan(self._tangent(level), allowed.low, allowed.high, self._budget())
        return np.tile(self._target, (periods, 1))

    def _tangent(self, level: float) -> Tangent:
        """The plan moves little, so the tangent at the last price stands in for the curve."""
        prices, step = self._target, STEP * self._scale
        change = self.demand.mean(prices + np.diag(step)) - self.demand.mean(prices - np.diag(step))
        slope = made_concave(change.T / (2 * step), 1 / self._scale**2, least=0.0)
        return Tangent(prices, level * self.demand.mean(prices), level * slope)
