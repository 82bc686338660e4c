"""Proposing, observing, saving and resuming."""

import json
import os
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import nrm

SAVED = Path(__file__).parent / "saved"


def advance(policy, demand, periods):
    prices = []
    for _ in range(periods):
        prices.append(p := policy.propose())
        mean = demand.mean(p) + np.sin(policy.period) if np.isfinite(p[0]) else np.zeros(len(p))
        policy.observe(p, np.maximum(mean, 0))
    return np.array(prices)


def named(name="classic-1"):
    problem, demand = nrm.instances.load(name, lam=0.5, horizon=400)
    return problem.replace(products=["tea", "café"]), demand


def test_a_live_season_is_the_simulated_one(learner):
    problem, demand = named()
    run, policy = nrm.simulate(learner(problem), demand), learner(problem)
    policy.rng = np.random.default_rng([0, 1])
    for prices, sales in zip(run.prices, run.sales, strict=True):
        assert (policy.propose() == prices).all() and (policy.propose() == prices).all()
        policy.observe(prices, sales)
    assert policy.inventory == pytest.approx(run.inventory[-1], abs=1e-6)
    with pytest.raises(nrm.SeasonOver, match="has ended"):
        policy.propose()


def test_several_periods_at_other_prices_by_name(learner):
    problem, demand = named()
    prices = np.random.default_rng(0).uniform(1, 2.9, (30, 2))
    together, singly = learner(problem), learner(problem)
    frames = (pd.DataFrame(a, columns=problem.products) for a in (prices, demand.mean(prices)))
    together.observe(*(frame[["café", "tea"]] for frame in frames))
    for p in prices:
        singly.observe({"café": p[1], "tea": p[0]}, demand.mean(p))
    assert (together.propose() == singly.propose()).all()
    assert np.abs(together.estimate.B - demand.B).max() < 0.1


@pytest.mark.parametrize(
    ("prices", "sales", "message"),
    [
        ([2, np.nan], [1, 1], "prices must be non-negative and not NaN"),
        ([2, 2], [1, -1], "sales must be non-negative"),
        ([2, 2], [1, np.inf], "finite"),
        ([2, 2], [1, 1, 1], "one entry per product"),
        ([[2, 2]] * 2, [1, 1], "one row per row"),
        ([[2, 2]] * 2, [[1, 1], [1e4, 1]], "more than the .* in stock"),
        ([[2, 2]] * 400, [[0, 0]] * 400, "only 395 are left"),
        ({"tea": 2, "cafe": 2}, [1, 1], "matched by name"),
    ],
)
def test_a_refused_observation_changes_nothing(learner, prices, sales, message):
    problem, demand = named()
    advance(policy := learner(problem), demand, 5)
    before = pickle.dumps(policy)
    with pytest.raises(ValueError, match=message):
        policy.observe(prices, sales)
    assert pickle.dumps(policy) == before


def test_a_warm_start_teaches_and_spends_nothing(learner):
    problem, demand = named()
    prices, policy = np.random.default_rng(0).uniform(1, 2.9, (50, 2)), learner(problem)
    policy.warm_start(
        nrm.SalesHistory(prices[:, ::-1], demand.mean(prices)[:, ::-1], ["Café", "Tea"])
    )
    assert policy.period == 0 and (policy.inventory == problem.inventory).all()
    assert np.abs(policy.estimate.B - demand.B).max() < 0.05
    with pytest.raises(ValueError, match="no product 'tea'"):
        policy.warm_start(nrm.SalesHistory(prices, prices))


@pytest.mark.parametrize("name", ["classic-1", "list-linear"])
@pytest.mark.parametrize("periods", [0, 3, 150])
@pytest.mark.parametrize("pending", [False, True])
def test_a_resumed_season_is_the_unbroken_one(learner, name, periods, pending, tmp_path):
    problem, demand = named(name)
    advance(policy := learner(problem), demand, periods)
    if pending:
        policy.propose()
    policy.save(tmp_path / "season.json")
    resumed = nrm.load_policy(tmp_path / "season.json")
    assert (advance(resumed, demand, 60) == advance(policy, demand, 60)).all()
    assert resumed.problem.products == problem.products


