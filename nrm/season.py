"""One season of one policy against a demand model."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nrm._support import checks
from nrm._support.checks import Array
from nrm.fluid.markets import NoFluidBound
from nrm.fluid.solve import FluidSolution, solve_fluid
from nrm.model.demand import Demand, check_demand
from nrm.model.noise import PoissonNoise
from nrm.model.prices import PriceList
from nrm.model.problem import Problem
from nrm.model.stock import Stock, open_stock, selling, serve_periods
from nrm.policy import Policy
from nrm.primal_dual import PrimalDualUCB

CHUNK = 4096  # periods drawn at a time, so that a sweep's memory does not grow with the horizon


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
        return self.revenue / self.problem.horizon


def regrets(objective: float, horizon: int, fluid_value: float) -> tuple[float, float]:
    """Regret and relative regret."""
    bound = horizon * fluid_value
    return bound - objective, (bound - objective) / abs(bound) if bound else np.nan


@dataclass(eq=False, repr=False)
class Run(Outcome):
    """One season. Arrays have a row for each period played, so a stock-out shortens them.

    `policy` is the simulated copy as the season left it. `shadow_prices` and `estimation_error`
    (root mean square, at the fluid prices if there are any, else mid-range) are kept only by
    `simulate(..., trace=True)`.
    """

    demand: Demand
    policy: Policy
    prices: Array
    sales: Array
    shadow_prices: Array | None = None
    estimation_error: Array | None = None

    @cached_property
    def fluid(self) -> FluidSolution:
        return solve_fluid(self.problem, self.demand)

    @property
    def regret(self) -> float:
        """T times the fluid value, less the objective."""
        return regrets(self.objective, self.problem.horizon, self.fluid.value)[0]

    @property
    def relative_regret(self) -> float:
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
    """Play a whole season with a copy of the policy. All randomness comes from `seed`."""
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
    problem, N = policy.problem, len(policy.problem.products)
    check_demand(demand, problem.products)
    seed = checks.whole("seed", seed, 0)
    luck, policy.rng = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
    policy._plan = policy._plan[:0]
    stock, t = open_stock(problem), 0
    draws = np.empty((0, N))
    while t < problem.horizon and selling(stock):
        if not len(draws):
            draws = demand.noise.draw(luck, min(CHUNK, problem.horizon - t), N)
        block = None
        if isinstance(policy, PrimalDualUCB) and not stepwise:
            block = policy._play(demand, draws)
        if block is None:
            block = _trade(policy, demand, stock, draws[:1] if stepwise else draws)
        else:
            stock = policy._stock
        t, draws = t + len(block[0]), draws[len(block[0]) :]
        yield block


def _trade(policy: Policy, demand: Demand, stock: Stock, draws: Array) -> tuple[Array, Array]:
    """Play all the periods that the policy has committed to, at once."""
    kind = type(policy)
    usual = kind.propose is Policy.propose and kind.observe is Policy.observe
    prices = policy._planned()[: len(draws)] if usual else np.array([policy.propose()], float)
    is_open = ~(prices == np.inf).all(axis=1)
    _check_prices(policy, prices[is_open])
    sales = np.full(prices.shape, np.nan)
    if is_open.any():
        sales[is_open] = checks.array("demand.mean(prices)", demand.mean(prices[is_open]), 2)
    poisson = isinstance(demand.noise, PoissonNoise)
    played = serve_periods(stock, poisson, demand.floor, sales, draws)
    prices, sales = prices[:played], sales[:played]
    if usual:
        policy._record(prices, sales)
    else:
        policy.observe(prices[0], sales[0])
    return prices, sales


def _check_prices(policy: Policy, prices: Array) -> None:
    allowed = policy.problem.prices
    if isinstance(allowed, PriceList):
        fine = (prices[:, None] == allowed.vectors).all(axis=2).any(axis=1)
    else:
        fine = ((allowed.low <= prices) & (prices <= allowed.high)).all(axis=1)
    if not fine.all():
        raise ValueError(
            f"{type(policy).__name__} proposed prices {prices[~fine][0].tolist()}, "
            f"which are not in {allowed!r:.200}"
        )
