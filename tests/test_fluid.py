import cvxpy as cp
import numpy as np
import pytest

import nrm
from nrm._support.solver import solve_for_status
from nrm.fluid.markets import build_market

VALUES = {
    "linear-1": [109.5204, 126.5755, 144.5611, 163.4772],
    "linear-2": [117.3574, 141.3297, 166.4492, 192.5952],
    "exponential-1": [109.3873, 126.7232, 144.9654, 163.4038],
    "exponential-2": [113.4741, 138.2812, 164.8168, 192.6964],
    "classic-1": [13.0379, 15.4242, 17.9470, 20.5926],
    "classic-2": [16.1894, 19.4848, 22.9167, 26.4848],
    "list-linear": [6.66667],
    "list-exponential": [4.59851],
    "list-logit": [3.76809],
}


@pytest.mark.parametrize("name", VALUES)
def test_values_match_an_independent_solution(name):
    for lam, value in zip([0, 0.5, 1, 1.5], VALUES[name], strict=False):
        assert nrm.solve_fluid(*nrm.instances.load(name, lam)).value == pytest.approx(
            value, abs=6e-5
        )


@pytest.mark.parametrize(
    ("regularizer", "value"),
    [
        (nrm.GroupMaxMin(0.5, list("aaabbbcccc")), 176.5755),
        (nrm.RangeFairness(0.5), 134.1680),
        (nrm.LoadBalance(100), 118.0322),
        (nrm.CustomRegularizer(cp.min, 0.5), 126.5755),
    ],
)
def test_the_other_regularizers(regularizer, value):
    problem, demand = nrm.instances.load("linear-1")
    best = nrm.solve_fluid(problem.replace(regularizer=regularizer), demand)
    assert best.value == pytest.approx(value, abs=6e-5)


def one_product(stock, **options):
    return nrm.Problem([[1]], [stock], 1, nrm.PriceRange(1, 8), **options)


def test_price_and_shadow_price_in_closed_form():
    best = nrm.solve_fluid(one_product(3), nrm.LinearDemand([10], [[-1]]))
    assert (best.prices[0], best.shadow_prices[0], best.value) == pytest.approx((7, 4, 21))


@pytest.mark.parametrize(
    "demand", [nrm.LinearDemand([10], [[-1]]), nrm.ExponentialDemand([np.log(2) + 4], [[-0.5]])]
)
def test_when_the_highest_price_sells_out_it_sells_for_part_of_the_season(demand):
    best = nrm.solve_fluid(one_product(0.5), demand)
    assert (best.prices[0], best.selling_share, best.value) == pytest.approx((8, 0.25, 4), rel=1e-5)


def test_selling_ends_early_only_by_a_stock_out():
    best = nrm.solve_fluid(
        one_product(4, regularizer=nrm.LoadBalance(100)), nrm.LinearDemand([10], [[-1]])
    )
    assert best.value == pytest.approx(8 * 2 + 100 * (1 - 2 / 4))


@pytest.mark.parametrize("name", ["list-exponential", "list-logit"])
def test_a_range_is_the_limit_of_a_fine_list(name):
    problem, demand = nrm.instances.load(name, 0.3)
    grid = np.stack(np.meshgrid(*[np.linspace(1, 4, 80)] * 2), axis=-1).reshape(-1, 2)
    listed = nrm.solve_fluid(problem.replace(prices=nrm.PriceList(grid)), demand)
    best = nrm.solve_fluid(problem.replace(prices=nrm.PriceRange(1, 4)), demand)
    assert listed.value - 1e-6 <= best.value <= listed.value * 1.001
    assert best.sales == pytest.approx(demand.mean(best.prices), rel=1e-4)


@pytest.mark.parametrize("kind", [nrm.LinearDemand, nrm.ExponentialDemand])
def test_a_problem_that_is_not_convex_is_refused(kind):
    problem, _ = nrm.instances.load("classic-1")
    with pytest.raises(nrm.NoFluidBound, match="convex"):
        nrm.solve_fluid(problem, kind([1, 1], [[-1, 3], [3, -1]]))


def test_a_floor_that_undermines_the_bound_is_reported():
    problem = nrm.Problem([[1, 20]], [5], 1, nrm.PriceRange(1, 9))
    with pytest.warns(UserWarning, match="may exceed"):
        nrm.solve_fluid(problem, nrm.LinearDemand([10, 4], [[-1, 0.2], [0, -1]]))


def test_the_frontier_on_linear_1():
    curve = nrm.frontier(*nrm.instances.load("linear-1"), [0, 0.5, 1, 1.5])
    assert curve.fairness.tolist() == pytest.approx([33.18, 35.04, 36.90, 38.76], abs=0.006)
    assert curve.price_of_fairness.iloc[-1] == pytest.approx(1 - 105.33 / 109.52, abs=1e-4)


