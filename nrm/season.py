"""Simulate one season of one policy against a demand model, and measure its regret."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import Array, checks
from nrm._support.warn import warn
from nrm.fluid.solution import FluidSolution, NoFluidBound
from nrm.fluid.solve import solve_fluid
from nrm.model import Demand, Market, Problem, check_demand
from nrm.model.stock import why_closed
from nrm.policy import NAN_SALES, Policy


@dataclass(eq=False, repr=False)
class Outcome:
    """A season's totals, which is all that a sweep keeps of it. `Run` explains the fields."""

    problem: Problem
    periods: int
    revenue: float
    consumption: Array
    cost: float = field(default=0.0, kw_only=True)
    luck: Array | None = field(default=None, kw_only=True)

    @property
    def profit(self) -> float:
        """Revenue, less the unit costs of what was sold."""
        return self.revenue - self.cost

    @property
    def objective(self) -> float:
        """Profit plus T φ(average consumption)."""
        phi = self.problem.phi.value(self.consumption, self.problem.gamma)
        return self.profit + self.problem.horizon * phi

    @property
    def fairness(self) -> float:
        """The average consumption of the least used resource."""
        return float(self.consumption.min())

    @property
    def average_reward(self) -> float:
        """Revenue per period of the whole horizon."""
        return self.revenue / self.problem.horizon


def luck_value(problem: Problem, luck: ArrayLike, shadow_prices: Array) -> float:
    """What a season's demand noise was worth, Σ <p_t - costs - Aᵀμ*, ε_t>, which has mean zero.

    `luck` is as in `Run`, and the `shadow_prices` μ*, shape (M,), are those of the fluid optimum.
    """
    units, money = np.asarray(luck)
    return float(money.sum() - (problem.costs + shadow_prices @ problem.consumption) @ units)


def regrets(objective: float, horizon: int, fluid_value: float) -> tuple[float, float]:
    """The regret, which is T times the fluid value less the objective, and the relative regret."""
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
        The season's total revenue.
    cost : float
        The unit costs of all that was sold.
    luck : ndarray, shape (2, N)
        Each product's demand noise, summed over the season: in units, and at the prices charged.
    consumption : ndarray, shape (M,)
        The use of each resource per period of the whole horizon, as φ takes it.
    demand : Demand
        The true demand model.
    policy : Policy
        The simulated copy, as the season left it.
    prices, sales : ndarray, shape (periods, N)
        What was charged, and the units sold.
    shadow_prices : ndarray of shape (periods, M), or None
        The policy's shadow prices after each period. Kept only with ``trace=True``.
    estimation_error : ndarray of shape (periods,), or None
        The root mean square error of the policy's estimate of demand, at the fluid prices, or at
        the middle of the range if there is no fluid bound. Under `Changing`, it is about each
        period's own model. Kept only with ``trace=True``.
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
    def adjusted_regret(self) -> float:
        """Regret with a control variate, which has the same mean and less variance.

        The control variate is the season's demand noise, with each unit valued at its price, less
        its cost and the fluid shadow prices of the resources that it uses.
        """
        return self._adjusted()[0]

    @property
    def adjusted_relative_regret(self) -> float:
        """`adjusted_regret` as a fraction of T times the fluid value."""
        return self._adjusted()[1]

    def _adjusted(self) -> tuple[float, float]:
        luck = 0.0
        if self.luck is not None:
            luck = luck_value(self.problem, self.luck, self.fluid.shadow_prices)
        return regrets(self.objective - luck, self.problem.horizon, self.fluid.value)

    @property
    def inventory(self) -> Array:
        """The stock after each period, shape (periods, M)."""
        used = np.cumsum(self.sales @ self.problem.consumption.T, axis=0)
        return np.maximum(self.problem.inventory - used, 0)  # rounding can take it below zero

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
        A policy at the start of its season, which may have had a warm start. It is not changed.
    demand : Demand
        The true demand model, which the policy does not see.
    seed : int
        The source of all randomness. Policies with the same seed face the same noise.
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
    return record(copy.deepcopy(policy), demand, seed, trace)


