"""The planning policies' estimators, their solvers, and what a seller can tell them."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import nrm
from nrm_extras.fitting.log_model.demand import LogDemand
from nrm_extras.policies import multiplicative, regression, solvers
from nrm_extras.policies.moments import Moments
from nrm_extras.policies.planner import Planner
from nrm_extras.policies.programs import Budget, Tangent

MODELS = ["linear", "quadratic", "log"]
RULES = [nrm.Resolving, nrm.ThompsonSampling, nrm.ExploreThenCommit]
LINE = nrm.LinearDemand([40], [[-10]])


def one_product(stock=1e6, horizon=60, prices=(1, 3.9), **more):
    return nrm.Problem([[1]], [stock], horizon, nrm.PriceRange(*prices), **more)


def sell(policy, periods, mean):
    for _ in range(periods):
        prices = policy.propose()
        policy.observe(prices, np.maximum(mean(prices), 0))
    return policy


def history(elasticity, periods=80, level=1.0, **more):
    rng = np.random.default_rng(0)
    prices = 2 * np.exp(rng.normal(0, 0.15, (periods, 1)))
    sales = 100 * (prices / 2) ** elasticity * np.exp(rng.normal(0, 0.02, prices.shape))
    return nrm.SalesHistory(prices, sales * np.reshape(level, (-1, 1)), **more)


def test_strong_substitutes_do_not_turn_the_plan_downhill():
    """Revenue is p₁^0.5 p₂^0.6 + p₂^0.5 p₁^0.6: not concave, and rising in both prices."""
    problem = nrm.Problem(np.eye(2), [1e9, 1e9], 9, nrm.PriceRange(1, 4))
    at = np.array([2.0, 2.0])
    demand = LogDemand(np.ones(2), at, np.array([[-0.5, 0.6], [0.6, -0.5]]), np.zeros(2), at)
    tangent = multiplicative.LogCurve(demand).tangent(at, np.ones(2))
    assert tangent.damping.any()
    budget = Budget(problem.gamma, np.zeros(2), 1.0)
    assert (Planner(problem).price(tangent, at / 2, at * 2, budget)[0] > 3).all()

    # Where revenue is flat in each price, the damped plan stays.
    demand.E[:] = [[-1.6, 0.6], [0.6, -1.6]]
    flat = Tangent(at, demand.mean(at), demand.jacobian(at), damping=np.array([[2, 1], [1, 3.0]]))
    assert Planner(problem).price(flat, at / 3, at * 2, budget)[0] == pytest.approx(at, abs=1e-4)


def test_a_small_product_is_not_taken_to_move_the_large_ones():
    """In a logit market, a price moves the others' sales in proportion to its product's share."""
    truth = nrm.LogitDemand([2, 2, -1.5], -np.eye(3), 1000)
    rng = np.random.default_rng(0)
    prices = 2 * np.exp(rng.normal(0, 0.1, (30, 3)))
    sales = truth.mean(prices) * np.exp(rng.normal(0, 0.1, (30, 3)))
    E = nrm.fit_demand(nrm.SalesHistory(prices, sales), model="log").demand.E
    assert E[0, 1] == pytest.approx(0.66, abs=0.3) and abs(E[:2, 2].mean()) < 0.15


# Estimators


@pytest.mark.parametrize("gaps", [False, True])
def test_the_fast_regression_is_the_plain_one(gaps, monkeypatch):
    monkeypatch.setattr(regression, "UPDATES", 1)  # so the variances are the first guesses
    rng = np.random.default_rng(1)
    N, width = 3, np.array([0.3, 0.5, 0.6])
    x = rng.uniform(-1, 1, (25, N))
    y = 10 - 3 * x + rng.normal(size=x.shape)
    y[:7, 1] = np.nan if gaps else y[:7, 1]
    moments = Moments(N)
    moments.add(x, y.copy(), np.ones(len(x)), skip_outliers=False)
    fit = regression.regress(moments, width, curved=True)

    size = np.sqrt(np.nanmean(y**2, axis=0))
    typical = size * width
    for i in range(N):
        seen = ~np.isnan(y[:, i])
        Z = np.column_stack([x, np.ones(len(x)), x[:, i] ** 2])[seen]
        prior = np.append(-typical * np.eye(N)[i], [size[i], 0])
        on_prices = typical[i] * typical * np.where(np.arange(N) == i, 2, 0.25 / (N - 1))
        variance = np.append(on_prices, [18 * size[i] ** 2, (typical[i] * width[i]) ** 2 / 4])
        noise = (0.2 * size[i]) ** 2
        covariance = np.linalg.inv(Z.T @ Z / noise + np.diag(1 / variance))
        assert fit.covariance(slice(i, i + 1))[0] == pytest.approx(covariance)
        assert fit.mean[i] == pytest.approx(
            covariance @ (Z.T @ y[seen, i] / noise + prior / variance)
        )


def test_the_policy_believes_what_the_fit_does():
    past = history(-2.5)
    policy = nrm.Resolving(one_product(), model="log")
    policy.warm_start(past)
    fitted = nrm.fit_demand(past, model="log").demand
    assert policy.estimate.mean(past.prices) == pytest.approx(fitted.mean(past.prices), rel=1e-3)


def test_an_unknown_model_is_refused():
    with pytest.raises(ValueError, match="'linear', 'quadratic', 'log'"):
        nrm.Resolving(one_product(), model="cubic")


# Solvers


def plan(phi=None):
    problem = one_product(regularizer=phi)
    tangent = Tangent(np.array([1.5]), LINE.mean([1.5]), LINE.B)
    budget = Budget(np.array([10.0]), np.zeros(1), 1.0)
    return Planner(problem).price(tangent, problem.prices.low, problem.prices.high, budget)


def test_a_solver_that_stops_early_is_followed_by_another(monkeypatch):
    monkeypatch.setitem(solvers.ACTIVE_SET, "iter_limit", 1)
    monkeypatch.setattr(solvers, "ATTEMPTS", ({"max_iter": 1}, {}))
    prices, mu = plan()
    assert (prices[0], mu[0]) == pytest.approx((3, 2), abs=1e-3)  # 40 - 10 p = 10; μ = 2 p - 4


@pytest.mark.parametrize("phi", [None, nrm.MaxMin(1), nrm.CustomRegularizer(cp.min, 1)])
def test_when_every_solver_fails_the_user_is_told_and_prices_stay(phi, monkeypatch):
    monkeypatch.setitem(solvers.ACTIVE_SET, "iter_limit", 1)
    monkeypatch.setattr(solvers, "ATTEMPTS", ({"max_iter": 1},))
    with pytest.warns(RuntimeWarning, match="could not plan") as caught:
        assert plan(phi)[0] == [1.5]
    assert "keeps its last prices" in str(caught[-1].message)


def test_a_large_program_is_solved_alike_in_another_thread(monkeypatch):
    monkeypatch.setitem(solvers.ACTIVE_SET, "iter_limit", 1)
    monkeypatch.setattr(solvers, "SLOW_SIZE", 0)
    assert plan()[0] == pytest.approx([3], abs=1e-3)


def test_a_failed_plan_on_a_list_still_sells(monkeypatch):
    monkeypatch.setattr(solvers, "ATTEMPTS", ({"max_iter": 1},))
    with pytest.warns(RuntimeWarning, match="tries the listed prices in turn"):
        assert np.isfinite(nrm.Resolving(nrm.instances.load("list-linear")[0]).propose()).all()


# What a seller knows


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rule", RULES)
def test_costs_move_the_price_to_that_of_most_profit(rule, model):
    run = nrm.simulate(rule(one_product(costs=1), model=model), LINE)
    assert np.median(run.prices[-20:]) == pytest.approx(2.5, abs=0.15)  # without costs, 2


@pytest.mark.parametrize("model", MODELS)
def test_stock_is_paced_by_traffic(model):
    level = np.repeat([0.4, 1.6], 30)
    problem = one_product(600, traffic=level)
    run = nrm.simulate(nrm.Resolving(problem, model=model), nrm.Varying(LINE, level))
    assert np.median(run.prices[10:30]) == pytest.approx(3, abs=0.1)  # without it, 2
    assert run.relative_regret < 0.02


def test_the_log_model_corrects_a_wrong_forecast():
    demand = nrm.Varying(LINE, np.linspace(1.6, 0.4, 60))
    problem = one_product(600, traffic=np.linspace(0.8, 1.2, 60))
    still, moving = (
        nrm.simulate(nrm.Resolving(problem, model=model), demand).relative_regret
        for model in ("quadratic", "log")
    )
    assert moving < still / 2


def test_a_dated_history_gives_the_traffic():
    dates = pd.date_range("2024-01-01", periods=82)  # it ends on a Friday
    past = history(-2, len(dates), np.where(dates.day_of_week > 4, 3, 1), dates=dates)
    policy = nrm.Resolving(one_product(600, horizon=2), model="log", explore=1e-3)
    policy.warm_start(past)
    assert policy.propose() == pytest.approx([2], rel=0.05)  # a weekend sells 600 at this price


def test_the_oracle_paces_by_the_true_level():
    demand = nrm.Varying(LINE, np.repeat([0.4, 1.6], 30))
    run = nrm.simulate(nrm.ResolvingOracle(one_product(600), demand), demand)
    assert run.prices[:-1] == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("prices", [nrm.PriceRange(1, 3.9), nrm.PriceList(np.c_[1:3.9:0.1])])
def test_no_move_exceeds_the_cap(rule, model, prices):
    problem = one_product(300, horizon=30).replace(prices=prices)
    policy = rule(problem, model=model, max_move=0.1)
    policy.warm_start(past := history(-2))
    charged = nrm.simulate(policy, LINE).prices
    charged = np.append(past.prices[-1], charged[np.isfinite(charged)])
    assert np.abs(charged[1:] / charged[:-1] - 1).max() <= 0.1 + 1e-9
    assert np.ptp(charged) > 0.2


@pytest.mark.parametrize("model", MODELS)
def test_rising_sales_bring_a_warning_and_small_steps(model):
    policy = nrm.Resolving(one_product(prices=(0.5, 9)), model=model)
    with pytest.warns(UserWarning) as caught:
        policy.warm_start(past := history(+1))
    assert "fall in demand" in str(caught[0].message)
    assert policy.propose() == pytest.approx(past.prices[-1], rel=0.101)


@pytest.mark.parametrize("model", MODELS)
def test_the_live_part_of_a_wide_range_is_found(model):
    run = nrm.simulate(nrm.Resolving(one_product(1500, 100, (0.2, 40)), model=model), LINE)
    assert np.count_nonzero(run.sales == 0) <= 5
    assert run.relative_regret < 0.08


@pytest.mark.parametrize("model", MODELS)
def test_a_bulk_order_brings_a_new_plan_at_once(model):
    policy = sell(nrm.Resolving(one_product(2400, 120), model=model), 50, LINE.mean)
    policy.observe(policy.propose(), [1000])
    wanted = (40 - policy.inventory / policy.periods_left) / 10
    assert wanted > 3.3 and policy.propose() == pytest.approx(wanted, rel=0.08)


def test_a_listed_price_as_a_shop_rounds_it_counts_as_that_vector():
    problem = one_product().replace(prices=nrm.PriceList([[9.99], [9.99 * 0.7]]))
    policy = nrm.Resolving(problem)
    policy.observe([[6.99], [8.0]], [[5], [3]])
    assert policy.saved_state()["tallies"][:, 0].tolist() == [[0, 0], [1, 5]]


# A season that changes


def shop(*products, **more):
    N = len(products)
    prices = nrm.PriceRange(1, 3.9)
    names = {"products": products, "resources": products}
    return nrm.Problem(np.eye(N), np.full(N, 600), 60, prices, **names, **more)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rule", RULES)
def test_a_revised_policy_prices_for_its_new_problem(rule, model):
    def settles_at(policy, **changes):
        policy = policy.revise(policy.remaining.replace(**changes))
        return np.median([sell(policy, 1, lambda p: 40 - 10 * p).propose() for _ in range(7)], 0)

    policy = sell(rule(shop("tea", "bun"), model=model), 20, lambda p: 40 - 10 * p)
    best = pytest.approx([2.5, 3], abs=0.25)
    assert settles_at(policy, inventory=[600, 400]) == best
    assert settles_at(policy, inventory=[900, 600], horizon=60) == best
    assert settles_at(policy, inventory=[1e4, 1e4], costs=[1, 2]) == best
    withdrawn = policy.revise(shop("bun"))
    assert withdrawn.propose() == pytest.approx([3], abs=0.25)
    added = sell(policy.revise(shop("pie", "bun", "tea")), 40, lambda p: 40 - 10 * p)
    assert added.propose() == pytest.approx((40 - added.inventory / 20) / 10, abs=0.25)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("periods", "warm"), [(2, False), (8, True)])  # in a search; in doubt
@pytest.mark.filterwarnings("ignore:.*fall in demand")
def test_saving_and_undoing_change_nothing(rule, model, periods, warm, tmp_path):
    policy = rule(one_product(300, 30, (0.2, 40)), model=model, max_move=0.6 if warm else None)
    if warm:
        policy.warm_start(history(+1, 20))
    sell(policy, periods, LINE.mean).save(tmp_path / "season.json")
    loaded = nrm.load_policy(tmp_path / "season.json")
    loaded.observe([2], [3])
    loaded.undo()
    assert sell(loaded, 4, LINE.mean).history.equals(sell(policy, 4, LINE.mean).history)


@pytest.mark.parametrize("kind", [nrm.StaticOracle, nrm.ResolvingOracle])
def test_a_revised_oracle_solves_again(kind):
    policy = sell(kind(one_product(600), LINE), 20, LINE.mean)
    revised = policy.revise(policy.remaining.replace(inventory=[600]))
    assert revised.propose() == pytest.approx([2.5], abs=1e-3)


OLD_FILES = [
    path
    for path in sorted(Path(__file__).parent.glob("**/saved/*.json"))
    if path.stem.removeprefix("v1-").startswith(("resolving", "thompson", "ts-", "explore"))
    and not path.stem.endswith("own")
]


@pytest.mark.parametrize("path", OLD_FILES, ids=lambda path: path.stem)
def test_a_file_of_format_1_can_be_revised_and_saved_again(path, tmp_path):
    old = nrm.load_policy(path)
    stock, horizon = old.inventory + 50, old.periods_left + 9
    new = old.revise(old.remaining.replace(inventory=stock, horizon=horizon))
    assert new.inventory == pytest.approx(stock) and new.periods_left == horizon
    assert np.allclose(new.estimate.B, old.estimate.B)
    new.save(tmp_path / "season.json")
    assert nrm.load_policy(tmp_path / "season.json").propose().tolist() == new.propose().tolist()


def test_a_file_of_format_1_can_take_a_doubtful_history():
    policy = nrm.load_policy(Path(__file__).parent / "saved" / "v1-resolving.json")
    problem = policy.problem
    prices = np.linspace(problem.prices.low, problem.prices.high, 5000)
    with pytest.warns(UserWarning):
        policy.warm_start(nrm.SalesHistory(prices, 9 * prices, problem.products))
    assert (policy.propose() >= problem.prices.low).all()


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_endless_stock_beside_a_resource_that_runs_out_does_not_overflow():
    prices = np.random.default_rng(0).uniform(1, 3, (20, 2))
    problem = nrm.Problem(np.eye(2), [1e12, 1], 5, nrm.PriceRange(1, 3), stockout="continue")
    policy = nrm.Resolving(problem, model="log")
    policy.warm_start(nrm.SalesHistory(prices, 300 / prices**2))
    assert policy.propose()[1] == pytest.approx(3, rel=0.1)
