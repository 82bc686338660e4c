"""The pipeline: its parameters, its runner, its metrics and its stages' dependencies."""

import json
import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

import nbformat
import pandas as pd
import pytest
import yaml
from support import metrics, parameters, publish, stages, study

import nrm

ROOT = Path(__file__).parents[1]
STAGES = stages.read_yaml("dvc.yaml")["stages"]
NOTEBOOKS = [s["cmd"].split()[-1] for s in STAGES.values() if "run.py" in s.get("cmd", "")]
NO_GIT = "[core]\nno_scm = true\nanalytics = false\ncheck_update = false\n"


# ---- Parameters

CELL = {"reading": "printed", "horizons": [10], "lam": 1.0, "slopes": [1, 0.5], "file": None}


@pytest.mark.parametrize(
    ("section", "message"),
    [
        (CELL | {"horizons": [100, 0]}, "study.horizons: should be greater than or equal to 1"),
        (CELL | {"horizons": [5, 5]}, "study.horizons: should hold distinct values"),
        (CELL | {"horizons": []}, "study.horizons: .* at least 1 item"),
        (CELL | {"horizons": [2.5]}, "study.horizons: should be a valid integer"),
        (CELL | {"lam": "1e-6"}, "study.lam: should be a valid number, got '1e-6'"),
        (CELL | {"lam": float("nan")}, "study.lam: should be a finite number"),
        (CELL | {"slopes": [True]}, "study.slopes: should be a valid number"),
        (CELL | {"reading": 3}, "study.reading: should be a valid string"),
        (CELL | {"slope": 3}, "unknown parameter 'slope' in study; did you mean 'slopes'"),
        (None, "study should hold lines of"),
    ],
)
def test_parameters_are_checked_against_their_notebook(section, message):
    with pytest.raises(ValueError, match=message):
        parameters.check("study", section, CELL)


def test_numbers_take_the_type_that_the_notebook_expects():
    checked = parameters.check("study", CELL | {"horizons": [10.0], "lam": 1}, CELL)
    assert repr([checked["horizons"], checked["lam"]]) == "[[10], 1.0]"


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_params_yaml_suits_each_notebook(name):
    stage = stages.stage_of(name)
    if stage.section and not stage.instances:  # the paper's section is tried by a run, below
        given = stages.read_yaml("params.yaml")[stage.section]
        assert parameters.check(stage.section, given, parameters.own_parameters(stage)) == given
    assert [dep for dep in stage.deps if not dep.exists()] == []


