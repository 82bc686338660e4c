"""The intervals behind the verdicts, and the control variate that narrows them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.evidence import jackknife, judge, mean_interval, spread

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
    ("estimates", "outcome"),
    [
        ([0.2, 0.7], "passes"),
        ([0.2, 0.9], "undecided"),
        ([0.2, 1.1], "undecided"),
        ([0, 2], "fails"),
    ],
)
def test_a_claim_passes_only_in_every_cell_and_fails_only_beyond_doubt(estimates, outcome):
    cells = pd.DataFrame({"estimate": estimates, "error": 0.1, "trials": 30})
    assert judge(cells, -np.inf, 1)[0] == outcome


def test_a_missing_trial_is_refused():
    with pytest.raises(ValueError, match="same trials"):
        jackknife(lambda means: means.regret, seasons(np.ones((3, 2)))[:-1], ["instance"])


@pytest.mark.parametrize("name", ["classic-1", "list-logit"])
def test_adjusted_regret_has_the_same_mean_and_less_spread(name):
    rows = nrm.sweep(nrm.PrimalDualUCB, name, horizons=[50], trials=300, n_jobs=1, progress=False)
    assert stats.ttest_rel(rows.adjusted_regret, rows.regret).pvalue > 0.01
    assert rows.adjusted_regret.std() < rows.regret.std()
