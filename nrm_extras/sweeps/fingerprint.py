"""A hash of some data and of the code that it names, as this process has it in memory.

It is the key of a checkpoint's season, and a worker plays only if the code that it holds has the
fingerprint of the caller's. A hash of the source files would not do, because a process may have
imported them before an edit. Nor would a hash of a pickle, which refers to imported code only by
its name. It does not try to see all that can change a result: a sweep plays some seasons again
to check for the rest.

It is taken in three steps.

1. An object is *described* by nested tuples of numbers and text, much as pickle takes it apart.
   A function, a class or a module is described by its name, and is said to be *mentioned*.
2. Whatever is mentioned is read in its turn, unless it belongs to a library: for a function, its
   instructions and the values that it uses; for a class or a module, its members. Comments,
   docstrings and line numbers are left out.
3. The fingerprint is the hash of all the descriptions that were reached.
"""

import copyreg
import dis
import functools
import hashlib
import io
import threading
import uuid
from collections.abc import Iterable, Iterator, MappingView
from contextlib import suppress
from contextvars import ContextVar
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, cast

from nrm_extras.sweeps.libraries import is_installed, is_library, is_nrm

DEEPEST = 100  # data is followed to this depth, which is well within Python's limit on recursion
# These cannot be taken apart, but hold nothing in memory that a result could depend on.
WITHOUT_CONTENTS = type(threading.Lock()), type(threading.RLock()), io.IOBase


class Indescribable:
    """Stands for a thing that cannot be taken apart. A fingerprint that meets one never repeats."""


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
        self._moment = uuid.uuid4().hex
        self._is_library = functools.cache(is_library)
        # By id: a thing's hash, what it mentions, and the thing, so that its id is not reused.
        self._already_read: dict[int, tuple[str, list[Any], Any]] = {}

    def fingerprint(self, root: Any) -> str:
        hashes: dict[int, str] = {}
        queue = [root]
        for thing in queue:  # breadth first, as the queue grows
            if id(thing) not in hashes:
                hashes[id(thing)], mentioned, _ = self._read(thing)
                queue += mentioned
        # A worker may hold two copies of a function where its caller holds one.
        unknown = [self._moment] if any(thing is Indescribable for thing in queue) else []
        return hash_of([*dict.fromkeys(hashes.values()), *unknown])

    def _read(self, thing: Any) -> tuple[str, list[Any], Any]:
        if id(thing) not in self._already_read:
            mentioned: list[Any] = []
            description = _describe([thing, self._contents(thing)], (), mentioned)
            self._already_read[id(thing)] = hash_of(description), mentioned, thing
        return self._already_read[id(thing)]

    def _contents(self, thing: Any) -> Any:
        """What there is to read in a function, a class or a module."""
        if isinstance(thing, FunctionType):  # a decorator may have changed its `__module__`
            module = thing.__globals__.get("__name__", "")
        elif isinstance(thing, type | ModuleType):
            module = thing.__module__ if isinstance(thing, type) else thing.__name__
        else:
            return None
        # The module `nrm` is only a list of names. Those that a function uses are followed.
        if self._is_library(module) or module == "nrm":
            # The `registry` of a function under `singledispatch` holds its overloads.
            registry = vars(thing).get("registry") if module == "functools" else None
            return module, vars(thing).get("__wrapped__"), registry
        self.user_modules |= set() if is_nrm(module) else {module}
        if not isinstance(thing, FunctionType):
            return _members(thing)
        defaults = thing.__defaults__, thing.__kwdefaults__
        return repr(_instructions(thing.__code__)), self._used(thing), defaults, _members(thing)

    def _used(self, function: FunctionType) -> dict[str, Any]:
        """The values that a function names, with what it imports or takes from a module."""
        steps, scope = _instructions(function.__code__), function.__globals__
        loaded = sorted({name for operation, name in steps if operation == "LOAD_GLOBAL"})
        found = {name: scope[name] for name in loaded if name in scope}
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # an empty cell
                found[name] = cell.cell_contents
        # The imports in nrm's own functions are not followed, or a sweep would load all the extras.
        for place, (operation, name) in enumerate(steps):
            if operation == "IMPORT_NAME" and not is_nrm(scope.get("__name__", "")):
                (_, dots), (_, taken) = steps[place - 2 : place]  # as in `from ..name import taken`
                with suppress(Exception):  # the season reports it, if it gets that far
                    if dots or is_nrm(name) or not is_installed(name):
                        found[f"import {name}"] = __import__(name, scope, None, taken, dots)
                        self.imports_late |= not is_nrm(name)
        taking = "LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"
        attributes = sorted({name for operation, name in steps if operation in taking})
        values = [*found.values()]
        for module in values:  # the list grows, for `package.module.name`
            if isinstance(module, ModuleType) and not self._is_library(module.__name__):
                for name in attributes:
                    path = f"{module.__name__}.{name}"
                    if path not in found and not name.startswith("__") and hasattr(module, name):
                        found[path] = getattr(module, name)  # this loads a lazy name of nrm
                        values.append(found[path])
        return found


def _describe(thing: Any, enclosing: tuple[int, ...], mentioned: list[Any]) -> Any:
    """Describe a thing, and append the functions, classes and modules in it to `mentioned`.

    `enclosing` has the ids of the things that it is a part of, so that a cycle is noticed.
    """
    if thing is None or isinstance(thing, str | bytes | int | float | complex):
        return thing
    if isinstance(thing, FunctionType | type | ModuleType):
        mentioned.append(thing)
        return thing.__name__  # not `__qualname__`, which a class loses when it is sent to a worker
    if id(thing) in enclosing or len(enclosing) > DEEPEST:
        return ...
    inside, parts = (*enclosing, id(thing)), _parts(thing)
    if isinstance(thing, set | frozenset):  # whose own order differs between processes
        parts = sorted(thing, key=lambda part: repr(_describe(part, inside, [])))
    return type(thing).__name__, [_describe(part, inside, mentioned) for part in parts]


def _parts(thing: Any) -> Any:
    """The items of a collection, the functions under a decorator, or what pickle would save."""
    if (kind := type(thing)) in (list, tuple):
        return thing
    if kind in (dict, MappingProxyType):
        return [*thing.items()]
    if isinstance(thing, MappingView) and kind.__module__ == "builtins":
        return [*cast(Iterable[Any], thing)]
    if isinstance(thing, ContextVar):
        return [thing.name, _value(thing)]
    if isinstance(thing, threading.local):
        return [kind, vars(thing)]
    with suppress(Exception):
        if (callable(thing) or hasattr(kind, "__get__")) and kind is not MethodType:
            inner = [getattr(thing, name, None) for name in ("__wrapped__", "fget", "func")]
            inner.append(getattr(thing, "dispatcher", None))  # of a `singledispatchmethod`
            is_users = not (is_nrm(kind.__module__) or is_installed(kind.__module__))
            if any(map(callable, inner)) and not is_users:
                return [*inner, getattr(thing, "args", None), getattr(thing, "keywords", None)]
        reducer = copyreg.dispatch_table.get(kind)
        reduced = reducer(thing) if reducer else thing.__reduce_ex__(4)
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]
    return [] if isinstance(thing, WITHOUT_CONTENTS) else [Indescribable]


def _value(variable: ContextVar[Any]) -> Any:
    with suppress(LookupError):
        return variable.get()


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
