"""Algorithm 1's steps as methods: an override is obeyed, and `super()` changes nothing."""

import json

import cvxpy as cp
import numpy as np
import pytest
from reference import Transcription

import nrm

STEPS = [
    "learn",
    "point_of_feasible_set",
    "confidence_radius",
    "optimistic_price",
    "consumption_target",
    "subgradient",
    "dual_step",
]


def passing_on(*steps):
    """A subclass whose overrides of these steps only call the original."""

    def override(step):
        return lambda self, *arguments: getattr(super(kind, self), step)(*arguments)

    kind = type("Same", (nrm.PrimalDualUCB,), {step: override(step) for step in steps})
    return kind


Same = passing_on(*STEPS)


def classic(horizon=200):
    return nrm.instances.load("classic-1", lam=0.5, horizon=horizon)


def play_live(policy, demand, periods):
    charged = []
    for _ in range(periods):
        charged.append(prices := policy.propose())
        policy.observe(prices, np.maximum(demand.mean(prices) + np.sin(policy.period), 0))
    return np.array(charged)


@pytest.mark.parametrize("name", ["linear-1", "exponential-2", "classic-1", "list-logit"])
@pytest.mark.parametrize(
    "options",
    [{}, {"dual": "pgd"}, {"constants": nrm.Printed(25, 27, bonus=0.003, step=100)}],
    ids=["eg", "pgd", "printed"],
)
def test_the_methods_post_the_prices_of_the_compiled_loop(name, options):
    problem, demand = nrm.instances.load(name, lam=0.5, horizon=500)
    compiled, stepped = (
        nrm.simulate(kind(problem, **options), demand) for kind in (nrm.PrimalDualUCB, Same)
    )
    assert np.array_equal(stepped.prices, compiled.prices)
    assert np.array_equal(stepped.policy.shadow_prices, compiled.policy.shadow_prices)


@pytest.mark.parametrize("step", STEPS)
def test_one_method_among_compiled_steps_posts_the_same_prices(step):
    problem, demand = classic()
    expected = nrm.simulate(nrm.PrimalDualUCB(problem), demand).prices
    assert np.array_equal(nrm.simulate(passing_on(step)(problem), demand).prices, expected)


@pytest.mark.parametrize("step", [*STEPS, "estimate"])
def test_every_override_is_called_in_a_simulation_a_sweep_and_a_live_season(step):
    def refuse(self, *arguments):
        raise LookupError("it was called")

    kind = type("Mine", (nrm.PrimalDualUCB,), {step: refuse if step in STEPS else property(refuse)})
    problem, demand = classic(5)
    with pytest.raises(LookupError, match="it was called"):
        nrm.simulate(kind(problem), demand)
    with pytest.raises(nrm.SweepError, match="it was called"):
        nrm.sweep(kind, (problem, demand), trials=1, n_jobs=1, progress=False)
    with pytest.raises(LookupError, match="it was called"):
        play_live(kind(problem), demand, 1)


def test_a_step_that_is_set_on_one_policy_is_obeyed():
    problem, demand = classic()
    policy = nrm.PrimalDualUCB(problem)
    policy.dual_step = lambda mu, g: [0.1, 0.2, 0]
    assert nrm.simulate(policy, demand).policy.shadow_prices.tolist() == [0.1, 0.2, 0]


@pytest.mark.parametrize("name", ["confidence_radius", "subgradient", "dual_step"])
def test_a_number_that_has_the_name_of_a_step_is_no_override(name):
    """Before the steps were methods, a subclass was free to use their names for its own data."""
    problem, demand = classic()
    original = nrm.simulate(nrm.PrimalDualUCB(problem), demand).prices
    in_class = type("Mine", (nrm.PrimalDualUCB,), {name: 0.5})(problem)
    on_policy = nrm.PrimalDualUCB(problem)
    setattr(on_policy, name, 0.5)
    for policy in in_class, on_policy:
        assert nrm.simulate(policy, demand).prices == pytest.approx(original)


def test_the_steps_are_in_the_problems_own_units():
    """D = 10 - p is known, with no bonus. At a shadow cost of 2 x 1.5, the best price is 6.5."""

    class Knowing(nrm.PrimalDualUCB):
        estimate = property(lambda self: nrm.LinearDemand([10], [[-1]]))

        def confidence_radius(self, mu):
            return 0

        def dual_step(self, mu, g):
            self.g = g
            return [1.5]

    policy = Knowing(nrm.Problem([[2]], [400], 100, nrm.PriceRange(1, 9)))
    assert policy.propose() == pytest.approx([5])
    policy.observe([5], [1])
    assert policy.g == pytest.approx([4 - 2 * 5])
    assert policy.propose() == pytest.approx([6.5])


