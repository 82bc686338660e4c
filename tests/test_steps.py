"""Each step of Algorithm 1 against a solver or a closed form."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from scipy.linalg import fractional_matrix_power

from nrm._support.lapack import MANY_PRODUCTS
from nrm.steps import box, dual, estimate, feasible_set, price
from nrm.steps.constants import Ridge
from nrm.steps.search import FeasibleSet

generators = st.integers(0, 2**32).map(np.random.default_rng)


def model_at(theta, bound=np.inf):
    model = feasible_set.initial_model(len(theta), Ridge(None, None, 1.0, 0.0, 0.0, bound), False)
    model.theta[:] = theta
    return model


def fitted(rng, N, periods, ridge=0.5):
    X = np.column_stack([rng.uniform(-1, 2, (periods, N)), np.ones(periods)])
    Y = X @ rng.normal(size=(N + 1, N)) + rng.normal(size=(periods, N))
    fit = estimate.initial_estimate(np.zeros(N), np.ones(N), ridge)
    for x, y in zip(X, Y, strict=True):
        estimate.update_estimate(fit, x[:-1], y)
    return fit, ridge * np.eye(N + 1) + X.T @ X, Y.T @ X


@given(
    generators,
    st.integers(1, 8) | st.just(MANY_PRODUCTS),
    st.sampled_from([0, 1, 4, 30, 3000]),
    st.sampled_from([1e-3, 6.0]),
)
def test_the_estimate_and_its_symmetric_root(rng, N, periods, ridge):
    fit, Lambda, moment = fitted(rng, N, periods, ridge)
    estimate.inverse_root(fit)
    S = fit.root
    assert fit.theta == pytest.approx(moment @ np.linalg.inv(Lambda), abs=1e-8)
    assert np.abs(S - fractional_matrix_power(Lambda, -0.5)).max() < 1e-8 * np.abs(S).max()


@settings(max_examples=40)
@example(np.random.default_rng(0), MANY_PRODUCTS, 2, 1.0)
@example(np.random.default_rng(1), MANY_PRODUCTS + 6, 99, 30.0)
@given(generators, st.integers(1, 5), st.integers(0, 5), st.sampled_from([0.05, 1.0, 30.0]))
def test_the_optimistic_price_is_the_best_concave_program(rng, N, rank, beta):
    root, skew = rng.normal(size=(min(rank, N), N)), rng.normal(size=(N, N))
    B = -root.T @ root + (skew - skew.T) * (rank > 0)  # singular when rank < N
    low, high, x = -rng.random(N), rng.random(N), np.empty(N)
    limits, starts = box.new_box(low, high), np.zeros((2 * N + 3, N))
    for _ in range(2):  # the second round starts warm
        theta, cost = np.column_stack([B, rng.normal(size=N)]), rng.normal(size=N)
        S = fractional_matrix_power(fitted(rng, N, 8)[1], -0.5).real.copy()
        assert feasible_set.factor_revenue(model := model_at(theta), beta * S[N, N])
        price.best_in_range(limits, starts, model, cost, S, beta, x)

        p, tilt = cp.Variable(N), cp.Parameter(N + 1)
        value = theta[:, N] @ p - cost @ (theta[:, N] + B @ p) + tilt[:N] @ p + tilt[N]
        bend = cp.sum_squares(root @ p) if rank else 0
        program, values = cp.Problem(cp.Maximize(value - bend), [p >= low, p <= high]), []
        for tilt.value in beta * np.vstack([S, -S]):
            values.append(program.solve(cp.CLARABEL))
        ours = (x - cost) @ theta @ [*x, 1] + beta * np.abs(S @ [*x, 1]).max()
        assert ours == pytest.approx(max(values), rel=1e-6, abs=1e-6)
        assert ((low <= x) & (x <= high)).all()


@pytest.mark.parametrize("side", [1, -1])
def test_the_bonus_can_lead_to_the_far_wall(side):
    """Flat revenue peaks just inside one wall, and the bonus |x| is largest at the other."""
    limits = box.new_box(*np.sort([[side * 1.0], [side * -2.0]], axis=0))
    model, x = model_at(np.array([[-0.01, side * 0.018]])), np.empty(1)
    assert feasible_set.factor_revenue(model, 0.1)
    S = np.diag([1, 0.1])
    value = price.best_in_range(limits, np.zeros((5, 1)), model, np.zeros(1), S, 1.0, x)
    assert (x[0], value) == pytest.approx((side * -2, 2 - 0.04 - 0.036))


def excess(point, fit, Lambda, kappa, bound):
    """The largest violation of the three constraints of M_t."""
    change, B = point - fit.theta, point[:, :-1]
    distance = np.sqrt(np.einsum("ij,jk,ik->i", change, Lambda, change))
    length = np.linalg.norm(point, axis=1).max()
    return max((distance - kappa).max(), length - bound, np.linalg.eigvalsh(B + B.T)[-1])


@given(
    generators,
    st.integers(1, 4),
    st.sampled_from([0.6, 0.9, 1.1, 2.0]),
    st.sampled_from([1.5, 1e3]),
)
def test_searches_agree_with_a_semidefinite_program(rng, N, stretch, bound):
    fit, Lambda, _ = fitted(rng, N, int(rng.integers(3, 40)))
    shape, theta, radius = rng.uniform(0.5, 2, N), cp.Variable((N, N + 1)), cp.Variable()
    rules = [
        cp.norm((theta - fit.theta) @ np.linalg.cholesky(Lambda), axis=1) <= radius * shape,
        cp.norm(theta, axis=1) <= bound,
        theta[:, :N] + theta[:, :N].T << 0,
    ]
    smallest = cp.Problem(cp.Minimize(radius), rules).solve(cp.CLARABEL)  # below it, M_t is empty
    assume(smallest > 1e-3)
    kappa = stretch * smallest * shape
    M_t = FeasibleSet(fit.theta, fit.W, kappa, bound)
    for point in (M_t.ellipsoid(), M_t.relaxation()):
        assert (point is not None) == (stretch > 1)
        assert point is None or excess(point, fit, Lambda, kappa, bound) < 1e-8

    model = model_at(fit.theta, bound)._replace(kappa=kappa)
    member, point = feasible_set.clip(fit, model), model.theta
    assert member == (excess(point, fit, Lambda, kappa, bound) < 1e-9)
    assert excess(point, fit, Lambda, np.inf, bound) < 1e-9  # a valid fallback either way


@pytest.mark.parametrize("N", [3, MANY_PRODUCTS + 1])
def test_clipping_takes_out_the_positive_eigenvalues(N):
    fit = fitted(np.random.default_rng(N), N, 60)[0]
    feasible_set.clip(fit, model := model_at(fit.theta))
    B = fit.theta[:, :-1]
    values, vectors = np.linalg.eigh((B + B.T) / 2)
    assert values[-1] > 0
    expected = B - vectors * np.maximum(values, 0) @ vectors.T
    assert model.theta[:, :-1] == pytest.approx(expected, abs=1e-10)


def test_an_estimate_in_the_set_is_returned_as_it_is():
    theta = np.array([[-2.0, 1, 5], [0, -1, 3]])
    M_t = FeasibleSet(theta, np.eye(3), np.ones(2), 10.0)
    assert (M_t.ellipsoid() == theta).all() and (M_t.relaxation() == theta).all()


@given(generators, st.integers(1, 8))
def test_exponentiated_gradient_is_algorithm_2(rng, M):
    C, eta = 3.0, 0.2
    solver, plus, minus = (
        dual.initial_dual(True, C, eta, np.ones(M)),
        np.full(M, C / M),
        np.full(M, C / M),
    )
    for g in rng.normal(size=(20, M)):
        dual.dual_step(solver, g)
        plus, minus = plus * np.exp(-eta * C * g), minus * np.exp(eta * C * g)
        plus, minus = C * np.array([plus, minus]) / (plus.sum() + minus.sum())
        assert solver.mu == pytest.approx(plus - minus, abs=1e-12)


def test_exponentiated_gradient_does_not_overflow():
    solver = dual.initial_dual(True, 2, 1, np.ones(3))
    dual.dual_step(solver, np.array([-1e6, 1e6, 0]))
    assert solver.mu == pytest.approx([1, -1, 0])


@given(generators, st.integers(1, 8), st.sampled_from([0.1, 1.0, 100.0]))
def test_projected_gradient_lands_on_the_nearest_point_of_the_ball(rng, M, C):
    solver, g, mu = (
        dual.initial_dual(False, C, 0.5, np.ones(M)),
        rng.normal(size=M).round(1),
        cp.Variable(M),
    )
    dual.dual_step(solver, g)
    nearest = cp.Problem(cp.Minimize(cp.sum_squares(mu + 0.5 * g)), [cp.norm1(mu) <= C])
    assert ((solver.mu + 0.5 * g) ** 2).sum() <= nearest.solve(cp.CLARABEL) + 1e-7
    assert np.abs(solver.mu).sum() <= C * (1 + 1e-12)
