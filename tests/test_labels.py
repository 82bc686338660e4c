"""Whatever carries labels is matched by name, in every public function.

Each case is a call on labelled tables. However those are ordered, and whichever type holds them, it
must give what it gives for plain arrays in the right order. With a wrong label it must refuse.
"""

from itertools import cycle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nrm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # of the short histories

DAYS = pd.date_range("2025-01-06", periods=6)
NAMES = {  # of products and of resources. Sorted, the numbers are those that pandas gives unasked
    "words": (["tea", "bun", "pie"], ["leaf", "flour"]),
    "numbers": ([1, 2, 0], [1, 0]),
}
PAST = np.array([[2, 3, 4], [3, 2, 5], [4, 4, 3], [2, 2, 6], [3, 5, 4], [5, 3, 3]], dtype=float)
SLOPES = np.array([[-4, 0.5, 0], [1, -5, 0.2], [0, 0.6, -3]])
TABLES = {  # each with its axes: products, resources or days
    "A": ("rp", [[1, 0, 2], [0.5, 3, 1]]),
    "stock": ("r", [700, 900]),
    "low": ("p", [1, 1.5, 2]),
    "high": ("p", [5, 6, 7]),
    "costs": ("p", [0.1, 0.5, 0.9]),
    "vectors": ("-p", [[1, 2, 3], [4, 3, 5]]),
    "weights": ("r", [1, 3]),
    "groups": ("r", ["east", "west"]),
    "s": ("r", [9, 2]),
    "gamma": ("r", [10, 30]),
    "alpha": ("p", [30, 40, 35]),
    "B": ("pp", SLOPES),
    "sd": ("p", [0.1, 1, 3]),
    "clip": ("p", [0.05, 2, 1]),
    "price": ("p", [2, 3, 4]),
    "sold": ("p", [20, 25, 9]),
    "prices": ("dp", PAST),
    "sales": ("dp", [30, 40, 35] + PAST @ SLOPES.T + np.arange(18).reshape(6, 3) % 4),
    "display": ("dp", PAST < 3),
    "rain": ("d", [0, 1, 0, 0, 2, 1]),
    "factors": ("d", [1, 2, 0.5, 1, 3, 1.5]),
}


def labelled(key, names):
    axes, values = TABLES[key]
    index = [{"p": names[0], "r": names[1], "d": DAYS, "-": None}[axis] for axis in axes]
    return (pd.Series if len(axes) == 1 else pd.DataFrame)(values, *index)


def in_order(table, ascending):
    for axis in range(table.ndim):
        if table.axes[axis].tolist() != [0, 1] or table.ndim == 1 or axis:  # a list's own rows
            table = table.sort_index(axis=axis, ascending=ascending)
    return table


def as_dict(table, key):
    return (table.T if key == "B" else table).to_dict()  # {product: {price: slope}}, as in a file


FORMS = {
    "sorted": lambda table, key: in_order(table, True),
    "reversed": lambda table, key: in_order(table, False),
    "dict": lambda table, key: as_dict(in_order(table, False), key),
}


class Tables:
    """Gives each table as a plain array, but for those in `special`. It notes which were used."""

    def __init__(self, names, special=()):
        self.products, self.resources = names
        self.special = dict(special)
        self.used = []

    def __getattr__(self, key):
        self.used.append(key)
        return self.special[key] if key in self.special else np.array(TABLES[key][1])


def problem(t, regularizer=None, prices=None, **more):
    names = {"products": t.products, "resources": t.resources}
    prices = prices or nrm.PriceRange(t.low, t.high)
    return nrm.Problem(t.A, t.stock, more.pop("T", 20), prices, regularizer, **names, **more)


def plain(t, **more):
    return problem(Tables((t.products, t.resources)), **more)


def fields(p):
    return p.consumption, p.inventory, p.prices.low, p.prices.high, p.costs


def linear(t):
    return nrm.LinearDemand(t.alpha, t.B)


def truth(noise=None):
    return nrm.LinearDemand(TABLES["alpha"][1], SLOPES, noise)


def season(t, demand):
    run = nrm.simulate(nrm.PrimalDualUCB(plain(t, T=6)), demand)
    return run.prices, run.sales


def scaled(table, factor):
    if isinstance(table, dict):
        return {key: scaled(value, factor) for key, value in table.items()}
    return table * factor


def history(t):
    covariates = {"display": t.display, "rain": t.rain}
    return nrm.SalesHistory(t.prices, t.sales, t.products, DAYS, covariates=covariates)


def plain_history(t):
    return history(Tables((t.products, t.resources)))


def observed(t, policy, many):
    policy.observe(*((t.prices, t.sales) if many else (t.price, t.sold)))
    return policy.inventory, policy.propose(), policy.history.filter(like="_").to_numpy()


def revised(t):
    policy = nrm.Resolving(plain(t))
    policy.observe([2, 3, 4], [9, 8, 7])
    changes = {"consumption": t.A, "inventory": t.stock, "costs": t.costs}
    return fields(policy.revise(policy.remaining.replace(**changes)).remaining)


