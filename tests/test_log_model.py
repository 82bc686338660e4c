"""The log model, on made-up histories whose truth is known."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize

import nrm
from nrm_extras.fitting.log_model.demand import LogDemand
from nrm_extras.fitting.log_model.gaussian import Design, Gaussian, Variances
from nrm_extras.policies.multiplicative import LogEstimator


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
    return LogEstimator(nrm.Problem(np.eye(N), [1e6] * N, horizon, nrm.PriceRange(1, 4), **options))


def outlook(estimator, periods):
    posterior = estimator.posterior()
    return posterior.season.outlook(posterior.fit, np.array(periods))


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

    # Two more observations, of sums of the first and the last coefficient of all products.
    used, readings = np.array([True, False, True]), rng.normal(size=(N, 2, 2))
    surprise, noise = rng.normal(size=2), rng.random(2)
    H = np.insert(readings, 1, 0, axis=2).transpose(1, 0, 2).reshape(2, N * K)
    before = prior - gain @ Z @ prior
    after = np.linalg.inv(np.linalg.inv(before) + H.T / noise @ H)
    change = found.update(readings, used, surprise, noise)
    assert change.ravel() == pytest.approx(after @ H.T @ (surprise / noise))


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
    assert found.demand.E[0, 0] == pytest.approx(-1.5, abs=0.5)
    problem = nrm.Problem([[1]], [1], 5, nrm.PriceRange(1, 4))
    assert np.std([found.season(problem, seed).base.E for seed in range(30)]) > 0.7


def test_draws_scatter_as_the_intervals_say():
    found = fit(*market(40)[::2])
    table = found.summary()
    problem = nrm.Problem(np.eye(3), [1] * 3, 5, nrm.PriceRange(1, 4))
    spread = np.std([np.diag(found.season(problem, seed).base.E) for seed in range(300)], axis=0)
    assert 1.96 * spread == pytest.approx(table["elasticity high"] - table["elasticity"], rel=0.15)


def curved(own, shares=(0.05, 0.1, 0.02)):
    E = np.array([[own, 0.3, 0], [0.2, -2.5, 0.1], [0, -0.1, -1.8]])
    level, bend = np.array([30.0, 50, 20]), np.array([0, -3.0, -1])
    return LogDemand(level, np.full(3, 2.0), E, bend, [3] * 3, np.array(shares))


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
    estimator = season()
    estimator.add_history(nrm.SalesHistory(prices, sales, dates=dates))
    factors = outlook(estimator, range(12))[:, 0]
    assert factors == pytest.approx(np.array([1, 1, 1, 1, 1, 2] * 2) * 6 / 7, rel=0.08)


@pytest.mark.parametrize("true", [True, False])
def test_traffic_is_believed_as_far_as_sales_bear_it_out(true):
    traffic = np.tile([0.5, 2.0], 60)
    prices, _, sales = market(60, level=traffic[:60, None] if true else 1)
    estimator = season(traffic=traffic)
    estimator.add(np.arange(60), prices, sales)
    quiet, busy = outlook(estimator, [60, 61])
    assert busy / quiet == pytest.approx(4 if true else 1, rel=0.08)


def test_the_posterior_depends_on_the_data_alone():
    prices, _, sales = market(70)
    sales[5:30, 1] = np.nan
    asked, reloaded = season(), season()
    asked.add_history(nrm.SalesHistory(prices[:20], sales[:20], covariates={"x": prices[20:40]}))
    for t in range(20, 70, 10):
        asked.posterior()
        asked.add(np.arange(t, t + 10) - 20, prices[t : t + 10], sales[t : t + 10])
    state = {name: np.array(values).tolist() for name, values in asked.saved_state().items()}
    reloaded.restore_state(json.loads(json.dumps(state, allow_nan=False)))
    assert (reloaded.posterior().model.E == asked.posterior().model.E).all()
    assert (outlook(reloaded, range(120)) == outlook(asked, range(120))).all()


# Substitutes and complements


def logit_shop(buying=0.6):
    """Four products that cost 10, whose best prices are all 20."""
    beta = 1 / (10 * (1 - buying))
    utility = np.full(4, np.log(buying / 4 / (1 - buying)) + 20 * beta)
    problem = nrm.Problem(np.eye(4), [1e6] * 4, 26, nrm.PriceRange(10, 40), costs=[10] * 4)
    return problem, nrm.LogitDemand(utility, -beta * np.eye(4), 240 / buying, nrm.PoissonNoise())


def logit_history(truth, usual, seed):
    rng = np.random.default_rng(seed)
    prices = usual * rng.uniform(0.85, 1.15, (52, 4))
    prices[-1] = usual
    sales = rng.poisson(truth.mean(prices) * rng.lognormal(0, 0.15, prices.shape))
    return nrm.SalesHistory(prices, sales)


def test_the_model_contains_the_logit_model():
    truth, at = nrm.LogitDemand([1, 2, 0.5], -np.diag([1, 1.5, 0.5]), 100), np.array([2.0, 1, 3])
    shares, b = truth.mean(at) / 100, np.diag(truth.B) * at
    demand = LogDemand(truth.mean(at), at, np.diag(b) - shares * b, b, 9 * at, shares)
    prices = at * np.random.default_rng(0).uniform(0.3, 3, (20, 3))
    assert demand.mean(prices) == pytest.approx(truth.mean(prices))


def test_a_product_without_buyers_sends_no_more_to_the_others():
    history = logit_history(logit_shop()[1], 20, seed=0)
    demand = fit(history.prices, history.sales).demand
    assert demand.elasticities(demand.reference) == pytest.approx(demand.E)
    usual, dear, dearer = demand.mean([[price, 20, 20, 20] for price in (20, 60, 600)])
    assert (dear[1:] > usual[1:]).all() and dear.sum() < usual.sum()
    assert (dearer[1:] < 1.005 * dear[1:]).all()


def test_the_model_contains_goods_that_are_bought_together():
    """Buyers weigh the sum of two prices, so both products sell 100 exp(-(p₁ + p₂) / 4)."""
    at = np.array([6.0, 2])
    E = np.tile(-at / 4, (2, 1))
    demand = LogDemand(np.full(2, 100 * np.exp(-2)), at, E, np.diag(E), 9 * at)
    prices = at * np.random.default_rng(0).uniform(0.3, 3, (20, 2))
    for sales in demand.mean(prices).T:
        assert sales == pytest.approx(100 * np.exp(-prices.sum(axis=1) / 4))


def test_a_complement_is_found_among_substitutes():
    history = logit_history(logit_shop(0.4)[1], 20, seed=0)
    sales = history.sales.copy()
    sales[:, 0] *= (history.prices[:, 1] / 20) ** -2.5
    E = fit(history.prices, sales).demand.E
    assert E[0, 1] < -1 and (E[1:, 0].mean() > 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("usual", [20, np.array([16, 24, 17, 23])])
def test_substitutes_keep_the_best_prices_or_move_toward_them(usual, seed):
    problem, truth = logit_shop()
    history = logit_history(truth, usual, seed)
    policy = nrm.Resolving(problem, model="log", max_move=0.1)
    policy.warm_start(history)
    charged = nrm.simulate(policy, truth, seed).prices
    profit = [((p - 10) * truth.mean(p)).sum(axis=-1).mean() for p in (charged, history.prices[-1])]
    assert profit[0] > (0.95 * 2400 if np.ndim(usual) == 0 else (profit[1] + 2400) / 2)


def test_the_fluid_optimum_of_fitted_substitutes_matches_a_search():
    problem, truth = logit_shop()
    history = logit_history(truth, np.array([17, 23, 18, 22]), seed=0)
    demand = fit(history.prices, history.sales).demand
    best = minimize(lambda p: (10 - p) @ demand.mean(p), [20] * 4, bounds=[(10, 40)] * 4)
    assert nrm.solve_fluid(problem, demand).value == pytest.approx(-best.fun, rel=1e-4)


def test_intervals_cover_substitutes_whose_prices_move_together():
    truth, covered = logit_shop()[1], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        prices = 20 * np.exp(rng.normal(0, 0.09, (52, 1)) + rng.normal(0, 0.015, (52, 4)))
        found = fit(prices, truth.mean(prices) * rng.lognormal(0, 0.2, prices.shape))
        at, table = found.demand.reference, found.summary()
        own = np.diag(truth.B) * at * (1 - truth.mean(at) / 400)
        covered.append((table["elasticity low"] < own) & (own < table["elasticity high"]))
    assert np.mean(covered) >= 0.85


def test_the_interval_of_one_odd_product_covers_it():
    tables = [
        fit(*market(15, [-4] + [-2] * 9, noise=0.3, seed=k)[::2]).summary() for k in range(20)
    ]
    odd = pd.DataFrame([table.iloc[0] for table in tables])
    assert ((odd["elasticity low"] < -4) & (odd["elasticity high"] > -4)).mean() >= 0.85


# Units, covariates and traffic


def rare_sales():
    prices, mean, _ = market(365, [-2.0, -2.0], volume=np.array([0.3, 4]))
    return prices, np.random.default_rng(1).poisson(mean).astype(float)


@pytest.mark.parametrize("unit", [0.75, 750, 1e-3])
def test_counts_in_other_units_give_the_same_fit_and_prices(unit):
    def first_prices(unit, warm):
        problem = nrm.Problem(np.eye(2), unit * np.array([9, 90]), 30, nrm.PriceRange(1, 4))
        policy = nrm.Resolving(problem, model="log")
        if warm:
            with warnings.catch_warnings(action="ignore"):
                policy.warm_start(nrm.SalesHistory(prices, unit * sales))
        for sold in [0, 3], [0, 5], [0, 2], [1, 4]:
            policy.observe(policy.propose(), unit * np.array(sold))
        return policy.propose()

    prices, sales = rare_sales()
    plain, scaled = fit(prices, sales).demand, fit(prices, unit * sales).demand
    assert scaled.mean(prices) == pytest.approx(unit * plain.mean(prices))
    for warm in False, True:
        assert first_prices(unit, warm) == pytest.approx(first_prices(1, warm), rel=1e-4)


@pytest.mark.parametrize("weighed", [False, True])
def test_fractional_sales_change_little(weighed):
    prices, sales = rare_sales()
    plain = fit(prices, sales).demand
    sales[100, 0] += 0.5
    if weighed:
        sales *= np.random.default_rng(2).uniform(0.9, 1.1, sales.shape)
    other = fit(prices, sales).demand
    assert pytest.approx(plain.E, abs=0.3 if weighed else 0.1) == other.E
    assert other.level == pytest.approx(plain.level, rel=0.1)


@pytest.mark.parametrize("later", [("display", "rain"), ("rain", "display"), ("display",)])
def test_two_warm_starts_match_their_covariates_by_name(later, tmp_path):
    rng = np.random.default_rng(2)
    covariates = {"display": rng.random((120, 1)) < 0.3, "rain": rng.random((120, 1))}
    prices = np.where(covariates["display"], 1.6, 2) * rng.uniform(0.9, 1.1, (120, 1))
    sales = (
        400 / prices**2 * np.where(covariates["display"], 2, 1) * rng.lognormal(0, 0.03, (120, 1))
    )
    policy = nrm.Resolving(nrm.Problem([[1]], [1e4], 9, nrm.PriceRange(1, 4)), model="log")
    for rows, names in (slice(60), ("display", "rain")), (slice(60, None), later):
        chosen = {name: covariates[name][rows] for name in names}
        policy.warm_start(nrm.SalesHistory(prices[rows], sales[rows], covariates=chosen))
        policy.save(tmp_path / "season.json")
        policy = nrm.load_policy(tmp_path / "season.json")
    assert policy.estimate.E[0, 0] == pytest.approx(-2, abs=0.15)


def test_a_traffic_of_one_is_the_mean_level_of_a_history_that_ends_at_its_peak():
    curve = np.exp(np.linspace(0, 3, 60))
    curve /= curve.mean()
    prices, _, sales = market(60, level=curve[:, None])
    problem = nrm.Problem(np.eye(3), [1e4] * 3, 60, nrm.PriceRange(1, 4), traffic=curve)
    policy = nrm.Resolving(problem, model="log")
    policy.warm_start(nrm.SalesHistory(prices, sales))
    assert policy.estimate.mean([2, 2, 2]) == pytest.approx(100, rel=0.1)
    coming = fit(prices, sales).season(problem)
    assert coming.level * coming.mean([2, 2, 2]).mean() == pytest.approx(100 * curve, rel=0.1)


# What the warnings promise


def test_a_doubted_price_moves_by_a_tenth_at_most_until_the_season_shows_a_fall():
    """The third product's fall is clear, but it is doubted because the others' sales rise."""
    prices, _, sales = market(30, [2.0, 2.0, -3.0])
    policy = nrm.Resolving(
        nrm.Problem(np.eye(3), [1e9] * 3, 60, nrm.PriceRange(0.5, 2.9)), model="log"
    )
    with pytest.warns(UserWarning) as caught:
        policy.warm_start(nrm.SalesHistory(prices, sales))
    assert "at most 10%" in str(caught[-1].message)
    assert policy.propose() == pytest.approx(prices[-1], rel=0.1 + 1e-9)
    for _ in range(25):
        policy.observe(policy.propose(), 400 / policy.propose() ** 2)
    assert not policy.saved_state()["cautious"].any()


@pytest.mark.parametrize("model", ["quadratic", "log"])
def test_a_move_that_rounding_undoes_brings_a_warning(model, tmp_path):
    prices = np.tile([[4.99], [5.99], [2.99], [3.99]], (5, 1))
    problem = nrm.Problem([[1]], [1e6], 20, nrm.PriceRange(2, 9), costs=[4], products=["tea"])
    policy = nrm.Resolving(problem, model=model, max_move=0.1)
    policy.warm_start(nrm.SalesHistory(prices, 100 - 10 * prices, ["tea"]))
    with pytest.warns(UserWarning, match="'tea' is still 3.99") as caught:
        for _ in range(5):
            policy.observe(policy.propose().round() - 0.01, [60])
            policy.save(tmp_path / "season.json")
            policy = nrm.load_policy(tmp_path / "season.json")
    assert len(caught) == 1


def test_a_file_of_format_2_keeps_its_data_and_carries_on(tmp_path):
    path = Path(__file__).parent / "saved" / "v2-log.json"
    saved, policy = json.loads(path.read_text())["policy"]["state"], nrm.load_policy(path)
    for name in "season", "past_prices", "past_sales":
        assert policy.saved_state()[name].ravel().tolist() == saved[name]["items"]
    for _ in range(3):
        policy.observe(policy.propose(), [20, 20])
    policy.save(tmp_path / "season.json")
    assert nrm.load_policy(tmp_path / "season.json").propose().tolist() == policy.propose().tolist()


def test_the_noise_of_small_counts_is_not_taken_for_a_moving_level():
    """Eighteen products each sell about one a period, on a booking curve that grows twentyfold."""
    curve = np.exp(np.linspace(-3, 0, 60))[:, None]
    for seed in range(8):
        prices, mean, _ = market(60, [-1.5] * 18, curve, volume=np.linspace(0.3, 3, 18), seed=seed)
        table = fit(prices, np.random.default_rng(seed).poisson(mean)).summary()
        assert (table["noise / mean"] * np.sqrt(table["mean units"])).median() > 0.8  # Poisson: 1
