"""What the verdicts rest on: the readings, the search, the intervals and the control variate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.evidence import jackknife, judge, mean_interval, spread
from support.readings import algorithm
from support.search import bracket

import nrm


def seasons(values):
    """Regret from a table of trials x instances."""
    rows = pd.DataFrame(values).rename_axis(index="trial", columns="instance").stack()
    return rows.rename("regret").reset_index()


def test_the_interval_of_a_difference_is_that_of_a_paired_t_test():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(8, 2)) + 100 * rng.normal(size=(8, 1))
    expected = stats.ttest_rel(*values.T).confidence_interval()
    found = jackknife(
        lambda means: means.regret[0] - means.regret[1], seasons(values), ["instance"]
    )
    for interval in (spread(found), mean_interval(pd.DataFrame(values @ [1, -1]))):
        assert interval[["low", "high"]].iloc[0].tolist() == pytest.approx(list(expected))


def test_the_interval_of_a_ratio_covers_the_truth():
    def covers(values):
        found = jackknife(lambda m: m.regret[0] / m.regret[1], seasons(values), ["instance"])
        return spread(found).eval("low < 2 < high").item()

    draws = np.random.default_rng(0).normal([10, 5], 1, (60, 5, 2))
    assert np.mean([covers(values) for values in draws]) > 0.85


@pytest.mark.parametrize(
    ("estimates", "verdict", "true", "false"),
    [
        ([0.3, 0.7], "yes", 2, 0),
        ([0.1, 0.5, 0.9], "yes", 1, 0),
        ([0.3, 0.5, 2.0], "in 2 of 3 cases", 2, 1),
        ([0.9, 1.1], "in 1 of 2 cases", 0, 0),
        ([-1.0, 1.1, 2.0], "no", 0, 2),
    ],
)
def test_a_verdict_counts_the_cases_inside_the_limits(estimates, verdict, true, false):
    cases = pd.DataFrame({"estimate": estimates, "error": 0.1, "trials": 30})
    assert judge(cases, 0, 1) == {"verdict": verdict, "clearly true": true, "clearly false": false}


@pytest.mark.parametrize("best", [0.02, 7.0, 55.0, 40_000.0])
def test_the_search_brackets_a_minimum_inside_or_beyond_its_grid(best):
    found = bracket(lambda steps: np.log(np.divide(steps, best)) ** 2, [1, 10, 100], ratio=1.2)
    place = found.argmin()
    below, above = found.index[place - 1], found.index[place + 1]
    assert below < best < above and above / below <= 1.2**2


@pytest.mark.parametrize("loss", [np.negative, np.zeros_like])
def test_a_search_that_finds_no_minimum_says_so(loss):
    with pytest.raises(ValueError, match="not bracketed"):
        bracket(loss, [1.0, 10.0], ratio=1.2)


def test_the_multipliers_scale_the_printed_bonus_and_each_solvers_own_step():
    problem, demand = instance = nrm.instances.load("linear-1", lam=1.0)
    paper = nrm.PrimalDualUCB(problem, constants=nrm.Printed.tightest(problem, demand))
    eg, pgd = (algorithm("multipliers", instance, dual)(problem) for dual in ("eg", "pgd"))
    zero, g = np.zeros(10), np.eye(10)[0]
    assert eg.confidence_radius(zero) == pytest.approx(0.003 * paper.confidence_radius(zero))
    assert eg.dual_step(zero, g) == pytest.approx(100 * paper.dual_step(zero, g), rel=1e-4)
    eta = paper.constants.resolve(problem, exponentiated=False)[2].eta
    assert pgd.dual_step(zero, g) == pytest.approx(-100 * eta * g)
    with pytest.raises(ValueError, match="printed, practical, calibrated, multipliers"):
        algorithm("print", instance)


@pytest.mark.parametrize("name", ["linear-1", "exponential-2"])
@pytest.mark.parametrize("dual", ["eg", "pgd"])
def test_the_practical_reading_is_the_packages(name, dual):
    instance = nrm.instances.load(name)
    policy = algorithm("practical", instance, dual)(instance[0])
    expected = nrm.Practical.tightest(*instance, same_eta=False)
    assert (policy.dual, policy.constants) == (dual, expected)


def test_a_missing_trial_is_refused():
    with pytest.raises(ValueError, match="same trials"):
        jackknife(lambda means: means.regret, seasons(np.ones((3, 2)))[:-1], ["instance"])


@pytest.mark.parametrize("name", ["classic-1", "list-logit"])
def test_adjusted_regret_has_the_same_mean_and_less_spread(name):
    rows = nrm.sweep(nrm.PrimalDualUCB, name, horizons=[50], trials=300, n_jobs=1, progress=False)
    assert stats.ttest_rel(rows.adjusted_regret, rows.regret).pvalue > 0.01
    assert rows.adjusted_regret.std() < rows.regret.std()
