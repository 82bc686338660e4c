"""The pipeline: its parameters, its runner and its stages' dependencies."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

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