def test_settings_and_regularizers_survive(tmp_path):
    problem, demand = named()
    problem = problem.replace(regularizer=nrm.GroupMaxMin(1, ["a", (1, 2), "a"], [1, 2, 3]))
    constants = nrm.Printed(8, 10, calibrate=("step",))
    policy = nrm.PrimalDualUCB(problem, "pgd", constants=constants, repair="ellipsoid")
    policy.save(tmp_path / "p.json")
    resumed = nrm.load_policy(tmp_path / "p.json")
    assert (resumed.constants, resumed.problem.regularizer.groups) == (
        constants,
        ["a", (1, 2), "a"],
    )
    assert (advance(resumed, demand, 30) == advance(policy, demand, 30)).all()


@pytest.mark.parametrize("name", ["ucb", "resolving", "thompson", "explore"])
def test_format_version_1_still_opens(name):
    document = json.loads((path := SAVED / f"v1-{name}.json").read_text())
    policy = nrm.load_policy(path)
    assert policy.period == 40 and policy.inventory.tolist() == document["state"]["inventory"]
    assert policy.propose().tolist() == document["plan"][0]
    truth = named()[1]
    advance(policy, truth, 5)
    assert policy.estimate.mean([3.5, 2]) == pytest.approx(truth.mean([3.5, 2]), abs=1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer"),
        (lambda text: text.replace('"theta"', '"other"'), "damaged"),
        (lambda text: text.replace('"period": 40', '"period": 4000'), "damaged"),
        (lambda text: "[1, 2]", "not a policy"),
    ],
)
def test_a_bad_file_is_explained(damage, message, tmp_path):
    (tmp_path / "p.json").write_text(damage((SAVED / "v1-ucb.json").read_text()))
    with pytest.raises(nrm.FileError, match=f"p.json.*{message}"):
        nrm.load_policy(tmp_path / "p.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space")

    (path := tmp_path / "p.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        nrm.Resolving(named()[0]).save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_users_function_is_asked_for_at_load(learner, tmp_path):
    (problem, demand), own = named(), nrm.CustomRegularizer(lambda s: cp.min(s), 0.5)
    advance(policy := learner(problem.replace(regularizer=own)), demand, 12)
    policy.save(tmp_path / "p.json")
    with pytest.raises(nrm.FileError, match="regularizer="):
        nrm.load_policy(tmp_path / "p.json")
    resumed = nrm.load_policy(tmp_path / "p.json", regularizer=own)
    assert (advance(resumed, demand, 12) == advance(policy, demand, 12)).all()


class WithGenerator(nrm.Policy):
    def __init__(self, problem):
        super().__init__(problem)
        self.own = np.random.Generator(np.random.PCG64DXSM(1))
        self.rng = np.random.Generator(np.random.Philox(2))


def test_a_missing_date_and_any_of_numpys_generators_survive_a_save(tmp_path):
    policy = WithGenerator(named()[0])
    policy.observe([2, 2], [1, 1], label=pd.NaT)
    policy.own.random(), policy.rng.random()
    policy.save(tmp_path / "p.json")
    resumed = nrm.load_policy(tmp_path / "p.json", WithGenerator)
    assert resumed.history.label[1] is pd.NaT
    assert (resumed.own.random(), resumed.rng.random()) == (
        policy.own.random(),
        policy.rng.random(),
    )


def test_a_file_is_never_replaced_by_one_that_does_not_load(tmp_path):
    class Misnamed(nrm.Policy):
        def saved_settings(self):
            return {"no_such_argument": 1}

    (path := tmp_path / "p.json").write_text("old")
    with pytest.raises(TypeError, match="could not be loaded again.*no_such_argument"):
        Misnamed(named()[0]).save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
