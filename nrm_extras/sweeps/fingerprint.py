"""A hash of some data and of all the code that it can run, as this process has it in memory.

Two things rely on it. A checkpoint's season is reused only under the fingerprint that played it,
and a worker plays only if the code that it holds has the fingerprint of the caller's. A hash of the
source files would not do, because a process may have imported them before an edit. Nor would a hash
of a pickle, which refers to imported code only by its name.

It is taken in three steps.

1. An object is *described* by nested tuples of numbers and text, much as pickle takes it apart.
   A function is described by its instructions, and a class or a module by its name. Comments,
   docstrings and line numbers are left out.
2. Each function, class and module in a description is said to be *mentioned* there, and is read in
   its turn: for a function, the global values that it uses; for a class or a module, its members.
   The code of a library is not read, and its version stands in for it.
3. The fingerprint is the hash of all the descriptions that were reached.
"""

import copyreg
import dis
import functools
import hashlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from nrm_extras.sweeps.libraries import is_installed, is_nrm, library_version, numerical_versions

BUILT_IN_TYPE = 1 << 8  # in a class's `__flags__`
NAMING = {dis.opname[code] for code in dis.hasname}  # operations on a global or an attribute


class Fingerprint(NamedTuple):
    hash: str
    complete: bool  # False if some part cannot be described, and so may have changed unseen


class _Indescribable:
    """This class stands in a description for what cannot be taken apart, such as a lock."""


def hash_of(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:32]