def test_pricing_a_trial_model_leaves_line_8_the_model_of_line_5():
    class Curious(nrm.PrimalDualUCB):
        def optimistic_price(self, model, mu, beta):
            prices = super().optimistic_price(model, mu, beta)
            super().optimistic_price(nrm.LinearDemand([50, 50], -np.eye(2)), mu, beta)
            return prices

    problem, demand = classic(30)
    expected = nrm.simulate(nrm.PrimalDualUCB(problem), demand).policy.shadow_prices
    assert nrm.simulate(Curious(problem), demand).policy.shadow_prices == pytest.approx(expected)


def test_twice_the_radius_is_twice_the_bonus():
    class Twice(nrm.PrimalDualUCB):
        def confidence_radius(self, mu):
            return 2 * super().confidence_radius(mu)

    problem, demand = classic()
    doubled = nrm.PrimalDualUCB(problem, constants=nrm.Calibrated(bonus=2))
    expected = nrm.simulate(doubled, demand).prices
    assert nrm.simulate(Twice(problem), demand).prices == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("dual", ["eg", "pgd"])
def test_the_dual_step_starts_from_the_shadow_prices_that_it_is_given(dual):
    problem, _ = classic()
    walker, first, second = Same(problem, dual), [5, -3, 1], [-1, 2, 2]
    middle = walker.dual_step(np.zeros(3), first)
    end = walker.dual_step(middle, second)
    assert Same(problem, dual).dual_step(middle, second) == pytest.approx(end, rel=1e-10)
    assert walker.dual_step(np.zeros(3), first) == pytest.approx(middle, rel=1e-10)
    assert np.isfinite(walker.dual_step([1e9, 0, -1e9], first)).all()


class Momentum(nrm.PrimalDualUCB):
    def __init__(self, problem, keep=0.5):
        super().__init__(problem)
        self.keep, self.velocity = keep, 0.0

    def dual_step(self, mu, g):
        self.velocity = self.keep * self.velocity + (1 - self.keep) * g
        return np.maximum(super().dual_step(mu, self.velocity), -0.1)


def test_a_subclass_is_saved_undone_and_revised(tmp_path):
    problem, demand = classic()
    play_live(policy := Momentum(problem, keep=0.9), demand, 20)
    policy.propose()
    policy.save(tmp_path / "season.json")
    resumed = nrm.load_policy(tmp_path / "season.json", Momentum)
    resumed.observe([1, 1], [50, 50])
    resumed.undo()
    assert np.array_equal(play_live(resumed, demand, 20), play_live(policy, demand, 20))
    revised = policy.revise(policy.remaining.replace(inventory=2 * policy.inventory))
    assert revised.shadow_prices == pytest.approx(policy.shadow_prices)
    assert np.array_equal(revised.velocity, policy.velocity)


@pytest.mark.parametrize(
    ("step", "result", "message"),
    [
        ("dual_step", [0, 0], r"dual_step\(\) must be one finite number per resource \(3\)"),
        ("subgradient", [0, np.nan, 0], r"subgradient\(\) must be one finite number"),
        ("confidence_radius", -1, "radius must be finite and not negative"),
        ("optimistic_price", [9, 9], "not in PriceRange"),
        ("point_of_feasible_set", np.eye(2), "need a LinearDemand"),
        ("point_of_feasible_set", nrm.LinearDemand([1], [[-1]]), "cover the problem's 2 products"),
        ("point_of_feasible_set", nrm.LinearDemand([1, 1], np.eye(2)), "revenue is concave"),
    ],
)
def test_a_wrong_result_of_a_step_is_explained(step, result, message):
    problem, demand = classic()
    kind = type("Mine", (nrm.PrimalDualUCB,), {step: lambda self, *arguments: result})
    with pytest.raises((TypeError, ValueError), match=message):
        nrm.simulate(kind(problem), demand)


def test_the_target_under_a_users_regularizer_is_for_the_shadow_prices_given():
    problem = classic()[0].replace(regularizer=nrm.CustomRegularizer(cp.min, 0.5))
    assert Same(problem).consumption_target([1, -0.2, 1]) == pytest.approx([10, 8, 20], abs=1e-5)
    assert Same(problem).consumption_target([1, -0.8, 1]) == pytest.approx([10, -8, 20], abs=1e-5)


# What a step may read


