import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import nrm

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

LEARNERS = [nrm.PrimalDualUCB, nrm.Resolving, nrm.ThompsonSampling, nrm.ExploreThenCommit]


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):  # on matrices this small, more threads only wait for each other
        yield


@pytest.fixture(params=LEARNERS)
def learner(request):
    return request.param
