import numpy as np
import pytest

import nrm

B = np.array([[-4, 1, 0], [0.5, -3, 0.2], [0, 0.1, -2]])


def history(edit=None, B=B, volume=1.0, names="abc"):
    rng = np.random.default_rng(0)
    prices = rng.uniform(1, 3, (80, 3))
    if edit:
        edit(prices)
    return nrm.SalesHistory(
        prices, volume * (30 + prices @ B.T + rng.normal(size=(80, 3))), list(names)
    )


@pytest.mark.filterwarnings("error")
def test_a_good_history_gives_ordinary_least_squares():
    past = history(volume=np.array([1, 2, 0.5]))
    fit, X = nrm.fit_demand(past), np.column_stack([past.prices, np.ones(80)])
    theta, squares, *_ = np.linalg.lstsq(X, past.sales)
    errors = np.sqrt(np.outer(squares / 76, np.diag(np.linalg.inv(X.T @ X))))
    assert np.column_stack([fit.demand.B, fit.demand.alpha]) == pytest.approx(theta.T)
    assert np.column_stack([fit.B_se, fit.alpha_se]) == pytest.approx(errors)
    assert fit.demand.noise.sd == pytest.approx(np.sqrt(squares / 76))


def test_an_indefinite_fit_is_repaired_without_wrecking_the_small_products():
    past = history(B=B + [[0, 2, 0], [0, 0, 0], [0, 0, 0]], volume=np.array([40, 1, 1]))
    with pytest.warns(UserWarning, match="repaired"):
        fit = nrm.fit_demand(past)
    assert (
        np.linalg.eigvalsh(fit.B + fit.B.T)[-1]
        > 0
        > np.linalg.eigvalsh(fit.demand.B + fit.demand.B.T)[-1]
    )
    assert fit.demand.mean(past.prices.mean(axis=0)) == pytest.approx(past.sales.mean(axis=0))
    assert ((fit.demand.mean(past.prices) - past.sales).std(axis=0) < 2 * fit.demand.noise.sd).all()


def test_prices_that_cannot_be_identified_are_named():
    def constant(prices):
        prices[:, 1] = 2.1

    def together(prices):
        prices[:, 2] = (1.3 * prices[:, 0]).round(2)

    with pytest.warns(UserWarning, match="'b' never changes"):
        fit = nrm.fit_demand(history(constant))
    assert fit.unidentified == ("b",) and np.isnan(fit.B[:, 1]).all()
    assert fit.summary().elasticity["b"] == pytest.approx(-1)
    with pytest.warns(UserWarning, match="'a', 'c' move together"):
        assert nrm.fit_demand(history(together)).unidentified == ("a", "c")


def test_too_short_a_history_is_refused():
    with pytest.raises(ValueError, match="at least 5 periods"):
        nrm.fit_demand(nrm.SalesHistory(np.ones((4, 3)), np.ones((4, 3))))


def test_prices_that_move_together_still_control_for_the_others():
    def confounded(prices):
        prices[:, 2] = 1.2 * prices[:, 0]
        prices[:, 1] = prices[:, 0] + 0.4 * prices[:, 1]

    with pytest.warns(UserWarning):
        fit = nrm.fit_demand(history(confounded, B=B + [[0, 0, 0], [4, 0, 0], [0, 0, 0]]))
    assert abs(fit.B[1, 1] + 3) < 3 * fit.B_se[1, 1] < 2


def test_a_fit_is_never_matched_to_a_problem_by_position():
    problem = nrm.Problem(np.eye(3), [9, 9, 9], 1, nrm.PriceRange(1, 3), products=list("cab"))
    with pytest.raises(ValueError, match="history.select"):
        nrm.solve_fluid(problem, nrm.fit_demand(history()).demand)
