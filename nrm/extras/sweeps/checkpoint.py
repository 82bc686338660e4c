"""Finished seasons on disk, keyed so that none is reused after its code or parameters change."""

import functools
import hashlib
import json
import os
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

HEADER = b'{"format": "nrm-checkpoint", "version": 1}\n'


class Checkpoint:
    """One JSON line a season, appended as it finishes. With no path, nothing is kept."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.found: dict[str, Any] = {}
        self._file = None
        if path is None:
            return
        content = Path(path).read_bytes() if Path(path).exists() else b""
        if not (content.startswith(HEADER) or HEADER.startswith(content)):
            raise ValueError(f"checkpoint {path} is some other file, or from a newer nrm")
        for line in content.splitlines()[1:]:
            with suppress(ValueError, TypeError):  # a line cut short by a crash is played again
                self.found.update(json.loads(line))
        self._file = Path(path).open("ab", buffering=0)  # noqa: SIM115
        self._file.write(HEADER[len(content) :] or (b"" if content.endswith(b"\n") else b"\n"))

    def add(self, key: str, result: Any) -> Any:
        if self._file:
            self._file.write(json.dumps({key: result}).encode() + b"\n")
        return result

    def close(self) -> None:
        if self._file:
            self._file.close()


@functools.cache
def code_version() -> str:
    libraries = [version(name) for name in ("numpy", "numba", "cvxpy", "clarabel")]
    source = b"".join(p.read_bytes() for p in sorted(Path(__file__).parents[2].rglob("*.py")))
    return " ".join([hashlib.sha256(source).hexdigest()[:16], *libraries])


def fingerprint(thing: Any) -> str:
    """A hash of data and of the user's own code, that is the same in every process.

    A pickle would not do: it refers to imported code by name, and so misses an edit.
    """
    digest = hashlib.sha256()
    for part in _describe(thing, {}):
        digest.update(repr(part).encode())
    return digest.hexdigest()[:32]


def _describe(thing: Any, seen: dict[int, Any]) -> Iterator[Any]:
    if thing is None or isinstance(thing, str | bytes | int | float | complex):
        yield thing
    elif isinstance(thing, np.ndarray) and thing.dtype != object:
        yield thing.dtype.str, thing.shape, hashlib.sha256(thing.tobytes()).digest()
    elif isinstance(thing, set | frozenset):
        yield sorted(map(fingerprint, thing))
    elif id(thing) in seen:
        yield "enclosing", list(seen).index(id(thing))
    else:
        yield type(thing).__qualname__, "("
        for part in _parts(thing):
            yield from _describe(part, seen | {id(thing): thing})
        yield ")"


def _parts(thing: Any) -> Any:
    if isinstance(thing, list | tuple):
        return thing
    if isinstance(thing, dict):
        return list(thing.items())
    if isinstance(thing, types.ModuleType):
        return _installed(thing.__name__) or [_members(thing)]
    if isinstance(thing, type):
        name = _installed(thing.__module__)
        return [thing.__qualname__, name or [thing.__bases__, _members(thing)]]
    if isinstance(thing, types.FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        scope = thing.__globals__
        body: Any = _installed(scope.get("__name__", "")) or [
            thing.__code__,
            {name: scope[name] for name in _names(thing.__code__) if name in scope},
        ]
        return [thing.__qualname__, body, cells, thing.__defaults__, thing.__kwdefaults__]
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames]
    if hasattr(type(thing), "__get__"):  # cached and compiled functions, properties, decorators
        inner = [getattr(thing, name, None) for name in ("__wrapped__", "fget", "func")]
        if any(inner) and not isinstance(thing, functools.partial | types.MethodType):
            return [*inner, getattr(thing, "args", None), getattr(thing, "keywords", None)]
    try:
        reduced = thing.__reduce_ex__(4)
    except Exception:
        return [uuid.uuid4().hex]  # what cannot be described is never taken to be unchanged
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _members(thing: Any) -> dict[str, Any]:
    """A class's or module's own attributes, less those that Python maintains."""
    return {
        name: value
        for name, value in sorted(vars(thing).items())
        if not name.startswith(("__", "_abc_")) or isinstance(value, types.FunctionType)
    }


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return sorted(set(code.co_names).union(*inner))


def _installed(module: str) -> list[str]:
    """The name and version of a library. Empty for the user's own code, which is read instead."""
    top = module.partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None) or ""
    library = file.startswith((sysconfig.get_path("purelib"), sysconfig.get_path("platlib")))
    if top == "nrm" or top in sys.stdlib_module_names or (library and top != "__main__"):
        stamp = Path(file).stat().st_mtime_ns if library and top != "nrm" else ""
        return [module, str(getattr(sys.modules.get(top), "__version__", stamp))]
    return []
