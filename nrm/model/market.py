"""The truth of a simulated season: the buyers, their luck, and the stock that they draw on."""

import pickle
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nrm._support import checks
from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm.model.demand import Curve, Demand, check_demand, checked_mean, compiled_curve, mean_demand
from nrm.model.noise import PoissonNoise, poisson_quantile
from nrm.model.prices import PriceList
from nrm.model.problem import Problem
from nrm.model.stock import Stock, open_stock, serve
from nrm.model.varying import Varying

CHUNK = 4096  # periods drawn at a time, so that a sweep's memory does not grow with the horizon
UNITS, MONEY = range(2)
InvalidFrom = Callable[[Array, Array], int | None]


class Buyers(NamedTuple):
    """How demand scatters in the next few periods, as compiled code reads it."""

    poisson: bool
    floor: bool
    draws: Array  # periods x products
    level: Array  # the factor on each period's demand
    luck: Array  # the season's noise so far, for each product: in UNITS, and in MONEY at its prices


class Market:
    """One season's buyers. With `stepwise`, they come one period at a time."""

    def __init__(
        self, problem: Problem, demand: Demand, rng: np.random.Generator, stepwise: bool = False
    ) -> None:
        demand = check_demand(demand, problem.products)
        self._noise = demand.noise
        self._floor = demand.floor
        self._level = None
        if isinstance(demand, Varying):
            self._level = checks.one_each("level", demand.level, problem.horizon, "period")
            demand = demand.base
        self.problem = problem
        self.curve = None if stepwise else compiled_curve(demand)  # for a compiled loop to use
        self.stock = open_stock(problem)
        self.period = 0
        self.luck = np.zeros((2, len(problem.products)))
        self._demand = demand
        self._rng = rng
        allowed = problem.prices
        self._range = (
            None if isinstance(allowed, PriceList) else np.array([allowed.low, allowed.high])
        )
        self._block = 1 if stepwise or _keeps_state(demand, problem) else CHUNK
        self._draws = np.empty((0, len(problem.products)))

    @property
    def is_open(self) -> bool:
        return self.period < self.problem.horizon and bool(np.count_nonzero(self.stock.on_sale))

    def buyers(self, most: int) -> Buyers:
        """Those of the next periods, `most` at most. They wait until `advance` sends them away."""
        if not len(self._draws):
            periods = min(CHUNK, self.problem.horizon - self.period)
            self._draws = self._noise.draw(self._rng, periods, len(self.problem.products))
        draws = self._draws[: min(most, self._block)]
        if self._level is None:
            level = np.ones(len(draws))
        else:
            level = self._level[self.period : self.period + len(draws)]
        return Buyers(isinstance(self._noise, PoissonNoise), self._floor, draws, level, self.luck)

    def advance(self, periods: int) -> None:
        self.period += periods
        self._draws = self._draws[periods:]

    def sell(self, prices: Array, seller: str, invalid_from: InvalidFrom | None = None) -> Array:
        """The sales at these periods x products of prices.

        They end early at a stock-out, or in the period where `invalid_from` says that the seller,
        on seeing its sales, would give up the rest of these prices.
        """
        buyers = self.buyers(len(prices))
        prices = prices[: len(buyers.draws)]
        if len(prices) == 1 and self.curve is not None and self._range is not None:
            # Most policies that users write decide one period at a time, so this case is compiled.
            sales = np.empty_like(prices)
            if _sell_in_range(self.curve, self._range, buyers, self.stock, prices[0], sales[0]):
                self.advance(1)
                return sales
        on_offer = prices[:, 0] < np.inf
        if on_offer.all():
            self._check_prices(prices, seller)
            mean = checked_mean(self._demand, prices)
        else:
            self._check_prices(prices[~(prices == np.inf).all(axis=1)], seller)
            mean = np.zeros(prices.shape)
            if on_offer.any():
                mean[on_offer] = checked_mean(self._demand, prices[on_offer])

        if getattr(self._noise, "relative", False):  # its draws are shares of the mean
            buyers = buyers._replace(draws=buyers.draws[: len(mean)] * mean)
        books = self.stock.left, self.stock.on_sale, self.luck
        before = [book.copy() for book in books]
        sales = self._sell_rows(buyers, prices, mean)
        last = None
        if invalid_from and len(sales) > 1:
            last = invalid_from(prices[: len(sales)], sales)
        if last is not None:
            for book, entry in zip(books, before, strict=True):
                book[:] = entry
            sales = self._sell_rows(buyers, prices, mean[: last + 1])
        self.advance(len(sales))
        return sales

    def _sell_rows(self, buyers: Buyers, prices: Array, mean: Array) -> Array:
        sales = mean.copy()
        return sales[: sell_periods(buyers, self.stock, prices, sales)]

    def _check_prices(self, prices: Array, seller: str) -> None:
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


def _keeps_state(demand: Demand, problem: Problem) -> bool:
    """Whether a user's model changes as it is asked. It is then asked once for each period."""
    if compiled_curve(demand) is not None:
        return False
    probe = check_demand(demand, problem.products)
    try:
        before = pickle.dumps(vars(probe))
    except (pickle.PicklingError, TypeError, AttributeError):
        return True
    allowed = problem.prices
    probe.mean(np.array(allowed.vectors[:1] if isinstance(allowed, PriceList) else [allowed.high]))
    return pickle.dumps(vars(probe)) != before


@kernel
def sell(buyers: Buyers, stock: Stock, t: int, p: Array, d: Array) -> bool:
    """Line 7: turn mean demand d into sales, d_t = D(p_t) + ε_t as far as stock allows.

    The stock falls by A d_t. Returns True if that takes a product off sale.
    """
    if p[0] == np.inf:  # the seller chose not to sell
        for j in range(len(d)):
            d[j] = 0.0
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
        if stock.on_sale[j]:  # whether it counts never depends on the draw, so its mean is zero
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
    """`sell` for each row, up to the first stock-out. Returns the number of periods."""
    for t in range(len(demand)):
        if sell(buyers, stock, t, prices[t], demand[t]):
            return t + 1
    return len(demand)
