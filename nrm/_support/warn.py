"""Warnings that nrm can hold back from the user, as when it replays periods that they have seen.

`warnings.catch_warnings` would do that for all threads at once, and two threads that use it
together can leave every later warning silenced. This never touches the warning filters.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(message: str, stacklevel: int) -> None:
    """As `warnings.warn`, unless this thread is inside `held_warnings`."""
    if (messages := _held.get()) is None:
        warnings.warn(message, stacklevel=stacklevel + 1)
    else:
        messages.append(message)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Within this block, what this thread passes to `warn` goes to a list and is not shown."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)
