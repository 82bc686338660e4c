import numpy as np
import pytest
import statsmodels.api as sm

import nrm

B = np.array([[-4, 1, 0], [0.5, -3, 0.2], [0, 0.1, -2]])


def history(edit=None, B=B, volume=1.0, names="abc"):
    rng = np.random.default_rng(0)
    prices = rng.uniform(1, 3, (80, 3))
    if edit:
        edit(prices)
    return nrm.SalesHistory(
        prices, volume * (30 + prices @ B.T + rng.normal(size=(80, 3))), list(names)
    )


@pytest.mark.filterwarnings("error")
def test_a_good_history_gives_ordinary_least_squares():
    past = history(volume=np.array([1, 2, 0.5]))
    fit, X = nrm.fit_demand(past), np.column_stack([past.prices, np.ones(80)])
    theta, squares, *_ = np.linalg.lstsq(X, past.sales)
    errors = np.sqrt(np.outer(squares / 76, np.diag(np.linalg.inv(X.T @ X))))
    assert np.column_stack([fit.demand.B, fit.demand.alpha]) == pytest.approx(theta.T)
    assert np.column_stack([fit.B_se, fit.alpha_se]) == pytest.approx(errors)
    assert fit.demand.noise.sd == pytest.approx(np.sqrt(squares / 76))


def test_an_indefinite_fit_is_repaired_without_wrecking_the_small_products():
    past = history(B=B + [[0, 2, 0], [0, 0, 0], [0, 0, 0]], volume=np.array([40, 1, 1]))
    with pytest.warns(UserWarning, match="repaired"):
        fit = nrm.fit_demand(past)
    assert (
        np.linalg.eigvalsh(fit.B + fit.B.T)[-1]
        > 0
        > np.linalg.eigvalsh(fit.demand.B + fit.demand.B.T)[-1]
    )
    assert fit.demand.mean(past.prices.mean(axis=0)) == pytest.approx(past.sales.mean(axis=0))
    assert ((fit.demand.mean(past.prices) - past.sales).std(axis=0) < 2 * fit.demand.noise.sd).all()


def test_prices_that_cannot_be_identified_are_named():
    def constant(prices):
        prices[:, 1] = 2.1

    def together(prices):
        prices[:, 2] = (1.3 * prices[:, 0]).round(2)

    with pytest.warns(UserWarning, match="'b' never changes"):
        fit = nrm.fit_demand(history(constant))
    assert fit.unidentified == ("b",) and np.isnan(fit.B[:, 1]).all()
    assert fit.summary().elasticity["b"] == pytest.approx(-1)
    with pytest.warns(UserWarning, match="'a', 'c' move together"):
        assert nrm.fit_demand(history(together)).unidentified == ("a", "c")


def test_too_short_a_history_is_refused():
    with pytest.raises(ValueError, match="at least 5 periods"):
        nrm.fit_demand(nrm.SalesHistory(np.ones((4, 3)), np.ones((4, 3))))


def test_prices_that_move_together_still_control_for_the_others():
    def confounded(prices):
        prices[:, 2] = 1.2 * prices[:, 0]
        prices[:, 1] = prices[:, 0] + 0.4 * prices[:, 1]

    with pytest.warns(UserWarning):
        fit = nrm.fit_demand(history(confounded, B=B + [[0, 0, 0], [4, 0, 0], [0, 0, 0]]))
    assert abs(fit.B[1, 1] + 3) < 3 * fit.B_se[1, 1] < 2


@pytest.mark.parametrize("model", ["linear", "log"])
def test_a_fit_is_matched_to_a_problem_by_name(model):
    demand = nrm.fit_demand(history(), model).demand
    stock = {"a": 9, "b": 12, "c": 15}
    uses = {name: {name: 1} for name in stock}
    problem = nrm.Problem(uses, stock, 1, nrm.PriceRange(1, 3))
    shuffled = nrm.Problem(uses, stock, 1, nrm.PriceRange(1, 3), products=list("cab"))
    expected = nrm.solve_fluid(problem, demand).prices[[2, 0, 1]]
    assert nrm.solve_fluid(shuffled, demand).prices == pytest.approx(expected, rel=1e-3)
    assert (demand.mean({"c": 3, "a": 1, "b": 2}) == demand.mean([1, 2, 3])).all()
    with pytest.raises(ValueError, match="'c'"):
        other = nrm.Problem([[1] * 3], [9], 1, nrm.PriceRange(1, 3), products=list("abd"))
        nrm.solve_fluid(other, demand)


