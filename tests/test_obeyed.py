"""What a user overrides, patches or edits is obeyed, and is never replaced by a fast path."""

import contextvars
import functools
import importlib
import io
import os
import subprocess
import sys
import threading
import time
import warnings
from datetime import datetime
from unittest import mock

import cvxpy as cp
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import seaborn as sns
from matplotlib.backends.backend_pdf import PdfPages

import nrm
from nrm_extras.sweeps.fingerprint import Fingerprinter

PROBLEM, DEMAND = nrm.instances.load("linear-1", lam=1.0, horizon=40)


def season(phi):
    return nrm.simulate(nrm.PrimalDualUCB(PROBLEM.replace(regularizer=phi)), DEMAND)


# ---- Regularizers


def capped(self, s, gamma):
    return self.lam * cp.minimum(cp.min(s), 5)


def capped_pieces(self, gamma):
    return [(self.lam * np.eye(11, 10), self.lam * 5 * np.eye(11)[10])]


@pytest.mark.parametrize("methods", [{"expression": capped}, {"pieces": capped_pieces}])
def test_a_subclass_of_max_min_is_like_any_regularizer_of_ones_own(methods):
    ours = season(type("Capped", (nrm.MaxMin,), methods)(1.0))
    own = season(type("Own", (nrm.Regularizer,), {"expression": capped})(1.0))
    assert ours.fluid.value == pytest.approx(109.5204 + 5, abs=1e-4)
    assert ours.regret == pytest.approx(own.regret, rel=1e-3)
    assert nrm.Resolving(ours.problem).propose() == pytest.approx(
        nrm.Resolving(own.problem).propose()
    )


def test_a_problem_copies_a_regularizer_and_leaves_the_users_own_free():
    problem = PROBLEM.replace(regularizer=(phi := nrm.CustomRegularizer(cp.min)))
    phi.lam = 2.0
    assert problem.phi.lam == 1


class Nash(nrm.Regularizer):
    def expression(self, s, gamma):
        return self.lam * cp.sum(cp.log(s))


def with_target(target, base=Nash):
    return type("Mine", (base,), {"consumption_target": lambda self, mu, gamma: target(mu, gamma)})


def test_a_closed_form_gives_the_solvers_season_and_calls_the_solver_only_to_check():
    from nrm.steps import target

    closed = with_target(lambda mu, gamma: 5 / np.maximum(-mu, 5 / gamma))(5)
    with mock.patch.object(target, "solve_program", wraps=target.solve_program) as solver:
        regret = season(closed).regret
    assert regret == pytest.approx(season(Nash(5)).regret, rel=1e-3) and solver.call_count == 8


@pytest.mark.parametrize(
    "phi",
    [
        with_target(lambda mu, gamma: gamma)(5),  # it is right at μ = 0, where a season starts
        with_target(lambda mu, gamma: 1 / np.maximum(-mu, 1 / gamma))(5),  # it forgets λ
        with_target(lambda mu, gamma: np.where(mu < 0, -5 / mu, gamma))(5),  # it can exceed γ
        with_target(lambda mu, gamma: np.minimum(5 / mu, gamma))(5),  # its sign is wrong
        with_target(lambda mu, gamma: np.sign(mu) * gamma, nrm.MaxMin)(1),
    ],
)
def test_a_wrong_closed_form_is_refused(phi):
    with pytest.raises(ValueError, match="Mine.consumption_target.. does not maximise"):
        season(phi)


# ---- Steps and constants


@pytest.mark.parametrize(
    ("step", "patch"),
    [("confidence_radius", lambda self, mu: 500.0), ("dual_step", lambda self, mu, g: mu + 0.01)],
)
def test_a_step_that_is_patched_on_the_class_is_obeyed(step, patch):
    expected = nrm.simulate(type("Mine", (nrm.PrimalDualUCB,), {step: patch})(PROBLEM), DEMAND)
    with mock.patch.object(nrm.PrimalDualUCB, step, patch):
        assert season(PROBLEM.phi).revenue == expected.revenue
    assert season(PROBLEM.phi).revenue != expected.revenue


@pytest.mark.parametrize("unit", [0.01, 100])
def test_the_practical_kappa_is_the_bound_on_the_noise(unit):
    problem = PROBLEM.with_horizon(10_000)
    problem = problem.replace(inventory=unit * problem.inventory)
    demand = nrm.LinearDemand(unit * DEMAND.alpha, unit * DEMAND.B, nrm.GaussianNoise(unit, unit))
    policy = nrm.PrimalDualUCB(problem, constants=nrm.Practical.tightest(problem, demand))
    assert nrm.simulate(policy, demand).relative_regret == pytest.approx(0.02, abs=0.002)


def test_a_subclass_of_gaussian_noise_that_draws_otherwise_has_no_known_bound():
    noise = type("Wide", (nrm.GaussianNoise,), {"draw": lambda *arguments: 9})(1, 1)
    with pytest.raises(ValueError, match="clipped noise"):
        nrm.Practical.tightest(PROBLEM, nrm.LinearDemand(DEMAND.alpha, DEMAND.B, noise))


