"""Regret means something: a fluid value that comes without a warning is not beaten."""

import warnings

import numpy as np
import pytest
from scipy import stats

import nrm

QUANTILES = stats.norm.ppf((np.arange(400) + 0.5) / 400)


def random_market(seed):
    """A small problem with whatever can go wrong: floors, noise, complements, costs, stock-outs."""
    rng = np.random.default_rng(seed)
    N, M = rng.integers(1, 4, size=2)
    A = rng.integers(1, 3, (M, N)) * (rng.random((M, N)) < 0.6)
    A[rng.integers(M, size=N), np.arange(N)] |= 1
    low = rng.uniform(0.5, 2, N)
    high = low + rng.uniform(0.5, 8, N)
    prices = nrm.PriceRange(low, high)
    if rng.random() < 0.3:
        prices = nrm.PriceList(rng.uniform(low, high, (4, N)))
    sd = rng.choice([0.1, 1, 3])
    noises = [None, nrm.PoissonNoise(), nrm.GaussianNoise(sd), nrm.GaussianNoise(sd, clip=sd)]
    noise = noises[rng.integers(4)]
    own = rng.uniform(0.5, 2, N)
    cross = rng.uniform(-0.5, 0.5, (N, N)) * np.sqrt(np.outer(own, own)) * (1 - np.eye(N))
    linear = nrm.LinearDemand(
        rng.uniform(2, 25, N), cross - np.diag(own), noise, rng.random() < 0.9
    )
    exponential = nrm.ExponentialDemand(rng.uniform(1, 4, N), -np.diag(own) / 2, noise)
    logit = nrm.LogitDemand(rng.uniform(0, 3, N), -np.diag(own) / 2, 30, noise)
    demand = [linear, linear, linear, exponential, logit][rng.integers(5)]
    regularizers = [None, nrm.MaxMin(1), nrm.RangeFairness(1), nrm.LoadBalance(20)]
    problem = nrm.Problem(
        A,
        2000 * np.exp(rng.uniform(-1, 4.5, M)),
        2000,
        prices,
        regularizers[rng.integers(4)],
        stockout=rng.choice(["stop", "continue"]).item(),
        costs=low * rng.uniform(0, 2, N) * (rng.random() < 0.3),
    )
    return problem, demand


def true_sales(demand, prices):
    """Mean sales by quadrature over the noise, apart from the package's closed form."""
    D, noise = demand.mean(prices), demand.noise
    if isinstance(noise, nrm.PoissonNoise):
        return np.maximum(D, 0)
    if not demand.floor:
        return D
    limit = np.inf if noise.clip is None else noise.clip
    return np.maximum(D[..., None] + np.clip(noise.sd * QUANTILES, -limit, limit), 0).mean(axis=-1)


def fixed_price_values(problem, demand, prices):
    """The objective a period at each row of prices, as resources run out one after another."""
    A, gamma = problem.consumption, problem.gamma
    rate = true_sales(demand, prices)
    sold, time_left = np.zeros_like(rate), np.ones(len(rate))
    for _ in gamma if problem.stockout == "continue" else [0]:
        use = rate @ A.T
        lasts = np.where(use > 0, (gamma - sold @ A.T) / np.where(use > 0, use, 1), np.inf)
        span = np.minimum(lasts.min(axis=1), time_left)
        sold += span[:, None] * rate
        time_left -= span
        rate = rate * ((lasts <= span[:, None]) @ A == 0)
    balance = sum((sold @ A.T @ W.T + b).min(axis=1) for W, b in problem.phi.pieces(gamma))
    return ((prices - problem.costs) * sold).sum(axis=1) + balance