@pytest.mark.parametrize(
    ("prices", "value"), [(nrm.PriceList([[5, 5], [7, 6]]), 24.35), (nrm.PriceRange(1, 9), 24.45)]
)
def test_carrying_on_after_a_stock_out_is_in_the_bound_and_in_the_plans(prices, value):
    problem = nrm.Problem(np.eye(2), [200, 16_000], 4000, prices, stockout="continue")
    demand = nrm.LinearDemand([10, 10], -np.eye(2), nrm.GaussianNoise(0.3))
    assert nrm.solve_fluid(problem, demand).value == pytest.approx(value)
    assert abs(nrm.simulate(nrm.Resolving(problem), demand).relative_regret) < 0.01


def test_demand_that_dwarfs_the_stock_is_solved_accurately():
    problem = one_product(3).replace(prices=nrm.PriceRange(0, 30))
    best = nrm.solve_fluid(problem, nrm.ExponentialDemand([25], [[-1]]))
    assert best.value == pytest.approx(3 * (25 - np.log(3)))


@pytest.mark.parametrize(
    ("demand", "price", "sold"),
    [
        (nrm.LinearDemand([10], [[-1]]), 6, 4),  # (10 + cost) / 2
        (nrm.ExponentialDemand([3], [[-0.5]]), 4, np.e),  # cost + 1 / 0.5
    ],
)
def test_costs_move_the_price_and_leave_revenue_as_revenue(demand, price, sold):
    problem = one_product(100, costs=[2])
    for prices in (problem.prices, nrm.PriceList([[2], [price], [5]])):
        best = nrm.solve_fluid(problem.replace(prices=prices), demand)
        assert best.prices[0] == pytest.approx(price, rel=1e-4)
        assert best.revenue == pytest.approx(price * sold, rel=1e-4)
        assert best.profit == best.value == pytest.approx((price - 2) * sold)


def test_the_price_of_fairness_is_a_share_of_profit():
    # At λ = 2 the subsidy cancels the cost: the price falls from 6 to 5, and profit from 16 to 15.
    row = nrm.frontier(one_product(100, costs=[2]), nrm.LinearDemand([10], [[-1]]), [2]).iloc[0]
    assert (row.average_reward, row.profit) == pytest.approx((25, 15))
    assert row.price_of_fairness == pytest.approx(1 / 16)


@pytest.mark.parametrize("prices", [nrm.PriceRange(1, 9), nrm.PriceList([[5], [8], [9]])])
def test_a_varying_level_counts_by_its_mean(prices):
    problem = nrm.Problem([[1]], [12], 3, prices)
    demand = nrm.Varying(nrm.LinearDemand([10], [[-1]]), [0.5, 1.5, 4])
    best = nrm.solve_fluid(problem, demand)  # 2 (10 - p) = 4
    assert (best.prices[0], best.sales[0], best.value) == pytest.approx((8, 4, 32))


class Tangent(nrm.Demand):
    """D(p) = 100 / p², which gives the fluid problem its tangent at the last prices."""

    def mean(self, prices):
        return 100 / np.asarray(prices, dtype=float) ** 2

    def fluid_market(self, problem, share, units, money, around):
        p = problem.prices.low if around is None else around
        line = nrm.LinearDemand(3 * self.mean(p), np.diag(-2 * self.mean(p) / p))
        return build_market(problem, line, share, units, money, None)


def test_a_demand_class_can_bring_its_own_market():
    best = nrm.solve_fluid(one_product(4), Tangent())
    assert (best.prices[0], best.value) == pytest.approx((5, 20))


def limit_iterations(monkeypatch, failures):
    calls = []

    def limited(program, solver, **options):
        calls.append(program)
        options["max_iter"] = 3 if len(calls) <= failures else 200
        return solve_for_status(program, solver, **options)

    monkeypatch.setattr("nrm.fluid.program.solve_for_status", limited)


def test_a_solve_that_stops_short_is_retried(monkeypatch):
    limit_iterations(monkeypatch, failures=1)
    best = nrm.solve_fluid(*nrm.instances.load("linear-1", 1))
    assert best.value == pytest.approx(144.5611, abs=6e-5)


def test_a_solve_that_always_stops_short_is_refused(monkeypatch):
    limit_iterations(monkeypatch, failures=100)
    with pytest.raises(nrm.NoFluidBound, match="too many iterations"):
        nrm.solve_fluid(*nrm.instances.load("linear-1", 1))


def test_named_demand_is_matched_to_the_products():
    problem = nrm.Problem([[1, 1]], [100], 1, nrm.PriceRange(1, 9), products=["tea", "bun"])
    demand = nrm.LinearDemand({"bun": 6, "tea": 10}, -np.eye(2))
    assert nrm.solve_fluid(problem, demand).prices == pytest.approx([5, 3], rel=1e-4)
