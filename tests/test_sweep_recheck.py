"""A checkpoint's seasons are trusted only if a sample of them comes out the same again."""

import json
import os
import sys
from functools import partial

import pytest

import nrm

# Stock is ample and demand is 10 - p without noise, so a period at price p earns p (10 - p).
PROBLEM = nrm.Problem([[1.0]], [1000], 5, nrm.PriceRange([0], [10]), nrm.MaxMin(0))
DEMAND = nrm.LinearDemand([10], [[-1]], nrm.GaussianNoise(0))


class FromOutside(nrm.Policy):
    """It charges what the expression in the variable PRICE gives, and logs each season."""

    def decide(self):
        with open(os.environ["SEASONS"], "a") as log:
            print(type(self).__name__, self.problem.horizon, self.problem.phi.lam, file=log)
        return [[eval(os.environ["PRICE"], {"sys": sys, "self": self})]] * self.periods_left


class Steady(FromOutside):
    def decide(self):
        return [[4]] * len(super().decide())


class Market(nrm.LinearDemand):
    def mean(self, prices):
        return float(os.environ["SIZE"]) - prices


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """Sweeps at a price. It returns the rewards, and the seasons that were played."""
    monkeypatch.setenv("SEASONS", str(log := tmp_path / "log"))

    def sweep(price, policies=FromOutside, instances=(PROBLEM, DEMAND), **options):
        monkeypatch.setenv("PRICE", str(price))
        log.write_text("")
        options = dict(trials=3, n_jobs=1, checkpoint=tmp_path / "c") | options
        seasons = nrm.sweep(policies, instances, **options)
        return seasons.average_reward.round(6).tolist(), log.read_text().splitlines()

    return sweep


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_changed_variable_file_or_argument_is_noticed(sweep, n_jobs, tmp_path, monkeypatch):
    sweep = partial(sweep, n_jobs=n_jobs)
    assert [sweep(price)[0] for price in (2, 3)] == [[16] * 3, [21] * 3]
    everywhere = f"float(sys.argv[1]) + len(open({str(tmp_path / 'file')!r}).read())"
    for argument, text, reward in ("1", "", 9), ("1", "x", 16), ("2", "x", 21):
        monkeypatch.setattr(sys, "argv", ["study.py", argument])
        (tmp_path / "file").write_text(text)
        assert sweep(everywhere)[0] == [reward] * 3


def test_one_season_of_each_policy_is_played_again_and_only_a_changed_one_is_dropped(sweep):
    sweep = partial(sweep, policies=[FromOutside, Steady], horizons=[2, 500, 20000], lams=[1, 0])
    assert len(sweep(2)[1]) == 36
    assert sorted(sweep(2)[1]) == ["FromOutside 500 1.0", "Steady 500 1.0"]
    rewards, played = sweep(3)
    assert sorted(rewards) == [21] * 18 + [24] * 18 and len(played) == 2 + 18


def test_each_earlier_sweep_is_sampled(sweep):
    sweep(2, horizons=[500])
    sweep(3, horizons=[7])
    assert sweep(2, horizons=[7, 500])[0] == [16] * 6


@pytest.mark.filterwarnings("ignore:regret on")
def test_each_class_of_demand_is_sampled(sweep, monkeypatch):
    own = Market([10], [[-1]], nrm.GaussianNoise(0))
    instances = {"own": (PROBLEM, own), "plain": (PROBLEM, DEMAND)}
    for size in 10, 20:
        monkeypatch.setenv("SIZE", str(size))
        assert sweep(2, instances=instances)[0] == [2 * (size - 2)] * 3 + [16] * 3


def test_a_partly_finished_sweep_is_checked_and_what_was_dropped_stays_dropped(sweep, tmp_path):
    def interrupt_after(lines):
        file = tmp_path / "c"
        file.write_text("".join(file.read_text().splitlines(keepends=True)[: 1 + lines]))

    sweep(2)
    interrupt_after(2)
    assert sweep(3)[0] == [21] * 3

    # The change shows at only one horizon, and the sweep stops once it has played that one.
    short = "FromOutside 5 0.0"
    (tmp_path / "c").unlink()
    sweep(2, horizons=[5, 500])
    sweep("2 + (self.problem.horizon == 500)", horizons=[5, 500])
    interrupt_after(6 + 1 + 3)
    assert sweep("2 + (self.problem.horizon == 500)", horizons=[5, 500])[1][1:] == [short] * 3


def test_a_sample_that_now_fails_is_not_replaced_by_the_stored_result(sweep):
    sweep(2)
    with pytest.raises(nrm.SweepError, match="3 seasons failed"):
        sweep("1 / 0")


@pytest.mark.parametrize(("factor", "played"), [(1 + 1e-11, 1), (1 + 1e-5, 1 + 3)])
def test_rounding_on_another_processor_is_allowed(sweep, tmp_path, factor, played):
    sweep(2)
    header, *lines = map(json.loads, (tmp_path / "c").read_text().splitlines())
    for (summary,) in map(dict.values, lines):
        summary["objective"] *= factor
    (tmp_path / "c").write_text("".join(json.dumps(line) + "\n" for line in [header, *lines]))
    assert len(sweep(2)[1]) == played
