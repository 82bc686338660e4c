"""`undo` is exact, or it is refused with nothing changed, or for a built-in policy it warns."""

# ruff: noqa: NPY002 (some of these policies draw from NumPy's global generator on purpose)

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from released import cases

import nrm
from nrm_extras.policies import learning

pytestmark = pytest.mark.filterwarnings("error:undo may not be exact")
SAVED = Path(__file__).parent / "saved"
PROBLEM, DEMAND = nrm.instances.load("classic-1", lam=0.5, horizon=200)


@pytest.fixture(autouse=True)
def seeded():
    np.random.seed(0)


def played(policy, periods=12):
    cases.advance(policy, "classic-1", periods)
    return policy


def reloaded(policy, path, edit=lambda document: None):
    policy.save(path)
    edit(document := json.loads(path.read_text()))
    path.write_text(json.dumps(document))
    return nrm.load_policy(path, type(policy))


def assert_is_refused(policy):
    policy.observe(policy.propose(), [3, 1])
    before = pickle.dumps(policy)
    with pytest.raises(ValueError, match="undo has changed nothing"):
        policy.undo()
    assert pickle.dumps(policy) == before


def assert_is_exact(policy):
    policy.propose()
    careful = copy.deepcopy(policy)
    policy.observe(policy.propose(), [30, 1])
    policy.undo()
    assert policy.last_sales.tolist() == careful.last_sales.tolist()
    following = cases.advance(careful, "classic-1", 5)
    assert cases.advance(policy, "classic-1", 5) == pytest.approx(following, rel=1e-9)


class Stepper(nrm.PrimalDualUCB):
    def dual_step(self, mu, g):
        return super().dual_step(mu, g / 2)


class Trimmer(nrm.Resolving):
    def learn(self, prices, sales):
        super().learn(prices, np.minimum(sales, 100))


class Averager(nrm.Policy):
    def __init__(self, problem):
        super().__init__(problem)
        self.mean, self.markup, self.seen = np.zeros(2), 2.0, set()

    def decide(self):
        return self.markup + np.tanh(self.mean / 10) + self.rng.random()

    def learn(self, prices, sales):
        self.mean = 0.9 * self.mean + 0.1 * sales[-1]
        self.seen.add(8 * (20 - self.period))  # these collide, so their order depends on the past


EDITS = [
    (Stepper, "dual_step", lambda self, mu, g: nrm.PrimalDualUCB.dual_step(self, mu, g / 2.01)),
    (Stepper, "dual_step", lambda self, mu, g: mu),
    (Trimmer, "learn", lambda self, p, d: nrm.Resolving.learn(self, p, np.minimum(d, 2))),
    (Averager, "learn", lambda self, p, d: setattr(self, "mean", 0.8 * self.mean + 0.2 * d[-1])),
]


@pytest.mark.parametrize(("kind", "name", "edited"), EDITS)
def test_an_edited_class_is_refused(kind, name, edited, tmp_path, monkeypatch):
    policy = played(kind(PROBLEM))
    assert_is_exact(reloaded(policy, tmp_path / "season.json"))
    monkeypatch.setattr(kind, name, edited)
    assert_is_refused(nrm.load_policy(tmp_path / "season.json", kind))


class NoisyStep(nrm.PrimalDualUCB):
    def dual_step(self, mu, g):
        return super().dual_step(mu, g + np.random.normal(size=len(g)))


class NoisyMemory(Averager):
    def learn(self, prices, sales):
        super().learn(prices, sales * np.random.random())


class NoisyPrice(nrm.Policy):
    def decide(self):
        return np.random.uniform(2, 3, 2)


@pytest.mark.parametrize("kind", [NoisyStep, NoisyMemory, NoisyPrice])
def test_randomness_that_cannot_be_repeated_is_refused(kind):
    assert_is_refused(played(kind(PROBLEM)))


def test_a_step_that_was_replaced_in_mid_season_is_refused():
    policy = played(nrm.PrimalDualUCB(PROBLEM))
    policy.dual_step = np.add
    assert_is_refused(policy)


def test_an_attribute_set_by_hand_is_kept_unless_the_season_changes_it_too():
    policy = played(Averager(PROBLEM))
    policy.propose()
    policy.markup = 2.5
    assert_is_exact(policy)
    policy.mean = np.ones(2)
    assert_is_refused(policy)