@pytest.fixture
def with_params(monkeypatch):
    """A function that gives a stage's parameters, as if params.yaml held these sections."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def checked(name, params):
        monkeypatch.setattr(parameters, "read_yaml", lambda file: params)
        return parameters.checked_parameters(stages.stage_of(name))[0]

    return checked


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_released_params_yaml_keeps_working(name, with_params):
    released = stages.read_yaml("tests/released/params.yaml")
    values, stage = with_params(name, released), stages.stage_of(name)
    if stage.section:
        given = released[stage.section]
        assert values.keys() == parameters.own_parameters(stage).keys()
        assert all(values[key] == given[key] for key in given if not key.endswith("_instances"))


def test_a_key_that_is_left_out_keeps_the_notebooks_value():
    assert parameters.check("study", {"lam": 2}, CELL) == CELL | {"lam": 2.0}


@pytest.mark.parametrize("name", ["simulate/multipliers", "simulate/duals"])
def test_a_file_from_when_four_keys_meant_something_else_is_told_how_to_convert(name, with_params):
    params = stages.read_yaml("tests/released/params.yaml")
    del params["multipliers"]["ridges"]
    with pytest.raises(ValueError, match="(?s)bonuses.*steps.*duals.factors.*duals.size_factors"):
        with_params(name, params)


@pytest.mark.parametrize(
    ("name", "section", "key", "instance"),
    [
        ("02-linear-demand", "paper", "eg_instances", "linear1"),
        ("02-linear-demand", "paper", "pgd_instances", "list-logit"),  # it has no bound on demand
        ("simulate/constants", "constants", "instances", "linear1"),
    ],
)
def test_an_instance_that_cannot_be_played_stops_the_first_stage(
    name, section, key, instance, with_params
):
    params = stages.read_yaml("tests/released/params.yaml")
    params[section][key] = [instance]
    with pytest.raises(ValueError, match=f"{section}.{key} holds '{instance}'"):
        with_params(name, params)


def test_a_study_may_choose_its_own_number_of_processes():
    grid = {"horizons": [30], "trials": 1, "n_jobs": 1}
    seasons = study.sweep(nrm.PrimalDualUCB, "classic-1", {"n_jobs": -1}, **grid)
    assert seasons.equals(nrm.sweep(nrm.PrimalDualUCB, "classic-1", **grid))


def test_every_section_of_params_yaml_is_read():
    sections = {stages.stage_of(name).section for name in NOTEBOOKS} - {None}
    assert set(stages.read_yaml("params.yaml")) == sections | {"compute"}


# ---- The runner, on a project with one small notebook

WRITE = "from support.files import inside; inside(output, 'result.txt').write_text(repr(size))"
PARAMETERS = "output = None\nsize = 1.0"
WAIT = """
import os, pathlib, time
pathlib.Path("../pid").write_text(str(os.getpid()))
pathlib.Path("../started").touch()
for _ in range(2400):
    if pathlib.Path("../go").exists():
        break
    time.sleep(0.05)
