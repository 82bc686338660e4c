import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest

import nrm

GRID = dict(instances=["classic-1", "linear-1"], lams=[0, 1], horizons=[50, 200], trials=3)
POLICIES = [nrm.PrimalDualUCB, nrm.ThompsonSampling, nrm.StaticOracle]


class Wavy(nrm.Demand):
    def mean(self, prices):
        return 2 + np.sin(prices)


def logged(log, fail_at=None, failure=KeyboardInterrupt):
    """Algorithm 1, leaving a mark for each season that it starts."""

    def make(problem):
        with open(log, "ab", buffering=0) as file:
            file.write(b".")
            if file.tell() == fail_at:
                raise failure
        return nrm.PrimalDualUCB(problem)

    return {"PrimalDualUCB": make}


def test_results_depend_on_neither_workers_nor_order():
    serial = nrm.sweep(POLICIES, **GRID, n_jobs=1)
    pd.testing.assert_frame_equal(nrm.sweep(POLICIES, **GRID, n_jobs=2), serial, check_exact=True)
    part = nrm.sweep(POLICIES[1], "linear-1", lams=[1], horizons=[200, 50], trials=2, n_jobs=1)
    assert len(serial) == 72 and len(part.merge(serial)) == 4
    assert serial.seed.nunique() == 12


RUN_MEASURES = ["regret", "relative_regret", "fairness", "average_reward", "periods", "profit"]
RUN_MEASURES += ["adjusted_regret", "adjusted_relative_regret"]


def assert_is_the_run(row, policy, demand):
    run = nrm.simulate(policy, demand, row.seed)
    expected = [getattr(run, name) for name in RUN_MEASURES]
    assert [getattr(row, name) for name in RUN_MEASURES] == pytest.approx(expected, rel=1e-6)


def test_a_row_is_the_season_of_its_seed(tmp_path):
    problem, demand = nrm.instances.load("classic-1", 1, 300)
    problem = problem.replace(costs=[0.1, 0.2])
    for _ in ("played", "read from the checkpoint"):
        options = dict(trials=1, n_jobs=1, checkpoint=tmp_path / "c")
        (row,) = nrm.sweep(nrm.PrimalDualUCB, (problem, demand), **options).itertuples()
        assert_is_the_run(row, nrm.PrimalDualUCB(problem), demand)
        assert row.profit < 300 * row.average_reward and row.adjusted_regret != row.regret


def test_horizons_stretch_the_level_of_demand_and_the_traffic():
    def shop(level):
        prices = nrm.PriceList([[4], [6], [8]])
        problem = nrm.Problem([[1]], [3 * len(level)], len(level), prices, traffic=level)
        return problem, nrm.Varying(nrm.LinearDemand([10], [[-1]], nrm.GaussianNoise(1)), level)

    levels = {1: [1.0], 2: [0.5, 1.5], 40: [0.5] * 20 + [1.5] * 20}
    rows = nrm.sweep(nrm.PrimalDualUCB, shop(levels[2]), horizons=levels, trials=1, n_jobs=1)
    for row, level in zip(rows.itertuples(), levels.values(), strict=True):
        problem, demand = shop(level)
        assert_is_the_run(row, nrm.PrimalDualUCB(problem), demand)
    with pytest.raises(ValueError, match="level"):
        nrm.sweep(nrm.PrimalDualUCB, (shop(levels[2])[0], demand), horizons=[40])


def past(demand, seed):
    prices = np.random.default_rng(seed).uniform(1, 5, (30, 2))
    return nrm.SalesHistory(prices, np.maximum(demand.mean(prices), 0))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_history_starts_each_season_warm(n_jobs):
    problem, demand = nrm.instances.load("classic-1", horizon=40)
    history = past(demand, 0)
    grid = dict(lams=[0, 1], horizons=[20, 60], trials=2, n_jobs=n_jobs)
    policies = [nrm.PrimalDualUCB, nrm.ResolvingOracle]
    warm = nrm.sweep(policies, {"a": (problem, demand, history)}, **grid)
    cold = nrm.sweep(policies, {"a": (problem, demand)}, **grid)
    learns = warm.policy == "PrimalDualUCB"
    for row in warm[learns].itertuples():
        policy = nrm.PrimalDualUCB(nrm.instances.load("classic-1", row.lam, row.horizon)[0])
        policy.warm_start(history)
        assert_is_the_run(row, policy, demand)
    assert (warm.regret != cold.regret).tolist() == learns.tolist()


def test_a_history_adds_to_a_policys_own_and_its_warnings_are_given():
    problem, demand = nrm.instances.load("classic-1", horizon=10)
    flat = nrm.SalesHistory(np.full((9, 2), 3.0), np.ones((9, 2)))

    def already_warm(problem):
        policy = nrm.PrimalDualUCB(problem)
        policy.warm_start(past(demand, 0))
        return policy

    (row,) = nrm.sweep(already_warm, (problem, demand, flat), trials=1, n_jobs=1).itertuples()
    twice = already_warm(problem)
    twice.warm_start(flat)
    assert_is_the_run(row, twice, demand)
    with pytest.warns(UserWarning, match="no clear fall|Until sales show"):
        nrm.sweep(nrm.Resolving, (problem, demand, flat), trials=1, n_jobs=1)


