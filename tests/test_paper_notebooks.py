"""Notebooks 02 to 05 and 17 stand alone, play the seasons that they say, and answer from them."""

import ast
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import IPython.display
import nbformat
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import gather, stages
from support.readings import algorithm

import nrm

ROOT = Path(__file__).parents[1]
NOTEBOOKS = [stage.source for stage in stages.all_stages().values() if stage.instances]
OWN = stages.stage_of("17-your-own-instance").source
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
with_the_users_own = pytest.mark.parametrize("path", [*NOTEBOOKS, OWN], ids=lambda path: path.stem)
SMALL = {"trials": 2, "lams": [0, 1.5], "horizons": [40, 60]}
CASES = "cases = {name: nrm.instances.load(name) for name in instances}"
REGULARIZER = "regularizer = nrm.MaxMin(lam=1)"
SAME_ETA = "PGD at EG±'s η"


def code_cells(path):
    """The notebook's own cells, without the one that params.yaml may have added."""
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    return [cell for cell in cells if "injected-parameters" not in cell.metadata.get("tags", [])]


@pytest.fixture
def play(tmp_path, monkeypatch):
    """Run a notebook in an empty folder, after an `edit`. Return its variables and sentences."""
    monkeypatch.chdir(tmp_path)

    def play(path, edit=("", ""), **parameters):
        shown = []
        names = {"__name__": "__main__", "everything_shown": shown}
        monkeypatch.setattr(IPython.display, "display", lambda *things: shown.extend(things))
        assert not edit[0] or sum(edit[0] in cell.source for cell in code_cells(path)) == 1
        for cell in code_cells(path):
            exec(cell.source.replace(*edit), names)
            if "parameters" in cell.metadata.get("tags", []):
                names |= {"compute": {"n_jobs": 1}} | parameters
        text = " ".join(s.data for s in shown if isinstance(s, IPython.display.Markdown))
        assert text and not re.search(r"\bnan\b|\binf\b", text)
        return names, text

    return play


def figures(names):
    return [thing for thing in names["everything_shown"] if isinstance(thing, Figure)]


def first_instance(path):
    return stages.stage_of(path.stem).parameters_cell().get("instances", [None])[0]


def test_a_copy_in_an_empty_folder_runs_under_plain_papermill(tmp_path):
    name = Path(shutil.copy(NOTEBOOKS[0], tmp_path)).name
    options = ["-p", "trials", "2", "-p", "output", "out", "-y", "horizons: [50, 100]"]
    command = [sys.executable, "-m", "papermill", name, "out.ipynb", *options]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0 and "unknown parameter" not in result.stderr, result.stderr
    assert len(pd.read_csv(tmp_path / "out" / "seasons-linear-demand.csv")) == 2 * 4 * 2 * 2
    listed = {out.name for out in stages.stage_of(Path(name).stem).outs} - {name}
    assert {file.name for file in (tmp_path / "out").iterdir()} == listed


@with_the_users_own
def test_it_imports_only_what_is_installed_with_the_package(path):
    tree = ast.parse("\n".join(cell.source for cell in code_cells(path)))
    modules = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    modules |= {
        n.name for node in ast.walk(tree) if isinstance(node, ast.Import) for n in node.names
    }
    installed = {"numpy", "pandas", "scipy.special", "IPython.display", "nrm"}
    assert modules <= installed | sys.stdlib_module_names - {"os"}


# ---- Awkward parameters


@with_the_users_own
def test_a_single_season_is_drawn_and_described_and_nothing_is_written(path, play, tmp_path):
    names, _ = play(path, trials=1, lams=1, horizons=60, instances=first_instance(path))
    assert len(names["seasons"].groupby(["instance", "seed"])) == 1 and figures(names)
    assert not list(tmp_path.iterdir())


@with_the_users_own
def test_one_trial_answers_no_question(path, play):
    _, text = play(path, **SMALL | {"trials": 1}, instances=first_instance(path))
    answers = re.findall(r"\*\*(?:Does|At T)[^*]*\*\* ([^.]*)", text)
    assert set(answers) == {"One trial cannot tell"} and "±" not in text.replace("EG±", "")


@pytest.mark.parametrize("path", NOTEBOOKS[:2], ids=lambda path: path.stem)
def test_the_order_of_a_list_changes_no_answer(path, play):
    grid = SMALL | {"instances": ["linear-1", "linear-2"]}
    backward = {name: grid[name][::-1] for name in ("lams", "horizons", "instances")}
    assert play(path, **grid)[1] == play(path, **grid | backward)[1]