class Fingerprinter:
    """Takes fingerprints at one moment. It reads each thing once, so it misses any later edit.

    Attributes
    ----------
    user_modules : set of str
        The user's modules that have been met so far.
    imports_late : bool
        Whether one of them is imported inside a function.
    """

    def __init__(self) -> None:
        self.user_modules: set[str] = set()
        self.imports_late = False
        self._version = functools.cache(library_version)
        # By id: a thing's hash, what it mentions, and the thing, so that its id is not reused.
        self._already_read: dict[int, tuple[str, list[Any], Any]] = {}

    def fingerprint(self, root: Any) -> Fingerprint:
        hashes: dict[int, str] = {}
        queue = [root]
        for thing in queue:  # breadth first, as the queue grows
            if id(thing) not in hashes:
                if id(thing) not in self._already_read:
                    self._already_read[id(thing)] = *self._read(thing), thing
                hashes[id(thing)], mentioned, _ = self._already_read[id(thing)]
                queue += mentioned
        # A worker may hold two copies of a function where its caller holds one.
        distinct = [numerical_versions(), *dict.fromkeys(hashes.values())]
        return Fingerprint(hash_of(distinct), complete=id(_Indescribable) not in hashes)

    def _read(self, thing: Any) -> tuple[str, list[Any]]:
        """The hash of a thing together with its contents, and the code that is mentioned there."""
        contents: Any = None
        if isinstance(thing, FunctionType | type | ModuleType):
            module = _defining_module(thing, self._version)
            # The module `nrm` is only a list of names. Those that a function uses are followed.
            if self._version(module) is None and module != "nrm":
                is_function = isinstance(thing, FunctionType)
                contents = self._globals_used(thing) if is_function else _members(thing)
                self.user_modules |= set() if is_nrm(module) else {module}
        mentioned: list[Any] = []
        try:
            return hash_of(self._describe([thing, contents], (), mentioned)), mentioned
        except RecursionError:
            return "too deep", [_Indescribable]

    def _describe(self, thing: Any, enclosing: tuple[int, ...], mentioned: list[Any]) -> Any:
        """Describe a thing, and append the functions, classes and modules in it to `mentioned`.

        `enclosing` has the ids of the things that it is a part of, so that a cycle is noticed.
        """
        if thing is None or isinstance(thing, str | bytes | int | float | complex):
            return thing
        if type(thing) is np.ndarray and not thing.dtype.hasobject:
            return thing.dtype.descr, thing.shape, hashlib.sha256(thing.tobytes()).digest()
        if id(thing) in enclosing:
            return "enclosing", enclosing.index(id(thing))
        inside = (*enclosing, id(thing))
        if isinstance(thing, FunctionType | type | ModuleType):
            mentioned.append(thing)
            parts = self._parts_of_code(thing)
        elif isinstance(thing, set | frozenset):  # whose own order differs between processes
            parts = sorted(thing, key=lambda part: repr(self._describe(part, inside, [])))
        else:
            parts = self._parts_of_decorator(thing) or _parts_of_data(thing)
        return type(thing).__name__, [self._describe(part, inside, mentioned) for part in parts]

    def _parts_of_code(self, code: Any) -> list[Any]:
        version = self._version(_defining_module(code, self._version))
        # Not `__qualname__`, which a class loses when it is sent to a worker.
        name = [getattr(code, "__module__", None), code.__name__, version]
        if not isinstance(code, FunctionType):
            return name
        # A function that a library made while running, such as a wrapper, can hold the user's code.
        wraps_other_code = self._version(str(code.__module__)) is None
        if version is not None and not wraps_other_code and "<" not in code.__qualname__:
            return [*name, code.__qualname__]
        body = _hash_of_body(code.__code__) if version is None else code.__qualname__
        return [*name, body, _closure(code), code.__defaults__, code.__kwdefaults__, _members(code)]

    def _parts_of_decorator(self, thing: Any) -> list[Any]:
        """What a property, or a cached or compiled function, holds. Otherwise, nothing."""
        acts_as_function = callable(thing) or hasattr(type(thing), "__get__")
        if not acts_as_function or isinstance(thing, functools.partial | MethodType):
            return []
        inner = [getattr(thing, name, None) for name in ("__wrapped__", "fget", "fset", "func")]
        if self._version(type(thing).__module__) is None or not any(map(callable, inner)):
            return []
        options = ("args", "keywords", "otypes", "targetoptions")
        return [*inner, *(getattr(thing, name, None) for name in options)]

    def _globals_used(self, function: Any) -> dict[str, Any]:
        """The global values that a function names, with what it imports or takes from a module."""
        steps, scope = _instructions(function.__code__), function.__globals__
        loaded = sorted({value for operation, value in steps if operation == "LOAD_GLOBAL"})
        found = {name: scope[name] for name in loaded if name in scope}
        for written in _imports(steps):
            with suppress(Exception):  # the season reports it, if it gets that far
                found |= self._import_now(written, scope)
        attributes = sorted({value for operation, value in steps if operation in NAMING})
        values = [*found.values(), *_closure(function)]
        for module in values:  # the list grows, for `package.module.name`
            if isinstance(module, ModuleType) and self._version(module.__name__) is None:
                may_use_any = module.__name__ == "nrm" and "getattr" in loaded
                for name in dir(module) if may_use_any else attributes:
                    path = f"{module.__name__}.{name}"
                    if path not in found and not name.startswith("__") and hasattr(module, name):
                        found[path] = getattr(module, name)  # this loads a lazy name of nrm
                        values.append(found[path])
        return found

    def _import_now(self, written: str, scope: dict[str, Any]) -> dict[str, ModuleType]:
        """The module that a function would import as it runs, unless that is a library.

        Where `nrm` imports `nrm_extras`, it is to forward a method for live seasons or files. Those
        imports are not followed, so that a sweep of Algorithm 1 does not load all of the extras.
        """
        name = importlib.util.resolve_name(written, scope.get("__package__"))
        package = name.partition(".")[0]
        if package == "nrm_extras" and scope["__name__"].partition(".")[0] == "nrm":
            return {}
        if package not in sys.modules:  # importing a library just to see that can take seconds
            spec: Any = importlib.util.find_spec(package)
            if spec.has_location and is_installed(spec.origin):
                return {}
        importlib.import_module(package)
        if library_version(package) is not None:
            return {}
        module = importlib.import_module(name)
        self.imports_late |= not is_nrm(package)
        return {f"import {name}": module}


