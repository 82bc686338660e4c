"""Whole seasons of Algorithm 1."""

import re

import cvxpy as cp
import numpy as np
import pytest
from reference import Transcription

import nrm


@pytest.mark.parametrize("dual", ["eg", "pgd"])
@pytest.mark.parametrize("printed", [False, True])
@pytest.mark.parametrize("name", ["linear-1", "classic-1"])
def test_the_compiled_season_is_the_pseudo_code(name, printed, dual):
    problem, demand = nrm.instances.load(name, lam=0.5, horizon=120)
    demand = nrm.LinearDemand(demand.alpha, demand.B, demand.noise, floor=False)
    constants = nrm.Printed(25, 27) if printed else None
    policy = nrm.PrimalDualUCB(problem, dual, constants=constants)
    run, plain = (
        nrm.simulate(policy, demand),
        Transcription(problem, dual, (25, 27) if printed else None),
    )
    traced, same = nrm.simulate(policy, demand, trace=True), 0
    assert (traced.prices == run.prices).all()
    # The transcription follows our prices, since ties could send the two down different paths.
    for p, d, mu in zip(run.prices[:-1], run.sales, traced.shadow_prices, strict=False):
        best = plain.propose()
        assert plain.optimistic_value(p) == pytest.approx(plain.optimistic_value(best), rel=1e-5)
        same += np.allclose(p, best, atol=1e-2)
        plain.observe(p, d)
        assert mu == pytest.approx(plain.mu, rel=1e-5, abs=1e-9)
    assert same > 0.85 * run.periods


def test_with_many_products_it_is_still_the_pseudo_code():
    problem, demand = nrm.instances.random(25)
    problem = problem.with_horizon(400)
    run, plain = nrm.simulate(nrm.PrimalDualUCB(problem), demand), Transcription(problem)
    whole = nrm.PrimalDualUCB(problem)
    for t in range(300):
        p, d = run.prices[t], run.sales[t]
        assert (whole.propose() == p).all()
        whole.observe(p, d)
    plain.mu = whole.shadow_prices
    X = np.array([plain.features(p) for p in run.prices[:300]])
    Y = run.sales[:300] * plain.scale
    plain.Lambda += X.T @ X
    plain.moment, plain.squares, plain.t = Y.T @ X, (Y**2).sum(axis=0), 300
    best = plain.propose()
    assert run.prices[300] == pytest.approx(best, abs=1e-2)


def test_the_printed_constants_are_the_papers():
    problem, demand = nrm.instances.load("classic-1", lam=1)
    printed = nrm.Printed.tightest(problem, demand)
    assert (printed.demand_bound, printed.coefficient_bound) == pytest.approx((7.5, 90**0.5))
    ridge, _, step = printed.resolve(problem, True)
    C, G = 1 + (2 * 5 * 7.5 + 8) / 8, 2 * 5 * 3 * 90**0.5 * 5 + 20
    assert ridge.radius == pytest.approx(2 * (6 * 7.5**2 * np.log(2e4 * 250_001) + 6 * 90) ** 0.5)
    assert (ridge.weight, step.C, step.eta) == pytest.approx(
        (3, C, (2 * np.log(6)) ** 0.5 / (100 * C * G))
    )


def mean_regret(problem, demand, **options):
    runs = [nrm.simulate(nrm.PrimalDualUCB(problem, **options), demand, seed) for seed in range(3)]
    return np.mean([run.relative_regret for run in runs])


@pytest.mark.parametrize("products", [2, 6, 10])
@pytest.mark.parametrize(("noise", "most"), [(0.1, 0.02), (0.3, 0.03)])
def test_the_default_carries_over_to_random_instances(products, noise, most):
    assert -0.005 < mean_regret(*nrm.instances.random(products, noise=noise, seed=41)) < most


@pytest.mark.parametrize("dual", ["eg", "pgd"])
@pytest.mark.parametrize(
    "phi", [nrm.GroupMaxMin(0.5, list("aaabbbcccc")), nrm.RangeFairness(0.5), nrm.LoadBalance(100)]
)
def test_every_regularizer_converges(phi, dual):
    problem, demand = nrm.instances.load("linear-1")
    assert 0 < mean_regret(problem.replace(regularizer=phi), demand, dual=dual) < 0.025


def test_a_users_regularizer_does_as_well_as_its_built_in_twin():
    problem, demand = nrm.instances.load("classic-1", lam=1, horizon=300)
    own = problem.replace(regularizer=nrm.CustomRegularizer(cp.min))
    assert mean_regret(own, demand) == pytest.approx(mean_regret(problem, demand), abs=0.015)


