"""A hash of data and of all the code that it can run, as that code is in this process's memory.

Files would not do, since a process need not run what they hold. Nor would a pickle, which refers to
imported code by name. Comments, docstrings and line numbers play no part.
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

from nrm_extras.sweeps import origins

BUILT_IN_TYPE = 1 << 8  # in a class's `__flags__`


class Fingerprint(NamedTuple):
    digest: str
    complete: bool  # False if some part cannot be described, and so may have changed unseen


class _Description(NamedTuple):
    digest: str
    mentions: list[Any]  # the functions, classes and modules whose definitions also count
    complete: bool


def digest(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:32]


class Reader:
    """Takes fingerprints at one moment, reading each definition once.

    `user_modules` names the user's modules that were met, and `imports_late` says whether one of
    them is imported inside a function.
    """

    def __init__(self) -> None:
        self.user_modules: set[str] = set()
        self.imports_late = False
        self._definitions: dict[int, tuple[Any, _Description]] = {}
        self._library_version = functools.cache(origins.library_version)
        self._mentions: list[Any] = []
        self._complete = True

    def fingerprint(self, thing: Any) -> Fingerprint:
        first = self._description(thing)
        reached: dict[int, _Description] = {}
        waiting = list(first.mentions)
        while waiting:
            code = waiting.pop()
            if id(code) not in reached:
                reached[id(code)] = self._definition(code)
                waiting += reached[id(code)].mentions
        # A set, since a worker may hold two copies of a definition where its caller holds one.
        definitions = sorted({found.digest for found in reached.values()})
        complete = first.complete and all(found.complete for found in reached.values())
        return Fingerprint(digest([first.digest, definitions]), complete)

    def _definition(self, code: Any) -> _Description:
        """What a function takes from its module, or what a class or a module holds."""
        if id(code) not in self._definitions:
            if isinstance(code, FunctionType):
                content: Any = self._globals(code)
            else:
                content = [getattr(code, "__bases__", ()), _members(code)]
            self._definitions[id(code)] = code, self._description([code, content])
        return self._definitions[id(code)][1]

    def _description(self, thing: Any) -> _Description:
        self._mentions = []
        self._complete = True
        try:
            return _Description(digest(self._describe(thing, ())), self._mentions, self._complete)
        except RecursionError:
            return _Description("too deep", [], complete=False)

    def _describe(self, thing: Any, enclosing: tuple[int, ...]) -> Any:
        if thing is None or isinstance(thing, str | bytes | int | float | complex):
            return thing
        if type(thing) is np.ndarray and not thing.dtype.hasobject:
            return thing.dtype.descr, thing.shape, hashlib.sha256(thing.tobytes()).digest()
        if id(thing) in enclosing:
            return "enclosing", enclosing.index(id(thing))
        inside = (*enclosing, id(thing))
        if isinstance(thing, set | frozenset):
            return "set", sorted(repr(self._describe(part, inside)) for part in thing)
        return type(thing).__name__, [self._describe(part, inside) for part in self._parts(thing)]

    def _parts(self, thing: Any) -> Any:
        if type(thing) in (list, tuple):
            return thing
        if type(thing) in (dict, MappingProxyType):
            return [part for item in thing.items() for part in item]
        if isinstance(thing, ModuleType):
            return [thing.__name__, self._mention(thing, thing.__name__)]
        if isinstance(thing, type):
            module = thing.__module__ if _has_a_home(thing, self._library_version) else "__main__"
            return [thing.__module__, thing.__qualname__, self._mention(thing, module)]
        if isinstance(thing, FunctionType):
            return self._function_parts(thing)
        if wrapped := self._wrapped(thing):
            return wrapped
        try:
            reducer = copyreg.dispatch_table.get(type(thing))
            reduced = reducer(thing) if reducer else thing.__reduce_ex__(4)
        except Exception:
            self._complete = False
            return []
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def _mention(self, code: Any, module: str) -> str | None:
        """A library's version. Other code is noted, so that its definition is read."""
        version = self._library_version(module)
        if version is None:
            self._mentions.append(code)
            if not origins.is_nrm(module):
                self.user_modules.add(module)
        return version

    def _function_parts(self, function: FunctionType) -> list[Any]:
        version = self._mention(function, function.__globals__.get("__name__", ""))
        name = [function.__module__, function.__qualname__, version]
        wraps_other_code = self._library_version(str(function.__module__)) is None
        if version is not None and not wraps_other_code and "<" not in function.__qualname__:
            return name
        body = _instructions(function.__code__, function.__doc__) if version is None else ""
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [*name, body, _closure(function), defaults, _members(function)]

    def _wrapped(self, thing: Any) -> list[Any]:
        """What a library's decorator holds: a property, or a cached or compiled function."""
        if isinstance(thing, functools.partial | MethodType) or not (
            callable(thing) or hasattr(type(thing), "__get__")
        ):
            return []
        if self._library_version(type(thing).__module__) is None:
            return []
        inner = [getattr(thing, name, None) for name in ("__wrapped__", "fget", "fset", "func")]
        if not any(callable(part) for part in inner):
            return []
        options = ("args", "keywords", "otypes", "targetoptions")
        return [*inner, *(getattr(thing, name, None) for name in options)]

    def _globals(self, function: FunctionType) -> dict[str, Any]:
        """The global values that a function names, with what it imports or takes from a module."""
        uses = _uses(function.__code__)
        scope = function.__globals__
        found = {name: scope[name] for name in uses.globals if name in scope}
        found |= self._late_imports(uses.imports, scope)
        modules = [*found.values(), *_closure(function)]
        for module in modules:  # which grows, for `package.module.name`
            if isinstance(module, ModuleType) and self._library_version(module.__name__) is None:
                anything = module.__name__ == "nrm" and "getattr" in uses.globals
                for name in dir(module) if anything else uses.names:
                    path = f"{module.__name__}.{name}"
                    if path not in found and not name.startswith("__") and hasattr(module, name):
                        found[path] = getattr(module, name)  # which loads a lazy name of nrm
                        modules.append(found[path])
        return found

    def _late_imports(self, imports: list[str], scope: dict[str, Any]) -> dict[str, ModuleType]:
        """Import now what a function would import as it runs, unless that is a library."""
        found = {}
        for written in imports:
            with suppress(Exception):  # the season reports it, if it gets that far
                name = importlib.util.resolve_name(written, scope.get("__package__"))
                package = name.partition(".")[0]
                if origins.is_nrm(scope["__name__"]) and name.startswith("nrm_extras.live"):
                    continue  # the core's way to an extra, which no season takes
                if origins.is_nrm(package) or not _is_library(package):
                    found[f"import {name}"] = importlib.import_module(name)
                    self.imports_late |= not origins.is_nrm(package)
        return found


