"""What `simulate` adds to the paper's season: costs, a moving level, luck, and a user's demand."""

import sys

import cvxpy as cp
import numpy as np
import pytest

import nrm


def one_product(stock=1e6, horizon=400, **options):
    return nrm.Problem([[1]], [stock], horizon, nrm.PriceRange(1, 3.9), **options)


LINE = nrm.LinearDemand([40], [[-10]], nrm.GaussianNoise(1))


class Fixed(nrm.Policy):
    def decide(self):
        return np.full((7, len(self.problem.products)), 2.0)


def test_with_a_cost_the_price_is_the_monopolists(learner):
    """(p - 1)(40 - 10 p) peaks at 2.5, with a profit of 22.5."""
    run = nrm.simulate(learner(one_product(horizon=2000, costs=1)), LINE)
    assert np.median(run.prices[1000:]) == pytest.approx(2.5, abs=0.1)
    assert run.revenue == pytest.approx((run.prices * run.sales).sum())
    assert run.profit == pytest.approx(run.revenue - run.sales.sum())
    assert run.regret == pytest.approx(2000 * 22.5 - run.profit, abs=0.1)


def test_a_level_multiplies_each_periods_sales():
    level = np.linspace(0, 2, 400)
    still, moving = (
        nrm.simulate(Fixed(one_product()), demand) for demand in (LINE, nrm.Varying(LINE, level))
    )
    assert moving.sales == pytest.approx(level[:, None] * still.sales)
    assert moving.fluid.value == pytest.approx(40)
    with pytest.raises(ValueError, match="level.*period"):
        nrm.simulate(Fixed(one_product(horizon=9)), nrm.Varying(LINE, level))


def test_at_the_best_fixed_price_all_regret_is_luck():
    run = nrm.simulate(Fixed(one_product()), LINE, seed=3)
    assert abs(run.regret) > 5 and run.adjusted_regret == pytest.approx(0, abs=1e-2)


@pytest.mark.parametrize("noise", [nrm.GaussianNoise(6), nrm.PoissonNoise()])
def test_luck_has_mean_zero_in_spite_of_floors_learning_and_stock_outs(noise):
    policy = nrm.PrimalDualUCB(one_product(stock=300, horizon=40))
    demand = nrm.LinearDemand([40], [[-10]], noise)
    runs = [nrm.simulate(policy, demand, seed) for seed in range(600)]
    luck = np.array([run.luck.ravel() for run in runs])
    assert np.mean([run.periods < 40 for run in runs]) > 0.5
    assert (np.abs(luck.mean(axis=0)) < 3 * luck.std(axis=0) / len(runs) ** 0.5).all()


class Tiring(nrm.Demand):
    """A user's model that counts the periods."""

    asked = 0
    products = 1  # a name that means something else to it

    def mean(self, prices):
        self.asked += len(prices)
        return np.full(np.shape(prices), 30.0 if self.asked <= 10 else 20.0)


def test_a_users_demand_keeps_no_state_between_seasons_or_from_tracing():
    demand, policy = Tiring(), Fixed(one_product(horizon=25))
    runs = [nrm.simulate(policy, demand, trace=trace) for trace in (False, False, True)]
    assert [run.revenue for run in runs] == [2 * (10 * 30 + 15 * 20)] * 3


def test_a_users_demand_of_the_wrong_shape_is_refused():
    class OneColumn(nrm.Demand):
        def mean(self, prices):
            return 9 - prices[:, :1]

    with pytest.raises(ValueError, match="OneColumn.*shape"):
        nrm.simulate(Fixed(nrm.instances.load("classic-1")[0]), OneColumn())


def test_a_season_with_no_periods_says_why():
    problem = nrm.Problem(np.eye(2), [0, 50], 9, nrm.PriceRange(1, 3))
    with pytest.warns(UserWarning, match='stockout="continue"'):
        run = nrm.simulate(Fixed(problem), nrm.LinearDemand([9, 9], -np.eye(2)))
    assert run.periods == 0


def test_algorithm_1_warns_when_much_of_its_season_sold_nothing():
    wide = one_product().replace(prices=nrm.PriceRange(0.2, 40))
    with pytest.warns(UserWarning, match="sold nothing"):
        nrm.simulate(nrm.PrimalDualUCB(wide), nrm.LinearDemand([40], [[-10]]))


def test_a_users_regularizer_works_in_any_units():
    problem, demand = nrm.instances.load("classic-1", horizon=60)

    def prices(lot):
        spread = nrm.CustomRegularizer(lambda s: -cp.norm(s - cp.mean(s)), 0.5 / lot)
        scaled = problem.replace(
            consumption=lot * problem.consumption,
            inventory=lot * problem.inventory,
            regularizer=spread,
        )
        return nrm.simulate(nrm.PrimalDualUCB(scaled), demand).prices

    assert prices(1e5)[:30] == pytest.approx(prices(1)[:30], abs=0.02)


class Cheapest(nrm.Policy):
    def decide(self):
        return dict(zip(self.problem.products, self.problem.prices.low, strict=True))


class Subclass(nrm.PrimalDualUCB):
    def dual_step(self, mu, g):
        return super().dual_step(mu, g / 2)


@pytest.mark.filterwarnings("ignore::UserWarning")  # so little stock leaves much unsold
@pytest.mark.parametrize("kind", [nrm.PrimalDualUCB, Subclass, Cheapest])
@pytest.mark.parametrize("instance", ["classic-1", "list-logit"])
def test_a_season_and_its_regret_need_nothing_from_the_extras(kind, instance, monkeypatch):
    def regret():
        problem, demand = nrm.instances.load(instance, lam=0.5, horizon=60)
        problem = problem.replace(inventory=problem.inventory * [1, 1, 0.1], stockout="continue")
        return nrm.simulate(kind(problem), demand, trace=True).regret

    expected = regret()
    for name in ["nrm_extras", *(name for name in sys.modules if name.startswith("nrm_extras."))]:
        monkeypatch.setitem(sys.modules, name, None)  # which makes importing it an error
    assert regret() == expected
    with pytest.raises(ImportError):
        nrm.read_problem("problem.yaml")
