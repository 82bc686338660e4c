"""The policies that are compared. They have their own file, which only those stages import."""

from functools import partial
from typing import Any

import nrm

POLICIES: dict[str, Any] = {
    "PrimalDualUCB": nrm.PrimalDualUCB,
    "ExploreThenCommit": nrm.ExploreThenCommit,
    "TS-fixed": partial(nrm.ThompsonSampling, update=False),
    "TS-update": nrm.ThompsonSampling,
    "Resolving": nrm.Resolving,
    "StaticOracle": nrm.StaticOracle,
    "ResolvingOracle": nrm.ResolvingOracle,
}