def test_the_ellipsoid_method_is_used_and_converges():
    problem, demand = nrm.instances.load("linear-1", lam=1)
    ways = [nrm.PrimalDualUCB(problem, repair=way) for way in ("clip", "ellipsoid")]
    clipped, searched = (nrm.simulate(policy, demand) for policy in ways)
    assert not np.allclose(clipped.prices[:20], searched.prices[:20])
    assert searched.relative_regret < 0.02


def test_an_empty_set_falls_back_and_the_season_goes_on():
    problem = nrm.Problem([[1]], [1e5], 300, nrm.PriceRange(1, 2))
    run = nrm.simulate(nrm.PrimalDualUCB(problem), nrm.LinearDemand([1], [[5]]))
    assert run.periods == 300 and run.prices[-1] == 2


def test_on_a_list_it_always_posts_a_listed_vector():
    problem, demand = nrm.instances.load("list-exponential")
    run = nrm.simulate(nrm.PrimalDualUCB(problem), demand)
    assert set(map(tuple, run.prices)) <= set(map(tuple, problem.prices.vectors))
    assert run.relative_regret < 0.04


def test_it_reaches_the_bound_when_selling_out_early_is_best():
    problem, demand = nrm.instances.load("linear-1", lam=0.5)
    scarce = problem.replace(inventory=problem.inventory / 2)
    assert nrm.solve_fluid(scarce, demand).selling_share < 0.8
    assert 0 < mean_regret(scarce, demand) < 0.02


def test_on_a_list_it_stops_selling_when_the_regularizer_pays_for_that():
    problem = nrm.Problem([[1]], [8000], 2000, nrm.PriceList([[3], [7]]), nrm.LoadBalance(100))
    run = nrm.simulate(nrm.PrimalDualUCB(problem), nrm.LinearDemand([10], [[-1]]))
    assert np.isinf(run.prices).mean() > 0.9 and run.relative_regret < 0.02


def in_units(kind, problem, factors):
    """The problem under this kind of regularizer, with resource i counted factors[i] times."""
    weights = np.linspace(1, 2, len(factors)) / factors
    phi = {
        "none": None,
        "max-min": nrm.MaxMin(1, weights),
        "group": nrm.GroupMaxMin(1, np.arange(len(factors)) % 2, weights),
        "range": nrm.RangeFairness(0.5, weights),
        "load": nrm.LoadBalance(20),
        "own": nrm.CustomRegularizer(lambda s: cp.min(cp.multiply(weights, s))),
    }[kind]
    consumption, inventory = problem.consumption * factors[:, None], problem.inventory * factors
    return problem.replace(consumption=consumption, inventory=inventory, regularizer=phi)


@pytest.mark.parametrize("dual", ["eg", "pgd"])
@pytest.mark.parametrize("kind", ["none", "max-min", "group", "range", "load", "own"])
@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_a_resource_do_not_matter(kind, dual, seed):
    horizon = 60 if kind == "own" else 300  # a user's regularizer calls a solver in every period
    problem, demand = nrm.instances.random(3, horizon=horizon, seed=seed)
    factors = 10 ** np.random.default_rng(seed).uniform(-3, 3, 6)
    plain, converted = (
        nrm.simulate(nrm.PrimalDualUCB(in_units(kind, problem, f), dual), demand)
        for f in (np.ones(6), factors)
    )
    assert converted.prices == pytest.approx(plain.prices, rel=1e-7)
    mu = plain.policy.shadow_prices
    assert converted.policy.shadow_prices * factors == pytest.approx(mu, abs=1e-7)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_load_balancing_has_the_same_regret_in_other_units(factor):
    problem, demand = nrm.instances.load("linear-2")
    plain, converted = (in_units("load", problem, np.r_[f, np.ones(9)]) for f in (1, factor))
    assert mean_regret(converted, demand) == pytest.approx(mean_regret(plain, demand), rel=1e-4)
    assert mean_regret(plain, demand) < 0.006


def test_the_printed_constants_take_two_multipliers():
    problem, demand = nrm.instances.load("classic-1", lam=1)
    ridge, bonus, step = nrm.Printed.tightest(problem, demand).resolve(problem, True)
    scaled = nrm.Printed.tightest(problem, demand, bonus=0.003, step=100).resolve(problem, True)
    assert scaled[1][:2] == pytest.approx([0.003 * bonus.fixed, 0.003 * bonus.per_mu])
    assert (scaled[0].radius, *scaled[2][:2]) == pytest.approx(
        [ridge.radius, step.C, 100 * step.eta]
    )


