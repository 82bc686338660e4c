"""A season that changes: deliveries, other products, mistakes, and classes of the user."""

import json
import pickle
import tempfile
from collections import deque
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from hypothesis.stateful import run_state_machine_as_test as run_machine

import nrm
from nrm_extras.live.encoding import VERSION

USES = {"tea": {"leaf": 1}, "bun": {"flour": 2}, "pie": {"flour": 1, "leaf": 0.5}}
BASE = {"tea": 40.0, "bun": 30.0, "pie": 36.0}  # demand is BASE - 10 x price
VERSION_1 = sorted((Path(__file__).parent / "saved").glob("v1-*.json"))
KINDS = {
    "ucb": nrm.PrimalDualUCB,
    "resolving": nrm.Resolving,
    "log": partial(nrm.Resolving, model="log"),
    "thompson": nrm.ThompsonSampling,
    "explore": nrm.ExploreThenCommit,
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def shop(products=("tea", "bun"), leaf=6000, flour=9000, horizon=200, **options):
    uses = {name: USES[name] for name in products}
    stock = {"leaf": leaf, "flour": flour}
    return nrm.Problem(uses, stock, horizon, nrm.PriceRange(1, 2.9), **options)


def demand_at(policy, prices):
    base = np.array([BASE[name] for name in policy.problem.products])
    return np.maximum(base - 10 * prices + np.sin(policy.period * base), 0)


def advance(policy, periods):
    charged = []
    for _ in range(periods):
        charged.append(prices := policy.propose())
        policy.observe(prices, demand_at(policy, prices))
    return np.array(charged)


@each_kind
def test_a_delivery_brings_the_price_down_to_the_new_optimum(kind):
    """At 12 a period, tea is best at 2.8; with plenty, at 2."""
    advance(policy := kind(shop(["tea"], leaf=4800, horizon=400)), 150)
    before, left = pickle.dumps(policy), policy.inventory
    revised = policy.revise(policy.remaining.replace(inventory=left + [9000, 0]))
    assert pickle.dumps(policy) == before
    assert revised.inventory == pytest.approx(left + [9000, 0]) and revised.periods_left == 250
    assert np.median(advance(policy, 100)) > 2.6
    assert np.median(advance(revised, 200)[100:]) == pytest.approx(2, abs=0.25)


@each_kind
def test_what_was_learned_is_kept_by_name_when_the_products_change(kind):
    policy = kind(shop())
    for prices in np.random.default_rng(0).uniform(1, 2.5, (60, 2)):
        policy.observe(prices, demand_at(policy, prices))
    revised = policy.revise(shop(["pie", "bun"], horizon=140))
    assert revised.estimate.mean([1.95, 1.5])[1] == pytest.approx(15, abs=1)
    for prices in np.random.default_rng(1).uniform(1, 2.5, (60, 2)):
        revised.observe(prices, demand_at(revised, prices))
    assert revised.estimate.mean([2, 1.5]) == pytest.approx([16, 15], abs=1)
    units = revised.history.filter(like="units_")
    assert units.count().to_dict() == {"units_tea": 60, "units_bun": 120, "units_pie": 60}


def test_past_consumption_still_counts_in_the_regularizer():
    """Leaf is far ahead, so balance now lies in flour alone, which a fresh start cannot know."""
    policy = nrm.Resolving(shop(regularizer=nrm.MaxMin(1)))
    grid = np.random.default_rng(0).uniform([1, 2.5], [1.4, 2.9], (100, 2))
    sales = np.array([40, 30]) - 10 * grid
    policy.observe(grid, sales)
    revised = policy.revise(policy.remaining.replace(inventory=policy.inventory + 1))
    fresh = nrm.Resolving(revised.remaining)
    fresh.warm_start(nrm.SalesHistory(grid, sales, ["tea", "bun"]))
    assert np.median(advance(revised, 40), axis=0) == pytest.approx([2, 1], abs=0.15)
    assert np.median(advance(fresh, 40)[:, 1]) > 1.25


def test_a_season_that_ran_out_opens_again_after_a_delivery(learner):
    policy = learner(shop(leaf=30))
    policy.observe([1, 1], [30, 20])
    with pytest.raises(nrm.SeasonOver, match="leaf.*revise"):
        policy.propose()
    revised = policy.revise(policy.remaining.replace(inventory={"leaf": 900, "flour": 800}))
    assert len(advance(revised, 3)) == 3


@each_kind
def test_undo_leaves_the_policy_as_if_the_mistake_had_not_been_typed(kind):
    careful, hasty = kind(shop()), kind(shop())
    advance(careful, 9), advance(hasty, 9)
    careful.propose()
    hasty.observe(hasty.propose(), [2000, 1])
    hasty.propose()
    hasty.undo()
    assert (advance(hasty, 20) == advance(careful, 20)).all()
    assert hasty.history.equals(careful.history)


@each_kind
def test_a_bulk_order_is_booked_and_teaches_nothing(kind):
    advance(policy := kind(shop()), 30)
    believed, left = policy.estimate.mean([2, 2]), policy.inventory
    policy.observe([2, 2], [3000, 10], learn=False, label="wedding")
    assert policy.estimate.mean([2, 2]) == pytest.approx(believed, rel=1e-3)
    assert left - policy.inventory == pytest.approx([3000, 20])
    assert policy.history.iloc[-1].tolist() == ["wedding", False, 2, 2, 3000, 10]


@pytest.mark.parametrize("path", VERSION_1, ids=lambda path: path.stem)
def test_a_version_1_file_can_be_revised_and_says_what_it_lacks(path, tmp_path):
    policy = nrm.load_policy(path)
    with pytest.raises(ValueError, match="no observation to undo.*format 1"):
        policy.undo()
    with pytest.warns(UserWarning, match="lacks the first 40 periods"):
        assert policy.history.empty
    with pytest.raises(ValueError, match="keep no ledger"):
        policy.revise(policy.remaining.replace(products=["tea", "pie"]))
    revised = policy.revise(policy.remaining.replace(inventory=policy.inventory * 2, horizon=500))
    assert revised.estimate.mean([3, 2]) == pytest.approx(policy.estimate.mean([3, 2]), rel=1e-3)
    revised.observe(revised.propose(), [1, 1])
    revised.save(tmp_path / "season.json")
    (again := nrm.load_policy(tmp_path / "season.json")).undo()
    assert again.inventory == pytest.approx(policy.inventory * 2) and again.periods_left == 500


def sample(kind):
    """The season in tests/saved/v2-*.json and v3-*.json, with every kind of ledger entry."""
    policy = kind(shop(costs=0.3, traffic=np.linspace(0.5, 1.5, 200), regularizer=nrm.MaxMin(0.5)))
    past = np.random.default_rng(0).uniform(1, 2.5, (20, 2))
    policy.warm_start(nrm.SalesHistory(past, [40, 30] - 10 * past, ["tea", "bun"]))
    advance(policy, 8)
    policy.observe([2, 2], [900, 10], learn=False, label="wedding")
    policy = policy.revise(shop(["tea", "pie"], horizon=100))
    advance(policy, 8)
    policy.propose()
    return policy


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", KINDS)
def test_a_file_with_a_ledger_opens_whole(name, version):
    path = Path(__file__).parent / "saved" / f"v{version}-{name}.json"
    policy, saved = nrm.load_policy(path), json.loads(path.read_text())["policy"]
    assert policy.propose().tolist() == saved["progress"]["plan"]["items"][:2]
    assert policy.history.label[9] == "wedding" and policy.periods_left == 92
    leaf = policy.history.loc[10:, ["units_tea", "units_pie"]].sum() @ np.array([1, 0.5])
    assert policy.inventory[0] == pytest.approx(6000 - leaf)
    assert policy.estimate.mean([2, 2])[0] == pytest.approx(20, rel=0.25)
    policy.undo()
    assert len(advance(policy, 3)) == 3 and policy.period == 19


def test_a_simulation_keeps_no_ledger(learner):
    run = nrm.simulate(learner(shop()), nrm.LinearDemand([40, 30], -10 * np.eye(2)))
    assert run.policy.period == 200 and not run.policy.season_ledger.entries


@pytest.mark.parametrize(
    "change",
    [
        "policy.problem = shop()",
        "policy.inventory[0] += 5",
        "policy.inventory += 5",
        "policy.problem.horizon = 9",
        "del policy.problem.horizon",
        "policy.problem.consumption[0, 0] = 2",
        "policy.problem.prices.high[0] = 9",
        "policy.problem.regularizer.lam = 3",
        "policy.problem.regularizer.groups[0] = 'b'",
    ],
)
def test_nothing_changes_in_place(change):
    policy = nrm.Resolving(shop(regularizer=nrm.GroupMaxMin(1, ["a", "b"])))
    for one in policy, pickle.loads(pickle.dumps(policy)):
        with pytest.raises((AttributeError, ValueError, TypeError), match="replace.*revise"):
            exec(change, {"policy": one, "shop": shop})


class Climber(nrm.Policy):
    """A user's class, which says nothing about saving."""

    def __init__(self, problem, step=0.1):
        super().__init__(problem)
        self.step, self.prices = step, problem.prices.low.copy()
        self.recent, self.best = deque(maxlen=3), {"revenue": -np.inf}

    def decide(self):
        trial = self.prices + self.step * self.rng.normal(size=len(self.prices))
        return np.clip(trial, self.problem.prices.low, self.problem.prices.high)

    def learn(self, prices, sales):
        self.recent.append(prices[-1] @ sales[-1])
        if np.mean(self.recent) > self.best["revenue"]:
            self.prices, self.best = prices[-1], {"revenue": np.mean(self.recent)}


class Rounded(nrm.PrimalDualUCB):
    def decide(self):
        return super().decide().round(1)


@pytest.mark.parametrize("make", [partial(Climber, step=0.3), partial(Rounded, dual="pgd")])
def test_a_users_class_is_resumed_by_passing_it(make, tmp_path):
    advance(policy := make(shop()), 12)
    policy.save(path := tmp_path / "season.json")
    with pytest.raises(nrm.FileError, match=f"load_policy.path, {make.func.__name__}"):
        nrm.load_policy(path)
    assert (advance(nrm.load_policy(path, make.func), 20) == advance(policy, 20)).all()


class Pacer(nrm.Policy):
    """It looks at its stock as it learns."""

    def __init__(self, problem):
        super().__init__(problem)
        self.seen = []

    def decide(self):
        return self.problem.prices.low

    def learn(self, prices, sales):
        self.seen.append((self.period, self.inventory[0]))


@pytest.mark.parametrize("change", [{"prices": nrm.PriceRange(1, 3)}, {"products": ["tea"]}])
def test_a_users_class_learns_each_period_with_the_stock_that_it_then_had(change):
    advance(policy := Pacer(shop()), 6)
    revised = policy.revise(policy.remaining.replace(**change))
    assert np.array(revised.seen) == pytest.approx(np.array(policy.seen))


class Wrapper(nrm.Policy):
    def __init__(self, problem):
        super().__init__(problem)
        self.inner = nrm.Resolving(problem)

    def __getattr__(self, name):
        return getattr(vars(self).get("inner"), name)

    def decide(self):
        return self.inner.propose()

    def learn(self, prices, sales):
        self.inner.observe(prices, sales)


def test_a_policy_that_another_holds_gets_the_delivery_too():
    advance(policy := Wrapper(shop()), 5)
    revised = policy.revise(policy.remaining.replace(inventory=policy.inventory + 500))
    assert revised.inner.inventory == pytest.approx(policy.inventory + 500)
    assert revised.inner.period == 5 and (policy.inner.inventory == policy.inventory).all()


class Fading(nrm.Resolving):
    def learn(self, prices, sales):
        super().learn(prices, sales)
        self.explore /= 2


def test_settings_that_have_changed_are_kept(tmp_path):
    advance(policy := Fading(shop()), 2)
    policy.max_move = 0.05
    advance(policy, 2)
    policy.undo()
    policy.save(path := tmp_path / "season.json")
    for one in policy, nrm.load_policy(path, Fading), policy.revise(policy.remaining):
        assert (one.explore, one.max_move) == (1 / 8, 0.05)


def test_undo_refuses_what_it_cannot_do_exactly(tmp_path):
    class InDozens(nrm.Resolving):
        def observe(self, prices, sales):
            super().observe(prices, np.multiply(sales, 12))

    advance(policy := InDozens(shop()), 1)
    with pytest.raises(ValueError, match="observe changes what it is given"):
        policy.undo()

    first, second = nrm.CustomRegularizer(cp.min), nrm.CustomRegularizer(cp.geo_mean)
    advance(policy := nrm.PrimalDualUCB(shop(regularizer=first)), 2)
    policy.revise(policy.remaining.replace(regularizer=second)).save(tmp_path / "season.json")
    with pytest.raises(ValueError, match="regularizers of your own"):
        nrm.load_policy(tmp_path / "season.json", regularizer=second).undo()


def test_what_replace_keeps_follows_its_name():
    phi = nrm.GroupMaxMin(1, {"leaf": "a", "flour": "b"}, {"leaf": 1, "flour": 9})
    problem = shop(USES, regularizer=phi, costs={"tea": 0.1, "bun": 0.2, "pie": 0.3})
    problem = problem.replace(prices=nrm.PriceRange(1, [2, 3, 4]))
    fewer = problem.replace(products=["pie", "tea"])
    assert [*fewer.costs, *fewer.prices.high, *fewer.consumption[0]] == [0.3, 0.1, 4, 2, 0.5, 1]
    turned = problem.replace(resources=["flour", "leaf"], inventory={"leaf": 1, "flour": 2})
    assert [*turned.phi.weights, *turned.phi.groups] == [9, 1, "b", "a"]
    assert (turned.consumption == problem.consumption[::-1]).all()
    with pytest.raises(ValueError, match="'jam' is new.*costs="):
        fewer.replace(products=["tea", "jam"], consumption={"tea": USES["tea"], "jam": USES["bun"]})
    assert problem.replace(products=["a", "tea", "c"]).costs.tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize("listed", [list, iter, dict.fromkeys, pd.Index])
@pytest.mark.parametrize(
    "prices", [nrm.PriceRange([1, 2], [3, 4]), nrm.PriceList([[1, 2], [3, 4]])]
)
def test_the_same_names_in_another_order_are_not_a_renaming(listed, prices):
    names = {"products": ["tea", "pie"], "resources": ["leaf", "flour"]}
    phi = nrm.GroupMaxMin(1, groups=["a", "b"], weights=[1, 9])
    problem = nrm.Problem([[1, 0], [2, 3]], [50, 70], 9, prices, phi, costs=[0.1, 0.2], **names)

    turned = problem.replace(products=listed(["pie", "tea"]))
    assert turned.products == ("pie", "tea")
    assert turned.consumption.tolist() == [[0, 1], [3, 2]]
    assert [*turned.prices.low, *turned.prices.high, *turned.costs] == [2, 1, 4, 3, 0.2, 0.1]

    turned = problem.replace(resources=listed(["flour", "leaf"]))
    assert turned.consumption.tolist() == [[2, 3], [1, 0]]
    assert [*turned.inventory, *turned.phi.weights, *turned.phi.groups] == [70, 50, 9, 1, "b", "a"]
    assert [*problem.phi.weights, *problem.phi.groups] == [1, 9, "a", "b"]

    # An array that is given beside the names is in their new order.
    turned = problem.replace(products=listed(["pie", "tea"]), costs=[0.5, 0.6])
    assert [*turned.costs, *turned.consumption[0]] == [0.5, 0.6, 0, 1]


def test_a_copy_of_a_problems_array_is_an_ordinary_one():
    copies = [shop().inventory.astype(float), shop().inventory.flatten()]
    for stock in copies:
        stock /= 1000
    assert np.array(copies).tolist() == [[6, 9], [6, 9]]


def test_what_is_not_data_is_refused_at_save(tmp_path):
    policy = Climber(shop())
    policy.rule = np.mean
    with pytest.raises(TypeError, match="'rule'.*holds no code"):
        policy.save(tmp_path / "season.json")
    assert not list(tmp_path.iterdir())


class Season(RuleBasedStateMachine):
    """One policy is never saved; its twin is reloaded at will. `stock` is kept by hand."""

    def __init__(self, kind):
        super().__init__()
        problem = shop(leaf=900, flour=1200, horizon=40, regularizer=nrm.MaxMin(0.5))
        self.pair = [kind(problem), kind(problem)]
        self.stock = pd.Series(problem.inventory, problem.resources, copy=True)
        self.uses = []  # of each observation that stands

    def sell(self, sales, learn=True):
        problem = self.pair[0].problem
        use = pd.Series(problem.consumption @ sales, problem.resources)
        if (use >= self.stock[use.index]).any():
            return self.oversell()
        for policy in self.pair:
            policy.observe(policy.propose(), sales, learn=learn)
        self.stock -= use
        self.uses.append(use)

    @precondition(lambda self: self.pair[0].periods_left > 1)
    @rule(periods=st.integers(1, 4), learn=st.booleans())
    def observe(self, periods, learn):
        for _ in range(min(periods, self.pair[0].periods_left - 1)):
            prices, twins = (policy.propose() for policy in self.pair)
            assert (prices == twins).all()
            self.sell(demand_at(self.pair[0], prices), learn)

    @rule()
    def oversell(self):
        for policy in self.pair:
            before, many = pickle.dumps(policy), np.full(len(policy.problem.products), 1e6)
            with pytest.raises(ValueError, match="revise"):
                policy.observe(many / 1e6, many)
            with pytest.raises(TypeError):
                policy.revise({"leaf": 5})
            assert pickle.dumps(policy) == before

    @precondition(lambda self: self.uses)
    @rule()
    def undo(self):
        for policy in self.pair:
            policy.undo()
        self.stock += self.uses.pop()

    @rule(
        products=st.sampled_from([None, ["bun", "tea"], ["pie"], ["tea", "pie", "bun"]]),
        delivery=st.sampled_from([0, 300]),
        longer=st.integers(0, 9),
        cost=st.sampled_from([0, 0.4]),
    )
    def revise(self, products, delivery, longer, cost):
        old = self.pair[0]
        self.stock["leaf"] += delivery
        problem = shop(
            products or old.problem.products,
            *self.stock[["leaf", "flour"]],
            horizon=old.periods_left + longer,
            regularizer=nrm.MaxMin(0.5),
            costs=cost,
        )
        self.pair = [policy.revise(problem) for policy in self.pair]
        assert self.pair[0].periods_left == problem.horizon

    @rule()
    def reload(self):
        with tempfile.TemporaryDirectory() as folder:
            self.pair[1].save(path := Path(folder) / "season.json")
            self.pair[1] = nrm.load_policy(path)
        assert self.pair[1].history.equals(self.pair[0].history)

    @invariant()
    def the_stock_adds_up(self):
        for policy in self.pair:
            left = self.stock[list(policy.problem.resources)].to_numpy()
            assert policy.inventory == pytest.approx(left)
            assert policy.period == len(self.uses)


@each_kind
def test_any_mix_of_observe_undo_revise_save_and_load(kind):
    quick = settings(max_examples=8, stateful_step_count=16, suppress_health_check=HealthCheck)
    run_machine(partial(Season, kind), settings=quick)


if __name__ == "__main__":  # writes samples of today's format, beside those that exist
    for name, kind in KINDS.items():
        if not (path := Path(__file__).parent / "saved" / f"v{VERSION}-{name}.json").exists():
            sample(kind).save(path)
