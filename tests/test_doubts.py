"""What the user knows beats a doubt, and a doubt only makes the advice more careful."""

import warnings
from functools import partial
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest

import nrm

pytestmark = pytest.mark.filterwarnings("ignore")  # `notes` reads the warnings that matter
REPORT = Path(__file__).parents[1] / "notebooks" / "13-your-own-data.ipynb"
SHOP = """horizon: 12
resources: {shelf: 1000000}
products:
  a: {uses: {shelf: 1}, price: [7, 14]}
"""
MODELS = ["linear", "quadratic", "log"]


def notes(action, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


def shop(N, cost=0.0):
    return nrm.Problem(np.eye(N), [1e6] * N, 12, nrm.PriceRange(7, 14), costs=[cost] * N)


def sold(rng, prices, elasticity, level=200):
    return rng.poisson(level * (prices / 10) ** elasticity)


# ---- Prices that were set at random


def experiment(periods=120, **options):
    """Demand is so inelastic that the history looks as if prices had followed it."""
    rng = np.random.default_rng(0)
    prices = rng.uniform(8, 12, (periods, 1)).round(2)
    return nrm.SalesHistory(prices, sold(rng, prices, -0.15, 2000), **options)


def as_export(history):
    weeks = pd.date_range("2022-01-03", periods=len(history), freq="7D")
    columns = {"price": history.prices[:, 0], "units": history.sales[:, 0]}
    return pd.DataFrame({"date": weeks, "product": "a"} | columns)


@pytest.mark.parametrize("model", ["linear", "log"])
def test_the_doubt_names_the_argument_that_ends_it(model):
    assert "random_prices=True" in notes(nrm.fit_demand, experiment(), model)
    assert not notes(nrm.fit_demand, experiment(random_prices=True), model)
    fit = nrm.fit_demand(experiment(random_prices=True), model)
    assert fit.summary().elasticity.item() == pytest.approx(-0.15, abs=0.04)
    assert nrm.solve_fluid(shop(1), fit.demand).prices == pytest.approx(14, abs=0.01)


def test_random_prices_survive_reading_selecting_and_slicing():
    history = nrm.read_sales(as_export(experiment()), random_prices=True)
    assert history.select(["a"])[10:].random_prices
    assert not nrm.read_sales(as_export(experiment())).select(["a"])[10:].random_prices


@pytest.mark.parametrize("model", MODELS)
def test_random_prices_survive_a_warm_start_saving_and_undoing(model, tmp_path):
    policy = nrm.Resolving(shop(1), model=model)
    assert not notes(policy.warm_start, experiment(random_prices=True))
    policy.observe([10], [2000])
    policy.save(tmp_path / "season.json")
    loaded = nrm.load_policy(tmp_path / "season.json")
    assert loaded.propose() == pytest.approx(policy.propose())
    assert loaded.propose() > 11  # a doubt would allow no more
    loaded.undo()
    loaded.observe([10], [2000])
    assert loaded.propose() == pytest.approx(policy.propose())


@pytest.mark.parametrize("said", [False, True])
def test_random_prices_reach_the_weekly_routine(said, tmp_path):
    (tmp_path / "shop.yaml").write_text(SHOP)
    files = tmp_path / "shop.yaml", as_export(experiment()), tmp_path / "season.json"
    careful = partial(nrm.Resolving, model="log", max_move=0.1)
    update = nrm.update_season(*files, policy=careful, random_prices=said)
    assert any("followed demand" in note for note in update.notes) != said


def test_the_made_up_businesses_say_whether_their_prices_were_random():
    assert nrm.instances.network("cloud", 1)[2].random_prices
    assert not nrm.instances.network("cloud", 1, noise=0.2, past="followed demand")[2].random_prices


@pytest.mark.parametrize("seed", range(10))
def test_sampling_error_is_not_taken_for_prices_that_followed_demand(seed):
    history = nrm.instances.network("cloud", seed)[2]
    unsaid = nrm.SalesHistory(history.prices, history.sales)
    assert "followed demand" not in notes(nrm.fit_demand, unsaid)


# ---- A doubt never emboldens


def with_promotions(seed):
    """Some products have brief cuts, and the others have random prices and steeper demand."""
    rng = np.random.default_rng(seed)
    T, N = rng.integers(60, 120), rng.integers(2, 7)
    promoted = np.arange(N) < rng.integers(1, N + 1)
    cuts = 10 * (1 - rng.uniform(0.1, 0.3) * (rng.random((T, N)) < 0.15))
    prices = np.where(promoted, cuts, rng.uniform(8, 12, (T, N)))
    elasticity = np.where(promoted, rng.uniform(-2, -0.6, N), rng.uniform(-5, -2, N))
    level = rng.uniform(50, 500) * rng.lognormal(0, 0.05, (T, N))
    return nrm.SalesHistory(prices, sold(rng, prices, elasticity, level)), promoted


@pytest.mark.parametrize("seed", range(12))
def test_brief_cuts_never_make_an_elasticity_steeper(seed):
    history, promoted = with_promotions(seed)
    assert "brief cuts" in notes(nrm.fit_demand, history, "log")
    table = nrm.fit_demand(history, "log").summary()[promoted]
    assert (table["elasticity used"] >= table["elasticity"] - 0.02).all()


@pytest.mark.parametrize("model", ["linear", "log"])
@pytest.mark.parametrize("seed", range(6))
def test_a_doubt_only_widens_the_intervals_and_never_lengthens_a_move(seed, model):
    rng = np.random.default_rng(seed)
    N = rng.integers(1, 4)
    prices = 10 * rng.lognormal(0, 0.1, (80, 1)) * rng.lognormal(0, 0.03, (80, N))
    prices[-1] = 10
    sales = sold(rng, prices, rng.uniform(-0.15, -0.05), 5000)
    doubted, believed = (nrm.SalesHistory(prices, sales, random_prices=x) for x in (False, True))
    assert "followed demand" in notes(nrm.fit_demand, doubted, model)
    wide, narrow = (nrm.fit_demand(history, model).summary() for history in (doubted, believed))
    assert (wide["elasticity low"] <= narrow["elasticity low"]).all()
    assert (wide["elasticity high"] >= narrow["elasticity high"]).all()
    careful, bold = (nrm.Resolving(shop(N), model=model) for _ in range(2))
    careful.warm_start(doubted)
    bold.warm_start(believed)
    # The linear model limits a move only where the product's own slope is unclear.
    longest = 1 if model == "log" else np.abs(bold.propose() - 10)
    assert (np.abs(careful.propose() - 10) <= longest + 1e-9).all()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(4))
