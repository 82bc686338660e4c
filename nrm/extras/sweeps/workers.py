"""Run jobs in this process, in local workers or on a Dask cluster."""

import sys
from collections.abc import Callable, Generator
from contextlib import ExitStack, suppress
from typing import Any

Results = Generator[tuple[int, Any], None, None]


def run_all(
    work: Callable[[Any], Any], jobs: dict[int, Any], n_jobs: int, scheduler: Any
) -> Results:
    """Yield (key, result) as jobs finish. A job that was lost yields the reason, as text."""
    if scheduler is None and n_jobs != 1 and "distributed" in sys.modules:
        with suppress(ValueError):  # no client is open
            scheduler = sys.modules["distributed"].default_client()
    return _local(work, jobs, n_jobs) if scheduler is None else _dask(work, jobs, scheduler)


def _keyed(work: Callable[[Any], Any], key: int, job: Any) -> tuple[int, Any]:
    return key, work(job)


def _local(work: Callable[[Any], Any], jobs: dict[int, Any], n_jobs: int) -> Results:
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed, parallel_config
    from threadpoolctl import threadpool_limits

    waiting = set(jobs)
    with threadpool_limits(1), parallel_config("loky", inner_max_num_threads=1):
        pool = Parallel(n_jobs, return_as="generator_unordered")
        try:
            for key, result in pool(delayed(_keyed)(work, *job) for job in jobs.items()):
                waiting.remove(key)
                yield key, result
        except BrokenExecutor as reason:
            yield from ((key, f"a worker process died: {reason}") for key in sorted(waiting))


def _dask(work: Callable[[Any], Any], jobs: dict[int, Any], scheduler: Any) -> Results:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ImportError("a scheduler needs Dask: install nrm with its `dask` extra") from None

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, Client):
            client = stack.enter_context(Client(scheduler, set_as_default=False))
        futures = {client.submit(work, job, pure=False): key for key, job in jobs.items()}
        stack.callback(lambda: client.cancel(list(futures)))
        for future in as_completed(list(futures), loop=client.loop):
            try:
                result = future.result()
            except Exception as reason:
                result = f"the cluster lost this job: {reason!r}"
            yield futures.pop(future), result
