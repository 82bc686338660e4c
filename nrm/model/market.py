"""Line 7 in a simulation: the market that a policy sells to.

It holds what the seller does not know, which is the true demand and its noise, and the stock.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nrm._support import Array, checks, kernel
from nrm.model.demand import (
    Curve,
    Demand,
    Schedule,
    check_demand,
    checked_mean,
    compiled_curve,
    has_memory,
    mean_demand,
)
from nrm.model.noise import Noise, PoissonNoise, checked_draws, poisson_quantile
from nrm.model.prices import PriceList, PriceRange, two_allowed
from nrm.model.problem import Problem
from nrm.model.stock import Stock, open_stock, serve

CHUNK = 4096  # noise is drawn this many periods at a time, so memory does not grow with the horizon
UNITS, MONEY = range(2)  # the two rows of `Buyers.luck`
# Given some periods' prices and sales, the first period after which a policy would plan again.
InvalidFrom = Callable[[Array, Array], int | None]


class Buyers(NamedTuple):
    """The random part of demand in the next few periods, as compiled code reads it."""

    poisson: bool  # whether demand is a Poisson count; if not, the draws are added to its mean
    floor: bool  # whether sales are kept from going below zero
    draws: Array  # from the noise model's `draw`, shape (periods, N)
    level: Array  # the factor on all demand in each period, shape (periods,)
    luck: Array  # each product's noise, summed so far in units and in money, shape (2, N)


class _Model(NamedTuple):
    """One of a season's demand models, ready to be sold to."""

    stationary: Demand  # it gives the mean, before the period's level
    curve: Curve | None  # the same for a compiled loop, if one may be used
    noise: Noise
    floor: bool
    most_periods: int  # how many periods may be sold in one call


def _prepared(model: Demand, problem: Problem, stepwise: bool) -> _Model:
    stationary = model.split_level()[0]
    # A model that may have a memory has to be called exactly once for each period.
    memory = has_memory(stationary, problem.products, two_allowed(problem.prices))
    most_periods = 1 if stepwise or memory is not False else CHUNK
    curve = None if stepwise else compiled_curve(stationary)
    return _Model(stationary, curve, model.noise, model.floor, most_periods)


def _turns(schedule: Schedule | None, horizon: int) -> Iterator[tuple[int, int]]:
    """For each run of periods with one model: that model's position, and where the run ends."""
    if schedule is None:
        return iter([(0, horizon)])
    ends = np.append(np.flatnonzero(np.diff(schedule)) + 1, horizon)
    return zip(schedule[ends - 1].tolist(), ends.tolist(), strict=True)