def test_a_doubt_ends_only_for_the_product_whose_own_price_has_moved(seed, model):
    rng = np.random.default_rng(seed)
    N, cost = rng.integers(2, 5), rng.uniform(7, 9)
    prices = np.full((40, N), 10.0)
    policy = nrm.Resolving(shop(N, cost), model=model)
    policy.warm_start(nrm.SalesHistory(prices, sold(rng, prices, -2, 2000)))
    for first in 8, 12, 7.5, 13, 8, 7:
        charged = np.append(first, prices[0, 1:])
        policy.observe(charged, sold(rng, charged, -2, 2000))
        assert policy.propose()[1:] == pytest.approx(prices[0, 1:], abs=1 + 1e-9)
    assert policy.propose()[0] > 1.1 * 7


@pytest.mark.parametrize("weeks", [3, 4, 6])
def test_a_cut_that_returns_to_the_regular_price_is_a_promotion(weeks):
    cut = (np.arange(160) % 20 >= 20 - weeks)[2:, None][::-1]
    prices = 10 * (1 - 0.2 * cut)
    sales = sold(np.random.default_rng(0), prices, -1.2, 200 * (1 + 0.8 * cut))
    table = nrm.fit_demand(nrm.SalesHistory(prices, sales), "log").summary()
    assert table["in doubt"].item() and table["elasticity high"].item() > -1.2


def test_days_that_are_dearer_and_busier_than_nights_do_not_flatten_the_elasticity():
    rng = np.random.default_rng(0)
    hours = pd.date_range("2025-03-03", periods=24 * 21, freq="h")
    day = ((hours.hour >= 8) & (hours.hour < 20))[:, None]
    prices = (9 + 2 * day) * rng.lognormal(0, 0.08, day.shape)
    history = nrm.SalesHistory(prices, sold(rng, prices, -2, 100 + 40 * day), dates=hours)
    elasticity = nrm.fit_demand(history, "log").summary().elasticity.item()
    assert elasticity == pytest.approx(-2, abs=0.15)


# ---- The report says when not to act


def report(folder, prices, sales, lam):
    """The variables of notebook 13, after it has run on two products with a resource each."""
    rows = [(t, "ab"[j], prices[t, j], sales[t, j]) for t, j in np.ndindex(prices.shape)]
    table = pd.DataFrame(rows, columns=["period", "product", "price", "units"])
    table.to_csv(folder / "sales.csv", index=False)
    (folder / "shop.yaml").write_text(
        "horizon: 4\nresources: {x: 100000, y: 100000}\nproducts:\n"
        "  a: {uses: {x: 1}, price: [7, 14], cost: 5}\n"
        "  b: {uses: {y: 0.5}, price: [7, 14], cost: 5}\n"
        f"regularizer: {{kind: max_min, lam: {lam}}}\n"
    )
    files = {"problem_file": str(folder / "shop.yaml"), "sales_file": str(folder / "sales.csv")}
    names = {}
    with warnings.catch_warnings():  # the notebook shows them in a way of its own
        for cell in nbformat.read(REPORT, 4).cells:
            if cell.cell_type == "code":
                exec(cell.source, names)
            if "parameters" in cell.metadata.get("tags", []):
                names |= files | {"trials": 2}
    return names


def test_the_report_on_a_good_history_gives_prices_and_the_cost_of_fairness(tmp_path):
    rng = np.random.default_rng(0)
    prices = rng.uniform(7, 14, (80, 2))
    names = report(tmp_path, prices, sold(rng, prices, -2), lam=2)
    assert "supports it" in names["verdict"] and "of profit" in names["cost"]
    assert not names["prices"]["flags"].any()


def test_the_report_says_what_rests_on_the_prior_and_what_has_shown_nothing(tmp_path):
    rng = np.random.default_rng(0)
    prices = np.column_stack([rng.uniform(9.5, 10.5, 80), np.full(80, 10)])
    sales = sold(rng, prices, -2, 200 * rng.lognormal(0, 0.5, prices.shape))
    names = report(tmp_path, prices, sales, lam=1e-5)
    assert "do not act" in names["verdict"] and "changes nothing" in names["cost"]
    assert "rests on the prior" in names["prices"]["flags"]["b"]
    assert names["prices"]["flags"].str.contains("not clearly better").all()
