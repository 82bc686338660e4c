"""The made-up airlines, hotels, clouds and shops are what their documentation says."""

import numpy as np
import pytest

import nrm

network = nrm.instances.network
SIZES = {"airline": (8, 20, 90), "hotel": (7, 18, 60), "cloud": (3, 8, 168), "shop": (4, 4, 26)}


@pytest.mark.parametrize("kind", SIZES)
def test_a_business_has_its_size_its_scarcity_and_a_history_of_its_own_demand(kind):
    problem, demand, history = network(kind, seed=11)
    assert (*problem.consumption.shape, problem.horizon) == SIZES[kind]
    usual = history.prices[-1]
    load = problem.consumption @ demand.mean(usual) / problem.gamma
    assert (load < 0.1).all() if kind == "shop" else ((load > 1.09) & (load < 1.41)).all()
    assert np.abs(history.prices / usual - 1).max() == pytest.approx(0.15, abs=0.01)
    mean = demand.mean(history.prices)
    assert np.mean((history.sales - mean) ** 2 / mean) == pytest.approx(1, abs=0.25)


def test_the_seed_alone_decides_the_business():
    plain, again, other = (network("hotel", seed) for seed in (3, 3, 4))
    noisy = network("hotel", 3, noise=0.2, past="followed demand")
    assert np.array_equal(plain[2].sales, again[2].sales)
    assert not np.array_equal(plain[0].inventory, other[0].inventory)
    assert np.array_equal(plain[0].inventory, noisy[0].inventory)
    assert np.array_equal(plain[1].B, noisy[1].base.B)


@pytest.mark.parametrize(("past", "slope"), [("random", 0), ("followed demand", 0.5)])
def test_the_level_of_demand_varies_and_past_prices_follow_it_only_if_asked(past, slope):
    shops = [network("shop", seed, noise=0.3, past=past) for seed in range(30)]
    # A shop sells about 240 a period, so its sales show the level to within about 7%.
    level = np.log([h.sales.sum(axis=1) / d.mean(h.prices).sum(axis=1) for _, d, h in shops])
    price = np.log([h.prices / h.prices[-1] for *_, h in shops]).mean(axis=2)
    for logs in level, np.log([demand.level for _, demand, _ in shops]):
        assert logs.std() == pytest.approx(0.3, rel=0.15)
        assert np.exp(logs).mean() == pytest.approx(1, abs=0.07)
        lagged = np.corrcoef(logs[:, 1:].ravel(), logs[:, :-1].ravel())[0, 1]
        assert lagged == pytest.approx(0.8, abs=0.08)
    found = np.polyfit(level[:, :-2].ravel(), price[:, 1:-1].ravel(), 1)[0]
    assert found == pytest.approx(slope, abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "train"}, "airline.*hotel.*cloud.*shop"),
        ({"kind": "shop", "past": "followed"}, "followed demand"),
        ({"kind": "shop", "past": "followed demand"}, "pass noise"),
        ({"kind": "shop", "noise": -1}, "noise must"),
        ({"kind": "shop", "seed": 0.5}, "seed must"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        network(**arguments)
