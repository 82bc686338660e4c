"""The readings of the paper, which does not say what constants its experiments used.

docs/method.md describes them. The studies compare the three in `READINGS`.
"""

from collections.abc import Callable
from functools import partial

import nrm

READINGS = {"printed": "As printed", "practical": "Practical", "calibrated": "Calibrated"}

Instance = tuple[nrm.Problem, nrm.Demand]
Factory = Callable[[nrm.Problem], nrm.PrimalDualUCB]


def algorithm(reading: str, instance: Instance, dual: str = "eg") -> Factory:
    """Algorithm 1 under a reading. The `instance` supplies only the bounds d̄ and L_B.

    Under every reading but the calibrated one, each solver has its own η from line 9.
    """
    rules = {
        "printed": nrm.Printed.tightest,
        "practical": partial(nrm.Practical.tightest, same_eta=False),
        "calibrated": lambda problem, demand: nrm.Calibrated(),
        "multipliers": partial(nrm.Printed.tightest, bonus=0.003, step=100),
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