"""
RUN = [sys.executable, "notebooks/support/run.py", "small"]


@pytest.fixture
def project(tmp_path):
    shutil.copytree(ROOT / "notebooks" / "support", tmp_path / "notebooks" / "support")
    outs = [{"result.txt": {"cache": False, "persist": True}}]
    stage = {"cmd": "python notebooks/support/run.py small", "params": ["small"], "outs": outs}
    stage["deps"] = ["notebooks/support"]
    each = {"foreach": [1], "do": {"cmd": "echo ${item}"}}  # it must not hide the stage after it
    (tmp_path / "dvc.yaml").write_text(
        yaml.safe_dump({"stages": {"each": each, "small": stage}}, sort_keys=False)
    )
    # DVC writes a small number like this, without a decimal point.
    (tmp_path / "params.yaml").write_text(
        "compute: {n_jobs: 1, scheduler: null}\nsmall:\n  size: 1e-06\n"
    )
    (tmp_path / "result.txt").write_text("old")
    (tmp_path / ".dvc").mkdir()
    (tmp_path / ".dvc" / "config").write_text(NO_GIT)
    shutil.copy(ROOT / ".dvcignore", tmp_path)
    write_notebook(tmp_path, WRITE)
    return tmp_path


def write_notebook(project, *sources):
    cells = [nbformat.v4.new_code_cell(source) for source in (PARAMETERS, *sources)]
    cells[0].metadata.tags = ["parameters"]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})
    nbformat.write(notebook, project / "notebooks" / "small.ipynb")


def replace_in(path, old, new):
    assert old in path.read_text("utf-8")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


def run(project, command=RUN):
    return subprocess.run(command, cwd=project, capture_output=True, text=True, timeout=300)


@contextmanager
def waiting_stage(project):
    """A run of the stage that has reached its last cell, and ends once there is a file `go`."""
    write_notebook(project, WRITE, WAIT)
    # A process that was started in the background ignores SIGINT, and so would its children.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(RUN, cwd=project, stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, previous)
        try:
            while not (project / "started").exists():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
            yield process
        finally:
            process.kill()


def test_the_old_command_runs_dvc_repro_by_force(project):
    from dvc.repo import Repo

    for _ in range(2):
        result = run(project, [sys.executable, "notebooks/support/together.py", "small"])
        assert "Running stage 'small'" in result.stdout, result.stderr
    assert (project / "result.txt").read_text() == "1e-06"
    with Repo(str(project)) as repo:
        assert all(name.endswith("each@1") for name in repo.status())  # only that one has not run


def test_a_bad_parameter_is_refused_before_anything_is_written(project):
    replace_in(project / "params.yaml", "size:", "sise:")
    result = run(project)
    assert result.returncode and "'sise' in small; did you mean 'size'" in result.stderr
    assert (project / "result.txt").read_text() == "old"


def test_a_notebook_that_fails_replaces_nothing(project):
    write_notebook(project, WRITE, "1 / 0")
    result = run(project)
    assert result.returncode and "ZeroDivisionError" in result.stderr
    assert (project / "result.txt").read_text() == "old"


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("notebooks/small.ipynb", "size = 1.0", "size = 2.0"),
        ("params.yaml", "1e-06", "2.0"),
        ("notebooks/support/files.py", "import Path", "import Path  # edited"),
    ],
)
def test_an_edit_during_a_stage_is_kept_and_reported(project, file, old, new):
    with waiting_stage(project) as process:
        replace_in(project / file, old, new)
        (project / "go").touch()
        errors = process.communicate()[1]
    assert process.returncode and f"{Path(file)} was edited" in errors
    assert new in (project / file).read_text() and (project / "result.txt").read_text() == "old"


def test_a_second_run_is_refused_and_the_first_goes_on(project):
    with waiting_stage(project) as first:
        second = run(project)
        (project / "go").touch()
        assert first.wait() == 0
    assert second.returncode and "already running" in second.stderr
    assert (project / "result.txt").read_text() == "1e-06"


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGINT to send")
def test_ctrl_c_gives_one_line_and_stops_the_kernel(project, monkeypatch):
    # The debugger of an old ipykernel prints a notice of its own whenever a kernel starts.
    monkeypatch.setenv("PYDEVD_DISABLE_FILE_VALIDATION", "1")
    with waiting_stage(project) as process:
        process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert process.returncode and errors.startswith("Interrupted") and errors.count("\n") == 1
    assert (project / "result.txt").read_text() == "old"
    with pytest.raises(ProcessLookupError):
        os.kill(int((project / "pid").read_text()), 0)


def test_a_matplotlibrc_changes_nothing(project):
    (project / "notebooks" / "matplotlibrc").write_text("lines.linewidth: 9\n")
    write_notebook(project, "import matplotlib as m; size = m.rcParams['lines.linewidth']", WRITE)
    assert run(project).returncode == 0
    assert (project / "result.txt").read_text() == "1.5"


def test_a_warning_stays_in_the_notebook_without_its_path(project):
    write_notebook(
        project, WRITE, "import sys, warnings; warnings.warn('odd'); sys.stderr.write('5%')"
    )
    assert run(project).returncode == 0
    outputs = nbformat.read(project / "notebooks" / "small.ipynb", 4).cells[-1].outputs
    assert [output.text for output in outputs if "text" in output] == ["UserWarning: odd\n"]


def test_only_a_parameter_that_differs_overrides_the_notebooks_own(project):
    def sources():
        assert run(project).returncode == 0
        cells = nbformat.read(project / "notebooks" / "small.ipynb", 4).cells
        return [cell.source.splitlines()[-1] for cell in cells]

    assert sources() == ["size = 1.0", "size = 1e-06", WRITE]
    replace_in(project / "params.yaml", "1e-06", "1")
    assert sources() == ["size = 1.0", WRITE]


@pytest.fixture
def small_paper(tmp_path):
    """A function that runs a command of the pipeline on linear-1 alone, in a copy of it."""
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    shutil.copy(ROOT / "dvc.yaml", tmp_path)
    params = stages.read_yaml("params.yaml")
    params["paper"] |= {"horizons": [20], "lams": [0, 1], "trials": 1}
    params["paper"] |= {"eg_instances": ["linear-1"], "pgd_instances": ["linear-1"]}

    def run_stage(name, n_jobs=1):
        params["compute"]["n_jobs"] = n_jobs
        (tmp_path / "params.yaml").write_text(yaml.safe_dump(params))
        result = run(tmp_path, [sys.executable, *STAGES[name]["cmd"].split()[1:]])
        assert result.returncode == 0 and "cannot use" not in result.stderr, result.stderr
        return result.stderr

    return run_stage


def test_a_stage_writes_the_same_bytes_with_and_without_workers(small_paper, tmp_path):
    seen = []
    for n_jobs in (1, 2):
        small_paper("linear-demand", n_jobs)
        files = [tmp_path / path for path in outputs("linear-demand")]
        seen.append({file.name: file.read_bytes() for file in files if file.exists()})
    assert seen[0] == seen[1] and len(seen[0]) == 6
    assert str(tmp_path).encode() not in seen[0]["02-linear-demand.ipynb"]


def test_with_fewer_instances_the_figures_that_can_be_drawn_are(small_paper, tmp_path):
    names = "linear-demand", "eg-against-pgd", "classic-example", "simulate-paper"
    notices = "".join(map(small_paper, names))
    drawn = {file.stem.split("-")[1] for file in tmp_path.glob("figures/paper/*")}
    assert drawn == {"1", "2", "ec03", "ec04", "ec07"}
    assert "figure-ec08" in notices and "figure-ec13" in notices and "figure-ec07" not in notices
    gathered = pd.read_csv(tmp_path / "results" / "paper.csv")
    assert gathered.dual.tolist() == ["eg", "eg", "pgd", "pgd"] and len(gathered.columns) == 12


def test_the_documented_stage_writes_each_kind_of_file_to_its_own_path(project):
    page = (ROOT / "docs" / "pipeline.md").read_text("utf-8")
    code = re.search(r"```py\n(.*?)```", page, re.DOTALL)[1]
    outs = ["results/mine.csv", "figures/more/mine.png", "paper/mine.pdf"]
    stage = {"cmd": "python notebooks/support/run.py small", "outs": outs}
    (project / "dvc.yaml").write_text(yaml.safe_dump({"stages": {"small": stage}}))
    write_notebook(project, "compute = {'n_jobs': 1}", code)
    result = run(project)
    assert result.returncode == 0, result.stderr
    assert all((project / out).stat().st_size for out in outs)


# ---- A stage's files are all replaced, each at its own path, or none is


@pytest.fixture
def written(tmp_path, monkeypatch):
    """A function that lists these outputs, each with old contents, and writes these files."""
    monkeypatch.setattr(publish, "ROOT", tmp_path)

    def write(outs, files):
        for path in [*outs, *(f"staging/output/{file}" for file in files)]:
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / path).write_text("old" if path in outs else path.split("output/")[1])
        return tmp_path / "staging" / "output", [tmp_path / out for out in outs]

    return write


@pytest.mark.parametrize("folder", ["", "results/"])
def test_files_of_one_name_each_go_to_their_own_path(written, folder):
    names = ["a/summary.csv", "b/summary.csv", "summary.csv"]
    output, outs = written([f"results/{name}" for name in names], [folder + n for n in names])
    publish.publish(output, outs)
    assert [out.read_text() for out in outs] == [folder + name for name in names]


def test_a_file_that_could_go_to_two_paths_is_refused(written):
    output, outs = written(["a/summary.csv", "b/summary.csv"], ["summary.csv"])
    with pytest.raises(OSError, match="could be any of a/summary.csv, b/summary.csv"):
        publish.publish(output, outs)
    assert [out.read_text() for out in outs] == ["old", "old"]


@pytest.mark.parametrize("fault", [PermissionError, KeyboardInterrupt])
def test_if_one_file_cannot_be_replaced_the_others_are_put_back(written, monkeypatch, fault):
    output, outs = written(["figures/a.png", "results/c.csv"], ["a.png", "b.png", "c.csv"])
    replace = Path.replace

    def fail_at_the_table(file, target):
        if file.name == "c.csv":
            raise fault
        return replace(file, target)

    monkeypatch.setattr(Path, "replace", fail_at_the_table)
    with pytest.raises(fault):
        publish.publish(output, [*outs, new := outs[0].with_name("b.png")])
    assert [out.read_text() for out in outs] == ["old", "old"] and not new.exists()


@pytest.mark.skipif(os.name == "nt", reason="Windows has no limit on the size of a file to set")
def test_a_full_disk_leaves_the_gathered_seasons_whole(tmp_path):
    for folder in "notebooks", "results":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "dvc.yaml", tmp_path)
    shutil.copy(ROOT / "params.yaml", tmp_path)
    limited = ["sh", "-c", 'ulimit -f 1; exec "$0" notebooks/support/gather.py', sys.executable]
    assert "no file was replaced" in run(tmp_path, limited).stderr
    table = Path("results", "paper.csv")
    assert (tmp_path / table).read_bytes() == (ROOT / table).read_bytes()


def test_jupyterlab_saves_a_notebook_that_was_only_opened_as_it_was(tmp_path):
    from jupyter_server.services.contents.filemanager import FileContentsManager
    from traitlets.config import Config

    settings = ROOT / "notebooks" / "support" / "lab" / "jupyter_config.py"
    config = runpy.run_path(str(settings), {"get_config": Config})["c"]
    original = ROOT / "notebooks" / "04-exponential-demand.ipynb"
    copy = Path(shutil.copy(original, tmp_path))
    server = FileContentsManager(root_dir=str(tmp_path), config=config)
    server.notary.db_file, server.notary.secret = ":memory:", b"test"
    model = server.get(copy.name)
    model["content"].metadata.kernelspec.display_name = "Python 3 (ipykernel)"
    model["content"].metadata.language_info.version = "3.11.7"
    server.save(model, copy.name)
    assert copy.read_bytes() == original.read_bytes()


def test_dvc_finds_the_papers_figures_as_plots():
    from dvc.repo import Repo

    with Repo(str(ROOT), config={"core": {"no_scm": True}}) as repo:
        found = repo.plots.show()["workspace"]["sources"]["data"]
    assert sorted(Path(name).suffix for name in found) == [".png"] * 18


# ---- Dependencies. notebooks/conftest.py also holds them against what each kernel uses.


@pytest.fixture(scope="module")
def graph():
    """DVC's own graph of the stages, with an edge from each to those that it needs."""
    from dvc.repo import Repo

    with Repo(str(ROOT), config={"core": {"no_scm": True}}) as repo:
        return repo.index.graph