class Holder(nrm.Policy):
    def __init__(self, problem):
        super().__init__(problem)
        self.inner = nrm.PrimalDualUCB(problem)

    def decide(self):
        return self.inner.propose()

    def learn(self, prices, sales):
        self.inner.observe(prices, sales)


def test_a_policy_that_another_holds_is_undone_with_it():
    assert_is_exact(policy := played(Holder(PROBLEM)))
    assert policy.inner.period == policy.period


class Tally:
    def __init__(self, owner):
        self.owner, self.draws = owner, []


class Tallying(Averager):
    def __init__(self, problem):
        super().__init__(problem)
        self.tally = Tally(self)

    def learn(self, prices, sales):
        self.tally.draws.append(np.random.random())


def test_an_object_that_cannot_be_compared_brings_a_warning():
    policy = played(Tallying(PROBLEM))
    with pytest.warns(UserWarning, match="may not be exact.*'tally'") as caught:
        policy.undo()
    assert len(policy.tally.draws) == 11 and policy.tally.owner is policy
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("kind", "field"), [(Stepper, "theta"), (Trimmer, "own_moments")])
def test_rounding_on_another_processor_is_allowed(kind, field, tmp_path):
    def scaled(factor):
        def edit(document):
            saved = document["policy"]["state"][field]
            saved["items"] = [factor * item for item in saved["items"]]

        return reloaded(played(kind(PROBLEM)), tmp_path / "season.json", edit)

    assert_is_exact(scaled(1 + 1e-12))
    assert_is_refused(scaled(1 + 1e-3))


@pytest.mark.parametrize("kind", [nrm.Resolving, nrm.ThompsonSampling, Trimmer])
def test_a_release_with_another_statistical_model_can_undo(kind, tmp_path, monkeypatch):
    """The stand-in for the new release plans other prices from the same sales."""
    policy = played(kind(PROBLEM, model="log"), 6)
    planned, left = policy.propose(), policy.inventory
    policy.observe(planned, [30, 1])
    policy.save(tmp_path / "season.json")
    posterior = learning.LogEstimator.posterior

    def more_demand(estimator):
        other = copy.deepcopy(estimator)
        other.table[:, -2:] *= 5
        other._posterior = None
        return posterior(other)

    monkeypatch.setattr(learning.LogEstimator, "posterior", more_demand)
    (later := nrm.load_policy(tmp_path / "season.json", kind)).undo()
    assert later.period == 6 and later.inventory.tolist() == left.tolist()
    assert later.propose() != pytest.approx(planned, rel=1e-3)


def test_a_built_in_policy_that_now_learns_otherwise_warns(tmp_path):
    def edit(document):
        document["policy"]["state"]["shadow_prices"]["items"][0] += 1

    policy = reloaded(played(nrm.PrimalDualUCB(PROBLEM)), tmp_path / "season.json", edit)
    with pytest.warns(UserWarning, match="may not be exact.*'shadow_prices'"):
        policy.undo()
    assert policy.shadow_prices.tolist() == played(type(policy)(PROBLEM), 11).shadow_prices.tolist()


FILES = [*SAVED.glob("v[23]-*.json"), *(cases.FOLDER / "format-2").glob("*_max-min.json")]


@pytest.mark.parametrize("own_class", [False, True])
@pytest.mark.parametrize("path", sorted(FILES), ids=lambda path: path.stem)
def test_a_season_from_an_earlier_release_is_undone(path, own_class):
    policy = nrm.load_policy(path)
    if own_class:
        policy = nrm.load_policy(path, type(type(policy).__name__, (type(policy),), {}))
    units = policy.history[[f"units_{name}" for name in policy.problem.products]].to_numpy()
    assert policy.last_sales.tolist() == units[-1].tolist()
    left = policy.inventory + policy.problem.consumption @ units[-1]
    policy.undo()
    assert policy.inventory == pytest.approx(left) and policy.period == len(units) - 1
    assert policy.last_sales.tolist() == units[-2].tolist()


@pytest.mark.parametrize("path", sorted(SAVED.glob("v1-*.json")), ids=lambda path: path.stem)
def test_what_was_added_to_a_season_of_format_1_is_undone(path):
    assert_is_exact(played(nrm.load_policy(path), 2))
