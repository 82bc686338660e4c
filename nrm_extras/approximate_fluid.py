"""The fluid optimum of a demand class that approximates its own revenue, as the log model does."""

from collections.abc import Callable

import numpy as np

from nrm._support import Array
from nrm._support.warn import warn
from nrm.fluid.solution import FluidSolution

SETTLED = 1e-5  # prices that move by less than this share of themselves have settled
ROUNDS = 40  # the most times that the approximation is solved again


def settle(
    solve: Callable[[Array], FluidSolution], best: FluidSolution, name: str
) -> FluidSolution:
    """`solve` around the prices of the last optimum, starting at `best`, until they stop moving."""
    for _ in range(ROUNDS):
        around, best = best.prices, solve(best.prices)
        if np.allclose(best.prices, around, rtol=SETTLED, atol=0):
            return best
    warn(
        f"the fluid prices of {name} did not settle in {ROUNDS} rounds, so the value is "
        "approximate; its cross effects may be too strong for the price ranges",
        stacklevel=3,
    )
    return best