@pytest.mark.parametrize("exponentiated", [True, False])
def test_the_practical_constants_change_three_of_the_printed_ones(exponentiated):
    problem, demand = nrm.instances.load("classic-1", lam=1)
    practical = nrm.Practical.tightest(problem, demand, kappa=2, step=3)
    ridge, bonus, step = practical.resolve(problem, exponentiated)
    printed = nrm.Printed.tightest(problem, demand).resolve(problem, True)
    assert (ridge.weight, *ridge[3:], step.C) == (0.01, *printed[0][3:], printed[2].C)
    # β = 2 κ √(N + 1) (N p̄ + |μ|₁ |A|∞), with N = 2, p̄ = 5 and |A|∞ = 5; max γ is 20.
    assert bonus[:2] == pytest.approx([2 * 2 * 3**0.5 * 10, 2 * 2 * 3**0.5 * 5])
    assert step.eta == pytest.approx(3 * (2 * np.log(6)) ** 0.5 / (100 * step.C * 20))


def test_exponential_demand_has_the_bounds_of_its_secants():
    problem, _ = nrm.instances.load("classic-1")  # prices run from 1 to 5
    demand = nrm.ExponentialDemand([3, 1], [[-0.5, 0.1], [0, -1]], nrm.GaussianNoise(1, clip=2))
    slopes = (np.exp([0.6, 3.0]) - np.exp(2.6)) / 4
    row = [*slopes, np.exp(2.6) - slopes.sum()]
    for rule in nrm.Practical, nrm.Printed:
        found = rule.tightest(problem, demand)
        assert found.demand_bound == pytest.approx(np.exp(3.0) + 2)
        assert found.coefficient_bound == pytest.approx(np.linalg.norm(row))


def test_unbounded_noise_and_a_constant_of_zero_are_refused():
    with pytest.raises(ValueError, match="clipped noise"):
        nrm.Practical.tightest(*nrm.instances.load("list-linear"))
    with pytest.raises(ValueError, match="kappa"):
        nrm.Practical(20, 25, kappa=0)


@pytest.mark.parametrize(("rule", "default"), [(nrm.Practical, True), (nrm.Printed, False)])
def test_pgd_has_the_eta_of_line_9_unless_it_is_given_that_of_eg(rule, default):
    problem, demand = nrm.instances.load("linear-1", lam=1, horizon=400)
    own, same = (rule.tightest(problem, demand, same_eta=flag) for flag in (False, True))
    C = 1 + (5 * 4 * 20.4 + 40) / 40
    G = 80 if rule is nrm.Practical else 2 * 4 * 6 * own.coefficient_bound * 9 + 80
    eg = pytest.approx(np.sqrt(2 * np.log(20) / 400) / (C * G))
    assert own.resolve(problem, False)[2].eta == pytest.approx(C / (G * np.sqrt(10 * 400)))
    assert same.resolve(problem, False)[2].eta == eg
    assert own.resolve(problem, True)[2].eta == eg and same.resolve(problem, True)[2].eta == eg
    assert rule.tightest(problem, demand).same_eta is rule(20, 25).same_eta is default
    with pytest.raises((TypeError, ValueError), match="same_eta"):
        rule(20, 25, same_eta="no")


@pytest.mark.parametrize("rule", [nrm.Practical, nrm.Printed])
def test_same_eta_is_saved_and_a_file_without_it_has_the_default(rule, tmp_path):
    problem, _ = nrm.instances.load("classic-1", horizon=20)
    constants = rule(8, 10, same_eta=not rule.same_eta)
    nrm.PrimalDualUCB(problem, "pgd", constants=constants).save(path := tmp_path / "season.json")
    assert nrm.load_policy(path).constants == constants
    path.write_text(re.sub(r',\s*"same_eta":\s*\w+', "", path.read_text()))
    assert nrm.load_policy(path).constants == rule(8, 10)


def test_a_practical_season_is_saved_revised_and_carried_on(tmp_path):
    problem, demand = nrm.instances.load("classic-1", lam=1, horizon=100)
    policy = nrm.PrimalDualUCB(problem, constants=nrm.Practical.tightest(problem, demand, step=2))

    def advance(policy):
        for _ in range(10):
            prices = policy.propose()
            policy.observe(prices, np.maximum(demand.mean(prices), 0))
        return policy.revise(policy.remaining)

    policy = advance(policy)
    policy.save(tmp_path / "season.json")
    loaded = nrm.load_policy(tmp_path / "season.json")
    assert loaded.constants == policy.constants
    assert advance(loaded).shadow_prices == pytest.approx(advance(policy).shadow_prices)