@pytest.mark.parametrize("bounds", [None, (25, 27)], ids=["calibrated", "printed"])
@pytest.mark.parametrize("live", [False, True], ids=["simulated", "live"])
def test_a_step_reads_what_the_transcription_has(bounds, live):
    problem, demand = classic(30)
    plain, checked = Transcription(problem, bounds=bounds), []

    class Reader(nrm.PrimalDualUCB):
        def confidence_radius(self, mu):
            assert self.information == pytest.approx(plain.Lambda, rel=1e-8, abs=1e-8)
            if not bounds and self.period:
                plain.propose()
                assert problem.prices.high @ self.noise_sd == pytest.approx(plain.beta)
            return super().confidence_radius(mu)

        def subgradient(self, model, prices, sales, target):
            assert self.information == pytest.approx(plain.Lambda, rel=1e-8, abs=1e-8)
            assert self.features(prices) == pytest.approx(plain.features(prices))
            plain.learn(prices, self.last_sales)
            checked.append(self.period)
            return super().subgradient(model, prices, sales, target)

    policy = Reader(problem, constants=bounds and nrm.Printed(*bounds))
    play_live(policy, demand, 12) if live else nrm.simulate(policy, demand)
    assert len(checked) >= 12


def test_the_noise_is_estimated_in_each_products_own_units():
    problem = nrm.Problem(np.eye(2), [1e9, 1e9], 20_000, nrm.PriceRange([1, 10], [5, 20]))
    demand = nrm.LinearDemand([20, 60], np.diag([-2, -2]), nrm.GaussianNoise([2, 5]))
    policy = nrm.simulate(nrm.PrimalDualUCB(problem), demand).policy
    assert policy.noise_sd == pytest.approx([2, 5], rel=0.05)


def test_features_take_several_periods_and_names():
    problem = classic()[0].replace(products=["tea", "cake"])
    policy = nrm.PrimalDualUCB(problem)
    assert policy.features([[1, 5], [3, 4]]).tolist() == [[-1, 1, 1], [0, 0.5, 1]]
    assert policy.features({"cake": 5, "tea": 1}).tolist() == [-1, 1, 1]
    with pytest.raises(ValueError, match="must have 2 columns"):
        policy.features([3])


class Realised(nrm.PrimalDualUCB):
    def subgradient(self, model, prices, sales, target):
        self.total = getattr(self, "total", 0) + self.last_sales
        return target - self.problem.consumption @ self.last_sales


@pytest.mark.parametrize("kind", [nrm.PrimalDualUCB, Realised, nrm.ExploreThenCommit])
@pytest.mark.parametrize("stockout", ["stop", "continue"])
def test_the_last_sales_are_those_sold_at_a_stock_out_too(kind, stockout):
    problem, demand = classic(100)
    policy = kind(problem.replace(inventory=[1000, 40, 2000], stockout=stockout))
    run = nrm.simulate(policy, demand)
    assert policy.last_sales is None and run.periods < 100 and run.sales[-1].any()
    assert np.array_equal(run.policy.last_sales, run.sales[-1])
    if kind is Realised:
        assert run.policy.total == pytest.approx(run.sales.sum(axis=0))


@pytest.mark.parametrize("kind", [nrm.PrimalDualUCB, Realised, nrm.Resolving])
def test_the_last_sales_follow_a_live_season(kind, tmp_path):
    policy = kind(nrm.Problem(np.eye(2), [9, 99], 20, nrm.PriceRange(1, 5), stockout="continue"))
    policy.observe([[2, 2], [3, 3]], [[1, 2], [3, 4]])
    policy.observe([2, 3], [5, 6])  # the first product sells out
    policy.last_sales[:] = 0  # a copy
    policy.save(file := tmp_path / "season.json")
    document = json.loads(file.read_text())
    del document["policy"]["progress"]["last_sales"]  # as earlier releases wrote it
    (old := tmp_path / "old.json").write_text(json.dumps(document))
    for each in policy, nrm.load_policy(file, kind), nrm.load_policy(old, kind):
        assert each.last_sales.tolist() == [5, 6]
        swapped = each.remaining.replace(products=each.problem.products[::-1])
        assert each.revise(swapped).last_sales.tolist() == [6, 5]
        each.undo()
        assert each.last_sales.tolist() == [3, 4]
        each.observe([2, 2], [0, 7], learn=False)
        assert each.last_sales.tolist() == [0, 7]


def test_a_policy_that_learns_again_sees_each_periods_sales():
    class Noting(nrm.PrimalDualUCB):
        def learn(self, prices, sales):
            seen.append(self.last_sales.tolist())

    seen, policy = [], Noting(classic()[0])
    for sales in [1, 2], [3, 4]:
        policy.observe([2, 2], sales)
    policy.revise(policy.remaining.replace(prices=nrm.PriceRange(1, 4)))
    assert seen == 2 * [[1, 2], [3, 4]]


