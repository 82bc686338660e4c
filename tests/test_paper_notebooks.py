"""Notebooks 02 to 05 stand alone, play the seasons that they say, and answer from them."""

import ast
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import IPython.display
import nbformat
import pandas as pd
import pytest
from support import gather, stages
from support.readings import algorithm

import nrm

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/0[2-5]-*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.fixture
def play(tmp_path, monkeypatch):
    """Run a notebook's cells in an empty folder, and return its variables and its sentences."""
    monkeypatch.chdir(tmp_path)

    def play(path, **parameters):
        shown, names = [], {"__name__": "__main__"}
        monkeypatch.setattr(IPython.display, "display", shown.append)
        for cell in code_cells(path):
            exec(cell.source, names)
            if {"parameters", "injected-parameters"} & set(cell.metadata.get("tags", [])):
                names |= {"compute": {"n_jobs": 1}, "reading": "practical"} | parameters
        return names, " ".join(s.data for s in shown if isinstance(s, IPython.display.Markdown))

    return play


def test_a_copy_in_an_empty_folder_runs_under_plain_papermill(tmp_path):
    name = Path(shutil.copy(NOTEBOOKS[0], tmp_path)).name
    options = ["-p", "trials", "2", "-p", "output", "out", "-y", "horizons: [50, 100]"]
    command = [sys.executable, "-m", "papermill", name, "out.ipynb", *options]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0 and "unknown parameter" not in result.stderr, result.stderr
    assert len(pd.read_csv(tmp_path / "out" / "seasons-linear-demand.csv")) == 2 * 4 * 2 * 2
    listed = {out.name for out in stages.stage_of(Path(name).stem).outs} - {name}
    assert {file.name for file in (tmp_path / "out").iterdir()} == listed


@each_notebook
def test_it_imports_only_what_is_installed_with_the_package(path):
    tree = ast.parse("\n".join(cell.source for cell in code_cells(path)))
    modules = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    modules |= {
        n.name for node in ast.walk(tree) if isinstance(node, ast.Import) for n in node.names
    }
    allowed = (
        "dataclasses warnings functools pathlib numpy pandas scipy.special IPython.display nrm"
    )
    assert modules <= set(allowed.split())


@each_notebook
def test_a_single_season_is_drawn_and_described_and_nothing_is_written(path, play, tmp_path):
    first = stages.stage_of(path.stem).parameters_cell()["instances"][0]
    _, text = play(path, trials=1, lams=1, horizons=60, instances=first)
    assert text and not re.search(r"\bnan\b|\binf\b", text)
    assert not list(tmp_path.iterdir())


@each_notebook
@pytest.mark.parametrize("reading", ["practical", "printed", "calibrated", "multipliers"])
def test_each_reading_plays_the_seasons_that_the_studies_play(path, reading, play):
    grid = {"trials": 2, "lams": [0.5], "horizons": [60], "seed": 3}
    seasons = play(path, reading=reading, **grid)[0]["seasons"]
    for (name, dual), rows in seasons.groupby(["instance", "policy"]):
        policy = algorithm(reading, nrm.instances.load(name), dual)
        expected = nrm.sweep(policy, name, n_jobs=1, **grid)
        assert rows.regret.tolist() == pytest.approx(expected.regret.tolist(), rel=1e-6)


@pytest.mark.parametrize(("reading", "word"), [("practical", "Yes"), ("printed", "No")])
def test_the_answers_follow_the_seasons(reading, word, play):
    grid = {"trials": 3, "lams": [1], "horizons": [1000, 10_000], "instances": ["linear-1"]}
    text = play(NOTEBOOKS[0], reading=reading, **grid)[1]
    assert f"log T?** {word}." in text and f"fall?** {word}." in text
    text = play(NOTEBOOKS[1], reading=reading, **grid | {"horizons": [10_000]})[1]
    assert ("comes from its longer step" in text) == (word == "Yes")


def test_an_unknown_reading_or_instance_is_refused(play):
    with pytest.raises(ValueError, match="'print' is not practical, printed"):
        play(NOTEBOOKS[0], reading="print")
    with pytest.raises(ValueError, match="among .'linear-1', 'linear-2'., got .'classic-1'"):
        play(NOTEBOOKS[0], instances="classic-1")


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