def stale_after(graph, file):
    """The stages that an edit to this file can rerun."""
    from networkx import ancestors

    direct = [s for s in graph if any((ROOT / file).is_relative_to(d.fs_path) for d in s.deps)]
    return {stage.name for first in direct for stage in {first} | ancestors(graph, first)}


@pytest.mark.parametrize("folder", ["files", "policies", "fitting", "live", "weekly"])
def test_the_papers_figures_do_not_depend_on_the_other_extras(graph, folder):
    stale = stale_after(graph, f"nrm_extras/{folder}/any.py")
    assert stale and "paper" not in stale


def test_restyling_a_figure_reruns_no_long_study(graph):
    stale = stale_after(graph, "nrm_extras/plots/any.py")
    simulations = {name for name in stale if name.startswith("simulate-")}
    assert "paper" in stale and simulations == {"simulate-paper"}  # which only gathers seasons


def test_a_helper_that_only_draws_reruns_no_simulation(graph):
    assert stale_after(graph, "notebooks/support/sliders.py") == {"tour"}
    stale = stale_after(graph, "notebooks/support/report.py")
    assert stale and not [name for name in stale if name.startswith(("simulate-", "paper"))]


def test_an_edit_to_the_algorithm_reruns_everything(graph):
    assert stale_after(graph, "nrm/algorithm.py") == set(STAGES)


