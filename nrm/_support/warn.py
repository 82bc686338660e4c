"""Warnings that nrm can hold back from the user, as when it replays periods that they have seen.

`warnings.catch_warnings` would do that for all threads at once, and two threads that use it
together can leave every later warning silenced. This never touches the warning filters.
"""

import warnings
from contextvars import ContextVar

# `nrm_extras.live.quiet` sets this to a list, which then gets the messages.
HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(message: str, stacklevel: int) -> None:
    """As `warnings.warn`, unless this thread's warnings are being held back."""
    if (messages := HELD.get()) is None:
        warnings.warn(message, stacklevel=stacklevel + 1)
    else:
        messages.append(message)
