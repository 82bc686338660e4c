"""Local worker processes, each playing one job at a time.

joblib's pool sends jobs in batches and breaks as a whole. Here a job that kills its worker is known
and fails alone, and an interrupt loses only the jobs that are being played.
"""

import atexit
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from joblib.externals.loky.backend.process import LokyProcess

from nrm_extras.sweeps.parcel import Parcel, Unfit, unpack

IDLE_SECONDS = 300  # how long a worker waits for another sweep
# Workers already fill the cores, and these matrices are small.
ONE_THREAD = {
    f"{name}_THREADS": "1"
    for name in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMBA_NUM", "RAYON_NUM", "VECLIB_MAXIMUM")
}


class _Worker:
    """The caller's handle on one process."""

    def __init__(self) -> None:
        self.pipe, far_end = multiprocessing.Pipe()
        # Unlike multiprocessing's, loky's processes do not run the caller's script again.
        self.process = LokyProcess(target=_serve, args=(far_end,), env=ONE_THREAD)
        self.process.start()
        far_end.close()
        self.surroundings = _surroundings()
        self.is_new = True
        self.job: int | None = None  # None while it unpacks
        _started.add(self)

    def send(self, message: Any) -> None:
        with suppress(OSError):  # `receive` reports a death
            self.pipe.send(message)

    def receive(self) -> Any:
        """Its answer, or as text the reason why there is none."""
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self.process.join(timeout=1)
            self.stop()
            return f"a worker process died, with exit code {self.process.exitcode}"

    def stop(self) -> None:
        if self.process.is_alive():
            with suppress(OSError):
                os.kill(self.process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        self.process.join()
        self.pipe.close()
        _started.discard(self)


_started: set[_Worker] = set()
_idle: list[_Worker] = []


def play_locally(parcel: Parcel, jobs: dict[int, Any], count: int) -> Iterator[tuple[int, Any]]:
    """Yield (key, result) as jobs finish. A job whose worker died yields the reason, as text."""
    waiting = list(reversed(jobs))
    busy: dict[Any, _Worker] = {}

    def hire(workers: list[_Worker]) -> None:
        busy.update({worker.pipe: worker for worker in workers})
        for worker in workers:
            worker.job = None
            worker.send(parcel)

    try:
        hire([_idle_worker() or _Worker() for _ in range(min(count, len(waiting)))])
        while busy:
            worker = busy[wait(list(busy))[0]]
            key, answer = worker.job, worker.receive()
            could_not_unpack = key is None and answer is not None
            if could_not_unpack and worker.is_new:
                raise Unfit(answer)
            del busy[worker.pipe]
            if could_not_unpack or worker.pipe.closed:  # it holds old code, or has died
                worker.stop()
                hire([_Worker()] if waiting else [])
            elif waiting:
                busy[worker.pipe] = worker  # last, so that each has its turn
                worker.job = waiting.pop()
                worker.send(jobs[worker.job])
            else:
                worker.send(None)
                worker.is_new = False
                _idle.append(worker)
            if key is not None:
                yield key, answer
    finally:
        for worker in busy.values():
            worker.stop()


def _idle_worker() -> _Worker | None:
    while _idle:
        worker = _idle.pop()
        if worker.surroundings == _surroundings():
            return worker
        worker.stop()
    return None


def _surroundings() -> Any:
    """What a process takes from its parent when it starts."""
    # pytest renames one variable for each test, which is no reason to start again.
    settings = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
    return os.getcwd(), list(sys.path), settings


def _serve(pipe: Any) -> None:
    """A worker's life. For each sweep: a parcel, then jobs, and then None."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the caller's to handle
    with suppress(EOFError, OSError):  # the caller has gone
        while pipe.poll(IDLE_SECONDS):
            try:
                work = unpack(pipe.recv())
            except Unfit as reason:
                pipe.send(str(reason))
                return
            pipe.send(None)
            for job in iter(pipe.recv, None):
                pipe.send(work(job))


def _stop_all() -> None:
    for worker in list(_started):
        worker.stop()


atexit.register(_stop_all)  # before multiprocessing's handler, which would wait for them
