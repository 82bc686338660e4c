"""The repository itself: parameters, committed outputs, docs and packaging."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import yaml
from packaging.requirements import Requirement

import nrm

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text("utf-8")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def results(name):
    return pd.read_csv(ROOT / "results" / f"{name}.csv")


@pytest.fixture
def project(tmp_path):
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    shutil.copy(ROOT / "dvc.yaml", tmp_path)
    return tmp_path


def run_paper(project, **changes):
    settings = yaml.safe_load((ROOT / "params.yaml").read_bytes())
    settings["paper"] |= changes
    (project / "params.yaml").write_text(yaml.safe_dump(settings))
    command = [sys.executable, "notebooks/support/run.py", "simulate/paper"]
    return subprocess.run(command, cwd=project, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trails": 3}, "unknown parameter 'trails' in paper; did you mean 'trials'"),
        ({"horizons": [100, 0]}, "paper.horizons: should be greater than or equal to 1, got 0"),
    ],
)
def test_a_bad_parameter_is_refused_before_anything_is_written(project, changes, message):
    result = run_paper(project, **changes)
    assert result.returncode and message in result.stderr
    assert not (project / "results").exists()


def test_a_stage_writes_the_same_bytes_twice(project):
    files, seen = ("results/paper.csv", "notebooks/simulate/paper.ipynb"), []
    for _ in range(2):
        result = run_paper(project, horizons=[20], trials=1)
        assert result.returncode == 0, result.stderr
        seen.append([(project / file).read_bytes() for file in files])
    assert seen[0] == seen[1] and seen[0][0].count(b"\n") == 33


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/**/*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks_are_committed_executed_and_clean(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert outputs and all(cell.execution_count for cell in cells)
    text = json.dumps([o.get("text") or o.get("data", {}).get("text/plain") for o in outputs])
    assert not re.search(r"site-packages|Warning|Traceback| at 0x|\.py:\d", text)


def test_the_paper_has_18_figures():
    stems = [{p.stem for p in ROOT.glob(f"figures/paper/*.{end}")} for end in ("png", "pdf")]
    assert len(stems[0]) == 18 and stems[0] == stems[1]


def test_the_committed_results_meet_their_targets():
    paper = results("paper")
    cells = paper.groupby(["instance", "dual", "lam", "horizon"]).mean(numeric_only=True)
    assert cells.xs(10_000, level="horizon").relative_regret.max() < 0.02
    regret = np.log(cells.regret.unstack().loc[:, 1000:].drop(["exponential-1", "exponential-2"]))
    assert np.polyfit(np.log(regret.columns), regret.T, 1)[0].max() < 0.65
    ours = results("comparison").query("policy == 'Resolving' and horizon == 10_000")
    assert ours.groupby(["instance", "lam"]).relative_regret.mean().max() < 0.003


def test_the_readme_repeats_the_results():
    for claim in results("claims").itertuples():
        assert f"| {claim.claim} | {claim.verdict} |" in README
    for policy, rows in results("comparison").query("horizon == 10_000").groupby("policy"):
        numbers = f"{rows.relative_regret.mean():.2%} | {rows.relative_regret.max():.2%}"
        assert re.search(rf"\| `?{policy}\b.* \| {numbers} \|", README), (policy, numbers)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_examples_run_and_their_links_resolve(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"nrm": nrm})


def test_the_lock_satisfies_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    pins = dict(re.findall(r"^([\w.-]+)==(\S+)", (ROOT / "requirements.lock").read_text(), re.M))
    for line in sum(project["optional-dependencies"].values(), project["dependencies"]):
        assert pins[Requirement(line).name] in Requirement(line).specifier
    assert project["version"] == nrm.__version__
    assert not re.search("dvc|jupyter|papermill", str(project["dependencies"]))
