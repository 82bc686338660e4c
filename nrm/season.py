"""One season of one policy against a demand model."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nrm._support import checks
from nrm._support.checks import Array
from nrm.fluid.markets import NoFluidBound
from nrm.fluid.solve import FluidSolution, solve_fluid
from nrm.model.demand import Demand
from nrm.model.market import Market
from nrm.model.problem import Problem
from nrm.policy import Policy


@dataclass(eq=False, repr=False)
class Outcome:
    """A season's totals. `consumption` is per period of the whole horizon, as φ takes it."""

    problem: Problem
    periods: int
    revenue: float
    consumption: Array

    @property
    def objective(self) -> float:
        """Revenue plus T φ(average consumption)."""
        phi = self.problem.phi.value(self.consumption, self.problem.gamma)
        return self.revenue + self.problem.horizon * phi

    @property
    def fairness(self) -> float:
        """The average consumption of the least used resource."""
        return float(self.consumption.min())

    @property
    def average_reward(self) -> float:
        """Revenue per period of the whole horizon."""
        return self.revenue / self.problem.horizon


def regrets(objective: float, horizon: int, fluid_value: float) -> tuple[float, float]:
    """Regret and relative regret."""
    bound = horizon * fluid_value
    return bound - objective, (bound - objective) / abs(bound) if bound else np.nan


@dataclass(eq=False, repr=False)
class Run(Outcome):
    """One season, as `simulate` returns it. A stock-out that ends the season shortens its arrays.

    Attributes
    ----------
    problem : Problem
        What the seller knew.
    periods : int
        The number of periods played.
    revenue : float
        The season's total.
    consumption : ndarray, shape (M,)
        The use of each resource per period of the whole horizon, as φ takes it.
    demand : Demand
        The truth.
    policy : Policy
        The simulated copy, as the season left it.
    prices, sales : ndarray, shape (periods, N)
        What was charged, and the units sold.
    shadow_prices : ndarray of shape (periods, M), or None
        The policy's, after each period. Kept only with ``trace=True``.
    estimation_error : ndarray of shape (periods,), or None
        The root mean square error of its estimate in units of demand, at the fluid prices if there
        are any and otherwise in mid-range. Kept only with ``trace=True``.
    """

    demand: Demand
    policy: Policy
    prices: Array
    sales: Array
    shadow_prices: Array | None = None
    estimation_error: Array | None = None

    @cached_property
    def fluid(self) -> FluidSolution:
        """The fluid optimum that regret is measured against."""
        return solve_fluid(self.problem, self.demand)

    @property
    def regret(self) -> float:
        """T times the fluid value, less the objective."""
        return regrets(self.objective, self.problem.horizon, self.fluid.value)[0]

    @property
    def relative_regret(self) -> float:
        """Regret as a fraction of T times the fluid value."""
        return regrets(self.objective, self.problem.horizon, self.fluid.value)[1]

    @property
    def inventory(self) -> Array:
        """The stock after each period: periods x resources."""
        used = np.cumsum(self.sales @ self.problem.consumption.T, axis=0)
        return np.maximum(self.problem.inventory - used, 0)  # only rounding can go below

    def __repr__(self) -> str:
        return (
            f"Run({type(self.policy).__name__}, {self.periods} of {self.problem.horizon} periods, "
            f"revenue={self.revenue:,.6g}, fairness={self.fairness:.4g})"
        )


def simulate(policy: Policy, demand: Demand, seed: int = 0, *, trace: bool = False) -> Run:
    """Play a whole season with a copy of the policy, and return it as a `Run`.

    Parameters
    ----------
    policy : Policy
        At the start of its season; it may have had a warm start. It is left as it is.
    demand : Demand
        The truth, which the policy does not see.
    seed : int
        The source of all randomness. Policies on one seed face the same noise.
    trace : bool
        Also keep each period's shadow prices and estimation error, which is slower.

    Examples
    --------
    >>> import nrm
    >>> problem, demand = nrm.instances.load("linear-2", horizon=1000)
    >>> run = nrm.simulate(nrm.PrimalDualUCB(problem), demand, seed=1)
    >>> run.prices.shape
    (1000, 5)
    """
    policy = copy.deepcopy(policy)
    blocks, duals, errors = [], [], []
    best = _reference_prices(policy.problem, demand) if trace else None
    for block in play(policy, demand, seed, stepwise=trace):
        blocks.append(block)
        if best is not None:
            belief = policy.estimate
            duals.append(policy.shadow_prices)
            errors.append(belief and np.std(belief.mean(best) - demand.mean(best), mean=0.0))
    nothing = np.empty((0, len(policy.problem.products)))
    prices, sales = (np.concatenate([nothing, *(block[k] for block in blocks)]) for k in (0, 1))
    totals = vars(total(policy.problem, iter(blocks)))
    run = Run(**totals, demand=demand, policy=policy, prices=prices, sales=sales)
    if trace:
        unknown = np.full(len(policy.problem.resources), np.nan)
        run.shadow_prices = np.array([unknown if mu is None else mu for mu in duals])
        run.estimation_error = np.array(errors, dtype=float)
    return run


def _reference_prices(problem: Problem, demand: Demand) -> Array:
    try:
        return solve_fluid(problem, demand).prices
    except NoFluidBound:
        return (problem.prices.low + problem.prices.high) / 2


def total(problem: Problem, blocks: Iterator[tuple[Array, Array]]) -> Outcome:
    periods, revenue, sold = 0, 0.0, np.zeros(len(problem.products))
    for prices, sales in blocks:
        periods += len(prices)
        charged = prices if prices.max() < np.inf else np.nan_to_num(prices, posinf=0.0)
        revenue += float(np.einsum("tj,tj", charged, sales))  # BLAS's sum varies with its threads
        sold += np.einsum("tj->j", sales)
    return Outcome(problem, periods, revenue, problem.consumption @ sold / problem.horizon)


def play(
    policy: Policy, demand: Demand, seed: int, stepwise: bool = False
) -> Iterator[tuple[Array, Array]]:
    """Advance the policy itself through its season, yielding blocks of prices and sales."""
    if not isinstance(policy, Policy):
        raise TypeError(f"policy must be an instance of a subclass of nrm.Policy, got {policy!r}")
    if policy.period:
        raise ValueError(f"policy must be at the start of its season, got {policy!r}")
    seed = checks.whole("seed", seed, 0)
    market = Market(policy.problem, demand, np.random.default_rng([seed, 0]), stepwise)
    policy.start_simulation(np.random.default_rng([seed, 1]))
    while market.is_open:
        yield policy.sell_to(market)
