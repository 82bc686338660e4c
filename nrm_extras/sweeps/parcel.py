"""Pack a sweep's work for other processes, together with the fingerprint of its code.

The user's code travels in the parcel, so a worker runs what the caller has in memory, whatever is
on disk. nrm and the libraries are sent by name, and the worker imports them. It plays only if the
result has the caller's fingerprint.
"""

import functools
import io
import marshal
import pickle
import pkgutil
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

from nrm._support.compiled import Kernel
from nrm_extras.sweeps.fingerprint import Fingerprinter
from nrm_extras.sweeps.libraries import is_nrm
from nrm_extras.sweeps.process_state import process_lock

CachedFunction = type(functools.cache(len))
Work = Callable[[Any], Any]  # from a job, which names a season, to its result


class WorkersCannotPlay(Exception):
    """Some workers cannot run the caller's code. The message says why."""


def pack(work: Work, fingerprinter: Fingerprinter) -> bytes:
    fingerprint = fingerprinter.fingerprint(work)
    # The user's modules are sent by name after all if they cannot be pickled, as when one holds a
    # lock, or if a function imports one as it runs, since it would then meet a second copy.
    for by_value in set() if fingerprinter.imports_late else fingerprinter.user_modules, set():
        try:
            return pickle.dumps((fingerprint, _pickled(work, by_value)))
        except Exception as error:
            reason = repr(error)
    raise WorkersCannotPlay(f"a policy or an instance cannot be pickled: {reason}")


def unpack(parcel: bytes) -> Work:
    callers_fingerprint, content = pickle.loads(parcel)
    try:
        work = pickle.loads(content)
        fingerprint = Fingerprinter().fingerprint(work)
    except Exception as error:
        raise WorkersCannotPlay(f"they cannot load its code: {error!r}") from None
    if fingerprint != callers_fingerprint:
        raise WorkersCannotPlay(
            "the code that they import differs from the code in this process. If you have edited "
            "or patched it, save your changes and restart Python. On a cluster, also restart "
            "the workers, and check that they have your versions of nrm and the libraries. A "
            "global object that cannot be pickled, such as a generator, always counts as different"
        )
    return work


def _pickled(work: Work, by_value: set[str]) -> bytes:
    """Pickle the work with the code of these modules, and restore cloudpickle's settings."""
    file = io.BytesIO()
    with process_lock(), ExitStack() as stack:
        for name in by_value & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            if (vars(sys.modules[name]).get("__file__") or "").endswith(".py"):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        _Pickler(file).dump(work)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):  # cloudpickle drops the file name, which warnings show
            return marshal.loads, (marshal.dumps(thing),)
        if isinstance(thing, type | FunctionType | Kernel) and is_nrm(str(thing.__module__)):
            # By name even if it has been reloaded since, as `isinstance` would not know a copy.
            name = f"{thing.__module__}:{thing.__qualname__}"  # type: ignore[union-attr]
            with suppress(AttributeError, ValueError):  # it was defined inside a function
                if type(pkgutil.resolve_name(name)) is type(thing):
                    return pkgutil.resolve_name, (name,)
        # cloudpickle would send a cached function by name, even from a module that goes by value.
        by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        if type(thing) is CachedFunction and thing.__module__ in by_value:
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


def _cached(function: Work, options: dict[str, Any]) -> Work:
    return functools.lru_cache(**options)(function)