@pytest.mark.parametrize("name", ["information", "features", "noise_sd", "last_sales"])
@pytest.mark.parametrize("how", ["before", "after", "class", "method", "property", "mixin"])
def test_a_subclass_keeps_its_own_use_of_those_names(name, how, tmp_path):
    stored = f"_{name}" if how == "property" else name
    in_class = {
        "class": {name: 0},
        "method": {name: lambda self: "mine"},
        "property": {name: property(lambda self: getattr(self, stored)), stored: 0},
    }
    mixins = [type("Mixin", (), {name: 0})] if how == "mixin" else []

    class Mine(type("Base", (nrm.PrimalDualUCB,), in_class.get(how, {})), *mixins):
        def __init__(self, problem):
            if how == "before":
                setattr(self, name, 0)
            super().__init__(problem)
            if how == "after":
                setattr(self, name, 0)

        def dual_step(self, mu, g):
            if how != "method":
                setattr(self, stored, getattr(self, name) + 1)
            return super().dual_step(mu, g)

    problem, demand = classic(40)
    policy, original = Mine(problem), nrm.PrimalDualUCB(problem)
    assert np.array_equal(play_live(policy, demand, 5), play_live(original, demand, 5))
    policy.save(tmp_path / "season.json")
    resumed = nrm.load_policy(tmp_path / "season.json", Mine)
    resumed.undo()
    found = [getattr(each, name) for each in (policy, resumed)]
    assert [own() for own in found] == ["mine"] * 2 if how == "method" else found == [5, 4]


# The usual slips


@pytest.mark.parametrize(
    ("name", "method", "step"),
    [
        (
            "confidence_radious",
            lambda self, mu: super().confidence_radious(mu),
            "confidence_radius",
        ),
        ("optimistic_prices", lambda self, model, mu, beta: 0, "optimistic_price"),
        ("dualStep", lambda self, mu, g: 0, "dual_step"),
        ("sub_gradient", lambda self, model, p, d, s: 0, "subgradient"),
        ("lern", lambda self, prices, sales: 0, "learn"),
        ("estimte", property(lambda self: 0), "estimate"),
    ],
)
def test_a_misspelt_step_is_named(name, method, step):
    with pytest.warns(UserWarning, match=rf"Mine.{name} is not a step.* mean {step}\?") as caught:
        type("Mine", (nrm.PrimalDualUCB,), {name: method})
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_a_helper_is_not_taken_for_a_misspelt_step():
    class Helped(nrm.PrimalDualUCB):
        dual_steps = 3
        estimated = property(lambda self: 0)

        def _confidence_radius(self, mu): ...
        def consumption_targets(self): ...
        def earn(self, prices, sales): ...
        def subgradient2(self, model, prices, sales, target): ...
        def subgradient(self, model, prices, sales, target): ...
        def report(self, rows):
            return sum(self.earn(*row) for row in rows)

    class Unrelated(nrm.Policy):
        def dual_steps(self, mu, g): ...


@pytest.mark.parametrize("base", [nrm.Policy, nrm.PrimalDualUCB, nrm.Resolving])
@pytest.mark.parametrize(
    "use",
    [
        lambda policy: nrm.simulate(policy, classic()[1]),
        lambda policy: policy.propose(),
        lambda policy: policy.observe([1, 1], [1, 1]),
        lambda policy: policy.warm_start(nrm.SalesHistory([[1, 1]], [[1, 1]])),
        lambda policy: policy.problem.gamma,
        lambda policy: policy.inventory,
    ],
)
def test_a_missing_call_of_the_base_class_is_named(base, use):
    kind = type("Mine", (base,), {"__init__": lambda self, problem: None})
    with pytest.raises(AttributeError, match=r"call super\(\).__init__"):
        use(kind(classic()[0]))


def test_nan_from_a_stock_out_is_explained():
    class Mine(nrm.PrimalDualUCB):
        def subgradient(self, model, prices, sales, target):
            return target - self.problem.consumption @ sales

    problem, demand = classic(100)
    with pytest.raises(ValueError, match="stock-out hides demand.*last_sales"):
        nrm.simulate(Mine(problem.replace(inventory=[1000, 40, 2000])), demand)


def test_nan_that_was_learned_is_explained():
    class Mine(nrm.PrimalDualUCB):
        total = np.zeros(2)
        estimate = property(lambda self: nrm.LinearDemand(self.total + 1, -np.eye(2)))

        def learn(self, prices, sales):
            self.total = self.total + sales.sum(axis=0)

    problem = nrm.Problem(np.eye(2), [5, 900], 9, nrm.PriceRange(1, 2), stockout="continue")
    with pytest.raises(ValueError, match="(?s)alpha.*stock-out hides demand.*last_sales"):
        nrm.simulate(Mine(problem), classic()[1])
