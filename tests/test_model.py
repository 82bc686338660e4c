import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nrm
from nrm.model.noise import poisson_quantile
from nrm.model.stock import open_stock, serve
from nrm.steps.target import consumption_target

GOOD = dict(consumption=[[1, 1], [0, 2]], inventory=[10, 8], horizon=5, prices=nrm.PriceRange(1, 4))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("consumption", [1, 2]),
        ("consumption", [[1, np.nan], [0, 1]]),
        ("consumption", [[1, 2], [1]]),
        ("inventory", [10, -1]),
        ("inventory", [1, 2, 3]),
        ("horizon", 0),
        ("horizon", 2.5),
        ("horizon", np.nan),
        ("prices", nrm.PriceRange([1, 1, 1], 4)),
        ("prices", nrm.PriceList([[1, 2, 3]])),
        ("prices", (1, 4)),
        ("products", ["a", "a"]),
        ("stockout", "go on"),
        ("regularizer", 0.5),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name} must"):
        nrm.Problem(**GOOD | {name: value})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nrm.PriceRange(4, 1), "price range is empty"),
        (lambda: nrm.MaxMin(-1), "lam must be non-negative"),
        (lambda: nrm.LinearDemand([1, 2], np.eye(3)), "B must be 2 x 2"),
        (lambda: nrm.GaussianNoise(-1), "sd must be non-negative"),
        (lambda: nrm.Problem(**GOOD, regularizer=nrm.MaxMin(1, [1, 2, 3])), "weights must"),
        (lambda: nrm.Problem(**GOOD, regularizer=nrm.GroupMaxMin(1, [1])), "groups must"),
        (lambda: nrm.Problem(**GOOD, regularizer=nrm.CustomRegularizer(cp.max)), "concave.*convex"),
        (lambda: nrm.Problem(**GOOD, regularizer=nrm.CustomRegularizer(cp.sqrt)), "scalar"),
        (lambda: nrm.instances.load("linear1"), "did you mean 'linear-1'"),
    ],
)
def test_other_bad_input_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_demand_means_follow_their_formulas():
    a, B, p = np.array([1, 2]), np.array([[-1, 0.2], [0.1, -2]]), np.array([[1.0, 2], [3, 0.5]])
    u = a + p @ B.T
    assert nrm.LinearDemand(a, B).mean(p) == pytest.approx(u)
    assert nrm.ExponentialDemand(a, B).mean(p[0]) == pytest.approx(np.exp(u[0]))
    logit = 10 * np.exp(u) / (1 + np.exp(u).sum(axis=1, keepdims=True))
    assert nrm.LogitDemand(a, B, 10).mean(p) == pytest.approx(logit)


@pytest.mark.parametrize("mean", [0.01, 3.0, 90.0, 2e4])
def test_poisson_draws_are_scipys_quantiles(mean):
    u = np.random.default_rng(0).random(300)
    assert [poisson_quantile(mean, level) for level in u] == stats.poisson.ppf(u, mean).tolist()


def test_gaussian_noise_is_clipped_in_units_of_demand():
    draws = nrm.GaussianNoise([1, 4], clip=2).draw(np.random.default_rng(0), 40_000, 2)
    assert (np.abs(draws) == 2).mean(axis=0) == pytest.approx(2 * stats.norm.sf([2, 0.5]), abs=0.01)


@pytest.mark.parametrize(
    ("rule", "sales", "left", "next_sales"),
    [("stop", [1, 4], 5, [0, 0]), ("continue", [2, 4], 4, [1, 0])],
)
def test_a_stock_out_serves_what_fits(rule, sales, left, next_sales):
    stock, demand = open_stock(nrm.Problem(**GOOD, stockout=rule)), np.array([2.0, 8.0])
    assert serve(stock, demand)
    assert demand == pytest.approx(sales)
    assert stock.left == pytest.approx([left, 0])
    assert stock.on_sale.any() == (rule == "continue")
    serve(stock, demand := np.ones(2))
    assert demand.tolist() == next_sales


