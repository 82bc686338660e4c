"""Machine code on disk, named by a digest of the code that it was compiled from.

Numba's own cache watches the time stamp of one file. It serves stale code after an edit to a
function that is called from another file, and recompiles after an edit to a comment.
"""

import ast
import hashlib
import os
import pickle
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock

from nrm._support import lapack
from nrm._support.turns import turn_at

VERSIONS_KEPT = 12  # of each kernel, so that two environments do not evict each other's


class KernelCache(NullCache):
    """One kernel's cache. With nowhere to write, each process compiles afresh."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self._turn = ExitStack()

    def in_turn(self, compile_kernel: Any, sig: Any) -> Any:
        """Load or compile. Other processes that need this kernel wait, and then load it."""
        with global_compiler_lock, self._turn:
            return compile_kernel(sig)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        lapack.connect()
        try:
            path = self._path(sig, target_context.codegen())
            if not path.exists():
                self._turn.enter_context(turn_at(path))
            stored = pickle.loads(path.read_bytes())
        except Exception:  # missing or damaged
            _say_compiling()
            return None
        with suppress(OSError):
            os.utime(path)
        return CompileResult._rebuild(target_context, *stored)

    def save_overload(self, sig: Any, cres: Any) -> None:
        path = self._path(sig, cres.codegen)
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{uuid.uuid4().hex}")
            draft.write_bytes(serialize.dumps(cres._reduce()))
            draft.replace(path)
            _remove_old(path)

    def _path(self, sig: Any, codegen: Any) -> Path:
        tools = sys.version, numba.__version__, codegen.magic_tuple(), _OPTIONS
        parts = [tools, *map(_describe_type, sig), *_describe_code(self.function, set())]
        digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
        return _root() / "nrm-kernels" / f"{self.function.__name__}-{digest}.nbc"


@cache
def _say_compiling() -> None:
    """Once in a process."""
    if sys.stderr:
        print("nrm: compiling, for some seconds. Later runs use the cache.", file=sys.stderr)


def _root() -> Path:
    """Not inside the package, where it would outlive an uninstall and still import as `nrm`."""
    config: Any = numba.config
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(config.CACHE_DIR or home)


def _describe_type(kind: Any) -> Any:
    members = [_describe_type(member) for member in getattr(kind, "types", ())]
    return str(kind), getattr(kind, "fields", None), members


def _describe_code(function: Any, seen: set[Any]) -> Iterator[Any]:
    """A function's instructions, and those of each kernel and constant that it names."""
    code, scope = function.__code__, function.__globals__
    constants = [constant for constant in code.co_consts if constant is not function.__doc__]
    yield function.__module__, function.__name__, code.co_code, code.co_names, repr(constants)
    named = [scope[name] for name in code.co_names if name in scope]
    for module in [thing for thing in named if isinstance(thing, ModuleType)]:
        if module.__name__.startswith(("nrm.", "nrm_extras.")):
            named += [vars(module)[name] for name in code.co_names if name in vars(module)]
    for thing in named:
        if hasattr(thing, "py_func"):
            if thing not in seen:
                seen.add(thing)
                yield from _describe_code(thing.py_func, seen)
        elif not isinstance(thing, ModuleType):
            yield repr(thing), getattr(thing, "_fields", None)


def _remove_old(newest: Path) -> None:
    """Remove a kernel's least used versions, and the folders that nrm 0.1 kept in the package."""
    versions = newest.parent.glob(f"{newest.name.partition('-')[0]}-*")
    for path in sorted(versions, key=os.path.getmtime)[:-VERSIONS_KEPT]:
        path.unlink()
    for folder in (Path(__file__).parents[1] / "__pycache__").glob("nrm-*"):
        if re.fullmatch("nrm-[0-9a-f]{16}", folder.name):
            shutil.rmtree(folder)


def _compiler_options() -> list[str]:
    """The code that decides how a kernel is compiled."""
    files = (Path(__file__).with_name(f"{name}.py") for name in ("compiled", "linking", "lapack"))
    return [ast.dump(ast.parse(file.read_bytes())) for file in files]


_OPTIONS = _compiler_options()