def test_no_stage_reads_timings_or_the_users_own_instance(graph):
    for name in ("run-time", "own-instance"):
        assert not [path for path in outputs(name) if stale_after(graph, path)]


def outputs(name):
    stage = STAGES[name]
    return {path for out in stage.get("outs", []) + stage.get("metrics", []) for path in out}


def test_every_result_and_every_notebook_of_the_guide_comes_from_a_stage():
    patterns = "notebooks/simulate/*.ipynb", "results/*", "figures/*/*"
    files = [path for pattern in patterns for path in ROOT.glob(pattern) if path.name[0] != "."]
    guide = (ROOT / "notebooks" / "README.md").read_text("utf-8")
    files += [ROOT / "notebooks" / name for name in re.findall(r"\]\((\S+\.ipynb)\)", guide)]
    found = {path.relative_to(ROOT).as_posix() for path in files if path.name != "out.ipynb"}
    assert found == set().union(*map(outputs, STAGES))


def test_an_import_or_a_file_that_a_stage_does_not_list_is_caught(project):
    (project / "results").mkdir()
    (project / "results" / "table.csv").touch()
    (project / "notebooks" / "helper.py").touch()
    code = "import support.used as u; u.watch(); import helper; open('../results/table.csv')"
    result = run(project / "notebooks", [sys.executable, "-c", f"{code}; u.check('small')"])
    assert result.stderr.endswith("leave out notebooks/helper.py, results/table.csv\n")


