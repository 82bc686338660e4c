"""Three readings of the paper, which does not say what constants its experiments used.

- "printed": the ridge weight, the bonus and the step size η exactly as the paper prints them.
- "multipliers": the same, but with the bonus multiplied by BONUS and η multiplied by STEP.
- "calibrated": the package's default, which docs/method.md describes.

The searches that chose the numbers below are stages of the pipeline, and each asserts that it
still finds them. They are written here so that the paper's figures need not wait for a search.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import nrm
from support.study import printed

READINGS = {"printed": "As printed", "multipliers": "Two multipliers", "calibrated": "Calibrated"}

# Chosen by notebooks/simulate/multipliers.ipynb.
BONUS = 0.003
STEP = 100.0

# Chosen by notebooks/simulate/duals.ipynb: with the bonus multiplied by BONUS, each dual solver's
# best multiple of the printed η.
BEST_STEPS = {
    "linear-1": {"eg": 173.0, "pgd": 2620.0},
    "linear-2": {"eg": 86.0, "pgd": 740.0},
}

Instance = tuple[nrm.Problem, nrm.Demand]
Factory = Callable[[nrm.Problem], nrm.PrimalDualUCB]


class SameEta(nrm.Printed):
    """The printed constants, with EG±'s η for either solver. The paper prints none for PGD."""

    def resolve(self, problem: nrm.Problem, exponentiated: bool) -> Any:
        return super().resolve(problem, exponentiated=True)


def multiplied(
    instance: Instance, bonus: float, step: float, dual: str = "eg", calibrate: tuple[str, ...] = ()
) -> Factory:
    """Algorithm 1 with these multiples of the printed bonus and of the printed η."""
    bounds = printed(*instance)
    known = bounds.demand_bound, bounds.coefficient_bound
    constants = SameEta(*known, calibrate, bonus=bonus, step=step)
    return partial(nrm.PrimalDualUCB, dual=dual, constants=constants)


def algorithm(reading: str, instance: Instance, dual: str = "eg") -> Factory:
    """Algorithm 1 under a reading. The `instance` supplies only the bounds d̄ and L_B."""
    if reading == "printed":
        return multiplied(instance, 1.0, 1.0, dual)
    if reading == "multipliers":
        return multiplied(instance, BONUS, STEP, dual)
    if reading == "calibrated":
        return partial(nrm.PrimalDualUCB, dual=dual)
    raise ValueError(f"reading must be one of {', '.join(READINGS)}, got {reading!r}")


def unfloored(instance: Instance) -> Instance:
    """The instance in the paper's own model, where linear demand may sell a negative amount."""
    problem, demand = instance
    if not isinstance(demand, nrm.LinearDemand):
        return instance
    return problem, nrm.LinearDemand(demand.alpha, demand.B, demand.noise, floor=False)
