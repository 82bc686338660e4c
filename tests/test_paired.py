"""`paired_differences` against SciPy's paired t-test."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nrm

VALUES = np.random.default_rng(0).normal(size=(3, 2, 2, 7))  # policy, instance, λ and trial
LEVELS = {
    "policy": ["z", "base", "a"],
    "instance": ["y", "x"],
    "lam": [0.0, 1.0],
    "trial": range(7),
}
SEASONS = pd.MultiIndex.from_product(LEVELS.values(), names=list(LEVELS)).to_frame(index=False)
SEASONS = SEASONS.assign(seed=SEASONS.trial, relative_regret=VALUES.ravel())


def t_test(first, second):
    return pytest.approx(
        [np.mean(first - second), *stats.ttest_rel(first, second).confidence_interval()]
    )


def test_each_row_is_a_paired_t_test_in_the_order_of_the_seasons():
    found = nrm.paired_differences(SEASONS, baseline="base")
    assert list(found.index) == [(p, i, lam) for p in "za" for i in "yx" for lam in (0, 1)]
    for row, (p, i, k) in zip(found.to_numpy(), np.ndindex(2, 2, 2), strict=True):
        assert row == t_test(VALUES[2 * p, i, k], VALUES[1, i, k])


def test_neither_the_order_nor_the_labels_of_the_rows_matter():
    mixed = SEASONS.sample(frac=1, random_state=0).set_axis(np.zeros(len(SEASONS)))
    found, expected = (nrm.paired_differences(s, "base").sort_index() for s in (mixed, SEASONS))
    pd.testing.assert_frame_equal(found, expected)


def test_what_is_left_out_is_averaged_within_each_trial():
    seasons = SEASONS.rename(columns={"relative_regret": "profit"}).astype({"policy": "category"})
    found = nrm.paired_differences(seasons, "base", measure="profit", by="instance")
    assert found.loc["a", "x"].tolist() == t_test(VALUES[2, 1].mean(0), VALUES[1, 1].mean(0))
    found = nrm.paired_differences(seasons, "base", measure="profit", by=[])
    assert found.loc["z"].tolist() == t_test(VALUES[0].mean((0, 1)), VALUES[1].mean((0, 1)))


def test_one_trial_gives_no_interval():
    found = nrm.paired_differences(SEASONS.query("trial == 0"), "base")
    assert found.estimate.notna().all() and found[["low", "high"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("seasons", "message"),
    [
        (SEASONS.drop(columns="trial"), "no column 'trial'"),
        (SEASONS.query("policy != 'base'"), r"must hold 'base' .* \['z', 'a'\]"),
        (SEASONS.query("policy == 'base'"), "and another policy"),
        (SEASONS.drop(index=3), "has no relative_regret at .*'y'.*'trial': 3"),
        (SEASONS.drop(index=28), "has no relative_regret at .*'y'.*'trial': 0"),
        (SEASONS.assign(relative_regret=np.nan), "has no relative_regret"),
        (pd.concat([SEASONS, SEASONS[:1]]), "has two seasons"),
        (SEASONS.assign(seed=range(len(SEASONS))), "different seeds"),
    ],
)
def test_seasons_that_do_not_pair_are_refused(seasons, message):
    with pytest.raises(ValueError, match=message):
        nrm.paired_differences(seasons, "base")


def test_a_mean_over_instances_needs_the_same_trials_of_each():
    uneven = SEASONS.query("instance == 'x' or trial < 4")
    assert len(nrm.paired_differences(uneven, "base")) == 8
    with pytest.raises(ValueError, match="the same trials"):
        nrm.paired_differences(uneven, "base", by=[])
