"""Made-up markets that break the paper's assumptions, and a simple rule to compare with."""

import numpy as np

import nrm
from nrm._support.checks import Array
from nrm_extras.fitting.log_model.demand import LogDemand

PRODUCTS = 4
STOCK = 0.8  # of what the usual prices would sell
NOISE = 0.15  # of mean sales
CURVES = ("linear", "constant elasticity", "logit")
DRIFTS = ("ramp", "fade", "drop", "peak")


def level(name: str, horizon: int) -> Array:
    """A factor on all demand for each period, with a mean of one."""
    t = np.arange(horizon)
    share = (t + 0.5) / horizon
    factors = {
        "stationary": np.ones(horizon),
        "weekly": np.array([0.6, 0.7, 0.8, 0.9, 1.1, 1.7, 1.2])[t % 7],
        "ramp": 0.4 + 1.2 * share,
        "fade": 1.6 - 1.2 * share,
        "drop": np.where(share < 1 / 3, 1.4, 0.8),
        "peak": 0.6 + 2 * np.exp(-(((share - 0.85) / 0.12) ** 2)),
        "outlier": np.where(t == horizon // 3, 12.0, 1.0),
    }[name]
    return factors / factors.mean()


def market(
    curve: str,
    seed: int,
    horizon: int,
    span: tuple[float, float] = (0.5, 2.0),
    counts: float | None = None,
) -> tuple[nrm.Problem, nrm.Demand]:
    """Four products, each with its own stock, and one resource that they share.

    Prices range over `span` times the usual ones. With `counts`, each product has Poisson sales
    with that mean at its usual price.
    """
    rng = np.random.default_rng(seed)
    prices = rng.uniform(3, 30, PRODUCTS)
    sales = np.full(PRODUCTS, counts) if counts else rng.uniform(20, 200, PRODUCTS)
    demand = _demand(curve, prices, sales, rng)
    demand.noise = nrm.PoissonNoise() if counts else nrm.GaussianNoise(NOISE * STOCK * sales)
    A = np.vstack([np.eye(PRODUCTS), rng.uniform(0.5, 1.5, PRODUCTS)])
    stock = horizon * (A @ sales) * STOCK * np.append(rng.uniform(0.95, 1.15, PRODUCTS), 1)
    allowed = nrm.PriceRange(span[0] * prices, span[1] * prices)
    problem = nrm.Problem(A, stock.round(), horizon, allowed, stockout="continue")
    return problem, demand


def _demand(curve: str, prices: Array, sales: Array, rng: np.random.Generator) -> nrm.Demand:
    """It sells `sales` at `prices`. Where some prices earn most with unlimited stock, those do."""
    if curve == "linear":
        return nrm.LinearDemand(2 * sales, np.diag(-sales / prices))
    if curve == "constant elasticity":
        E = np.diag(-rng.uniform(1.3, 3.5, PRODUCTS))
        return LogDemand(sales, prices, E, np.zeros(PRODUCTS), prices)
    size = sales.sum() / rng.uniform(0.2, 0.5)
    # At the best logit prices, each is the mean revenue a visitor plus 1 / its sensitivity.
    prices_above = np.maximum(prices - prices @ sales / size, prices / 4)
    utility = np.log(sales / (size - sales.sum()))
    return nrm.LogitDemand(utility + prices / prices_above, np.diag(-1 / prices_above), size)


class SimpleRule(nrm.Policy):
    """Assume an elasticity, smooth the level, and post the price that sells the stock on time.

    Product j has resource j to itself. If a further, shared one is short, all aim to sell less in
    proportion. The rule takes elasticities from a warm start, and never from the season.
    """

    SMOOTHING = 0.1
    MEMORY = 30  # periods, over which today's level gives way to the long-run one

    def __init__(self, problem: nrm.Problem, *, seed: int = 0) -> None:
        super().__init__(problem, seed=seed)
        self.usual = np.sqrt(problem.prices.low * problem.prices.high)
        self.elasticity = np.full(len(self.usual), -2.0)
        self.recent = self.long_run = np.zeros(len(self.usual))
        self.seen = 0

    def warm_start(self, history: nrm.SalesHistory) -> None:
        for j, (prices, sales) in enumerate(zip(history.prices.T, history.sales.T, strict=True)):
            slope = np.polyfit(np.log(prices[sales > 0]), np.log(sales[sales > 0]), 1)[0]
            self.elasticity[j] = min(slope, -1.1)
        super().warm_start(history)

    def learn(self, prices: Array, sales: Array) -> None:
        for level in np.nan_to_num(sales * (prices / self.usual) ** -self.elasticity):
            self.seen += 1
            self.long_run = self.long_run + (level - self.long_run) / self.seen
            self.recent = self.recent + (level - self.recent) * max(self.SMOOTHING, 1 / self.seen)

    def decide(self) -> Array:
        if not self.seen:
            return self.usual
        near = min(self.MEMORY, self.periods_left)
        coming = near * self.recent + (self.periods_left - near) * self.long_run
        stock = np.maximum(self.inventory[: len(coming)], 1e-9)
        needed = self.problem.consumption @ stock
        stock *= np.maximum(self.inventory / needed, 1e-9)[len(coming) :].min(initial=1)
        prices = self.usual * (coming / stock) ** (-1 / self.elasticity)
        return prices.clip(self.problem.prices.low, self.problem.prices.high)
