"""Hold back nrm's warnings, as when it plays again periods that the seller has already seen."""

from collections.abc import Iterator
from contextlib import contextmanager

from nrm._support.warn import HELD


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Within this block, what this thread passes to `warn` goes to a list and is not shown."""
    messages: list[str] = []
    token = HELD.set(messages)
    try:
        yield messages
    finally:
        HELD.reset(token)