def estimate(t, policy):
    policy.warm_start(plain_history(t))
    policy.propose()
    return [policy.estimate.mean(t.price)]


def phi(t, regularizer):
    return [plain(t, regularizer=regularizer).phi.value(t.s, t.gamma)]


POLICIES = {
    "ucb": nrm.PrimalDualUCB,
    "resolving": nrm.Resolving,
    "log": lambda p: nrm.Resolving(p, model="log"),
    "thompson": nrm.ThompsonSampling,
    "explore": nrm.ExploreThenCommit,
}
CASES = {
    "Problem": lambda t: fields(problem(t, costs=t.costs)),
    "PriceList": lambda t: [np.sort(plain(t, prices=nrm.PriceList(t.vectors)).prices.vectors, 0)],
    "traffic": lambda t: [plain(t, T=6, traffic=t.factors).traffic],
    "MaxMin": lambda t: phi(t, nrm.MaxMin(1, t.weights)),
    "RangeFairness": lambda t: phi(t, nrm.RangeFairness(1, t.weights)),
    "LoadBalance": lambda t: phi(t, nrm.LoadBalance(1)),
    "GroupMaxMin": lambda t: [
        plain(t, regularizer=nrm.GroupMaxMin(1, t.groups, t.weights)).phi.weights,
        [g == "east" for g in plain(t, regularizer=nrm.GroupMaxMin(1, t.groups)).phi.groups],
    ],
    "LinearDemand": lambda t: season(t, linear(t)),
    "ExponentialDemand": lambda t: season(
        t, nrm.ExponentialDemand(scaled(t.alpha, 0.1), scaled(t.B, 0.1))
    ),
    "LogitDemand": lambda t: season(t, nrm.LogitDemand(scaled(t.alpha, 0.1), scaled(t.B, 0.1), 50)),
    "GaussianNoise": lambda t: season(t, truth(nrm.GaussianNoise(t.sd, t.clip))),
    "Varying": lambda t: season(t, nrm.Varying(linear(t), t.factors)),
    "solve_fluid": lambda t: [nrm.solve_fluid(plain(t), linear(t)).prices],
    "frontier": lambda t: [nrm.frontier(plain(t), linear(t), [1])],
    "StaticOracle": lambda t: [nrm.StaticOracle(plain(t), linear(t)).propose()],
    "ResolvingOracle": lambda t: [nrm.ResolvingOracle(plain(t), linear(t)).propose()],
    "SalesHistory": lambda t: [(h := history(t)).prices, h.sales, *h.covariates.values()],
    "revise": revised,
    "observe": lambda t: observed(t, nrm.PrimalDualUCB(plain(t)), many=False),
    "observe many": lambda t: observed(t, nrm.Resolving(plain(t), model="log"), many=True),
    "linear fit": lambda t: [nrm.fit_demand(plain_history(t)).demand.mean(t.price)],
    "log fit": lambda t: [nrm.fit_demand(plain_history(t), "log").demand.mean(t.price)],
    **{
        f"estimate of {name}": lambda t, make=make: estimate(t, make(plain(t)))
        for name, make in POLICIES.items()
    },
}


def assert_same(results, expected, what):
    for result, value in zip(results, expected, strict=True):
        assert_allclose(result, value, rtol=1e-6, atol=1e-9, err_msg=what)


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.mark.parametrize("names", NAMES.values(), ids=list(NAMES))
def test_the_order_and_the_type_do_not_matter(case, names):
    expected = case(arrays := Tables(names))
    keys = list(dict.fromkeys(arrays.used))
    forms = list(FORMS)
    mixed = [dict(zip(keys, cycle(forms[k:] + forms[:k]))) for k in range(len(forms))]
    for chosen in [dict.fromkeys(keys, "sorted"), *mixed]:
        special = {key: FORMS[form](labelled(key, names), key) for key, form in chosen.items()}
        assert_same(case(Tables(names, special)), expected, str(chosen))


def test_a_wrong_label_is_refused(case):
    names = NAMES["words"]
    case(arrays := Tables(names))
    right = {key: labelled(key, names) for key in arrays.used}
    for key, table in right.items():
        for axis, kind in enumerate(TABLES[key][0]):
            if kind == "-" or key == "factors":  # nothing else names these rows
                continue
            first, second = table.axes[axis][:2]
            other = first - pd.Timedelta(days=1) if kind == "d" else "typo"
            for wrong in (
                table.rename({first: other}, axis=axis),
                table.rename({first: second}, axis=axis),
                table.drop(first, axis=axis),
            ):
                with pytest.raises(ValueError, match="matched by name"):
                    case(Tables(names, right | {key: wrong}))


def backwards(t):
    return plain_history(t).select([str(name) for name in t.products[::-1]])


@pytest.mark.parametrize("make", POLICIES.values(), ids=list(POLICIES))
def test_a_warm_start_matches_products(make):
    t = Tables(NAMES["words"])
    one, other = make(plain(t)), make(plain(t))
    one.warm_start(plain_history(t))
    other.warm_start(backwards(t))
    assert_allclose(one.propose(), other.propose())
    with pytest.raises(ValueError, match="no product 'tea'"):
        one.warm_start(plain_history(t).select(["bun", "pie"]))


