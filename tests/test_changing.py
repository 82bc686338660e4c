"""Demand that follows a schedule, a user's own noise, and a user's own measures."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import nrm

PROBLEM, USUAL = nrm.instances.load("linear-1", lam=1.0, horizon=700)
WEEK = [0, 0, 0, 0, 0, 1, 1]
POLICIES = [nrm.PrimalDualUCB, nrm.Resolving, nrm.ThompsonSampling, nrm.ExploreThenCommit]


def linear(alpha=1.0, B=1.0, noise=USUAL.noise):
    return nrm.LinearDemand(alpha * USUAL.alpha, B * USUAL.B, noise)


class Same(nrm.Policy):
    """Plans the whole season at the highest prices, or at the last vector of a list."""

    def decide(self):
        allowed = self.problem.prices
        prices = allowed.vectors[-1] if isinstance(allowed, nrm.PriceList) else allowed.high
        return np.tile(prices, (self.periods_left, 1))


class Stepwise(nrm.PrimalDualUCB):
    def confidence_radius(self, mu):
        return super().confidence_radius(mu)


# ---- The bound


@pytest.mark.parametrize(
    ("demand", "value"),
    [
        (nrm.Changing([USUAL, linear(B=0.85)]), 152.4381),
        (nrm.Changing([USUAL, linear(alpha=1.2)], WEEK), 153.3982),
    ],
)
def test_the_bound_is_that_of_a_separate_program(demand, value):
    weights = [0.5, 0.5] if demand.schedule is None else [5 / 7, 2 / 7]
    p, revenue, used = cp.Variable((2, 5), bounds=[1, 4]), 0, 0
    for k, (w, model) in enumerate(zip(weights, demand.models, strict=True)):
        revenue += w * (model.alpha @ p[k] - cp.quad_form(p[k], -(model.B + model.B.T) / 2))
        used += w * PROBLEM.consumption @ (model.alpha + model.B @ p[k])
    program = cp.Problem(cp.Maximize(revenue + cp.min(used)), [used <= PROBLEM.gamma])
    best = nrm.solve_fluid(PROBLEM, demand)
    assert best.value == pytest.approx(program.solve(), rel=1e-6) == value
    assert best.prices == pytest.approx(p.value, abs=1e-3) and "model 1" in best._repr_html_()


def test_on_a_list_the_bound_is_that_of_a_linear_program():
    problem, logit = nrm.instances.load("list-logit", horizon=70)
    problem = problem.replace(stockout="stop")
    models = [logit, nrm.instances.load("list-exponential")[1]]
    vectors = problem.prices.vectors
    sales = np.vstack([model.mean(vectors) for model in models])
    limits = np.vstack([problem.consumption @ sales.T, np.kron(np.eye(2), np.ones(len(vectors)))])
    revenue = (np.vstack([vectors, vectors]) * sales).sum(axis=1)
    expected = -linprog(-revenue, limits, [*problem.gamma, 5 / 7, 2 / 7]).fun
    assert nrm.solve_fluid(problem, nrm.Changing(models, WEEK)).value == pytest.approx(expected)


@pytest.mark.parametrize("stock", [1.0, 0.1])  # with little, even the highest prices sell out
@pytest.mark.parametrize("count", [2, 200])
def test_models_that_differ_by_a_level_have_the_bound_of_varying(count, stock):
    problem = PROBLEM.with_horizon(400)
    problem = problem.replace(inventory=stock * problem.inventory)
    levels = np.linspace(0.7, 1.4, count)
    changing = nrm.Changing([linear(level, level, None) for level in levels])
    varying = nrm.Varying(linear(noise=None), np.repeat(levels, 400 // count))
    values = [nrm.solve_fluid(problem, demand).value for demand in (changing, varying)]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_a_level_that_varies_multiplies_each_periods_model():
    level = np.resize([1, 1, 1, 1, 1, 1.5, 1.5], 700)
    inside = nrm.Changing([linear(noise=None), linear(1.5 * 1.2, 1.5, None)], WEEK)
    outside = nrm.Varying(nrm.Changing([linear(noise=None), linear(1.2, 1, None)], WEEK), level)
    one, other = (nrm.simulate(Same(PROBLEM), demand) for demand in (inside, outside))
    assert one.sales == pytest.approx(other.sales) and one.regret == pytest.approx(other.regret)


def test_a_model_with_no_bound_leaves_none_unless_it_never_holds():
    models = [USUAL, nrm.LinearDemand(USUAL.alpha, -USUAL.B)]
    with pytest.raises(nrm.NoFluidBound, match="not concave"):
        nrm.solve_fluid(PROBLEM, nrm.Changing(models))
    best = nrm.solve_fluid(PROBLEM, nrm.Changing(models, [0]))
    assert best.value == pytest.approx(144.5611, abs=1e-4) and np.isnan(best.prices[1]).all()


def test_a_model_with_a_memory_is_said_to_have_no_bound():
    class Tiring(nrm.Demand):
        calls = 0

        def mean(self, prices):
            self.calls += 1
            return np.full(np.shape(prices), 2.0 if self.calls < 50 else 1.0)

    with pytest.warns(UserWarning, match="memory has no such bound"):
        nrm.solve_fluid(nrm.instances.load("list-linear")[0], Tiring())


# ---- Seasons


class Constant(nrm.Demand):
    def mean(self, prices):
        return np.full(np.shape(prices), 7.0)


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (None, [6, 6, 6, 16, 16, 7, 7]),
        ([2, 0], [7, 6, 7, 6, 7, 6, 7]),
        ([1, 1, 0, 0, 2, 2, 1, 0, 0], [16, 16, 6, 6, 7, 7, 16]),
    ],
)
@pytest.mark.parametrize("kind", [Same, Stepwise, *POLICIES])
def test_each_period_sells_by_its_own_model(kind, schedule, expected):
    models = [nrm.LinearDemand([10], [[-1]]), nrm.LinearDemand([20], [[-1]]), Constant()]
    problem = nrm.Problem([[1]], [1000], 7, nrm.PriceList([[4]]))
    run = nrm.simulate(kind(problem), nrm.Changing(models, schedule))
    assert run.sales.ravel().tolist() == expected and run.regret == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("kind", POLICIES)
def test_a_schedule_of_one_model_twice_is_the_stationary_season(kind):
    plain, split = (
        nrm.simulate(kind(PROBLEM), d) for d in (USUAL, nrm.Changing([USUAL] * 2, WEEK))
    )
    assert split.prices == pytest.approx(plain.prices, rel=1e-6)
    assert split.adjusted_regret == pytest.approx(plain.adjusted_regret, rel=1e-4)


def test_the_compiled_loop_and_the_trace_follow_the_schedule():
    demand = nrm.Changing([linear(noise=None), linear(1.2, noise=None)])
    run = nrm.simulate(nrm.PrimalDualUCB(PROBLEM), demand)
    traced = nrm.simulate(Stepwise(PROBLEM), demand, trace=True)
    assert run.sales[349:351] == pytest.approx(
        np.maximum([demand.models[k].mean(run.prices[349 + k]) for k in (0, 1)], 0)
    )
    assert traced.prices[:400] == pytest.approx(run.prices[:400], rel=1e-5)
    assert traced.estimation_error[349] < 0.5 and traced.estimation_error[350] > 2
    assert len(nrm.plots.season(traced).axes) == 4


def test_each_model_has_its_own_noise_and_its_own_order_of_products():
    problem = nrm.Problem([[1, 1]], [1e6], 2000, nrm.PriceRange(1, 2), products=["a", "b"])
    counts = nrm.LinearDemand({"a": 5, "b": 50}, np.zeros((2, 2)), nrm.PoissonNoise())
    normal = nrm.LinearDemand({"b": 20, "a": 100}, np.zeros((2, 2)), nrm.GaussianNoise([1, 10]))
    sales = nrm.simulate(Same(problem), nrm.Changing([counts, normal], [0, 1])).sales
    assert sales[::2].var(axis=0) == pytest.approx([5, 50], rel=0.15) and not (sales[::2] % 1).any()
    assert sales[1::2].mean(axis=0) == pytest.approx([100, 20], rel=0.02)
    assert sales[1::2].std(axis=0) == pytest.approx([10, 1], rel=0.1)


def test_a_sweep_has_the_bound_of_each_horizon():
    demand = nrm.Changing([USUAL, linear(1.2)], [0] * 40 + [1] * 60)
    seasons = nrm.sweep(
        nrm.PrimalDualUCB, (PROBLEM, demand), horizons=[40, 100], trials=1, n_jobs=1
    )
    for row in seasons.itertuples():
        run = nrm.simulate(nrm.PrimalDualUCB(PROBLEM.with_horizon(row.horizon)), demand, row.seed)
        assert row.regret == pytest.approx(run.regret)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([[]], "list of one or more"),
        ([USUAL], "list of one or more"),
        ([[USUAL, nrm.LinearDemand([1], [[-1]])]], r"same products, but have \[1, 5\]"),
        ([[nrm.LinearDemand({name: 1}, [[-1]]) for name in "ab"]], "only some have .'a', 'b'"),
        ([[nrm.Varying(USUAL, [1, 2])]], r"Varying\(Changing"),
        ([[USUAL, USUAL], [0, 2]], "from 0 to 1, got 2"),
        ([[USUAL, USUAL], [-1]], "from 0 to 1, got -1"),
        ([[USUAL, USUAL], [0.5]], "from 0 to 1, got 0.5"),
        ([[USUAL, USUAL], []], "schedule must be a vector and not empty"),
    ],
)
def test_bad_models_or_a_bad_schedule_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nrm.Changing(*arguments)


@pytest.mark.parametrize("oracle", [nrm.StaticOracle, nrm.ResolvingOracle])
def test_an_oracle_of_one_model_refuses(oracle):
    for demand in (
        changing := nrm.Changing([USUAL, linear(1.2)]),
        nrm.Varying(changing, [1] * 700),
    ):
        with pytest.raises(ValueError, match="plans for one demand model"):
            oracle(PROBLEM, demand)


# ---- A user's own noise


class Uniform(nrm.Noise):
    def draw(self, rng, periods, products):
        return rng.uniform(-1, 1, (periods, products))


class Counting(nrm.Noise):
    """The number of the period for the first product, and zero for the other."""

    periods = 0

    def draw(self, rng, periods, products):
        self.periods += periods
        return np.outer(np.arange(self.periods - periods, self.periods), [1, 0])


def test_every_policy_faces_the_same_draws():
    demand = nrm.LinearDemand(USUAL.alpha, USUAL.B, Uniform(), floor=False)
    runs = [nrm.simulate(kind(PROBLEM), demand, 3) for kind in (Same, Stepwise, *POLICIES)]
    noises = np.array([(run.sales - demand.mean(run.prices))[:100] for run in runs])
    assert np.ptp(noises, axis=0).max() < 1e-9 and 0.99 < np.abs(noises).max() <= 1


def test_a_noise_keeps_its_state_for_one_season_and_follows_its_products():
    problem = nrm.Problem([[1, 1]], [1e9], 5000, nrm.PriceRange(1, 2), products=["a", "b"])
    demand = nrm.LinearDemand({"b": 1, "a": 2}, np.zeros((2, 2)), Counting())
    for market in demand, demand, nrm.Changing([demand, demand], WEEK):
        sales = nrm.simulate(Same(problem), market).sales
        assert sales.tolist() == [[2, 1 + t] for t in range(5000)]


def test_on_a_list_the_bound_allows_for_the_floor_on_a_users_noise():
    problem = nrm.Problem([[1]], [1e6], 10, nrm.PriceList([[1.0]]))
    value = nrm.solve_fluid(problem, nrm.LinearDemand([1.5], [[-1]], Uniform())).value
    assert value == pytest.approx(1.5**2 / 4, rel=0.01)  # E max(0.5 + U, 0)


@pytest.mark.parametrize(
    ("draws", "message"), [(np.zeros(5), "a row for each period"), ([[np.nan]], "finite")]
)
def test_bad_draws_are_refused(draws, message):
    noise = type("Mine", (nrm.Noise,), {"draw": lambda *arguments: draws})()
    with pytest.raises(ValueError, match=f"Mine.draw.* must .*{message}"):
        nrm.simulate(nrm.PrimalDualUCB(PROBLEM), linear(noise=noise))


# ---- A user's own measures

GRID = {"horizons": [30, 50], "trials": 2, "progress": False}


def paths(run):
    return {"mu": run.shadow_prices, "short": run.periods < 40, "loss": run.regret}


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_measures_are_those_of_the_run_on_workers_and_from_a_checkpoint(n_jobs, tmp_path):
    options = GRID | {"n_jobs": n_jobs, "checkpoint": tmp_path / "seasons.jsonl", "trace": True}
    first, again = (
        nrm.sweep(nrm.PrimalDualUCB, "linear-2", measure=paths, **options) for _ in "12"
    )
    pd.testing.assert_frame_equal(first, again)
    assert len(options["checkpoint"].read_text().splitlines()) == 1 + len(first)
    assert again.short.dtype == bool and again.loss.tolist() == pytest.approx(again.regret.tolist())
    problem, demand = nrm.instances.load("linear-2", horizon=50)
    run = nrm.simulate(nrm.PrimalDualUCB(problem), demand, again.seed[3], trace=True)
    assert again.mu[3] == pytest.approx(run.shadow_prices)


def test_an_edited_measure_is_never_stale(tmp_path):
    def sweep(measure):
        options = GRID | {"n_jobs": 1, "checkpoint": tmp_path / "seasons.jsonl"}
        return nrm.sweep(Same, "linear-2", measure=measure, **options)

    # The edit changes only the short seasons, and the checkpoint's sample is a long one.
    assert sweep(lambda run: {"x": max(run.periods, 0)}).x.tolist() == [30, 30, 50, 50]
    assert sweep(lambda run: {"x": max(run.periods, 40)}).x.tolist() == [40, 40, 50, 50]
    assert "x" not in sweep(None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "regret"}, "function of a Run"),
        ({"trace": True}, "needs a measure"),
        ({"measure": lambda run: 3}, "dictionary of columns"),
        ({"measure": lambda run: {"regret": 3}}, "text that is new, got 'regret'"),
        ({"measure": paths}, "'mu' must be numbers.*trace=True"),
    ],
)
def test_a_bad_measure_is_refused(options, message):
    with pytest.raises((TypeError, ValueError, nrm.SweepError), match=message):
        nrm.sweep(Same, "linear-2", **GRID, n_jobs=1, **options)


def test_the_notebook_on_changing_demand_runs_alone_in_an_empty_folder(tmp_path):
    notebook = Path(__file__).parents[1] / "notebooks" / "20-changing-demand.ipynb"
    name = Path(shutil.copy(notebook, tmp_path)).name
    options = "{trials: 1, horizon: 40, memories: 9, output: 2026, compute: {n_jobs: 1}}"
    command = [sys.executable, "-m", "papermill", name, "out.ipynb", "-y", options]
    subprocess.run(command, cwd=tmp_path, check=True)
    table = pd.read_csv(tmp_path / "2026" / "changing-demand.csv", index_col=[0, 1])
    assert table.estimate["no change", "a fit for each context"] == pytest.approx(0, abs=1e-4)
    report = (tmp_path / "out.ipynb").read_text("utf-8")
    assert "One trial cannot tell whether a remedy helps" in report
    assert not re.search(r"nrm\._|support\.|nrm_extras", notebook.read_text("utf-8"))
