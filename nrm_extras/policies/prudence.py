"""Three things that a plan does not take on trust from the log model.

A best price is the fit's errors at their most tempting. A cross effect that is only noise, or
demand that only seems inelastic because prices rose with it, sends a price to the top of its range
and leaves the stock unsold. Each guard here gives way as the evidence grows.
"""

import numpy as np
from scipy.special import ndtr

from nrm._support.checks import Array
from nrm_extras.fitting.log_model.demand import LogDemand
from nrm_extras.policies.programs import TINY

CLEAR = 3.0  # standard errors, below which a cross effect is left out,
CLEAR_TOGETHER = 1.0  # unless they all average this many one way, in the policy's own tests
ODDS = 50.0  # that a rise in price lowers revenue,
VAGUE = 0.4  # while an elasticity's standard error is this large; they even out as it falls
ELASTIC = -1.2  # those odds take no elasticity further than this
STRETCHES = 10  # of the record. Their levels show how far a level wanders, and a shock lasts one
NEW_LEVEL = 2.5  # their standard deviations, past which today's level is taken to be a new one


def prudent(demand: LogDemand, variance: Array, tested: bool) -> LogDemand:
    """The curve to plan on, given the posterior `variance` of each of its elasticities.

    It is `tested` if all its data come from the policy's own prices, and none from a history.
    """
    sd = np.sqrt(variance + TINY)
    z = demand.cross / sd
    together = z.sum() / max(z.size - len(z), 1) / (CLEAR_TOGETHER if tested else CLEAR)
    evidence = np.maximum(np.abs(z) / CLEAR, max(abs(together), 1.0))
    E = demand.cross * (1 - evidence**-4)
    np.fill_diagonal(E, _leaning_elastic(np.diag(demand.E), np.diag(sd)))
    return LogDemand(demand.level, demand.reference, E, demand.bend, demand.highest)


def _leaning_elastic(mean: Array, sd: Array) -> Array:
    """The mean of a normal distribution whose part below -1 is weighted by the odds."""
    extra = ODDS ** np.minimum(sd / VAGUE, 1) ** 2 - 1
    z = (-1 - mean) / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    leaning = mean - sd * extra * density / (1 + extra * ndtr(z))
    return np.maximum(leaning, np.minimum(mean, ELASTIC))


def reversion(ratios: Array, ahead: int) -> Array:
    """A factor on each product's forecast for the periods `ahead`, toward its long-run level.

    `ratios` holds each past period's sales over what today's curve gives at its prices, or NaN.
    """
    factors = np.ones(ratios.shape[1])
    far = ahead / (ahead + len(ratios) / STRETCHES)
    for j, column in enumerate(ratios.T):
        seen = column[~np.isnan(column)]
        if len(seen) < 2 * STRETCHES or np.count_nonzero(seen) < 2:
            continue
        seen = np.minimum(seen, np.partition(seen, -2)[-2])  # one freak period must not count
        starts = np.linspace(0, len(seen), STRETCHES + 1).astype(int)
        levels = np.add.reduceat(seen, starts[:-1]) / np.diff(starts)
        wander = NEW_LEVEL * np.log(levels[levels > 0]).std()
        gap = np.log(seen.mean())
        passing = wander**4 / (wander**4 + gap**4 + TINY)
        factors[j] = np.exp(far * passing * gap)
    return factors