def paper_form(kind, lam, w, groups, gamma):
    """A regularizer, and its formula from section 2.1 written out separately."""
    U = np.array([groups == g for g in set(groups)], dtype=float)

    def ws(s):
        return cp.multiply(w, s)

    return {
        "max-min": (nrm.MaxMin(lam, w), lambda s: cp.min(ws(s))),
        "group": (nrm.GroupMaxMin(lam, groups, w), lambda s: cp.min(U @ ws(s))),
        "range": (
            nrm.RangeFairness(lam, w),
            lambda s: cp.min(ws(s)) - cp.max(ws(s)) + max(w * gamma),
        ),
        "load": (nrm.LoadBalance(lam), lambda s: cp.min((gamma - s) / gamma)),
    }[kind]


KINDS = ["max-min", "group", "range", "load"]
positive = st.sampled_from([1.0, 2.0]) | st.floats(0.1, 10)
signed = st.sampled_from([0.0, -0.5, 0.5, -1.0]) | st.integers(-300, 300).map(lambda k: k / 100)
resources = st.lists(
    st.tuples(signed, positive, positive, st.integers(0, 2)), min_size=1, max_size=8
)


@pytest.mark.parametrize("kind", KINDS)
@given(rows=resources, lam=signed.map(abs))
def test_the_consumption_target_is_the_linear_programs_optimum(kind, rows, lam):
    mu, w, gamma, groups = np.array(rows).T.copy()
    regularizer, formula = paper_form(kind, lam, w, groups, gamma)
    consumption_target(regularizer.target(gamma), mu, target := np.empty(len(mu)))
    s = cp.Variable(len(mu))
    best = cp.Problem(cp.Maximize(lam * formula(s) + mu @ s), [s <= gamma, s >= -gamma]).solve(
        cp.CLARABEL
    )
    assert (np.abs(target) <= gamma * (1 + 1e-12)).all()
    assert regularizer.value(target, gamma) == pytest.approx(lam * formula(target).value)
    assert regularizer.value(target, gamma) + mu @ target == pytest.approx(best, rel=1e-6, abs=1e-5)


@pytest.mark.parametrize(("kind", "L"), list(zip(KINDS, [6, 8, 12, 2 / 4], strict=True)))
def test_each_regularizer_has_its_own_constants(kind, L):
    w, gamma = np.array([1.0, 2, 3]), np.array([5.0, 4, 6])
    regularizer, formula = paper_form(kind, 2.0, w, np.array([0, 1, 0]), gamma)
    s = cp.Variable(3)
    largest = cp.Problem(cp.Maximize(2 * formula(s)), [s >= 0, s <= gamma]).solve(cp.CLARABEL)
    assert regularizer.lipschitz(gamma) == pytest.approx(L)
    assert regularizer.maximum(gamma) == pytest.approx(largest)


def test_a_resource_that_nothing_uses_cannot_stop_the_season():
    unused = {"consumption": [[1, 1], [0, 0]], "inventory": [5, 0]}
    assert open_stock(nrm.Problem(**GOOD | unused)).on_sale.any()


def test_a_season_that_carries_on_cuts_only_the_products_that_need_the_resource():
    problem = nrm.Problem(np.eye(2), [11, 10_000], 3, nrm.PriceList([[1, 1]]), stockout="continue")
    run = nrm.simulate(nrm.PrimalDualUCB(problem), nrm.LinearDemand([10, 100], np.zeros((2, 2))))
    assert run.sales == pytest.approx(np.array([[10, 100], [1, 100], [0, 100]]))


@pytest.mark.parametrize("seed", range(20))
def test_rationing_is_the_limit_of_buyers_who_arrive_evenly(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(1, 4, (4, 5)) * (rng.random((4, 5)) < 0.4)
    wanted, left, expected = rng.uniform(0, 5, 5), rng.uniform(1, 9, 4), np.zeros(5)
    for _ in range(2000):
        expected += wanted / 2000 * ~A[A @ expected >= left].any(axis=0)
    problem = nrm.Problem(A, left, 1, nrm.PriceRange(1, 2), stockout="continue")
    serve(open_stock(problem), wanted)
    assert wanted == pytest.approx(expected, abs=0.02) and (A @ wanted <= left).all()