def record(
    policy: Policy, demand: Demand, seed: int, trace: bool, fluid: FluidSolution | None = None
) -> Run:
    """`simulate` with the `policy` itself, not a copy. `fluid` is the optimum, if it is known."""
    blocks, duals, errors = [], [], []
    references = None
    for block in play(policy, demand, seed, stepwise=trace):
        blocks.append(block)
        if trace:
            references = references or _references(policy.problem, demand, fluid)
            prices, truth = next(references)
            estimate = policy.estimate
            duals.append(policy.shadow_prices)
            errors.append(estimate and np.sqrt(np.mean((estimate.mean(prices) - truth) ** 2)))
    nothing = np.empty((0, len(policy.problem.products)))
    run = Run(
        **vars(total(policy.problem, blocks)),
        demand=demand,
        policy=policy,
        prices=np.concatenate([nothing, *(block.prices for block in blocks)]),
        sales=np.concatenate([nothing, *(block.sales for block in blocks)]),
    )
    if trace:
        unknown = np.full(len(policy.problem.resources), np.nan)
        run.shadow_prices = np.array([unknown if mu is None else mu for mu in duals])
        run.estimation_error = np.array(errors, dtype=float)
    if fluid is not None:
        run.fluid = replace(fluid, problem=policy.problem)
    return run


def _references(
    problem: Problem, demand: Demand, fluid: FluidSolution | None
) -> Iterator[tuple[Array, Array]]:
    """For each period, the prices at which to judge an estimate, and true mean demand there."""
    models, schedule = check_demand(demand, problem.products).split_schedule(problem.horizon)
    try:
        prices = (fluid or solve_fluid(problem, demand)).prices
    except NoFluidBound:
        prices = (problem.prices.low + problem.prices.high) / 2
    rows = np.array(np.broadcast_to(prices, (len(models), len(problem.products))))
    positions = [0] * problem.horizon if schedule is None else schedule.tolist()
    truth = {k: models[k].mean(rows[[k]])[0] for k in set(positions)}
    return ((rows[k], truth[k]) for k in positions)


class Block(NamedTuple):
    """Some consecutive periods of a season."""

    prices: Array  # shape (periods, N)
    sales: Array  # shape (periods, N)
    luck: Array  # the market's running sum of demand noise, as in `Run`, shape (2, N)


def play(policy: Policy, demand: Demand, seed: int, stepwise: bool = False) -> Iterator[Block]:
    """Play the season with the `policy` itself, not a copy, and yield its periods in blocks.

    If `stepwise`, each block is one period.
    """
    if not isinstance(policy, Policy):
        raise TypeError(f"policy must be an instance of a subclass of nrm.Policy, got {policy!r}")
    if policy.period:
        raise ValueError(f"policy must be at the start of its season, got {policy!r}")
    seed = checks.whole("seed", seed, 0)
    market = Market(policy.problem, demand, np.random.default_rng([seed, 0]), stepwise)
    policy.start_simulation(np.random.default_rng([seed, 1]))
    if not market.is_open:
        reason = why_closed(market.problem, market.stock)
        warn(f"the season ends before its first period: {reason}", stacklevel=3)
    while market.is_open:
        try:
            prices, sales = policy.sell_to(market)
        except ValueError as error:  # NaN may have gone through `learn` into a model or a price
            if not market.stock.on_sale.all() and NAN_SALES not in str(error):
                error.add_note(f"This may be the cause. {NAN_SALES}.")
            raise
        if len(prices):
            yield Block(prices, sales, market.luck)


def total(problem: Problem, blocks: Iterable[Block]) -> Outcome:
    """Add up the `blocks` of a season, without keeping them."""
    periods = 0
    revenue = 0.0
    sold = np.zeros(len(problem.products))
    luck = np.zeros((2, len(problem.products)))
    for block in blocks:
        periods += len(block.prices)
        charged = np.where(block.prices < np.inf, block.prices, 0.0)
        # A sum by BLAS would depend on the number of threads, in its last digits.
        revenue += float(np.einsum("tj,tj", charged, block.sales))
        sold += np.einsum("tj->j", block.sales)
        luck = block.luck
    consumption = problem.consumption @ sold / problem.horizon
    cost = float(problem.costs @ sold)
    return Outcome(problem, periods, revenue, consumption, cost=cost, luck=luck)
