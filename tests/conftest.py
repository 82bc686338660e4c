import pytest
from hypothesis import settings

import nrm

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

LEARNERS = [nrm.PrimalDualUCB, nrm.Resolving, nrm.ThompsonSampling, nrm.ExploreThenCommit]


@pytest.fixture(params=LEARNERS)
def learner(request):
    return request.param
