"""Check that a notebook used nothing that its stage in dvc.yaml does not list.

Under the tests, notebooks/conftest.py runs `watch` before a notebook's cells and `check` after.
"""

import os
import sys
from pathlib import Path
from typing import Any

from support.stages import ROOT, stage_of

WATCHED = [ROOT / folder for folder in ("nrm", "nrm_extras", "notebooks", "results", "examples")]
# This check itself imports these.
OWN = [Path(__file__).resolve().with_name(f"{name}.py") for name in ("__init__", "stages", "used")]
opened: set[str] = set()


def watch() -> None:
    """From now on, note each file that this process opens."""

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and isinstance(arguments[0], str | Path):
            opened.add(os.path.abspath(arguments[0]))

    sys.addaudithook(note)


def check(name: str) -> None:
    """Fail if this process has imported or opened a file that the notebook's stage leaves out."""
    modules = [getattr(module, "__file__", None) for module in list(sys.modules.values())]
    used = {Path(file).resolve() for file in [*modules, *opened] if isinstance(file, str)}
    deps = stage_of(name).deps
    missing = [
        file.relative_to(ROOT).as_posix()
        for file in sorted(used)
        if is_among(file, WATCHED) and not is_among(file, deps + OWN)
        if file.is_file() and "__pycache__" not in file.parts
    ]
    if missing:
        raise AssertionError(f"In dvc.yaml, the deps of {name} leave out {', '.join(missing)}")


def is_among(file: Path, paths: list[Path]) -> bool:
    return any(file.is_relative_to(path) for path in paths)
