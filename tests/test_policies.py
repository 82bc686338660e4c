"""What holds for every policy, and what the planning policies solve."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nrm
from nrm_extras.policies.planner import Planner
from nrm_extras.policies.programs import Budget, Tangent

REGULARIZERS = [
    nrm.MaxMin(0.5),
    nrm.GroupMaxMin(0.5, list("aaabbbcccc")),
    nrm.RangeFairness(0.5),
    nrm.LoadBalance(100),
    nrm.CustomRegularizer(lambda s: -cp.norm(s - cp.mean(s)), 0.5),
]


def awkward(rng):
    """A small problem with zeros, fixed prices, lists, extreme stock and any demand slope."""
    N, M, T = rng.integers(1, 5), rng.integers(1, 5), rng.choice([1, 2, 9, 60])
    low = rng.uniform(0, 2, N)
    box = nrm.PriceRange(low, low + rng.choice([0, 1, 3], N))
    prices = (
        box if rng.random() < 0.6 else nrm.PriceList(rng.uniform(1, 4, (rng.integers(1, 5), N)))
    )
    stock = T * rng.choice([0, 0.01, 3, 20, 1e6], M, p=[0.05, 0.1, 0.3, 0.4, 0.15])
    phi = [None, nrm.MaxMin(1), nrm.RangeFairness(3)][rng.integers(3)]
    rule = rng.choice(["stop", "continue"])
    problem = nrm.Problem(rng.integers(0, 3, (M, N)), stock, T, prices, phi, stockout=rule)
    noise = [None, nrm.GaussianNoise(3), nrm.PoissonNoise()][rng.integers(3)]
    return problem, nrm.LinearDemand(rng.uniform(-2, 12, N), rng.normal(-0.3, 1, (N, N)), noise)


@pytest.mark.filterwarnings("error", "ignore:the season ends before", "ignore:in over")
@pytest.mark.parametrize(
    "kind", [nrm.PrimalDualUCB, nrm.Resolving, nrm.ThompsonSampling, nrm.ExploreThenCommit]
)
@settings(max_examples=100)
@given(seed=st.integers(0, 2**32))
def test_stock_stays_non_negative_and_prices_in_range(kind, seed):
    problem, demand = awkward(np.random.default_rng(seed))
    run = nrm.simulate(kind(problem), demand, seed)
    sold = np.isfinite(run.prices).all(axis=1)
    assert (problem.consumption @ run.sales.sum(axis=0) <= problem.inventory).all()
    assert (run.sales >= 0).all() and not run.sales[~sold].any()
    assert ((problem.prices.low <= run.prices) & (run.prices <= problem.prices.high))[sold].all()
    assert run.revenue == pytest.approx((run.prices[sold] * run.sales[sold]).sum())


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32))
def test_the_log_model_copes_with_awkward_problems(seed):
    rng = np.random.default_rng(seed)
    problem, demand = awkward(rng)
    problem = problem.with_horizon(min(problem.horizon, 12))
    traffic = np.append(rng.choice([0, 1, 5], problem.horizon - 1), 1)
    problem = problem.replace(costs=rng.choice([0, 1, 9]), traffic=traffic)
    kind = rng.choice([nrm.Resolving, nrm.ThompsonSampling, nrm.ExploreThenCommit])
    policy = kind(problem, model="log", max_move=rng.choice([None, 0.2]))
    if rng.random() < 0.5:
        shape = rng.choice([1, 30]), len(problem.products)
        policy.warm_start(nrm.SalesHistory(rng.uniform(1, 4, shape), rng.poisson(1, shape)))
    run = nrm.simulate(policy, demand, seed)  # which refuses a price that is not allowed
    assert (problem.consumption @ run.sales.sum(axis=0) <= problem.inventory).all()


@pytest.mark.parametrize(("money", "lot"), [(100, 1), (1, 1e-3), (1e-3, 1e4)])
def test_units_do_not_matter(learner, money, lot):
    problem, demand = nrm.instances.load("linear-1", lam=0.5, horizon=2000)
    restated = problem.replace(
        inventory=problem.inventory * lot,
        prices=nrm.PriceRange(money / lot, 4 * money / lot),
        regularizer=nrm.MaxMin(0.5 * money / lot),
    )
    scaled = nrm.LinearDemand(
        demand.alpha * lot, demand.B * lot**2 / money, nrm.GaussianNoise(lot, lot)
    )
    # The planners amplify their solver's last digits; Algorithm 1 has no solver.
    slack = 1e-8 if learner is nrm.PrimalDualUCB else 2e-4
    expected = nrm.simulate(learner(problem), demand).relative_regret
    assert nrm.simulate(learner(restated), scaled).relative_regret == pytest.approx(
        expected, abs=slack
    )


def test_simulate_is_repeatable_and_leaves_the_policy_alone(learner):
    problem, demand = nrm.instances.load("classic-1", horizon=200)
    policy = learner(problem)
    before = pickle.dumps(policy)
    first, again, other = (nrm.simulate(policy, demand, seed).revenue for seed in (1, 1, 2))
    assert first == again != other
    assert pickle.dumps(policy) == before


def test_policies_face_the_same_noise(learner):
    problem, demand = nrm.instances.load("exponential-2", horizon=5000)
    runs = [
        nrm.simulate(p, demand, 3) for p in (learner(problem), nrm.StaticOracle(problem, demand))
    ]
    ours, theirs = ((run.sales - demand.mean(run.prices))[:4500] for run in runs)
    assert np.allclose(ours, theirs)


def test_regret_follows_its_definition():
    problem, demand = nrm.instances.load("classic-1", lam=1, horizon=300)
    run = nrm.simulate(nrm.PrimalDualUCB(problem), demand)
    least = (problem.consumption @ run.sales.sum(axis=0)).min()
    assert run.periods < 300 and run.fairness == pytest.approx(least / 300)
    assert run.regret == pytest.approx(300 * 17.9470 - run.revenue - least, abs=0.02)
    assert run.relative_regret == pytest.approx(run.regret / (300 * 17.9470), rel=1e-5)


@pytest.mark.parametrize("phi", REGULARIZERS)
@pytest.mark.parametrize("scarcity", [1.0, 0.03])
def test_the_planner_solves_the_fluid_problem(phi, scarcity):
    problem, demand = nrm.instances.load("linear-1")
    problem = problem.replace(regularizer=phi, inventory=scarcity * problem.inventory)
    low, high = problem.prices.low, problem.prices.high
    tangent = Tangent(low, demand.mean(low), demand.B)
    prices, _ = Planner(problem).price(tangent, low, high, Budget(problem.gamma, np.zeros(10), 1.0))
    assert prices == pytest.approx(nrm.solve_fluid(problem, demand).prices, abs=2e-3)


@pytest.mark.parametrize("phi", [nrm.MaxMin(2), nrm.CustomRegularizer(cp.min, 2)])
def test_the_planner_counts_past_consumption(phi):
    # Resource 2 is far behind, so φ pays 2 for each unit of product 2 and nothing for product 1.
    problem = nrm.Problem(np.eye(2), [99, 99], 1, nrm.PriceRange(0, 10), phi)
    budget = Budget(np.full(2, 99.0), np.array([20.0, 0]), 0.5)
    tangent = Tangent(np.full(2, 5.0), np.full(2, 5.0), -np.eye(2))
    prices, mu = Planner(problem).price(tangent, np.zeros(2), np.full(2, 10.0), budget)
    assert prices == pytest.approx([5, 4], abs=1e-3)
    assert mu == pytest.approx([0, -2], abs=1e-3)


@pytest.mark.parametrize("phi", REGULARIZERS)
def test_resolving_works_with_every_regularizer(phi):
    problem, demand = nrm.instances.load("linear-1")
    problem = problem.replace(regularizer=phi)
    assert abs(nrm.simulate(nrm.Resolving(problem), demand).relative_regret) < 0.003
    vectors = np.random.default_rng(0).uniform(2, 3.5, (6, 5))
    listed = problem.replace(prices=nrm.PriceList(vectors))
    assert abs(nrm.simulate(nrm.Resolving(listed), demand).relative_regret) < 0.01


@pytest.mark.parametrize("kind", [nrm.StaticOracle, nrm.ResolvingOracle])
@pytest.mark.parametrize("name", ["exponential-1", "list-logit"])
def test_without_noise_the_oracles_reach_the_bound(kind, name):
    problem, demand = nrm.instances.load(name, lam=0.5)
    demand.noise = nrm.GaussianNoise(0)
    assert nrm.simulate(kind(problem, demand), demand).relative_regret == pytest.approx(0, abs=1e-3)


def test_explore_then_commit_commits():
    problem, demand = nrm.instances.load("linear-1", horizon=500)
    prices = nrm.simulate(nrm.ExploreThenCommit(problem, explore=1), demand).prices
    tests = 75  # 1.5 √(N T)
    assert np.ptp(prices[:tests], axis=0).all() and not np.ptp(prices[tests:], axis=0).any()


def test_thompson_sampling_draws_from_the_gamma_posterior():
    policy = nrm.ThompsonSampling(nrm.instances.load("list-linear")[0])
    policy.observe([[1, 2]] * 3, [[4, 0], [2, 1], [5, 0]])
    draws = np.array([policy._sample_means()[1] for _ in range(5000)])
    assert draws.mean(axis=0) == pytest.approx([12 / 4, 2 / 4], rel=0.03)
    assert draws.var(axis=0) == pytest.approx([12 / 16, 2 / 16], rel=0.1)


def test_a_users_demand_model_needs_only_its_mean():
    class Kinked(nrm.Demand):
        def mean(self, prices):
            return np.minimum(9 - 2 * np.asarray(prices), 5)

    problem, _ = nrm.instances.load("list-linear", horizon=500)
    assert 0 < nrm.simulate(nrm.PrimalDualUCB(problem), Kinked()).relative_regret < 0.2
    box = problem.replace(prices=nrm.PriceRange(1, 4))
    run = nrm.simulate(nrm.PrimalDualUCB(box), Kinked(), trace=True)
    with pytest.raises(nrm.NoFluidBound, match="Kinked"):
        _ = run.regret


def test_a_price_out_of_range_is_caught():
    class Greedy(nrm.Policy):
        def decide(self):
            return [9, 9]

    problem, demand = nrm.instances.load("classic-1")
    with pytest.raises(ValueError, match=r"Greedy proposed prices \[9.0, 9.0\]"):
        nrm.simulate(Greedy(problem), demand)