class Market:
    """The demand and the stock in one simulated season.

    If `stepwise`, it sells one period at a time, so that the caller can look at the policy in each.
    """

    def __init__(
        self, problem: Problem, demand: Demand, rng: np.random.Generator, stepwise: bool = False
    ) -> None:
        truth = check_demand(demand, problem.products)
        self._level = np.broadcast_to(1.0, problem.horizon)
        if (level := truth.split_level()[1]) is not None:
            self._level = checks.one_each("level", level, problem.horizon, "period")
        self.problem = problem
        self.stock = open_stock(problem)
        self.period = 0
        self.luck = np.zeros((2, len(problem.products)))
        self._rng = rng
        self._bounds = np.array([problem.prices.low, problem.prices.high])
        self._draws = np.empty((0, len(problem.products)))

        models, self._schedule = truth.split_schedule(problem.horizon)
        self._models = [_prepared(model, problem, stepwise) for model in models]
        self._turns = _turns(self._schedule, problem.horizon)
        self._next_model()

    def _next_model(self) -> None:
        """Take up the model that holds from now until the period `_until`."""
        position, self._until = next(self._turns)
        self._model = self._models[position]
        self.curve = self._model.curve

    @property
    def is_open(self) -> bool:
        """Whether the season has a period left, and something to sell in it."""
        return self.period < self.problem.horizon and bool(np.count_nonzero(self.stock.on_sale))

    def buyers(self, most: int) -> Buyers:
        """The buyers of the next periods, of which there are `most` or fewer.

        Asking again gives the same ones, until `advance` is called.
        """
        if not len(self._draws):
            self._draws = self._draw(min(CHUNK, self.problem.horizon - self.period))
        model = self._model
        draws = self._draws[: min(most, model.most_periods, self._until - self.period)]
        level = self._level[self.period : self.period + len(draws)].copy()
        return Buyers(isinstance(model.noise, PoissonNoise), model.floor, draws, level, self.luck)

    def _draw(self, periods: int) -> Array:
        """The draws of the next `periods`, each from the noise of the model that holds then."""
        N = len(self.problem.products)
        if self._schedule is None:
            return checked_draws(self._model.noise, self._rng, periods, N)
        noises = np.array([id(model.noise) for model in self._models])
        positions = self._schedule[self.period : self.period + periods]
        draws = np.empty((periods, N))
        for noise in {id(model.noise): model.noise for model in self._models}.values():
            if count := np.count_nonzero(rows := noises[positions] == id(noise)):
                draws[rows] = checked_draws(noise, self._rng, int(count), N)
        return draws

    def advance(self, periods: int) -> None:
        """Move the clock on by so many `periods`, whose buyers have been served."""
        self.period += periods
        self._draws = self._draws[periods:]
        if self.period == self._until < self.problem.horizon:
            self._next_model()

    def sell(self, prices: Array, seller: str, invalid_from: InvalidFrom) -> Array:
        """Sell at these `prices`, shape (periods, N), and return the sales of the periods played.

        Those may be fewer than the rows of `prices`. They end at a stock-out, at a change of
        model, or with the period after which the policy would drop the rest of its plan, as
        `invalid_from` tells from the sales.
        `seller` is the policy's name, for an error message.
        """
        buyers = self.buyers(len(prices))
        prices = prices[: len(buyers.draws)]
        if len(prices) == 1 and self.curve and isinstance(self.problem.prices, PriceRange):
            # Most policies that users write decide one period at a time, so this case is compiled.
            sales = np.empty_like(prices)
            if _sell_in_range(self.curve, self._bounds, buyers, self.stock, prices[0], sales[0]):
                self.advance(1)
                return sales
        if np.inf not in prices:  # the usual case, which needs no copies
            mean = self._mean(prices, seller)
        else:
            mean, on_offer = np.zeros(prices.shape), (prices != np.inf).any(axis=1)
            if on_offer.any():
                mean[on_offer] = self._mean(prices[on_offer], seller)
        if getattr(self._model.noise, "relative", False):  # its draws are shares of the mean
            buyers = buyers._replace(draws=buyers.draws * mean)

        changing = self.stock.left, self.stock.on_sale, self.luck
        before = [array.copy() for array in changing]
        sales = self._sell_rows(buyers, prices, mean)
        last = invalid_from(prices[: len(sales)], sales) if len(sales) > 1 else None
        if last is not None:  # take the sales back, and sell only up to that period
            for array, old in zip(changing, before, strict=True):
                array[:] = old
            sales = self._sell_rows(buyers, prices, mean[: last + 1])
        self.advance(len(sales))
        return sales

    def _sell_rows(self, buyers: Buyers, prices: Array, mean: Array) -> Array:
        """The sales when demand has this `mean`, shape (periods, N), up to the first stock-out."""
        sales = mean.copy()
        return sales[: sell_periods(buyers, self.stock, prices, sales)]

    def _mean(self, prices: Array, seller: str) -> Array:
        """The mean demand at `prices`, shape (periods, N), which the problem must allow."""
        allowed = self.problem.prices
        if isinstance(allowed, PriceList):
            fine = (prices[:, None] == allowed.vectors).all(axis=2).any(axis=1)
        else:
            fine = ((allowed.low <= prices) & (prices <= allowed.high)).all(axis=1)
        if not fine.all():
            raise ValueError(
                f"{seller} proposed prices {prices[~fine][0].tolist()}, "
                f"which are not in {allowed!r:.200}"
            )
        return checked_mean(self._model.stationary, prices)


@kernel
def sell(buyers: Buyers, stock: Stock, t: int, p: Array, d: Array) -> bool:
    """Line 7: overwrite the mean demand `d` with the sales, D(p_t) + ε_t as far as stock allows.

    The prices `p` and `d` have shape (N,), and `t` is the period's row in `buyers`. Takes A d_t
    from the `stock`, and adds the noise to `buyers.luck`. Returns whether a product has gone off
    sale.
    """
    if p[0] == np.inf:  # the seller chose not to sell in this period
        d[:] = 0.0
        return False
    level = buyers.level[t]
    for j in range(len(d)):
        draw = buyers.draws[t, j]
        if buyers.poisson:
            mean = max(level * d[j], 0.0)
            d[j] = poisson_quantile(mean, draw)
            noise = d[j] - mean
        else:
            noise = level * draw if d[j] > 0 or not buyers.floor else 0.0
            d[j] = level * max(d[j] + draw, 0.0 if buyers.floor else -np.inf)
        if stock.on_sale[j]:  # this was settled before the draw, so the sum has mean zero
            buyers.luck[UNITS, j] += noise
            buyers.luck[MONEY, j] += noise * p[j]
    return serve(stock, d)


@kernel
def _sell_in_range(
    curve: Curve, bounds: Array, buyers: Buyers, stock: Stock, p: Array, d: Array
) -> bool:
    """Sell for one period at the prices `p`, and overwrite `d` with the sales, both of shape (N,).

    `bounds`, shape (2, N), holds the lowest and the highest prices. If a price is outside them, or
    mean demand overflows, nothing is sold and False is returned, so that the caller can say why.
    """
    mean_demand(curve, p, d)
    for j in range(len(p)):
        if not (bounds[0, j] <= p[j] <= bounds[1, j] and abs(d[j]) < np.inf):
            return False
    sell(buyers, stock, 0, p, d)
    return True


@kernel
def sell_periods(buyers: Buyers, stock: Stock, prices: Array, demand: Array) -> int:
    """Call `sell` for each row of the mean `demand`, which overwrites it with the sales.

    `prices` and `demand` have shape (periods, N). Stops after the first stock-out, and returns the
    number of periods played.
    """
    for t in range(len(demand)):
        if sell(buyers, stock, t, prices[t], demand[t]):
            return t + 1
    return len(demand)
