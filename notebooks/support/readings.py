"""The readings of the paper, which does not say what constants its experiments used.

docs/method.md describes them. The studies compare the three in `READINGS`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import nrm

READINGS = {"printed": "As printed", "practical": "Practical", "calibrated": "Calibrated"}

Instance = tuple[nrm.Problem, nrm.Demand]
Factory = Callable[[nrm.Problem], nrm.PrimalDualUCB]


class SameEta(nrm.Printed):
    """The printed constants, with EG±'s η for either solver. The paper prints none for PGD."""

    def resolve(self, problem: nrm.Problem, exponentiated: bool) -> Any:
        return super().resolve(problem, exponentiated=True)


def algorithm(reading: str, instance: Instance, dual: str = "eg") -> Factory:
    """Algorithm 1 under a reading. The `instance` supplies only the bounds d̄ and L_B."""
    rules = {
        "printed": SameEta.tightest,
        "practical": nrm.Practical.tightest,
        "calibrated": lambda problem, demand: nrm.Calibrated(),
        "multipliers": partial(SameEta.tightest, bonus=0.003, step=100),
    }
    if reading not in rules:
        raise ValueError(f"reading must be one of {', '.join(rules)}, got {reading!r}")
    return partial(nrm.PrimalDualUCB, dual=dual, constants=rules[reading](*instance))


def unfloored(instance: Instance) -> Instance:
    """The instance in the paper's own model, where linear demand may sell a negative amount."""
    problem, demand = instance
    if not isinstance(demand, nrm.LinearDemand):
        return instance
    return problem, nrm.LinearDemand(demand.alpha, demand.B, demand.noise, floor=False)
