"""What a season shares with the rest of its process: the global random numbers, and warnings.

These are handled so that a season behaves the same on a worker as in the user's own process.
"""

# ruff: noqa: NPY002 (NumPy's global generator is the subject here)

import os
import random
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np

_locks: dict[int, Any] = {}  # by process id, since a forked child may inherit a lock that is held
_already_shown: dict[Any, Any] = {}  # Python's record of the warnings that it shows only once


def process_lock() -> Any:
    """Threads hold this in turn while they use such state.

    Little time is lost, because Python and our compiled code run one thread at a time anyway.
    """
    return _locks.setdefault(os.getpid(), threading.RLock())


@contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """Seed `np.random` and `random`, in case a policy draws from them, and put them back after."""
    with process_lock():
        numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
        try:
            np.random.seed(divmod(seed, 2**32))
            random.seed(seed)
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


def with_warnings(work: Callable[[Any], Any], job: Any) -> tuple[Any, list[Any]]:
    """On a worker: return `work(job)`, and the warnings that it gave, for `warn_again`."""
    given = []

    def keep(message: Any, category: Any, file: str, line: int, *ignored: Any) -> None:
        frames = (frame for frame, _ in traceback.walk_stack(None))
        scope = next((frame.f_globals for frame in frames if frame.f_code.co_filename == file), {})
        # By the cloudpickle that brought the user's class of warning here, since only it knows
        # which of the caller's classes that is.
        try:
            pickled = cloudpickle.dumps((category, message.args, vars(message)))
        except Exception:
            pickled = cloudpickle.dumps((UserWarning, [str(message)], {}))
        given.append((pickled, file, line, scope.get("__name__", file)))

    with process_lock(), warnings.catch_warnings(action="always"):
        warnings.showwarning = keep  # type: ignore[assignment]
        return work(job), given


def warn_again(given: list[Any]) -> None:
    """In the caller: give a worker's warnings, which the user's filters show, ignore or raise."""
    for pickled, file, line, module in given:
        category, arguments, attributes = cloudpickle.loads(pickled)
        message = category.__new__(category, *arguments)  # its `__init__` may take other arguments
        vars(message).update(attributes)
        warnings.warn_explicit(message, category, file, line, module, _already_shown)
