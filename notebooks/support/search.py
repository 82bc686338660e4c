"""A search for the best step size, which shows that it has found a minimum."""

import math
from collections.abc import Callable, Sequence

import pandas as pd

WIDER = 3.0  # the factor by which the search goes beyond an end of its grid
MOST_ROUNDS = 20


def bracket(
    loss: Callable[[list[float]], Sequence[float]], start: Sequence[float], ratio: float
) -> pd.Series:
    """Try steps until the best one has a worse one on each side, within a factor of `ratio`.

    `loss` takes a list of positive steps and returns the loss of each. The search begins with the
    steps in `start`. It returns the loss of every step that it tried, in order of step.
    """
    losses: dict[float, float] = {}
    untried = list(start)
    for _ in range(MOST_ROUNDS):
        losses.update(zip(untried, loss(untried), strict=True))
        found = pd.Series(losses).sort_index()
        best = found.idxmin()
        below, above = found.loc[:best].iloc[:-1], found.loc[best:].iloc[1:]
        untried = []
        for side, beyond in ((below[::-1], best / WIDER), (above, best * WIDER)):
            worse = side.index[side > found[best]]
            if worse.empty:
                untried.append(beyond)
            elif max(worse[0] / best, best / worse[0]) > ratio:
                untried.append(math.sqrt(worse[0] * best))
        if not untried:
            return found
        untried = [float(f"{step:.3g}") for step in untried]
    raise ValueError(f"the best step, {best:g}, is not bracketed after {MOST_ROUNDS} rounds")