@pytest.mark.parametrize(("clock", "warns"), [(datetime.now, 0), (time.perf_counter_ns, 1)])
def test_undo_allows_for_a_timestamp_on_which_no_price_depends(clock, warns):
    class Stamped(nrm.PrimalDualUCB):
        def learn(self, prices, sales):
            super().learn(prices, sales)
            self.stamps = [*getattr(self, "stamps", []), clock()]

    policy = Stamped(PROBLEM)
    for _ in range(4):
        policy.observe(prices := policy.propose(), np.maximum(DEMAND.mean(prices), 0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        policy.undo()
    assert policy.propose().tolist() == prices.tolist() and len(policy.stamps) == 3
    assert len(caught) == warns


# ---- Sweeps

OVERLOADED = """
import functools, nrm

@functools.singledispatch
def price(kind):
    return 1.0

@price.register
def _(kind: int):
    return {}

class Mine(nrm.Policy):
    def decide(self):
        return [price(0)] * 5
"""


def test_workers_play_an_overload_as_it_is_after_a_reload(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    rewards = []
    for price in "3.0", "3.50":
        (tmp_path / "overloaded.py").write_text(OVERLOADED.format(price))
        importlib.invalidate_caches()
        kind = importlib.reload(importlib.import_module("overloaded")).Mine
        both = [nrm.sweep(kind, (PROBLEM, DEMAND), trials=2, n_jobs=count) for count in (2, 1)]
        assert both[0].equals(both[1])
        rewards.append(both[0].average_reward[0])
    del sys.modules["overloaded"]
    assert rewards[0] != rewards[1]


def test_a_fingerprint_sees_into_what_pickle_cannot_and_else_counts_it_as_changed():
    variable, local, table = contextvars.ContextVar("price"), threading.local(), {"price": 1}
    overloaded = functools.singledispatch(abs)
    things = [variable, local, table.values(), overloaded, threading.Lock()]
    edits = [
        lambda: None,
        lambda: variable.set(2),
        lambda: setattr(local, "price", 2),
        lambda: table.update(price=2),
        lambda: overloaded.register(int, round),
    ]
    seen = set()
    for edit in edits:
        edit()
        seen |= {Fingerprinter().fingerprint(things) for _ in range(2)}
    assert len(seen) == len(edits)
    generator = (price for price in range(3))
    assert Fingerprinter().fingerprint(generator) != Fingerprinter().fingerprint(generator)


def test_names_and_seeds_may_be_numpys_or_whole_floats():
    grid = {"horizons": [20], "trials": 1, "n_jobs": 1}
    listed = nrm.sweep(nrm.PrimalDualUCB, ["linear-1"], **grid)
    assert listed.equals(nrm.sweep(nrm.PrimalDualUCB, np.array(["linear-1"]), **grid))
    one, other = (nrm.instances.network("shop", seed)[2] for seed in (1, 1.0))
    assert one.sales.tolist() == other.sales.tolist()


@pytest.mark.parametrize("table", ["np.arange(20.0)[::2]", "2 * np.arange(200_000.0)"])
def test_a_kernel_that_holds_the_address_of_an_array_is_not_cached(table, tmp_path):
    (tmp_path / "looks_up.py").write_text(
        f"import numpy as np\nfrom nrm._support import kernel\nTABLE = {table}\n"
        "@kernel\ndef entry(k):\n    return TABLE[k]\n"
        "@kernel\ndef twice(k):\n    return 2 * entry(k)\n"
    )
    command = [sys.executable, "-c", "from looks_up import *; print(entry(3), twice(3))"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for _ in range(2):
        assert subprocess.check_output(command, cwd=tmp_path, env=environment).split() == [
            b"6.0",
            b"12.0",
        ]


# ---- Plots and tables

SEASONS = pd.DataFrame({"lam": [0, 0, 1, 1], "horizon": [4, 9] * 2, "regret": [1, 2, 3, 4]})
SEASONS = SEASONS.assign(relative_regret=0.1, instance="shop", policy="mine", trial=0)


def test_a_figure_in_pdf_pages_embeds_the_fonts_that_its_pages_use():
    with PdfPages(file := io.BytesIO()) as pages, mpl.rc_context({"pdf.compression": 0}):
        pages.savefig(nrm.plots.regret(SEASONS))
    ours = file.getvalue()
    with PdfPages(file := io.BytesIO()) as pages, mpl.rc_context({"pdf.compression": 0}):
        mpl.figure.Figure.savefig(nrm.plots.regret(SEASONS), pages, format="pdf")
    assert ours.partition(b"CreationDate")[0] == file.getvalue().partition(b"CreationDate")[0]


@pytest.mark.parametrize("style", [sns.axes_style("ticks"), {"axes.grid": False, "font.size": 14}])
def test_a_style_is_obeyed_also_where_it_equals_matplotlibs_default(style):
    with mpl.rc_context(style):
        tick = nrm.plots.regret(SEASONS).axes[0].xaxis.get_major_ticks()[0]
    assert tick.tick1line.get_visible() and not tick.gridline.get_visible()


def test_compare_does_not_pool_two_values_of_lam():
    with pytest.raises(ValueError, match="one lam for each policy"):
        nrm.plots.compare(SEASONS)
    assert len(nrm.plots.compare(SEASONS, panels="lam").axes) == 2


def test_paired_differences_drop_no_season_for_a_missing_label():
    seasons = pd.concat([SEASONS, SEASONS.assign(policy="other")]).assign(kind=["a", None] * 4)
    with pytest.raises(ValueError, match="'kind' has missing values"):
        nrm.paired_differences(seasons, "mine", by="kind")