def test_covariates_and_gaps_give_least_squares_on_each_product_s_own_periods():
    past = history()
    display = (past.prices < 1.5) & (np.random.default_rng(1).random((80, 3)) < 0.7)
    sales = past.sales + 10 * display
    sales[:50, 0] = np.nan
    gappy = nrm.SalesHistory(past.prices, sales, covariates={"display": display})
    fit = nrm.fit_demand(gappy)
    for i, rows in (0, slice(50, None)), (1, slice(None)):
        X = sm.add_constant(np.column_stack([past.prices, display[:, i]])[rows])
        plain = sm.OLS(sales[rows, i], X).fit()
        assert [*fit.B[i], fit.effects["display"][i]] == pytest.approx(plain.params[1:])
        assert fit.B_se[i] == pytest.approx(plain.bse[1:4])
        assert fit.predict(gappy)[rows, i] == pytest.approx(plain.fittedvalues)
        row = fit.summary().iloc[i]
        slopes = row[["elasticity low", "elasticity high"]] * row["mean units"] / row["mean price"]
        assert slopes.tolist() == pytest.approx(plain.conf_int()[1 + i])


def test_a_product_that_is_new_costs_the_others_nothing():
    past = history()
    sales = past.sales.copy()
    sales[:-2, 2] = np.nan
    with pytest.warns(UserWarning, match="'c' had too few periods"):
        fit = nrm.fit_demand(nrm.SalesHistory(past.prices, sales, past.products))
    assert fit.B[:2] == pytest.approx(nrm.fit_demand(past).B[:2])
    assert fit.summary().elasticity["c"] == pytest.approx(-1)
    assert fit.score().loc["c"].isna().all() and fit.score().loc["all products"].notna().all()


def test_a_covariate_that_is_the_price_again_is_named():
    past = history()
    twice = nrm.SalesHistory(past.prices, past.sales, covariates={"off": 3 - past.prices})
    with pytest.warns(UserWarning, match="moves with the covariates"):
        assert pytest.approx(nrm.fit_demand(past).B) == nrm.fit_demand(twice).B


@pytest.mark.parametrize("model", ["linear", "log"])
def test_a_forecast_matches_names_and_never_reads_the_sales(model):
    past = history()
    fit = nrm.fit_demand(past[:60], model)
    blind = nrm.SalesHistory(past.prices[60:, ::-1], np.zeros((20, 3)), list("cba"))
    assert (fit.predict(blind) == fit.predict(past[60:])).all()
    with pytest.raises(ValueError, match="'c'"):
        fit.predict(past.select(["a", "b"]))
    hot = nrm.SalesHistory(past.prices, past.sales, covariates={"heat": np.arange(80) % 7})
    with pytest.raises(ValueError, match="lacks the covariates"):
        nrm.fit_demand(hot, model).predict(nrm.SalesHistory(past.prices, past.sales))


def test_the_score_is_on_periods_that_no_model_has_seen():
    past = history()
    X = np.column_stack([past.prices, np.ones(80)])
    line = X[60:] @ np.linalg.lstsq(X[:60], past.sales[:60])[0]
    score, sold = nrm.fit_demand(past, "log").score(), past.sales[60:]
    assert score.linear["all products"] == pytest.approx(100 * abs(line - sold).sum() / sold.sum())
    errors = abs(past.sales[:60].mean(axis=0) - sold).sum(axis=0) / sold.sum(axis=0)
    assert score["mean"].tolist()[:3] == pytest.approx(100 * errors)
    assert score.equals(nrm.fit_demand(past[:60]).score(past[60:]))


def test_an_unknown_model_is_refused():
    with pytest.raises(ValueError, match="'linear' or 'log'"):
        nrm.fit_demand(history(), model="quadratic")