@with_the_users_own
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"horizons": "[100,200]"}, '-y "horizons: '),
        ({"lams": [-1]}, "lam must be"),
        ({"output": "a file/figures"}, "a file"),
        ({"output": "read-only"}, "Permission denied"),
    ],
)
def test_a_bad_parameter_is_refused_before_any_season(path, parameters, message, play, monkeypatch):
    Path("a file").touch()
    Path("read-only").mkdir(0o555)
    if parameters.get("output") == "read-only" and os.access("read-only", os.W_OK):
        pytest.skip("this user may write anywhere")
    monkeypatch.setattr(nrm, "sweep", None)
    with pytest.raises((ValueError, OSError), match=message):
        play(path, **parameters)


def test_an_unknown_reading_or_instance_is_refused(play):
    with pytest.raises(ValueError, match="'print' is not practical, printed"):
        play(NOTEBOOKS[0], reading="print")
    with pytest.raises(ValueError, match="instance must be one of .*linear-1"):
        play(NOTEBOOKS[0], instances="linear1")


# ---- Another instance


@each_notebook
@pytest.mark.filterwarnings("ignore:.*products sold nothing")
@pytest.mark.parametrize("instance", ["random(3)", "network('shop')", "load('list-logit')"])
def test_one_cell_changes_the_instance_and_all_else_follows(path, instance, play):
    edit = CASES, f"cases = {{'my shop': nrm.instances.{instance}}}"
    names, text = play(path, edit, **SMALL, output=2026)
    assert set(names["seasons"].instance) == {"my shop"} and "calibrated constants" in text
    titles = [figure.get_suptitle() for figure in figures(names)]
    assert titles and all(
        title.endswith("my shop, with the calibrated constants") for title in titles
    )
    assert "Figure" not in " ".join(titles) and first_instance(path) not in text
    assert {"regret-my-shop", "regret-my-shop-pgd"} & {f.stem for f in Path("2026").glob("*.pdf")}


def test_another_regularizer_is_measured_by_its_own_balance(play):
    edit = REGULARIZER, "regularizer = nrm.LoadBalance(lam=1)"
    names, text = play(NOTEBOOKS[0], edit, **SMALL, instances="linear-1")
    balance = names["seasons"].query("horizon == 60").groupby("lam").balance.mean()
    assert f"balance changes by {balance[1.5] - balance[0]:+z.2f}" in text
    assert "fairness" not in text
    regret, shown = figures(names)
    assert shown.axes[0].lines[1].get_ydata()[-1] == pytest.approx(balance[1.5])
    assert regret.get_suptitle().startswith("Regret")  # it is no longer the paper's Figure 1

    lengths = play(NOTEBOOKS[1], edit, **SMALL, instances="linear-1")[0]["lengths"]
    C = 1.5 / 40 + (5 * 4 * 20.4 + 1.5 * 2) / 40  # L + (N p̄ d̄ + φ̄) / min γ
    expected = [C**2 / 10, np.sqrt(10 / (2 * np.log(20))), 10 / C**2]
    assert lengths.loc["linear-1", 1.5].tolist() == pytest.approx(expected, rel=0.01)


def test_the_bakery_of_notebook_17_is_that_of_the_example_file(play):
    alone = play(OWN, **SMALL)[0]["seasons"]
    shutil.copy(ROOT / "examples" / "bakery.yaml", "bakery.yaml")
    assert alone.equals(play(OWN, **SMALL, problem_file="bakery.yaml")[0]["seasons"])
    with pytest.raises((OSError, ValueError), match="mine.yaml"):
        play(OWN, problem_file="mine.yaml")


def test_notebook_17_follows_the_regularizer_of_a_file(play):
    text = (ROOT / "examples" / "bakery.yaml").read_text("utf-8")
    Path("mine.yaml").write_text(text.replace("kind: max-min", "kind: range"), "utf-8")
    _, text = play(OWN, **SMALL, problem_file="mine.yaml", output="out")
    assert "What does balance cost on mine?" in text and len(list(Path("out").iterdir())) == 3


# ---- The seasons and the answers


@each_notebook
@pytest.mark.parametrize("reading", ["practical", "printed", "calibrated", "multipliers"])
def test_each_reading_plays_the_seasons_that_the_studies_play(path, reading, play):
    grid = {"trials": 2, "lams": [0.5], "horizons": [60], "seed": 3}
    seasons = play(path, reading=reading, **grid)[0]["seasons"]
    assert (SAME_ETA in set(seasons.policy)) == (path == NOTEBOOKS[1] and reading != "calibrated")
    for (name, dual), rows in seasons[seasons.policy != SAME_ETA].groupby(["instance", "policy"]):
        policy = algorithm(reading, nrm.instances.load(name), dual)
        expected = nrm.sweep(policy, name, n_jobs=1, **grid)
        assert rows.regret.tolist() == pytest.approx(expected.regret.tolist(), rel=1e-6)


