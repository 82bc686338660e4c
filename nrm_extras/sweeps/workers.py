"""Where seasons are played: on a Dask cluster, in local processes, or in this process.

A job names one season, and `work(job)` plays it. Jobs are passed in a dictionary, and each result
comes back with the key of its job. A result that is text says why that season failed.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
import uuid
import warnings
import weakref
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil
from joblib import effective_n_jobs

# Not the package `loky` itself, since importing that breaks the user's own use of joblib.
from joblib.externals.loky import ProcessPoolExecutor, process_executor
from threadpoolctl import threadpool_limits

from nrm_extras.sweeps.checkpoint import agree
from nrm_extras.sweeps.fingerprint import Fingerprinter
from nrm_extras.sweeps.parcel import Work, WorkersCannotPlay, pack, unpack
from nrm_extras.sweeps.process_state import process_lock, warn_again, with_warnings

Jobs = dict[int, Any]
Results = Generator[tuple[int, Any], None, None]
IDLE_SECONDS = 300  # how long local workers wait for another sweep
# Workers already fill the cores, so each gets one thread.
THREADED = "OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMBA_NUM", "RAYON_NUM", "VECLIB_MAXIMUM"
ONE_THREAD = {f"{name}_THREADS": "1" for name in THREADED}
DIFFERS_ON_CLUSTER = (
    "a season came out differently on the Dask cluster and in this process, and the table has the "
    "cluster's results. Do its workers have other environment variables, files or libraries, or "
    "does a policy draw random numbers that are not from self.rng?"
)
# The last sweep's local workers, by process id, since a forked child cannot use its parent's.
_idle: dict[int, tuple[Any, int, Any]] = {}
# The work of each sweep that this process sent to Dask, whose workers may be its own threads.
_sent_from_here: dict[str, Any] = {}


def play_all(
    work: Work, jobs: Jobs, samples: list[int], reader: Fingerprinter, n_jobs: int, scheduler: Any
) -> Results:
    """Yield (key, result) as the jobs finish.

    What the cluster cannot play with the caller's code goes to local workers, and what they cannot
    play is played here. The jobs that are `samples` are played here as well as on a cluster,
    whose workers need not have this process's environment.
    """
    if scheduler is None and n_jobs != 1:
        with suppress(KeyError, ValueError):  # Dask is not imported, or no client is open
            scheduler = sys.modules["distributed"].default_client()
    places = {}
    if scheduler is not None:
        places["the Dask cluster"] = partial(_play_on_cluster, scheduler, work, samples)
    if (count := effective_n_jobs(n_jobs)) > 1:
        places["local workers"] = partial(_play_locally, count)

    left = dict(jobs)
    for name, play in places.items():
        if not left:
            return
        try:
            with closing(play(pack(work, reader), dict(left))) as results:
                for key, (result, warnings_given) in results:
                    try:
                        warn_again(warnings_given)
                    except Warning:  # a filter has made it an error, so the season fails
                        result = traceback.format_exc()
                    del left[key]
                    yield key, result
        except WorkersCannotPlay as reason:
            warnings.warn(f"this sweep cannot use {name}, as {reason}", stacklevel=3)
    if left:
        with threadpool_limits(1):
            yield from ((key, work(job)) for key, job in left.items())


# Local workers


def _play_locally(count: int, parcel: bytes, jobs: Jobs) -> Results:
    """Play the jobs on at most `count` workers. Each job is removed from `jobs` as it finishes."""
    with TemporaryDirectory() as folder:
        file = Path(folder, "parcel")  # so that it is not sent again with every job
        file.write_bytes(parcel)
        try:
            yield from _despite_deaths(count, file, jobs)
        except WorkersCannotPlay:  # they may hold old code. They have been stopped, so try new ones
            yield from _despite_deaths(count, file, jobs)


def _despite_deaths(count: int, file: Path, jobs: Jobs) -> Results:
    """When a worker dies, loky stops the others too, and cannot say which job was the cause.

    Jobs start in order, so it was among the first `count` that are left. Those are played singly.
    """
    while jobs:
        try:
            yield from _until_a_death(count, file, jobs)
        except BrokenExecutor:
            for key in list(jobs)[:count]:
                try:
                    yield from _until_a_death(1, file, {key: jobs[key]})
                except BrokenExecutor as error:
                    yield key, (f"a worker process died. {error}", [])
                del jobs[key]


def _until_a_death(count: int, file: Path, jobs: Jobs) -> Results:
    """loky fails if it is stopped while jobs are still waiting to enter its short queue.

    So it is given two jobs a worker at a time, and is stopped only once it has taken them.
    """
    unsent = iter(list(jobs))
    keys: dict[Any, int] = {}  # by future
    with _executor(least=min(count, len(jobs)), most=count) as executor:
        try:
            while jobs:
                for key in islice(unsent, 2 * count - len(keys)):
                    keys[executor.submit(_play_from_file, file, jobs[key])] = key
                for future in wait(keys, return_when=FIRST_COMPLETED).done:
                    yield keys[future], future.result()
                    del jobs[keys.pop(future)]
        finally:
            while not all(future.running() or future.done() for future in keys):
                time.sleep(0.01)


@contextmanager
def _executor(least: int, most: int) -> Iterator[Any]:
    """The last sweep's workers if they will do, or else new ones. An error or Ctrl-C stops them.

    They will not do after an edit to the extras, which a worker may have imported during a season.
    """
    # pytest changes one variable for each test, which is no reason to start again.
    environment = os.environ | {"PYTEST_CURRENT_TEST": ""}
    edits = [file.stat().st_mtime for file in Path(__file__).parents[1].rglob("[!.]*.py")]
    inherited = os.getcwd(), list(sys.path), list(sys.argv), environment, edits
    executor, size, inherited_then = _idle.pop(os.getpid(), (None, 0, None))
    try:
        if inherited != inherited_then or not least <= size <= most:
            size = least  # loky stops the old workers once nothing refers to their executor
            executor = ProcessPoolExecutor(
                size, timeout=IDLE_SECONDS, initializer=_start_worker, env=ONE_THREAD
            )
            if error := executor.submit(int).exception():
                raise WorkersCannotPlay(f"they could not be started: {error}")
        yield executor
        if multiprocessing.parent_process() is None:  # a child would wait for them at its exit
            _idle[os.getpid()], executor = (executor, size, inherited), None
    finally:
        if executor is not None:
            executor.shutdown(kill_workers=True)


def _start_worker() -> None:
    """Leave Ctrl-C to the caller, and do not outlive a caller that is killed."""

    def watch(caller: psutil.Process) -> None:
        # An orphan gets another parent, except on Windows, where it keeps the dead one's number.
        while os.getppid() == caller.pid and caller.is_running():
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, args=[psutil.Process(os.getppid())], daemon=True).start()
    # loky takes 300 MB of growth for a leak, and warns. Compiling or a large problem needs more.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize


def _play_from_file(file: Path, job: Any) -> Any:
    return with_warnings(_work_in(file), job)


@lru_cache(maxsize=1)
def _work_in(file: Path) -> Work:
    return unpack(file.read_bytes())


# A Dask cluster


def _play_on_cluster(
    scheduler: Any, work: Work, samples: list[int], parcel: bytes, jobs: Jobs
) -> Results:
    """Play the jobs on a client or at an address. Dask itself repeats those of a dead worker."""
    try:
        import distributed
    except ImportError:
        raise ImportError("a scheduler needs Dask: install nrm with its `dask` extra") from None

    sweep = uuid.uuid4().hex
    _sent_from_here[sweep] = weakref.ref(work)
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
        # As a task's result, the parcel is sent once, and is made again if its worker dies.
        sent = client.submit(bytes, parcel, pure=False)
        futures = client.map(_play_on_dask, [*jobs.values()], pure=False, sweep=sweep, parcel=sent)
        stack.callback(client.cancel, futures)
        keys = dict(zip(futures, jobs, strict=True))
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except WorkersCannotPlay:
                raise
            except Exception as error:
                outcome = f"the cluster lost this season: {error!r}", []
            key, result = keys[future], outcome[0]
            yield key, outcome
            is_sample = key in samples and isinstance(result, dict)
            if is_sample and not agree(with_warnings(work, jobs[key])[0], result):
                warnings.warn(DIFFERS_ON_CLUSTER, stacklevel=4)


def _play_on_dask(job: Any, sweep: str, parcel: bytes) -> Any:
    if sweep in _sent_from_here:
        return _sent_from_here[sweep]()(job), []
    with process_lock():
        return with_warnings(_work_of(sweep, parcel), job)


@lru_cache(maxsize=4)
def _work_of(sweep: str, parcel: bytes) -> Work:
    """Each `sweep` unpacks its own copy, which no earlier season has touched."""
    return unpack(parcel)