@pytest.mark.parametrize("folder", ["nrm/model", "nrm_extras/plots", "notebooks/support"])
def test_stray_files_make_nothing_stale(tmp_path, folder):
    from dvc.repo import Repo

    shutil.copy(ROOT / ".dvcignore", tmp_path)
    (code := tmp_path / folder).mkdir(parents=True)
    for name in ("stock.py", ".DS_Store", "stock.py~", ".stock.py.swp", "stock.py.orig"):
        (code / name).touch()
    (tmp_path / ".dvc").mkdir()
    (tmp_path / ".dvc" / "config").write_text(NO_GIT)
    with Repo(str(tmp_path)) as repo:
        assert list(repo.dvcignore.find(repo.fs, str(code))) == [str(code / "stock.py")]


def test_the_figures_install_less_than_the_whole_pipeline():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    figures, pipeline = (set(project["optional-dependencies"][e]) for e in ("figures", "pipeline"))
    assert figures < pipeline
    assert not [line for line in figures if line.startswith(("completejourney", "jupyter"))]


# ---- Metrics


def made_up_seasons():
    """Regret is √T or 3√T in two trials, twice that under PGD, and the optimum is T."""
    levels = {"instance": ["a", "b"], "dual": ["eg", "pgd"], "lam": [0, 2]}
    levels |= {"horizon": [2500, 10_000], "trial": [0, 1]}
    seasons = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    regret = seasons.horizon**0.5 * (1 + 2 * seasons.trial) * (1 + (seasons.dual == "pgd"))
    return seasons.assign(
        regret=regret,
        relative_regret=regret / seasons.horizon,
        fairness=10 + seasons.lam,
        average_reward=100 - seasons.lam,
    )


def test_the_metrics_of_a_grid_whose_answers_are_known():
    assert metrics.headline(made_up_seasons()) == {
        "regret_pct": 2,
        "regret_se_pct": 1,
        "worst_regret_pct": 2,
        "regret_slope": 0.5,
        "fairness_change_pct": 20,
        "reward_change_pct": -2,
        "pgd_minus_eg_pct": 2,
    }


def test_a_single_season_gives_only_the_metrics_that_it_can():
    assert metrics.headline(made_up_seasons()[:1]) == {"regret_pct": 2, "worst_regret_pct": 2}


def test_the_committed_metrics_are_those_of_the_committed_seasons():
    committed = json.loads((ROOT / "results" / "metrics.json").read_bytes())
    seasons = pd.read_csv(ROOT / "results" / "paper.csv")
    assert committed == pytest.approx(metrics.headline(seasons), abs=0.0011)