@pytest.mark.parametrize(("reading", "word"), [("practical", "Yes"), ("printed", "No")])
def test_the_answers_follow_the_seasons(reading, word, play):
    grid = {"trials": 4, "lams": [1, 1.5], "horizons": [1000, 10_000], "instances": ["linear-1"]}
    text = play(NOTEBOOKS[0], reading=reading, **grid)[1]
    assert f"log T?** {word}." in text and f"fall?** {word}." in text
    names, text = play(NOTEBOOKS[1], reading=reading, **grid | {"horizons": [10_000]})
    assert "beat PGD?** No." in text and f"beat {SAME_ETA}?** {word}." in text
    assert ("EG± leads when both get one η" in text) == (word == "Yes")
    panels = figures(names)[-1].axes
    assert panels[0].get_ylim() == panels[1].get_ylim() and len(panels[0].lines) == 3


def test_an_exponent_is_judged_with_an_interval_that_covers_the_truth(play):
    names, _ = play(NOTEBOOKS[0], **SMALL | {"trials": 3}, instances="linear-1")
    grid = pd.MultiIndex.from_product([range(3), [40, 60]], names=["trial", "horizon"])
    grid, rng = grid.to_frame(index=False), np.random.default_rng(0)
    noisy = (grid.assign(regret=grid.horizon**0.5 * rng.normal(1, 0.1, 6)) for _ in range(200))
    exponents = pd.DataFrame(map(names["exponent"], noisy)).T
    margins = names["margin"](exponents)
    assert margins[0] == pytest.approx(stats.t.ppf(0.975, 2) * stats.sem(exponents[0]))
    assert 0.9 < ((exponents.mean() - 0.5).abs() < margins).mean() < 0.99
    unlucky = exponents.loc[:, exponents.mean().between(0.62, 0.7) & (margins > 0.2)]
    assert names["verdict"](0.62 - unlucky) == "These trials cannot tell"


def test_curves_that_are_out_of_order_are_named(play):
    grid = {"lams": [0, 0.5], "horizons": [5000], "instances": "classic-1"}
    names, text = play(NOTEBOOKS[3], **grid)
    assert names["seasons"].groupby("lam").average_reward.mean().is_monotonic_increasing
    assert re.search("On classic-1, from λ = 0 to 0.5, average reward .* the wrong way", text)


@with_the_users_own
def test_a_sample_of_the_committed_seasons_comes_out_again(path, play, monkeypatch):
    """`dvc commit` marks results as fresh without playing them, so this plays some."""
    stage = stages.stage_of(path.stem)
    (file,) = [out for out in stage.outs if out.suffix == ".csv"]
    params = stages.read_yaml("params.yaml")[stage.section]
    given = {key: params[key] for key in params if key in stage.parameters_cell()}
    ends = list({min(params["horizons"]), max(params["horizons"])})
    monkeypatch.chdir(ROOT)
    again = play(path, **given | {"horizons": ends, "trials": 1})[0]["seasons"]
    both = again.merge(pd.read_csv(file), on=["instance", "policy", "lam", "horizon", "seed"])
    assert len(both) == len(again)
    # On another make of processor, a near tie between two prices can fall the other way.
    same = np.isclose(both.regret_x, both.regret_y, rtol=1e-5, atol=1e-3)
    assert pd.Series(same).groupby([both.instance, both.policy]).mean().min() >= 0.75


def test_figures_ec7_and_ec8_have_the_seasons_of_figures_1_and_ec1():
    alone, beside = (
        pd.read_csv(ROOT / "results" / f"seasons-{name}.csv").query("policy == 'eg'")
        for name in ("linear-demand", "eg-against-pgd")
    )
    assert len(alone) and alone.to_numpy().tolist() == beside.to_numpy().tolist()


def test_an_instance_of_no_figure_is_played_when_the_seasons_are_gathered(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    grid = {"trials": 2, "lams": [0.5], "horizons": [60], "seed": 3}
    params = {"paper": grid | {"reading": "calibrated"}, "compute": {"n_jobs": 1}}
    expected = nrm.sweep({"pgd": partial(nrm.PrimalDualUCB, dual="pgd")}, "classic-1", **grid)
    pd.testing.assert_frame_equal(gather.seasons_of("pgd", "classic-1", params), expected)