class _Uses(NamedTuple):
    globals: list[str]
    names: list[str]  # of globals and of attributes
    imports: list[str]


@functools.lru_cache(maxsize=4096)
def _uses(code: CodeType) -> _Uses:
    """The names in a function, and in the functions and comprehensions inside it."""
    inner = [_uses(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    steps = _steps(code)
    loaded = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    imports = set()
    for place, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            dots, taken = steps[place - 2].argval, steps[place - 1].argval
            module = "." * dots + step.argval
            prefix = f"{module}." if step.argval else module
            imports |= {module, *(prefix + name for name in taken or ())}
    if {"import_module", "__import__"} & set(code.co_names):
        imports |= {constant for constant in code.co_consts if isinstance(constant, str)}
    return _Uses(
        sorted(loaded.union(*(uses.globals for uses in inner))),
        sorted(set(code.co_names).union(*(uses.names for uses in inner))),
        sorted(imports.union(*(uses.imports for uses in inner))),
    )


@functools.lru_cache(maxsize=4096)
def _instructions(code: CodeType, docstring: str | None) -> str:
    constants = [_constant(constant) for constant in code.co_consts]
    loaded = (step.argval for step in _steps(code) if step.opname == "LOAD_CONST")
    if docstring is not None and code.co_consts[:1] == (docstring,) and docstring not in loaded:
        constants[0] = _constant(None)
    arguments = code.co_varnames, code.co_argcount, code.co_kwonlyargcount
    return digest([code.co_code, code.co_exceptiontable, code.co_names, arguments, constants])


@functools.lru_cache(maxsize=256)
def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return _instructions(value, None)
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)


def _closure(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # an empty cell
            values.append(cell.cell_contents)
    return values


def _members(thing: Any) -> dict[str, Any]:
    """Its own attributes, less those that Python maintains, such as a package's submodules."""
    members = {}
    for name, value in sorted(vars(thing).items()):
        maintained = name.startswith(("__", "_abc_")) and not isinstance(value, FunctionType)
        submodule = isinstance(value, ModuleType) and value.__name__.startswith(
            f"{thing.__name__}."
        )
        if not (maintained or submodule or name.startswith("__annotate")):
            members[name] = value
    return members


def _has_a_home(kind: type, library_version: Any) -> bool:
    """False for a class that a library made for the user, and that only bears its name."""
    if kind.__flags__ & BUILT_IN_TYPE or library_version(kind.__module__) is None:
        return True
    return hasattr(sys.modules.get(kind.__module__), kind.__qualname__.partition(".")[0])


def _is_library(package: str) -> bool:
    """Without importing it, which can take seconds."""
    if package in sys.modules:
        return origins.library_version(package) is not None
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin in ("built-in", "frozen"):
        return True
    return origins.is_installed(spec.origin or next(iter(spec.submodule_search_locations or [])))
