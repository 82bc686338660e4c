"""Histories that show what went together with prices, and not what prices cause."""

import warnings

import numpy as np
import pytest

import nrm

COSTS, BEST, BUYING = 10, 20, 0.4
BETA = 1 / ((BEST - COSTS) * (1 - BUYING))  # the logit model's condition for the best margin
UTILITY = np.log(BUYING / 4 / (1 - BUYING)) + BEST * BETA
TRUTH = nrm.LogitDemand(np.full(4, UTILITY), -BETA * np.eye(4), 600, nrm.PoissonNoise())
OWN_ELASTICITY = -BETA * BEST * (1 - BUYING / 4)  # at the best prices


def history(past, seed=0, usual=BEST):
    """Two years of weeks, and the level of demand in each."""
    rng = np.random.default_rng(seed)
    level = np.repeat(rng.lognormal(0, 0.15, (104, 1)), 4, axis=1)
    prices = usual * rng.lognormal(0, 0.1 if past == "random" else 0.03, level.shape)
    if past == "followed":
        prices *= level**0.4
    if past == "cuts":  # each with a display that the history does not record
        cut = rng.random(level.shape) < 0.15
        prices, level = usual * (1 - 0.2 * cut), level * (1 + 0.6 * cut)
    prices[-1] = usual
    return nrm.SalesHistory(prices, rng.poisson(level * TRUTH.mean(prices))), level


def shop(stock=1e6):
    return nrm.Problem(np.eye(4), [stock] * 4, 26, nrm.PriceRange(10, 45), costs=[COSTS] * 4)


def notes(action, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action(*arguments)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("past", ["random", "followed", "cuts"])
def test_every_model_names_what_misleads_and_what_would_help(past):
    sales = history(past)[0]
    said = [notes(nrm.fit_demand, sales, model) for model in ("linear", "log")]
    for model in "linear", "quadratic", "log":
        said.append(notes(nrm.Resolving(shop(), model=model).warm_start, sales))
    for text in said:
        assert ("followed demand" in text) == (past == "followed")
        assert ("brief cuts" in text) == (past == "cuts")
        assert ("as a covariate" in text) == (past != "random")


@pytest.mark.parametrize("model", ["linear", "log"])
def test_the_covariate_that_is_asked_for_does_help(model):
    sales, level = history("followed")
    told = nrm.SalesHistory(sales.prices, sales.sales, covariates={"bookings": np.log(level)})
    assert "followed demand" not in notes(nrm.fit_demand, told, model)
    found = nrm.fit_demand(told, model).summary().elasticity
    assert found.mean() == pytest.approx(OWN_ELASTICITY, rel=0.2)


def test_lasting_changes_and_gaps_are_not_brief_cuts():
    rng = np.random.default_rng(0)
    prices = np.repeat(BEST * rng.lognormal(0, 0.1, (13, 4)), 8, axis=0)
    prices[:, 0] = BEST * rng.lognormal(0, 0.1, 104)
    sales = rng.poisson(TRUTH.mean(prices)).astype(float)
    sales[:70, 0] = np.nan
    assert "brief cuts" not in notes(nrm.fit_demand, nrm.SalesHistory(prices, sales), "log")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", ["linear", "log"])
@pytest.mark.parametrize("past", ["followed", "cuts"])
def test_the_intervals_of_a_misleading_history_cover_the_lasting_elasticity(past, model):
    table = nrm.fit_demand(history(past)[0], model).summary()
    assert (table["elasticity low"] < OWN_ELASTICITY).all()
    assert (table["elasticity high"] > OWN_ELASTICITY).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_prices_are_not_set_by_a_link_that_a_forecast_may_use():
    sales = history("followed")[0]
    fit = nrm.fit_demand(sales, "log")
    cheap, dear = fit.predict(nrm.SalesHistory([[19] * 4, [21] * 4], np.zeros((2, 4))))
    assert dear.sum() > cheap.sum()
    assert fit.demand.mean([21] * 4).sum() < fit.demand.mean([19] * 4).sum()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("past", "right"), [("followed", BEST), ("followed", 24), ("cuts", BEST), ("random", BEST)]
)
def test_a_seller_whose_prices_were_right_loses_little(past, right, seed):
    """A price of 24 is right if it just sells the stock, which is then tight."""
    problem = shop(1e6 if right == BEST else 26 * TRUTH.mean([right] * 4)[0])
    policy = nrm.Resolving(problem.replace(stockout="continue"), model="log", max_move=0.1)
    policy.warm_start(history(past, seed, right)[0])
    assert nrm.simulate(policy, TRUTH, seed).adjusted_relative_regret < 0.025


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_season_outweighs_a_seller_whose_price_was_wrong():
    """The best margin under this demand is 1 / 0.1, and the seller had always taken 4."""
    problem = nrm.Problem([[1]], [1e9], 150, nrm.PriceRange(10, 45), costs=[COSTS])
    truth = nrm.ExponentialDemand([8], [[-0.1]], nrm.PoissonNoise())
    policy = nrm.Resolving(problem, model="log")
    policy.warm_start(nrm.SalesHistory(np.full((30, 1), 14), np.tile(truth.mean([14]), (30, 1))))
    prices = nrm.simulate(policy, truth).prices
    assert prices[-30:].mean() == pytest.approx(BEST, rel=0.08)
