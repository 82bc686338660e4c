"""The repository itself: committed outputs, docs and packaging."""

import inspect
import json
import os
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
from packaging.requirements import Requirement
from packaging.version import Version
from support.stages import all_stages

import nrm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "notebooks" / "README.md"]

NOTEBOOKS = [stage.source for stage in all_stages().values() if stage.source.suffix == ".ipynb"]


def results(name):
    return pd.read_csv(ROOT / "results" / f"{name}.csv")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_committed_executed_and_clean(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert outputs and all(cell.execution_count for cell in cells)
    text = json.dumps([o.get("text") or o.get("data", {}).get("text/plain") for o in outputs])
    assert not re.search(r"site-packages|Warning|Traceback| at 0x|\.py:\d", text)


@pytest.mark.parametrize("name", ["07-regularizers", "simulate/regularizers"])
def test_a_notebook_that_uses_the_helpers_runs_under_papermill_from_the_root(name, tmp_path):
    command = [sys.executable, "-m", "papermill", f"notebooks/{name}.ipynb", tmp_path / "out.ipynb"]
    subprocess.run(command, cwd=ROOT, check=True, env=os.environ | {"NRM_SMOKE": "1"})


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_finds_the_helpers_before_it_imports_them(path):
    code = "\n".join(c.source for c in nbformat.read(path, 4).cells if c.cell_type == "code")
    before, imports_them, _ = code.partition("from support")
    assert not imports_them or re.search(r'sys\.path.*"notebooks"', before)


def test_the_paper_has_18_figures():
    stems = [{p.stem for p in ROOT.glob(f"figures/paper/*.{end}")} for end in ("png", "pdf")]
    assert len(stems[0]) == 18 and stems[0] == stems[1]


def test_the_committed_results_meet_their_targets():
    paper = results("paper").query("dual == 'eg'")
    cells = paper.groupby(["instance", "lam", "horizon"]).mean(numeric_only=True)
    assert cells.xs(10_000, level="horizon").relative_regret.max() < 0.05
    regret = np.log(cells.regret.unstack().loc[["linear-1", "linear-2"], 1000:])
    assert np.polyfit(np.log(regret.columns), regret.T, 1)[0].max() < 0.6
    calibrated = results("comparison").query("policy == 'PrimalDualUCB' and horizon == 10_000")
    assert calibrated.groupby(["instance", "lam"]).relative_regret.mean().max() < 0.02
    ours = results("comparison").query("policy == 'Resolving' and horizon == 10_000")
    assert ours.groupby(["instance", "lam"]).relative_regret.mean().max() < 0.003


NUMBER = r"[-−+]?\d+(?:\.\d+)?"


def says(text, phrase):
    """Whether the text holds the phrase, with each number right to within rounding.

    Another make of processor can move a result across a rounding boundary, or by a few percent.
    """

    def close(written, computed):
        last_digit = 10.0 ** -len(computed.partition(".")[2])
        written, computed = (float(number.replace("−", "-")) for number in (written, computed))
        return abs(written - computed) <= max(1.001 * last_digit, 0.03 * abs(computed))

    pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, phrase)))
    numbers = re.findall(NUMBER, phrase)
    return any(all(map(close, found.groups(), numbers)) for found in re.finditer(pattern, text))


def test_a_number_in_the_docs_may_differ_by_rounding_and_no_more():
    assert says("| yes | 5.2 ± 1.4 |", "| yes | 5.2 ± 1.5 |")
    assert not says("| yes | 5.2 ± 1.4 |", "| yes | 5.2 ± 1.6 |")
    assert not says("| yes | 5.2 ± 1.4 |", "| yes | −5.2 ± 1.4 |")
    assert not says("| yes | 5.2 ± 1.4 |", "| no | 5.2 ± 1.4 |")


@pytest.mark.parametrize(
    ("table", "page"),
    [
        ("claims", "README.md"),
        ("policies", "docs/policies.md"),
        ("networks-table", "docs/policies.md"),
    ],
)
def test_the_docs_repeat_the_results(table, page):
    text = (ROOT / page).read_text("utf-8")
    rows = pd.read_csv(ROOT / "results" / f"{table}.csv", keep_default_na=False)
    for row in rows.iloc[:, : 4 if table == "policies" else None].itertuples(index=False):
        assert says(text, f"| {' | '.join(row)} |"), row


@pytest.mark.parametrize(("reading", "digits"), [("printed", 0), ("practical", 1)])
def test_the_readme_gives_each_readings_regret(reading, digits):
    seasons = results("claims-seasons").query("policy == @reading and horizon == 10_000")
    percent = 100 * seasons.groupby("instance").relative_regret.mean()
    text = f"{percent.min():.{digits}f} to {percent.max():.{digits}f}%"
    assert len(percent) == 6 and says(PAGES[0].read_text("utf-8"), text)


def test_the_readme_gives_the_regret_of_each_solver():
    seasons = results("seasons-eg-against-pgd").query("horizon == 10_000")
    eg, pgd, same = 100 * seasons.groupby("policy", sort=False).relative_regret.mean()
    text = " ".join(PAGES[0].read_text("utf-8").split())
    assert says(text, f"lose {eg:.2f}% and {pgd:.2f}%") and says(text, f"PGD loses {same:.1f}%")


def test_the_readme_gives_algorithm_1s_loss_in_short_seasons():
    cells = results("networks-table").set_index("policy").loc["PrimalDualUCB"]
    means = [float(cell.split()[0]) for cell in cells]
    assert says(PAGES[0].read_text("utf-8"), f"loses {min(means):.0f} to {max(means):.0f}%")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_examples_run_and_their_links_resolve(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"nrm": nrm})


