"""Jobs on a Dask cluster."""

import importlib
import os
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

from nrm_extras.sweeps.parcel import Parcel, Unfit, Work, unpack

_PROCESS = uuid.uuid4().hex  # with the process id, tells workers that are the caller's own threads
_unpacking = threading.Lock()
_unpacked: dict[str, Work | str] = {}  # on a worker, by sweep: its work, or why it is refused
SWEEPS_KEPT = 4


def open_client() -> Any:
    """The Dask client that the user has open, or None."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].default_client()


def play_on_cluster(
    parcel: Parcel, jobs: dict[int, Any], scheduler: Any
) -> Iterator[tuple[int, Any]]:
    """Yield (key, result) as jobs finish. A job that was lost yields the reason, as text."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ImportError("a scheduler needs Dask: install nrm with its `dask` extra") from None

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, Client):
            client = stack.enter_context(Client(scheduler, set_as_default=False))
        # As a task's result, the parcel is sent once, and is made again if its worker dies.
        shared = client.submit(tuple, tuple(parcel), pure=False)
        sweep = uuid.uuid4().hex
        submitted = client.map(
            _play, list(jobs.values()), fields=shared, sweep=sweep, caller=_process(), pure=False
        )
        stack.callback(client.cancel, submitted)
        keys = dict(zip(submitted, jobs, strict=True))
        for future in as_completed(submitted, loop=client.loop):
            try:
                refusal, result = future.result()
            except Exception as reason:
                refusal, result = None, f"the cluster lost this job: {reason!r}"
            if refusal:
                raise Unfit(refusal)
            yield keys[future], result


def _process() -> str:
    return f"{_PROCESS} {os.getpid()}"


def _play(job: Any, fields: Any, sweep: str, caller: str) -> tuple[str | None, Any]:
    """On a worker: (why it refuses, None), or (None, the job's result)."""
    with _unpacking:
        if sweep not in _unpacked:
            for old in list(_unpacked)[:-SWEEPS_KEPT]:
                del _unpacked[old]
            _unpacked[sweep] = _unpack_afresh(Parcel(*fields), may_forget=caller != _process())
        work = _unpacked[sweep]
    return (work, None) if isinstance(work, str) else (None, work(job))


def _unpack_afresh(parcel: Parcel, may_forget: bool) -> Work | str:
    """These workers are not ours to restart, so one that holds old code imports it again."""
    with suppress(Unfit):
        return unpack(parcel)
    if may_forget:
        packages = {"nrm", "nrm_extras", *(name.partition(".")[0] for name in parcel.user_modules)}
        for name in list(sys.modules):
            if name.partition(".")[0] in packages - {"__main__"} and name != __name__:
                del sys.modules[name]
        importlib.invalidate_caches()
    try:
        return unpack(parcel)
    except Unfit as reason:
        return str(reason)
