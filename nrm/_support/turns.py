"""Processes take turns at a file, so that what one is making is not also made by the others."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def turn_at(path: Path) -> Iterator[None]:
    """Wait until no other process has its turn. A process that dies gives up its turn.

    On Windows, or where nothing can be locked, all go ahead at once.
    """
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            lock = path.with_name(f".{path.name}.lock")
            with suppress(OSError):
                lock.parent.mkdir(parents=True, exist_ok=True)
                fcntl.flock(stack.enter_context(lock.open("wb")), fcntl.LOCK_EX)
                stack.callback(lock.unlink, missing_ok=True)
        yield
