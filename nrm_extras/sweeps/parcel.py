"""A sweep's work, packed for other processes together with the fingerprint of its code.

The user's code travels in the parcel, so a worker runs the caller's, whatever is on disk.
nrm and libraries go by name. A worker plays only if what it unpacked has the caller's fingerprint.
"""

import functools
import importlib
import io
import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib.metadata import version
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from nrm_extras.sweeps import origins
from nrm_extras.sweeps.fingerprint import Reader

Work = Callable[[Any], Any]
NUMERICAL = ("numpy", "scipy", "numba", "cvxpy", "clarabel", "daqp")
_CachedFunction = type(functools.cache(len))


class Unfit(Exception):
    """Some workers cannot run the caller's code. The message says why."""


class Parcel(NamedTuple):
    content: bytes
    fingerprint: str
    libraries: str
    user_modules: list[str]


@functools.cache
def library_versions() -> str:
    """Of the libraries that results depend on, some of which nrm imports only when it needs to."""
    return ", ".join(f"{name} {version(name)}" for name in NUMERICAL)


def pack(work: Work, reader: Reader) -> Parcel:
    fingerprint = reader.fingerprint(work).digest
    modules = [sys.modules[name] for name in reader.user_modules if name in sys.modules]
    content = None
    # A function that imports a module as it runs would meet a second copy of that module.
    if not reader.imports_late:
        with suppress(Exception):  # such as a lock among a module's globals
            content = _pickled(work, by_value=modules)
    try:
        content = content or _pickled(work, by_value=[])
    except Exception as reason:
        raise Unfit(f"a policy or an instance cannot be pickled: {reason!r}") from reason
    return Parcel(content, fingerprint, library_versions(), sorted(reader.user_modules))


def unpack(parcel: Parcel) -> Work:
    if parcel.libraries != library_versions():
        raise Unfit(f"they have {library_versions()}, not {parcel.libraries}")
    try:
        work = pickle.loads(parcel.content)
        fingerprint = Reader().fingerprint(work).digest
    except Exception as reason:
        raise Unfit(f"they cannot load its code: {reason!r}") from reason
    if fingerprint != parcel.fingerprint:
        raise Unfit(
            "the code that they import differs from the code in this process. If you have edited "
            "or patched it, save your changes and restart Python"
        )
    return work


def _pickled(work: Work, by_value: list[ModuleType]) -> bytes:
    file = io.BytesIO()
    with ExitStack() as stack:
        for module in by_value:
            is_python = (origins.location(module) or "").endswith(".py")
            if is_python and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(file).dump(work)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        is_kernel = type(thing).__module__.startswith("numba.") and hasattr(thing, "py_func")
        is_code = is_kernel or isinstance(thing, type | FunctionType)
        if is_code and origins.is_nrm(str(thing.__module__)) and thing is not _named:
            # Even if it has been reloaded since: `isinstance` would not know a copy.
            with suppress(AttributeError):
                if type(_named(thing.__module__, thing.__qualname__)) is type(thing):
                    return _named, (thing.__module__, thing.__qualname__)
        if isinstance(thing, _CachedFunction):
            copied = cloudpickle.list_registry_pickle_by_value() | {"__main__"}
            if thing.__module__ in copied:
                return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


def _named(module: str, name: str) -> Any:
    return functools.reduce(getattr, name.split("."), importlib.import_module(module))


def _cached(function: Work, options: dict[str, Any]) -> Work:
    return functools.lru_cache(**options)(function)