@pytest.mark.parametrize("model", ["linear", "log"])
def test_a_fit_matches_later_histories_and_problems(model):
    t = Tables(NAMES["words"])
    fit, turned = nrm.fit_demand(plain_history(t), model), nrm.fit_demand(backwards(t), model)
    assert_allclose(fit.predict(backwards(t)), fit.predict(plain_history(t)))
    assert_allclose(fit.score(backwards(t)), fit.score(plain_history(t)))
    best = [nrm.solve_fluid(plain(t), each.demand).prices for each in (fit, turned)]
    assert_allclose(*best, rtol=1e-3)
    if model == "log":
        ahead = [nrm.solve_fluid(plain(t), each.season(plain(t))).prices for each in (fit, turned)]
        assert_allclose(*ahead, rtol=1e-3)
    with pytest.raises(ValueError, match="matched by name"):
        nrm.solve_fluid(plain(t).replace(products=["tea", "bun", "tart"]), fit.demand)


def test_a_sweep_matches_demand_to_its_problem():
    names = NAMES["words"]
    t = Tables(names, {key: in_order(labelled(key, names), True) for key in ("alpha", "B")})
    instances = {"labelled": (plain(t), linear(t)), "plain": (plain(t), truth())}
    rows = nrm.sweep(nrm.PrimalDualUCB, instances, trials=1, n_jobs=1, progress=False)
    assert_allclose(*rows.regret)


def test_rows_that_pandas_numbered_are_matched_too():
    policy = nrm.Resolving(nrm.Problem([[1]], [900], 9, nrm.PriceRange(1, 4)), model="linear")
    rows = pd.DataFrame({"p": [1, 2, 3], "d": [30, 20, 10], "week": ["a", "b", "c"]})
    name = ["product 1"]
    prices, sales = rows[["p"]].set_axis(name, axis=1), rows[["d"]].set_axis(name, axis=1)
    policy.observe(prices, sales[::-1], label=rows.week[::-1])
    assert_allclose(policy.estimate.B, [[-10]], rtol=0.01)
    assert policy.history.label.tolist() == ["a", "b", "c"]


def test_a_plain_array_goes_with_the_frame_beside_it():
    t = Tables(NAMES["words"])
    prices = labelled("prices", NAMES["words"])[::-1]
    past = nrm.SalesHistory(prices, t.sales[::-1], covariates={"rain": t.rain[::-1]})
    assert_same(
        [past.prices, past.sales, past.covariates["rain"][:, 0]], [t.prices, t.sales, t.rain], ""
    )
    policy = nrm.PrimalDualUCB(plain(t))
    policy.observe(prices, t.sales[::-1], label=list("fedcba"))
    assert "".join(policy.history.label) == "abcdef"
    assert_allclose(policy.history.filter(like="_"), np.hstack([t.prices, t.sales]))


def test_periods_that_are_numbered_out_of_order_are_refused():
    t = Tables(NAMES["words"])
    assert plain(t, T=3, traffic={1: 4, 2: 5, 3: 6}).traffic.tolist() == [4, 5, 6]
    with pytest.raises(ValueError, match="sort_index"):
        plain(t, T=3, traffic=pd.Series([6, 4, 5], [3, 1, 2]))


def test_a_regularizer_of_ones_own_knows_no_names():
    own = nrm.CustomRegularizer(lambda s: s[0] + 5 * s[1])
    assert own.value(pd.Series([9, 2]), [10, 30]) == 19
    with pytest.raises(ValueError, match="cannot be matched by name"):
        own.value({"flour": 2, "leaf": 9}, [10, 30])


def test_what_a_users_own_class_returns_is_matched():
    class Shelf(nrm.Policy):
        def decide(self):
            return pd.Series({"pie": 4, "bun": 3, "tea": 2})

    class Till(nrm.Demand):
        def mean(self, prices):
            tea, bun, pie = np.atleast_2d(prices).T
            return pd.DataFrame({"bun": 20 - bun, "pie": 30 - pie, "tea": 10 - tea})

    for demand in Till(), nrm.Varying(Till(), np.ones(6)):
        run = nrm.simulate(Shelf(plain(Tables(NAMES["words"]), T=6)), demand)
        assert (run.prices[0].tolist(), run.sales[0].tolist()) == ([2, 3, 4], [8, 17, 26])
    with pytest.raises(ValueError, match="matched by name"):
        Shelf(plain(Tables(NAMES["numbers"]))).propose()


def test_names_come_from_the_labels_if_none_are_given():
    names = NAMES["words"]
    t = SimpleNamespace(**{key: labelled(key, names) for key in TABLES})
    found = nrm.Problem(t.A, t.stock[::-1], 5, nrm.PriceRange(t.low[::-1], t.high))
    assert found.products == tuple(t.A.columns)
    assert_allclose(found.consumption, t.A.loc[list(found.resources)])
    assert_allclose(found.inventory, t.stock[list(found.resources)])
    assert_allclose(found.prices.low, t.low)
