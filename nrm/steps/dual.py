"""The dual step (section 5): EG± or projected gradient descent on the ball |μ|₁ <= C."""

import math
from typing import NamedTuple

from nrm._support.checks import Array
from nrm._support.compiled import kernel


class Dual(NamedTuple):
    """The solver measures resource i in lots of `unit[i]`; `mu` is per unit of the problem."""

    exponentiated: bool
    C: float
    eta: float
    unit: Array
    mu: Array
    z: Array  # PGD: μ per lot. EG±: -ηC Σ g, so that μ± is proportional to exp(±z)


def start(exponentiated: bool, C: float, eta: float, unit: Array) -> Dual:
    return Dual(exponentiated, float(C), float(eta), unit, 0 * unit, 0 * unit)


@kernel
def dual_step(dual: Dual, g: Array) -> None:
    if dual.exponentiated:
        _exponentiated_gradient(dual, g)
    else:
        _projected_gradient(dual, g)


@kernel
def _exponentiated_gradient(dual: Dual, g: Array) -> None:
    """Algorithm 2 in log space, where it cannot overflow."""
    z, mu, top, total = dual.z, dual.mu, 0.0, 0.0
    for i in range(len(z)):
        z[i] -= dual.eta * dual.C * g[i] / dual.unit[i]
        top = max(top, abs(z[i]))
    shift = max(top - 300, 0.0)
    product = math.exp(-2 * shift) if shift else 1.0
    for i in range(len(z)):
        larger = math.exp(max(abs(z[i]) - shift, -300.0))
        smaller = product / larger
        mu[i] = math.copysign(larger - smaller, z[i])
        total += larger + smaller
    for i in range(len(z)):
        mu[i] *= dual.C / (total * dual.unit[i])


@kernel
def _projected_gradient(dual: Dual, g: Array) -> None:
    z, level, count = dual.z, 0.0, -1
    for i in range(len(z)):
        z[i] -= dual.eta * g[i] / dual.unit[i]
    while True:  # Michelot's search for the soft threshold that lands on the ball
        total, above = 0.0, 0
        for i in range(len(z)):
            if abs(z[i]) > level:
                total, above = total + abs(z[i]), above + 1
        if total <= dual.C or above == count:
            break
        level, count = max(level, (total - dual.C) / above), above
    for i in range(len(z)):
        z[i] = math.copysign(max(abs(z[i]) - level, 0.0), z[i])
        dual.mu[i] = z[i] / dual.unit[i]