def test_a_checkpoint_tells_histories_apart(tmp_path):
    problem, demand = nrm.instances.load("classic-1", horizon=20)
    sweep = partial(nrm.sweep, nrm.PrimalDualUCB, trials=2, n_jobs=1)
    for seed in (0, 1, 0):
        instance = problem, demand, past(demand, seed)
        pd.testing.assert_frame_equal(sweep(instance, checkpoint=tmp_path / "c"), sweep(instance))
    assert len((tmp_path / "c").read_text().splitlines()) == 1 + 4


def test_a_wrong_history_is_refused_before_any_season():
    problem, demand = nrm.instances.load("classic-1")
    with pytest.raises(TypeError, match="must be a SalesHistory"):
        nrm.sweep(nrm.PrimalDualUCB, (problem, demand, "sales.csv"))
    with pytest.raises(ValueError, match="has no product"):
        nrm.sweep(nrm.PrimalDualUCB, (problem, demand, nrm.SalesHistory([[1]], [[1]], ["tea"])))


def test_without_a_fluid_bound_only_the_regrets_are_missing():
    problem = nrm.Problem([[1]], [1000], 10, nrm.PriceRange(1, 9))
    with pytest.warns(UserWarning, match="left as NaN"):
        rows = nrm.sweep(nrm.PrimalDualUCB, (problem, Wavy()), trials=1, n_jobs=1)
    assert list(rows.columns[rows.isna().any()]) == list(rows.filter(like="regret"))
    assert rows.adjusted_regret.dtype == float


def test_a_checkpoint_of_an_earlier_release_is_played_again(tmp_path):
    (path := tmp_path / "c").write_text(
        '{"format": "nrm-checkpoint", "version": 1}\n'
        '{"0a": {"objective": 1, "fairness": 1, "balance": 1, "average_reward": 1, "periods": 1}}\n'
    )
    sweep = partial(nrm.sweep, nrm.PrimalDualUCB, "linear-1", horizons=[20], trials=2, n_jobs=1)
    pd.testing.assert_frame_equal(sweep(checkpoint=path), sweep())


def test_memory_does_not_grow_with_the_horizon():
    peaks = []
    for horizon in (20_000, 20_000, 200_000):
        tracemalloc.start()
        nrm.sweep(nrm.PrimalDualUCB, "linear-1", horizons=[horizon], trials=1, n_jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_an_interrupted_sweep_resumes(tmp_path):
    log, checkpoint = tmp_path / "log", tmp_path / "seasons.jsonl"
    sweep = partial(nrm.sweep, logged(log, fail_at=10), **GRID, n_jobs=1, checkpoint=checkpoint)
    with pytest.raises(KeyboardInterrupt):
        sweep()
    checkpoint.write_bytes(checkpoint.read_bytes() + b'{"cut sho')
    pd.testing.assert_frame_equal(sweep(), nrm.sweep(nrm.PrimalDualUCB, **GRID, n_jobs=1))
    sweep()
    assert log.stat().st_size == 24 + 1 + 1 + 2  # a sample of each sweep before it
    sweep(seed=1)
    assert log.stat().st_size == 48 + 1 + 1 + 2


def test_a_checkpoint_is_reused_across_processes_until_the_code_changes(tmp_path):
    script = (
        "import nrm, helper\n"
        "class Mine(nrm.Policy):\n"
        "    def decide(self):\n"
        "        return helper.prices()\n"
        "nrm.sweep(Mine, 'classic-1', horizons=[5], trials=2, n_jobs=1, checkpoint='c')"
    )
    seasons = []
    for price in (2, 2, 3):
        (tmp_path / "helper.py").write_text(
            f"import functools\n@functools.cache\ndef prices():\n    return [{price}, 2]\n"
        )
        subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, check=True, timeout=300)
        seasons.append(len((tmp_path / "c").read_text().splitlines()) - 1)
    assert seasons == [2, 2, 4]


def test_a_checkpoint_tells_instances_of_one_name_apart(tmp_path):
    sweep = partial(nrm.sweep, nrm.PrimalDualUCB, trials=1, n_jobs=1)
    first, second = (nrm.instances.random(2, horizon=50, noise=noise) for noise in (0.1, 0.2))
    sweep(first, checkpoint=tmp_path / "c")
    pd.testing.assert_frame_equal(sweep(second, checkpoint=tmp_path / "c"), sweep(second))


def test_a_season_that_calls_exit_fails_alone_in_this_process_too(tmp_path):
    with pytest.raises(nrm.SweepError, match="SystemExit") as caught:
        nrm.sweep(logged(tmp_path / "log", 2, SystemExit), "linear-1", horizons=[9], n_jobs=1)
    assert len(caught.value.finished) == 9


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (path := tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match="some other file"):
        nrm.sweep(nrm.PrimalDualUCB, "classic-1", checkpoint=path)
    assert path.read_text() == "mine"


def test_a_failed_season_is_reported_and_the_rest_are_kept(tmp_path):
    with pytest.raises(nrm.SweepError, match=r"(?s)'horizon': 200, 'trial': 1.*Zero") as caught:
        nrm.sweep(logged(tmp_path / "log", 2, ZeroDivisionError), **GRID, n_jobs=1)
    assert (len(caught.value.finished), len(caught.value.failures)) == (23, 1)
