"""Where jobs are played: on a cluster, in local workers or in this process."""

import warnings
from collections.abc import Callable, Generator
from contextlib import closing
from functools import cache, partial
from typing import Any

from joblib import effective_n_jobs
from threadpoolctl import threadpool_limits

from nrm_extras.sweeps.cluster import open_client, play_on_cluster
from nrm_extras.sweeps.fingerprint import Reader
from nrm_extras.sweeps.parcel import Unfit, Work, pack
from nrm_extras.sweeps.workers import play_locally


def play_all(
    work: Work, jobs: dict[int, Any], reader: Reader, n_jobs: int, scheduler: Any
) -> Generator[tuple[int, Any], None, None]:
    """Yield (key, `work(job)`) as jobs finish. A job that was lost yields the reason, as text.

    What one kind of worker cannot play with the caller's code goes to the next kind. The last is
    the caller itself, which always can.
    """
    if scheduler is None and n_jobs != 1:
        scheduler = open_client()
    count = effective_n_jobs(n_jobs)
    crews: dict[str, Callable[..., Any]] = {}
    if scheduler is not None:
        crews["the Dask cluster"] = partial(play_on_cluster, scheduler=scheduler)
    if count > 1:
        crews["local workers"] = partial(play_locally, count=count)

    left = dict(jobs)
    parcel = cache(partial(pack, work, reader))
    for name, crew in crews.items():
        if not left:
            return
        try:
            with closing(crew(parcel(), dict(left))) as results:
                for key, result in results:
                    del left[key]
                    yield key, result
        except Unfit as reason:
            warnings.warn(f"this sweep cannot use {name}, as {reason}", stacklevel=3)
    if left:
        with threadpool_limits(1):
            for key, job in left.items():
                yield key, work(job)
