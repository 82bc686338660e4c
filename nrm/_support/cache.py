"""Keep each kernel's machine code on disk, in a file named by a hash of what it was compiled from.

Numba's own `FunctionCache` watches only the file that defines a function, so it serves stale code
after an edit to a function that is called from another file. It also has no checksum, and running
damaged machine code crashes Python. These files are compressed with gzip, which does have one.
"""

import gzip
import hashlib
import os
import pickle
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
from numba.core import caching, compiler, config, serialize

# The source files that decide how a kernel is compiled, as they were when they were imported.
SOURCES = [Path(__file__).with_stem(job).read_bytes() for job in ("compiled", "linking", "lapack")]
# The functions of these modules are known by their names alone.
FIXED = re.compile(r"(builtins|math|numpy|numba|nrm\._support)\b")


class KernelCache(caching.NullCache):
    """One kernel's cache. With nowhere to write, each process compiles afresh."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The kernel as it was compiled for these types of argument, or None to compile it."""
        context.refresh()
        try:
            content = gzip.decompress(self._path(signature, context.codegen()).read_bytes())
            return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        except Exception:  # the file is missing, damaged, or still being written
            _say_once("nrm: compiling, for some seconds. Later runs use the cache.")
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # it holds an address, which dies with the process
            return
        with suppress(Exception):  # there is nowhere to write, or the kernel cannot be described
            path = self._path(signature, compiled.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(gzip.compress(serialize.dumps(compiled._reduce()), compresslevel=1))

    def _path(self, signature: Any, codegen: Any) -> Path:
        """The folder is outside the package, where it would outlive an uninstall."""
        tools = sys.version, numba.__version__, codegen.magic_tuple(), SOURCES
        parts = [tools, *map(_describe_type, signature), *_describe_code(self.function, set())]
        key = hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
        folder = vars(config)["CACHE_DIR"] or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        return Path(folder, "nrm-kernels", f"{self.function.__name__}-{key}.gz").expanduser()


@cache
def _say_once(notice: str) -> None:
    if sys.stderr:
        print(notice, file=sys.stderr)


def _describe_type(kind: Any) -> Any:
    """A Numba type, with the names of the fields if it is a named tuple or holds one."""
    members = [_describe_type(member) for member in getattr(kind, "types", ())]
    return str(kind), getattr(kind, "fields", None), members


def _describe_code(function: Any, seen: set[Any]) -> Iterator[Any]:
    """A function's instructions, and each kernel and value that it uses, as they are in memory.

    Comments and docstrings are left out, so an edit to them compiles nothing. A kernel that calls
    what cannot be described, such as one of Numba's overloads, is not cached at all.
    """
    if function in seen:
        return
    seen.add(function)
    codes, names = [function.__code__], []
    for code in codes:  # the list grows by the functions inside it
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        constants = [c for c in code.co_consts if c not in codes and c is not function.__doc__]
        yield code.co_qualname, code.co_code, code.co_names, code.co_varnames, constants
        names += code.co_names
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    for thing in used:  # the list grows by what is taken from a module, as in `large.dot`
        if hasattr(thing, "py_func"):
            yield thing.__name__, thing.targetoptions, *_describe_code(thing.py_func, seen)
        elif isinstance(thing, ModuleType):
            if (function, thing) not in seen:
                seen.add((function, thing))
                used += [vars(thing)[name] for name in names if name in vars(thing)]
        elif not callable(thing):
            yield thing, pickle.dumps(thing)  # an array's text is rounded and shortened
        elif hasattr(thing, "_fields") or FIXED.match(getattr(thing, "__module__", "numpy")):
            yield getattr(thing, "__name__", thing), getattr(thing, "_fields", None)
        else:
            raise TypeError(f"{thing} cannot be described")
