import os
import subprocess
import sys
import tracemalloc
from functools import partial

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import nrm

GRID = dict(instances=["classic-1", "linear-1"], lams=[0, 1], horizons=[50, 200], trials=3)
POLICIES = [nrm.PrimalDualUCB, nrm.ThompsonSampling, nrm.StaticOracle]


def logged(log, fail_at=None, failure=KeyboardInterrupt):
    """Algorithm 1, leaving a mark for each season that it starts."""

    def make(problem):
        with open(log, "ab", buffering=0) as file:
            file.write(b".")
            if file.tell() == fail_at:
                if failure is None:
                    os._exit(1)
                raise failure
        return nrm.PrimalDualUCB(problem)

    return {"PrimalDualUCB": make}


def test_results_depend_on_neither_workers_nor_order():
    serial = nrm.sweep(POLICIES, **GRID, n_jobs=1)
    pd.testing.assert_frame_equal(nrm.sweep(POLICIES, **GRID, n_jobs=2), serial, check_exact=True)
    part = nrm.sweep(POLICIES[1], "linear-1", lams=[1], horizons=[200, 50], trials=2, n_jobs=1)
    assert len(serial) == 72 and len(part.merge(serial)) == 4
    assert serial.seed.nunique() == 12


def test_a_row_is_the_season_of_its_seed():
    row = nrm.sweep(nrm.Resolving, "classic-1", lams=[1], horizons=[300], trials=1, n_jobs=1).iloc[
        0
    ]
    problem, demand = nrm.instances.load("classic-1", 1, 300)
    run = nrm.simulate(nrm.Resolving(problem), demand, row.seed)
    assert (row.regret, row.fairness) == pytest.approx((run.regret, run.fairness))


def test_memory_does_not_grow_with_the_horizon():
    peaks = []
    for horizon in (20_000, 20_000, 400_000):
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
    assert log.stat().st_size == 24 + 1
    sweep(seed=1)
    assert log.stat().st_size == 48 + 1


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
        subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, check=True)
        seasons.append(len((tmp_path / "c").read_text().splitlines()) - 1)
    assert seasons == [2, 2, 4]


def test_a_checkpoint_tells_instances_of_one_name_apart(tmp_path):
    sweep = partial(nrm.sweep, nrm.PrimalDualUCB, trials=1, n_jobs=1)
    first, second = (nrm.instances.random(2, horizon=50, noise=noise) for noise in (0.1, 0.2))
    sweep(first, checkpoint=tmp_path / "c")
    pd.testing.assert_frame_equal(sweep(second, checkpoint=tmp_path / "c"), sweep(second))


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (path := tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match="some other file"):
        nrm.sweep(nrm.PrimalDualUCB, "classic-1", checkpoint=path)
    assert path.read_text() == "mine"


def test_a_failed_season_is_reported_and_the_rest_are_kept(tmp_path):
    with pytest.raises(nrm.SweepError, match=r"(?s)'horizon': 200, 'trial': 1.*Zero") as caught:
        nrm.sweep(logged(tmp_path / "log", 2, ZeroDivisionError), **GRID, n_jobs=1)
    assert (len(caught.value.finished), len(caught.value.failures)) == (23, 1)


def test_a_dask_cluster_gives_the_serial_results_even_if_a_worker_dies(tmp_path):
    serial = nrm.sweep(nrm.PrimalDualUCB, **GRID, n_jobs=1)
    local = dict(host="127.0.0.1", dashboard_address=None, threads_per_worker=1)
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **local) as cluster:
        doomed = logged(tmp_path / "log", fail_at=12, failure=None)
        result = nrm.sweep(doomed, **GRID, scheduler=cluster.scheduler_address)
        pd.testing.assert_frame_equal(result, serial, check_exact=True)
        assert (tmp_path / "log").stat().st_size > 24
        with Client(cluster):
            before = cluster.scheduler.n_tasks
            pd.testing.assert_frame_equal(nrm.sweep(nrm.PrimalDualUCB, **GRID), serial)
            assert cluster.scheduler.n_tasks == before + 24
