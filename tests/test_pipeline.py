"""The pipeline: its parameters, its runner and its stages' dependencies."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from support import dependencies, parameters, together

import nrm

ROOT = Path(__file__).parents[1]
PIPELINE = (ROOT / "dvc.yaml").read_text("utf-8")
STAGES = yaml.safe_load(PIPELINE)["stages"]
NO_GIT = "[core]\nno_scm = true\nanalytics = false\ncheck_update = false\n"


@pytest.fixture
def project(tmp_path):
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    shutil.copy(ROOT / "dvc.yaml", tmp_path)
    return tmp_path


def run_paper(project, n_jobs=1, **changes):
    settings = yaml.safe_load((ROOT / "params.yaml").read_bytes())
    settings["paper"] |= changes
    settings["compute"]["n_jobs"] = n_jobs
    (project / "params.yaml").write_text(yaml.safe_dump(settings))
    command = [sys.executable, "notebooks/support/run.py", "simulate/paper"]
    return subprocess.run(command, cwd=project, capture_output=True, text=True)


def test_a_bad_parameter_is_refused_before_anything_is_written(project):
    result = run_paper(project, trails=3)
    assert result.returncode
    assert "unknown parameter 'trails' in paper; did you mean 'trials'" in result.stderr
    assert not (project / "results").exists()


CELL = {"instance": "linear-1", "horizons": [10], "lam": 1.0, "slopes": [0.5]}


@pytest.mark.parametrize(
    ("section", "message"),
    [
        (CELL | {"horizons": [100, 0]}, "study.horizons: should be greater than or equal to 1"),
        (CELL | {"horizons": [5, 5]}, "study.horizons: should hold distinct values"),
        (CELL | {"horizons": []}, "study.horizons: .* at least 1 item"),
        (CELL | {"lam": "1e-6"}, "study.lam: should be a valid number, got '1e-6'"),
        (CELL | {"lam": float("nan")}, "study.lam: should be a finite number"),
        (CELL | {"slopes": [True]}, "study.slopes: should be a valid number"),
        (CELL | {"instance": "linear-3"}, "study.instance: should be 'linear-1'"),
        ({"lam": 1.0}, "parameter 'horizons' is missing from study"),
        (None, "study should hold lines of"),
    ],
)
def test_parameters_are_checked_against_their_notebook(section, message):
    with pytest.raises(ValueError, match=message):
        parameters.check({"study": section}, {"study": CELL})


def test_numbers_take_the_type_that_the_notebook_expects():
    given = {"study": CELL | {"horizons": [10.0], "lam": 1}}
    assert repr(parameters.check(given, {"study": CELL})) == repr({"study": CELL})
    assert set(parameters.Instance.__args__) == set(nrm.instances.PAPER)


def test_a_stage_writes_the_same_bytes_with_and_without_workers(project):
    files, seen = ("results/paper.csv", "notebooks/simulate/paper.ipynb"), []
    for n_jobs in (1, 2):
        result = run_paper(project, n_jobs, horizons=[20], trials=1)
        assert result.returncode == 0 and "cannot use" not in result.stderr, result.stderr
        seen.append([(project / file).read_bytes() for file in files])
    assert seen[0] == seen[1] and seen[0][0].count(b"\n") == 33


def depends_on(stage, file):
    return any(Path(file).is_relative_to(dep) for dep in STAGES[stage]["deps"])


def test_each_stage_lists_what_its_notebook_uses():
    """notebooks/conftest.py holds the same lists against what each running kernel imports."""
    for name, stage in STAGES.items():
        notebook = f"notebooks/{stage['cmd'].split()[-1]}.ipynb"
        used = dependencies.stage_deps(notebook, stage["deps"])
        assert set(stage["deps"]) == set(used), f"{name}: run `make deps`"
        assert all((ROOT / dep).exists() for dep in used), name
    assert dependencies.rewritten(PIPELINE) == PIPELINE, "run `make deps`"


def test_every_notebook_and_result_comes_from_a_stage():
    outs = {path for stage in STAGES.values() for out in stage["outs"] for path in out}
    patterns = "notebooks/*.ipynb", "notebooks/simulate/*.ipynb", "results/*", "figures/*/*"
    files = [path for pattern in patterns for path in ROOT.glob(pattern) if path.name[0] != "."]
    assert {path.relative_to(ROOT).as_posix() for path in files} == outs


def test_dependencies_are_neither_too_narrow_nor_too_wide():
    resolving = "nrm_extras/policies/resolving.py"
    assert all(depends_on(stage, "notebooks/support/run.py") for stage in STAGES)
    assert not any(depends_on(stage, "nrm_extras/sweeps/workers.py") for stage in STAGES)
    assert depends_on("simulate-comparison", resolving)
    assert depends_on("simulate-regularizers", "nrm_extras/frontier.py")
    assert not depends_on("simulate-paper", resolving)
    simulations = [stage for stage in STAGES if stage.startswith("simulate-")]
    assert not any(depends_on(stage, "nrm_extras/plots/theme.py") for stage in simulations)


def test_an_import_that_no_stage_lists_is_caught_in_the_kernel():
    nrm.Resolving  # noqa: B018
    with pytest.raises(AssertionError, match="rivals/resolving.py"):
        dependencies.check_kernel("notebooks/simulate/paper.ipynb")


def test_stray_files_make_nothing_stale(tmp_path):
    from dvc.repo import Repo

    shutil.copy(ROOT / ".dvcignore", tmp_path)
    (folder := tmp_path / "nrm" / "model").mkdir(parents=True)
    for name in ("stock.py", ".DS_Store", "stock.py~", ".stock.py.swp", "stock.py.orig"):
        (folder / name).touch()
    (tmp_path / ".dvc").mkdir()
    (tmp_path / ".dvc" / "config").write_text(NO_GIT)
    with Repo(str(tmp_path)) as repo:
        assert list(repo.dvcignore.find(repo.fs, str(folder))) == [str(folder / "stock.py")]


def test_the_figures_need_only_the_papers_simulation():
    graph = together.upstream(STAGES, ["linear-demand"])
    assert graph == {"linear-demand": {"simulate-paper"}, "simulate-paper": set()}


def test_stages_are_chosen_to_fill_the_cores_and_timings_are_taken_alone():
    def choice(ready, running=()):
        return together.next_stage(STAGES, set(ready), set(running))

    first, second, third = "simulate-paper", "simulate-constants", "simulate-claims"
    assert choice(["tour", second, "run-time"]) == second
    assert choice(["tour", second], running=[first]) == "tour"
    assert choice([second], running=[first]) == second
    assert choice([third, "run-time"], running=[first, second]) is None
    assert choice(["run-time"]) == "run-time"
    assert choice(["tour"], running=["run-time"]) is None


def test_stages_run_together_leave_dvc_up_to_date_but_for_a_failure(tmp_path):
    from dvc.repo import Repo

    def stage(name, code, deps):
        return {"cmd": f'python -c "{code}"', "deps": deps, "outs": [{name: {"cache": False}}]}

    stages = {
        "copy": stage("copy", "open('copy', 'w').write(open('source').read())", ["source"]),
        "source": stage("source", "open('source', 'w').write('text')", []),
        "broken": stage("broken", "open('broken', 'w'); 1 / 0", ["copy"]),
        "never": stage("never", "open('never', 'w')", ["broken"]),
    }
    (tmp_path / "dvc.yaml").write_text(yaml.safe_dump({"stages": stages}))
    (tmp_path / ".dvc").mkdir()
    (tmp_path / ".dvc" / "config").write_text(NO_GIT)
    (folder := tmp_path / "notebooks" / "support").mkdir(parents=True)
    command = [sys.executable, shutil.copy(together.__file__, folder)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode and "Failed: broken" in result.stderr
    assert (tmp_path / "copy").read_text() == "text" and not (tmp_path / "never").exists()
    assert set(yaml.safe_load((tmp_path / "dvc.lock").read_bytes())["stages"]) == {"source", "copy"}
    with Repo(str(tmp_path)) as repo:
        assert not repo.status(targets=[f"{tmp_path / 'dvc.yaml'}:copy"])


def test_no_stage_reads_timings():
    timings = [path for out in STAGES["run-time"]["outs"] for path in out]
    assert STAGES["run-time"]["meta"]["alone"]
    assert not [name for name in STAGES for path in timings if depends_on(name, path)]
