"""The truth of a simulated season: the buyers, their luck, and the stock that they draw on."""

from typing import NamedTuple

import numpy as np

from nrm._support import checks
from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm.model.demand import Demand, check_demand, compiled_curve
from nrm.model.noise import PoissonNoise, realise
from nrm.model.prices import PriceList
from nrm.model.problem import Problem
from nrm.model.stock import Stock, open_stock, serve

CHUNK = 4096  # periods drawn at a time, so that a sweep's memory does not grow with the horizon


class Buyers(NamedTuple):
    """How demand scatters in the next few periods, as compiled code reads it."""

    poisson: bool
    floor: bool
    draws: Array  # periods x products


class Market:
    """One season's buyers. With `stepwise`, they come one period at a time."""

    def __init__(
        self, problem: Problem, demand: Demand, rng: np.random.Generator, stepwise: bool = False
    ) -> None:
        check_demand(demand, problem.products)
        self.problem = problem
        self.curve = None if stepwise else compiled_curve(demand)  # for a compiled loop to use
        self.stock = open_stock(problem)
        self.period = 0
        self._demand = demand
        self._rng = rng
        self._block = 1 if stepwise else CHUNK
        self._draws = np.empty((0, len(problem.products)))

    @property
    def is_open(self) -> bool:
        return self.period < self.problem.horizon and bool(np.count_nonzero(self.stock.on_sale))

    def buyers(self) -> Buyers:
        """Those of the next periods. They wait until `advance` sends them away."""
        noise = self._demand.noise
        if not len(self._draws):
            periods = min(CHUNK, self.problem.horizon - self.period)
            self._draws = noise.draw(self._rng, periods, len(self.problem.products))
        poisson = isinstance(noise, PoissonNoise)
        return Buyers(poisson, self._demand.floor, self._draws[: self._block])

    def advance(self, periods: int) -> None:
        self.period += periods
        self._draws = self._draws[periods:]

    def sell(self, prices: Array, seller: str) -> Array:
        """The sales at these periods x products of prices. A stock-out cuts them short."""
        buyers = self.buyers()
        prices = prices[: len(buyers.draws)]
        on_offer = ~(prices == np.inf).all(axis=1)
        self._check_prices(prices[on_offer], seller)
        sales = np.zeros(prices.shape)
        if on_offer.any():
            mean = self._demand.mean(prices[on_offer])
            sales[on_offer] = checks.array("demand.mean(prices)", mean, 2)
        played = sell_periods(buyers, self.stock, prices, sales)
        self.advance(played)
        return sales[:played]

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


@kernel
def sell(buyers: Buyers, stock: Stock, t: int, p: Array, d: Array) -> bool:
    """Line 7: turn mean demand d into sales, d_t = D(p_t) + ε_t as far as stock allows.

    The stock falls by A d_t. Returns True if that takes a product off sale.
    """
    if p[0] == np.inf:  # the seller chose not to sell
        for j in range(len(d)):
            d[j] = 0.0
        return False
    realise(buyers.poisson, buyers.floor, d, buyers.draws[t])
    return serve(stock, d)


@kernel
def sell_periods(buyers: Buyers, stock: Stock, prices: Array, demand: Array) -> int:
    """`sell` for each row, up to the first stock-out. Returns the number of periods."""
    for t in range(len(demand)):
        if sell(buyers, stock, t, prices[t], demand[t]):
            return t + 1
    return len(demand)