def test_the_documented_report_runs_on_the_example_files(tmp_path):
    page = (ROOT / "docs" / "files.md").read_text("utf-8")
    words = re.search(r"^papermill (.*?)```", page, re.DOTALL | re.M)[1].replace("\\", "").split()
    words[1] = str(report := tmp_path / "report.ipynb")
    subprocess.run([sys.executable, "-m", "papermill", *words], cwd=ROOT, check=True)
    last = [cell for cell in nbformat.read(report, 4).cells if cell.cell_type == "code"][-1]
    assert "recommended" in str(last.outputs) and "brownie" in str(last.outputs)


def public_callables():
    """Each public function, class and method, by name."""
    found = {}
    for module in (nrm, nrm.instances, nrm.plots):
        for name in module.__all__:
            thing = getattr(module, name)
            if callable(thing):
                found[f"{module.__name__}.{name}"] = thing
            if inspect.isclass(thing):
                for _, method in inspect.getmembers(thing, inspect.isroutine):
                    ours = (getattr(method, "__module__", None) or "").startswith("nrm")
                    if ours and callable(method) and not method.__name__.startswith("_"):
                        found[method.__qualname__] = method
    return found


def test_help_explains_every_argument_and_shows_a_readable_signature():
    faults = []
    for name, thing in public_callables().items():
        doc = inspect.getdoc(thing) or ""
        if inspect.isclass(thing) and inspect.isfunction(thing.__init__):
            doc += thing.__init__.__doc__ or ""
        if not doc:
            faults.append(f"{name} has no docstring")
        if inspect.isclass(thing) and not inspect.isfunction(thing.__init__):
            continue  # as with exceptions, whose arguments are Python's
        signature = inspect.signature(thing)
        if re.search(r"numpy\.ndarray\[|collections\.abc| at 0x", str(signature)):
            faults.append(f"{name} has an unreadable signature")
        arguments = [argument for argument in signature.parameters if argument != "self"]
        faults += [f"{name} omits {a}" for a in arguments if not re.search(rf"\b{a}\b", doc)]
    assert not faults, "\n".join(faults)


def pins(lock):
    return dict(re.findall(r"^([\w.-]+)==(\S+)", (ROOT / lock).read_text(), re.M))


def test_the_lock_satisfies_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    main, site = pins("requirements.lock"), pins("docs/requirements.lock")
    for line in sum(project["optional-dependencies"].values(), project["dependencies"]):
        assert (site | main)[Requirement(line).name] in Requirement(line).specifier
    assert all(main[name] == site[name] for name in main.keys() & site.keys())
    assert "sphinx" not in main
    assert project["version"] == nrm.__version__
    assert not re.search("dvc|jupyter|papermill", str(project["dependencies"]))


def test_the_lowest_lock_holds_each_floor_of_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [project["optional-dependencies"][name] for name in ("dask", "pipeline", "test")]
    lowest = pins(".ci/lowest.lock")
    for needed in map(Requirement, sum(extras, project["dependencies"])):
        (floor,) = [bound.version for bound in needed.specifier if bound.operator == ">="]
        assert Version(lowest[needed.name]) == Version(floor), f"{needed}: run `make lock`"


@pytest.mark.parametrize("lock", ["requirements.lock", "docs/requirements.lock", ".ci/lowest.lock"])
def test_a_lock_names_no_registry(lock):
    assert not re.search(r"://|^-", (ROOT / lock).read_text(), re.M)


def test_the_notebook_of_variants_runs_alone_in_an_empty_folder(tmp_path):
    name = Path(shutil.copy(ROOT / "notebooks" / "18-three-variants.ipynb", tmp_path)).name
    options = ["-y", "{trials: 1, horizon: 40, output: out, compute: {n_jobs: 1}}"]
    command = [sys.executable, "-m", "papermill", name, "out.ipynb", *options]
    subprocess.run(command, cwd=tmp_path, check=True)
    table = pd.read_csv(tmp_path / "out" / "variants.csv")
    assert list(table) == ["variant", "instance", "estimate", "low", "high"]
    assert table.estimate.notna().all() and (tmp_path / "out" / "variants.png").exists()
    report = (tmp_path / "out.ipynb").read_text("utf-8")
    assert "points. One trial cannot tell" in report and "is **no clear" not in report
    code = "\n".join(c.source for c in nbformat.read(tmp_path / name, 4).cells if "outputs" in c)
    assert not re.search(r"\._[a-z]|support|nrm_extras|(from|import) nrm\.", code)


def test_the_notebook_of_changing_demand_runs_alone_and_says_what_one_trial_cannot(tmp_path):
    name = Path(shutil.copy(ROOT / "notebooks" / "20-changing-demand.ipynb", tmp_path)).name
    options = ["-y", "{trials: 1, horizon: 45, memories: 9, output: 2026, compute: {n_jobs: 1}}"]
    command = [sys.executable, "-m", "papermill", name, "out.ipynb", *options]
    subprocess.run(command, cwd=tmp_path, check=True)
    table = pd.read_csv(tmp_path / "2026" / "changing-demand.csv", index_col=["market", "policy"])
    assert len(table) == 5 * 2 and table.estimate.notna().all()
    assert table.estimate["no change", "a fit for each context"] == pytest.approx(0, abs=1e-6)
    cells = [cell for cell in nbformat.read(tmp_path / "out.ipynb", 4).cells if "outputs" in cell]
    report = str([cell.outputs for cell in cells])
    assert "One trial cannot tell" in report and "clearly" not in report
    code = "\n".join(cell.source for cell in cells)
    assert not re.search(r"\._[a-z]|support|nrm_extras|(from|import) nrm\.", code)
