"""A Numba decorator whose disk cache is keyed on all of the package's source.

Numba's own cache watches only the file that defines a function, so it serves stale machine
code after an edit to a function that is called from another file.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])
PACKAGE = Path(__file__).parents[1]


@cache
def source_digest(*parts: str) -> str:
    digest = hashlib.sha256()
    for part in (PACKAGE / name for name in parts):
        for path in [part] if part.is_file() else sorted(part.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@cache
def _cache_folder() -> str | None:
    """The first place that can be written to; with none, each process compiles afresh."""
    config: Any = numba.config
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, (config.CACHE_DIR, PACKAGE / "__pycache__", home)):
        folder = Path(root) / f"nrm-{source_digest('model', 'policies')}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def kernel(function: F) -> F:
    """Compile per-period work. It cannot allocate, and so pays for no reference counting."""
    config: Any = numba.config
    folder, usual = _cache_folder(), config.CACHE_DIR
    config.CACHE_DIR = folder or usual  # Numba reads this once, as it decorates
    try:
        jit: Any = numba.njit
        lean = {"_nrt": False, "no_cfunc_wrapper": True, "forceinline": True}
        return jit(cache=bool(folder), error_model="numpy", **lean)(function)
    finally:
        config.CACHE_DIR = usual
