"""The log model, on made-up histories whose truth is known."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize

import nrm
from nrm_extras.fitting.log_model.belief import LogBelief
from nrm_extras.fitting.log_model.demand import LogDemand
from nrm_extras.fitting.log_model.gaussian import Design, Gaussian, Variances


def market(T=120, elasticities=(-2.0, -2.5, -1.5), level=1.0, noise=0.1, volume=100, seed=0):
    """Prices, mean sales and sales."""
    rng = np.random.default_rng(seed)
    prices = 2 * np.exp(rng.normal(0, 0.15, (T, len(elasticities))))
    mean = volume * (prices / 2) ** np.array(elasticities) * level
    return prices, mean, mean * np.exp(rng.normal(-(noise**2) / 2, noise, mean.shape))


def fit(prices, sales, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return nrm.fit_demand(nrm.SalesHistory(prices, sales, **options), model="log")


def season(N=3, horizon=120, **options):
    return LogBelief(nrm.Problem(np.eye(N), [1e6] * N, horizon, nrm.PriceRange(1, 4), **options))


def test_one_round_is_the_gaussian_posterior_written_out_in_full():
    rng = np.random.default_rng(0)
    K, N, T = 3, 2, 7
    X, target, weight = rng.normal(size=(K, N, T)), rng.normal(size=(N, T)), rng.random((N, T))
    time = np.cumsum(rng.integers(1, 3, T))
    variances = Variances(rng.random(K), rng.random((N, K)), rng.random(N), 1, 0.0)
    design = Design(X, np.arange(K), 0.7 ** np.diff(time))
    found = Gaussian(design, variances, target, weight)

    prior = np.kron(np.ones((N, N)), np.diag(variances.shared)) + np.diag(variances.own.ravel())
    Z = np.einsum("kit,ij->itjk", X, np.eye(N)).reshape(N * T, N * K)
    level = np.kron(np.diag(variances.passing), 0.7 ** np.abs(time[:, None] - time))
    precision = np.linalg.inv(Z @ prior @ Z.T + level + np.diag(1 / weight.ravel()))
    gain = prior @ Z.T @ precision
    assert (found.shared + found.own).ravel() == pytest.approx(gain @ target.ravel())
    assert found.covariance[1] == pytest.approx((prior - gain @ Z @ prior)[K:, K:])
    assert found.passing.ravel() == pytest.approx(level @ precision @ target.ravel())


def test_plain_data_give_the_log_log_regression():
    prices, _, sales = market(400, [-2.2])
    plain = sm.OLS(np.log(sales), sm.add_constant(np.log(prices))).fit()
    row = fit(prices, sales).summary().iloc[0]
    assert row[["elasticity low", "elasticity high"]].tolist() == pytest.approx(
        plain.conf_int()[1], abs=0.02
    )


def test_small_counts_give_the_poisson_regression():
    prices, mean, _ = market(1500, [-2.0], volume=0.6)
    sales = np.random.default_rng(1).poisson(mean)
    plain = sm.Poisson(sales, sm.add_constant(np.log(prices / 2))).fit(disp=0)
    demand = fit(prices, sales).demand
    assert demand.E[0, 0] == pytest.approx(plain.params[1], abs=plain.bse[1])
    assert demand.mean([2])[0] == pytest.approx(np.exp(plain.params[0]), rel=0.1)
    assert isinstance(demand.noise, nrm.PoissonNoise)


def test_intervals_cover_the_truth_when_the_level_wanders():
    rng = np.random.default_rng(1)  # apart from the stream that makes the prices
    truth = rng.normal(-2, 0.5, 100)
    prices, _, sales = market(60, truth, np.exp(rng.normal(0, 0.04, (60, 100)).cumsum(axis=0)))
    table = fit(prices, sales).summary()
    assert np.mean((table["elasticity low"] < truth) & (truth < table["elasticity high"])) >= 0.88
    assert (table["elasticity high"] - table["elasticity low"]).mean() < 0.5


def test_a_fixed_price_borrows_its_elasticity():
    prices, _, sales = market(80, [-3.5] * 6)
    prices[:, 0], sales[:, 0] = 2, 100
    with pytest.warns(UserWarning, match="'product 1' never changes"):
        found = nrm.fit_demand(nrm.SalesHistory(prices, sales), model="log")
    assert found.unidentified == ("product 1",)
    assert found.demand.E[0, 0] == pytest.approx(-3.5, abs=0.3)


def test_a_real_cross_effect_is_found_and_the_others_are_shrunk():
    prices, _, sales = market(200)
    sales[:, 0] *= (prices[:, 1] / 2) ** 0.8
    expected = np.array([[-2, 0.8, 0], [0, -2.5, 0], [0, 0, -1.5]])
    assert pytest.approx(expected, abs=0.15) == fit(prices, sales).demand.E


def test_weekdays_the_year_and_a_covariate_are_forecast():
    dates = pd.date_range("2022-01-01", periods=800)
    display = np.random.default_rng(1).random((800, 3)) < 0.2
    calendar = np.where(dates.day_of_week > 4, 1.6, 1) * np.exp(
        0.4 * np.sin(np.arange(800) / 58.13)
    )
    prices, mean, sales = market(800, level=calendar[:, None] * np.where(display, 2, 1))
    history = nrm.SalesHistory(prices, sales, covariates={"display": display}, dates=dates)
    found = nrm.fit_demand(history[:600], model="log")
    assert np.exp(found.effects["display"]) == pytest.approx(2, rel=0.05)
    assert np.abs(found.predict(history[650:]) / mean[650:] - 1).mean() < 0.04
    errors = found.score(history[650:]).loc["all products"]
    assert errors["log"] < 10 < errors["linear"] < errors["mean"]


def test_a_shift_in_level_is_followed_and_a_freak_is_not():
    prices, _, sales = market()
    plain = fit(prices, sales).demand
    for period in 50, -1:
        freak = sales.copy()
        freak[period] *= 12
        assert fit(prices, freak).demand.mean(prices) == pytest.approx(plain.mean(prices), rel=0.03)
    sales[90:] /= 2
    assert fit(prices, sales).demand.level == pytest.approx(plain.level / 2, rel=0.1)


def test_a_shock_to_many_products_is_not_taken_for_a_new_level():
    shocks = np.exp(np.random.default_rng(1).normal(0, 0.3, (100, 1)))
    shocks[-1] = 1.7
    prices, _, sales = market(100, [-2] * 30, shocks)
    assert fit(prices, sales).demand.mean([2] * 30).mean() == pytest.approx(105, rel=0.12)


def test_demand_is_the_mean_and_the_forecast_is_typical():
    prices, _, sales = market(600, noise=0.8)
    found = fit(prices, sales)
    typical = found.predict(nrm.SalesHistory([[2, 2, 2]], [[0, 0, 0]]))
    assert found.demand.mean([2, 2, 2]).mean() == pytest.approx(100, rel=0.08)
    assert typical.mean() == pytest.approx(100 * np.exp(-0.32), rel=0.08)


def test_units_of_price_and_sales_do_not_matter():
    prices, _, sales = market(40)
    plain, scaled = fit(prices, sales).demand, fit(1e4 * prices, 1e-5 * sales).demand
    assert scaled.mean(1e4 * prices) == pytest.approx(1e-5 * plain.mean(prices))


def test_gaps_and_giveaways_are_left_out():
    prices, _, sales = market()
    sales[:80, 0] = np.nan
    prices[100, 1] = 0
    assert np.diag(fit(prices, sales).demand.E) == pytest.approx([-2, -2.5, -1.5], abs=0.25)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("T", [1, 2, 9])
@pytest.mark.parametrize("sales", [0.0, 1.0, 1e9, [[0.0, 3.5]]])
def test_a_bare_history_still_gives_a_model(T, sales):
    found = fit(market(T, [-1, -1])[0], np.ones((T, 2)) * sales)
    assert np.isfinite(found.demand.mean([[0, 0], [1e6, 1]])).all()
    assert np.isfinite(found.predict(found.history)).all() and found.notes


def test_a_steep_curve_is_priced_above_its_cost():
    prices = np.array([[1], [1.5], [2], [2.5], [3]])
    found = fit(prices, np.round(1000 / prices**3))
    problem = nrm.Problem([[1]], [1e5], 10, nrm.PriceRange(1, 3), costs=[1.4])
    assert found.demand.mean([3]) == pytest.approx([37], abs=1)
    assert nrm.solve_fluid(problem, found.demand).prices == pytest.approx([1.4 * 3 / 2], abs=0.02)


def test_sales_that_rise_with_price_are_reported_and_not_priced_by():
    prices, _, sales = market(30, [1.0])
    with pytest.warns(UserWarning, match="no fall in demand"):
        found = nrm.fit_demand(nrm.SalesHistory(prices, sales), model="log")
    plain = np.polyfit(np.log(prices[:, 0]), np.log(sales[:, 0]), 1)[0]
    assert found.summary().iloc[0]["elasticity"] == pytest.approx(plain, abs=0.1)
    assert found.demand.E[0, 0] == pytest.approx(-1.5)
    problem = nrm.Problem([[1]], [1], 5, nrm.PriceRange(1, 4))
    assert np.std([found.season(problem, seed).base.E for seed in range(30)]) > 0.7


def test_where_most_prices_follow_demand_no_elasticity_is_trusted():
    rng = np.random.default_rng(3)
    prices, _, sales = market(80, [-0.8, 0.6, 0.6])
    assert "'product 1': most other products" in " ".join(fit(prices, sales).notes)
    sales[:, 1] = 100 * prices[:, 1] ** -2 * rng.lognormal(0, 0.1, 80)
    assert "'product 1'" not in " ".join(fit(prices, sales).notes)


def test_draws_scatter_as_the_intervals_say():
    found = fit(*market(40)[::2])
    table = found.summary()
    problem = nrm.Problem(np.eye(3), [1] * 3, 5, nrm.PriceRange(1, 4))
    spread = np.std([np.diag(found.season(problem, seed).base.E) for seed in range(300)], axis=0)
    assert 1.96 * spread == pytest.approx(table["elasticity high"] - table["elasticity"], rel=0.15)


def curved(own):
    E = np.array([[own, 0.3, 0], [0.2, -2.5, 0.1], [0, -0.1, -1.8]])
    return LogDemand(np.array([30.0, 50, 20]), np.full(3, 2.0), E, np.array([0, -3.0, -1]), [3] * 3)


@pytest.mark.parametrize("price", [0.3, 1.9, 5.0])
def test_the_jacobian_is_the_derivative_of_the_mean(price):
    demand, prices = curved(-2), np.full(3, price)
    numeric = (demand.mean(prices + 1e-7 * np.eye(3)) - demand.mean(prices)).T / 1e-7
    assert demand.jacobian(prices) == pytest.approx(numeric, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("own, stock", [(-2, 1e4), (-2, 60), (-0.5, 60)])
def test_the_fluid_optimum_matches_a_search_over_prices(own, stock):
    demand, costs = curved(own), np.array([0.8, 1.0, 0.5])
    problem = nrm.Problem([[1, 1, 1]], [stock * 50], 50, nrm.PriceRange(1, 4), costs=costs)
    fits = {"type": "ineq", "fun": lambda p: stock - demand.mean(p).sum()}
    best = minimize(
        lambda p: (costs - p) @ demand.mean(p), [3, 3, 3], bounds=[(1, 4)] * 3, constraints=fits
    )
    found = nrm.solve_fluid(problem, demand)
    assert found.value == pytest.approx(-best.fun, rel=1e-5)
    assert found.prices == pytest.approx(best.x, rel=3e-3)


@pytest.mark.filterwarnings("error")
def test_simulated_noise_is_a_share_of_demand_at_any_price():
    prices, _, sales = market(600, [-2, -2], noise=np.array([0.1, 0.4]))
    demand = fit(prices, sales, products=["calm", "wild"]).demand
    shop = nrm.Problem([[1, 1]], [1e9], 4000, nrm.PriceRange(9, 9), products=["wild", "calm"])
    run = nrm.simulate(nrm.PrimalDualUCB(shop), demand)
    shares = run.sales / demand.mean([9, 9])[::-1]
    assert shares.mean(axis=0) == pytest.approx(1, abs=0.02)
    assert shares.std(axis=0) == pytest.approx([0.4, 0.1], rel=0.15)
    assert run.adjusted_relative_regret == pytest.approx(0, abs=1e-6)


def test_a_fit_can_be_simulated_and_traded_against_fairness():
    demand = fit(*market(elasticities=(-2, -0.6, -3))[::2]).demand
    problem = nrm.Problem(np.eye(3), [4e4] * 3, 200, nrm.PriceRange(1.5, 2.5))
    run = nrm.simulate(nrm.StaticOracle(problem, demand), demand)
    assert abs(run.relative_regret) < 0.02
    curve = nrm.frontier(problem, demand, [0, 5])
    assert curve.fairness[1] > curve.fairness[0] and curve.price_of_fairness[1] > 0


@pytest.mark.parametrize("kind", [nrm.Resolving, nrm.ThompsonSampling, nrm.ExploreThenCommit])
def test_a_warm_start_believes_the_fit_and_gives_its_warnings(kind):
    prices, _, sales = market(elasticities=(-2, 0.5, -1))
    sales[:40, 2] = np.nan
    options = {"dates": pd.date_range("2024-01-01", periods=120), "covariates": {"x": prices[::-1]}}
    found = fit(prices, sales, products=list("abc"), **options)
    problem = nrm.Problem(np.eye(3), [1e4] * 3, 50, nrm.PriceRange(1, 4), products=list("cab"))
    policy = kind(problem, model="log")
    with pytest.warns(UserWarning) as caught:
        policy.warm_start(found.history)
    assert found.notes and set(found.notes) <= {str(warning.message) for warning in caught}
    believed = policy.estimate.mean(prices[:, [2, 0, 1]])
    assert believed == pytest.approx(found.demand.mean(prices)[:, [2, 0, 1]])


@pytest.mark.parametrize("traffic", [None, np.linspace(1, 3, 60)])
def test_the_coming_season_has_its_own_level_and_the_policy_plans_for_it(traffic):
    year = np.exp(0.5 * np.sin(2 * np.pi * np.arange(860) / 365.25))
    prices, _, sales = market(800, level=year[:800, None])
    found = fit(prices, sales, dates=pd.date_range("2022-01-01", periods=800))
    level = year[800:] if traffic is None else traffic * year[:800].mean()
    problem = nrm.Problem(np.eye(3), [8000] * 3, 60, nrm.PriceRange(1, 4), traffic=traffic)
    coming = found.season(problem)
    assert coming.level * coming.mean([2, 2, 2]).mean() == pytest.approx(100 * level, rel=0.06)
    policy = nrm.Resolving(problem, model="log", explore=1e-6)
    policy.warm_start(found.history)
    assert policy.propose() == pytest.approx(nrm.solve_fluid(problem, coming).prices, rel=0.01)


def test_a_display_is_not_taken_for_the_price_cut_that_came_with_it():
    rng = np.random.default_rng(2)
    display = rng.random((40, 1)) < 0.3
    prices = np.where(display, 3, 4) * rng.uniform(0.9, 1.1, (40, 1))
    sales = 90 * prices**-0.4 * np.where(display, 2.5, 1) * rng.lognormal(0, 0.02, (40, 1))
    assert fit(prices, sales).demand.E[0, 0] < -2.5
    found = fit(prices, sales, covariates={"display": display})
    assert found.demand.E[0, 0] == pytest.approx(-0.4, abs=0.12)


def test_a_product_that_starts_late_or_ends_early_keeps_its_own_level():
    prices, _, sales = market(volume=np.array([10, 400, 100]))
    sales[:100, 0] = sales[30:, 1] = np.nan
    assert fit(prices, sales).demand.mean([2, 2, 2]) == pytest.approx([10, 400, 100], rel=0.1)


def test_a_season_keeps_the_week_of_a_shop_that_closes_on_sundays():
    dates = pd.date_range("2024-01-01", periods=140)
    dates = dates[dates.day_of_week < 6]
    prices, _, sales = market(level=np.where(dates.day_of_week == 5, 2.0, 1.0)[:, None])
    belief = season()
    belief.add_history(nrm.SalesHistory(prices, sales, dates=dates))
    outlook = belief.posterior().outlook(0, 12)[:, 0]
    assert outlook == pytest.approx(np.array([1, 1, 1, 1, 1, 2] * 2) * 6 / 7, rel=0.08)


@pytest.mark.parametrize("true", [True, False])
def test_traffic_is_believed_as_far_as_sales_bear_it_out(true):
    traffic = np.tile([0.5, 2.0], 60)
    prices, _, sales = market(60, level=traffic[:60, None] if true else 1)
    belief = season(traffic=traffic)
    belief.add(prices, sales)
    quiet, busy = belief.posterior().outlook(60, 2)
    assert busy / quiet == pytest.approx(4 if true else 1, rel=0.08)


def test_the_posterior_depends_on_the_data_alone():
    prices, _, sales = market(70)
    sales[5:30, 1] = np.nan
    asked, reloaded = season(), season()
    asked.add_history(nrm.SalesHistory(prices[:20], sales[:20], covariates={"x": prices[20:40]}))
    for t in range(20, 70, 10):
        asked.posterior()
        asked.add(prices[t : t + 10], sales[t : t + 10])
    state = {name: values.tolist() for name, values in asked.saved_state().items()}
    reloaded.restore_state(json.loads(json.dumps(state, allow_nan=False)))
    assert (reloaded.posterior().demand.E == asked.posterior().demand.E).all()
    assert (reloaded.posterior().outlook(0, 120) == asked.posterior().outlook(0, 120)).all()
