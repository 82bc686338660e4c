"""How far to perturb prices: what a test would teach, against what it would cost.

Near the plan, a period's profit changes with one price by  g·move - b·move².  The slope g is
uncertain, with a variance V. Perturbations whose squares add up to S shrink that to V(S), so the
estimate of g will shift by a normal draw of variance V(0) - V(S). The price then follows, within
its range, and gains in every period left. The perturbations themselves cost b·S.
"""

from typing import NamedTuple

import numpy as np

from nrm._support.checks import Array

JUMP = 1.5  # how far a price is moved from its bound, in units of `scale`
_SUMS = np.append(0, np.geomspace(1e-3, 1e5, 60))  # the values of S / scale² that are compared
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


class Profit(NamedTuple):
    """For each price: the shape of profit near the plan, and the moves that are allowed."""

    g: Array  # zero, unless a bound holds the price
    b: Array
    down: Array
    up: Array


def best_sum_of_squares(
    profit: Profit, margin: Array, slope_variance: Array, noise: Array, scale: Array, stake: float
) -> Array:
    """For each price, the S / scale² that is worth most when a gain is earned `stake` times.

    The slope of profit in price j is uncertain through Σᵢ marginᵢ slopeᵢⱼ.
    """
    g, b, down, up = profit
    sums = _SUMS[:, None] * scale**2
    V = margin**2 @ (slope_variance / (1 + sums[:, None] * (slope_variance / noise[:, None])))
    learned = g + _NODES[:, None, None] * np.sqrt(np.maximum(V[0] - V, 0))
    move = np.clip(learned / (2 * b), down, up)
    gain = np.einsum("k,kij", _WEIGHTS / _WEIGHTS.sum(), move * (learned - b * move))
    cost = (b + np.abs(g) / (JUMP * scale)) * sums  # leaving a bound has a cost of first order
    return _SUMS[(stake * gain - cost).argmax(axis=0)]