def solve_or_doubt(problem, demand):
    """The fluid value, or None if it came with a warning or was refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return nrm.solve_fluid(problem, demand).value
        except (UserWarning, nrm.NoFluidBound):
            return None


def best_fixed_value(problem, demand):
    if isinstance(problem.prices, nrm.PriceList):
        return fixed_price_values(problem, demand, problem.prices.vectors).max()
    N = len(problem.products)
    axes = np.linspace(problem.prices.low, problem.prices.high, [200, 25, 9][N - 1]).T
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, N)
    return fixed_price_values(problem, demand, grid).max()


def test_no_fixed_price_beats_a_value_that_came_without_a_warning():
    trusted = 0
    for seed in [*range(120), 384]:  # the last solves a program that sells for no time at all
        problem, demand = random_market(seed)
        value = solve_or_doubt(problem, demand)
        if isinstance(problem.prices, nrm.PriceList):
            assert value is not None, seed
        if value is not None:
            trusted += 1
            assert np.isfinite(value), seed
            assert best_fixed_value(problem, demand) <= value + 0.01 * abs(value) + 1e-6, seed
    assert trusted > 80  # or warning about everything would pass


class Fixed(nrm.Policy):
    def __init__(self, problem, prices):
        super().__init__(problem)
        self.prices = prices

    def decide(self):
        return np.tile(self.prices, (self.periods_left, 1))


@pytest.mark.parametrize("seed", range(8))
def test_the_fixed_price_values_are_those_of_simulated_seasons(seed):
    problem, demand = random_market(seed)
    problem = problem.with_horizon(40_000)
    prices = getattr(problem.prices, "vectors", problem.prices.low[None])[:1]
    run = nrm.simulate(Fixed(problem, prices[0]), demand)
    expected = fixed_price_values(problem, demand, prices)[0]
    assert run.objective / problem.horizon == pytest.approx(expected, rel=0.02, abs=0.05)


def test_a_product_that_hardly_sells_is_named_as_the_cause():
    problem = nrm.Problem([[1, 1]], [1e5], 2000, nrm.PriceRange([1, 1], [9, 2]))
    demand = nrm.LinearDemand([10, -3], [[-1, 0], [0.5, -0.5]])
    with pytest.warns(UserWarning, match="21 is not a bound.* up to 4 a period.*below zero"):
        nrm.solve_fluid(problem, demand)


def test_complements_that_sell_out_are_named_as_the_cause():
    problem = nrm.Problem(np.eye(2), [1000, 1e5], 2000, nrm.PriceRange(1, 6), stockout="continue")
    with pytest.warns(UserWarning, match="complements"):
        nrm.solve_fluid(problem, nrm.LinearDemand([10, 14], [[-1, 0], [-1, -1]]))


def test_floored_noise_is_in_the_value_on_a_list_and_is_named_on_a_range():
    problem = nrm.Problem([[1]], [1000], 2000, nrm.PriceList([[2], [6]]))
    demand = nrm.ExponentialDemand([2], [[-0.6]], nrm.GaussianNoise(1))
    assert nrm.solve_fluid(problem, demand).value == pytest.approx(6 * 0.5)  # all stock goes at 6
    with pytest.warns(UserWarning, match="may exceed.*noise"):
        nrm.solve_fluid(problem.replace(prices=nrm.PriceRange(2, 6)), demand)


@pytest.mark.parametrize("clip", [None, 0.5, 3])
@pytest.mark.parametrize("mean", [-1, -0.2, 0, 0.4, 2])
def test_mean_sales_on_a_list_match_quadrature(mean, clip):
    problem = nrm.Problem([[1]], [100], 1, nrm.PriceList([[1]]))
    demand = nrm.LinearDemand([mean + 1], [[-1]], nrm.GaussianNoise(1.5, clip))
    expected = true_sales(demand, np.ones(1))[0]
    assert nrm.solve_fluid(problem, demand).value == pytest.approx(expected, abs=2e-3)


def test_slack_from_floored_noise_is_reported():
    # The second product is priced to sell nothing, but its noise still uses the scarce stock.
    problem = nrm.Problem([[1, 1]], [3], 1, nrm.PriceRange(1, [9, 2]))
    demand = nrm.LinearDemand([10, 2], -np.eye(2), nrm.GaussianNoise([0, 2]))
    with pytest.warns(UserWarning, match="overstated.*noise"):
        nrm.solve_fluid(problem, demand)


def test_the_value_under_a_varying_level_is_what_a_season_earns():
    problem = nrm.Problem([[1]], [1e6], 40_000, nrm.PriceList([[9]]))
    base = nrm.LinearDemand([10], [[-1]], nrm.GaussianNoise(2))
    run = nrm.simulate(Fixed(problem, [9]), nrm.Varying(base, [0, 3] * 20_000))
    assert run.relative_regret == pytest.approx(0, abs=0.025)  # three standard errors


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", nrm.instances.PAPER + nrm.instances.PRICE_LISTS)
def test_the_papers_instances_come_without_a_warning(name):
    for lam in (0, 0.5, 1, 1.5):
        assert nrm.solve_fluid(*nrm.instances.load(name, lam)).value > 0