def _defining_module(code: Any, version: Any) -> str:
    """The name of the module in whose source a function, a class or a module was written."""
    if isinstance(code, ModuleType):
        return code.__name__
    if isinstance(code, FunctionType):
        return code.__globals__.get("__name__", "")  # a decorator may have changed `__module__`
    if code.__flags__ & BUILT_IN_TYPE or version(code.__module__) is None:
        return code.__module__
    # A class that a library made for the user, as `make_dataclass` does, is the user's.
    is_there = hasattr(sys.modules[code.__module__], code.__qualname__.partition(".")[0])
    return code.__module__ if is_there else "__main__"


def _parts_of_data(thing: Any) -> Any:
    """The items of a plain collection, or else what pickle would save."""
    if type(thing) in (list, tuple):
        return thing
    if type(thing) in (dict, MappingProxyType):
        return [part for item in thing.items() for part in item]
    try:
        reducer = copyreg.dispatch_table.get(type(thing))
        reduced = reducer(thing) if reducer else thing.__reduce_ex__(4)
    except Exception:
        return [_Indescribable]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _members(code: Any) -> dict[str, Any]:
    """The attributes of a function, class or module, and the bases of a class.

    Those that could differ on a worker are left out: what Python maintains, the submodules that
    happen to be imported, and what a class would inherit anyway, since that is not sent.
    """
    ancestors = getattr(code, "__mro__", ())[:0:-1]  # the nearest comes last, and so overrides
    inherited = {name: value for ancestor in ancestors for name, value in vars(ancestor).items()}
    members = {"__bases__": getattr(code, "__bases__", ())}
    for name, value in sorted(vars(code).items()):
        maintained = name.startswith(("__", "_abc_")) and not isinstance(value, FunctionType)
        submodule = isinstance(value, ModuleType) and value.__name__ == f"{code.__name__}.{name}"
        repeated = name in inherited and inherited[name] is value
        if not (maintained or submodule or repeated or name.startswith("__annotate")):
            members[name] = value
    return members


def _closure(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # an empty cell
            values.append(cell.cell_contents)
    return values


@functools.lru_cache(maxsize=4096)
def _instructions(code: CodeType) -> list[tuple[str, Any]]:
    """Each operation of a function with its operand, and those of the functions inside it.

    A docstring is not among them, because no operation loads it.
    """
    arguments = code.co_varnames, code.co_argcount, code.co_kwonlyargcount
    steps: list[tuple[str, Any]] = [("begin", (arguments, code.co_exceptiontable))]
    for step in dis.get_instructions(code):
        value = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        if isinstance(value, CodeType):
            steps += [*_instructions(value), ("end", None)]
        elif step.opname != "EXTENDED_ARG":
            is_set = isinstance(value, frozenset)
            steps.append((step.opname, sorted(map(repr, value)) if is_set else value))
    return steps


@functools.lru_cache(maxsize=4096)
def _hash_of_body(code: CodeType) -> str:
    return hash_of(_instructions(code))


def _imports(steps: list[tuple[str, Any]]) -> list[str]:
    """The modules that these instructions may import. `from a import b` gives "a" and "a.b"."""
    imports = set()
    for place, (operation, name) in enumerate(steps):
        if operation == "IMPORT_NAME":  # the two steps before it load the dots and the names
            dots, taken = "." * steps[place - 2][1], steps[place - 1][1] or ()
            prefix = f"{dots}{name}." if name else dots
            imports |= {dots + name, *(prefix + each for each in taken)}
        elif operation in NAMING and name in ("import_module", "__import__"):
            imports |= {text for kind, text in steps if kind == "LOAD_CONST" and type(text) is str}
    return sorted(imports)
