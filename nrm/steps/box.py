"""One of the concave programs of section 4.2: maximise g·x - xᵀHx/2 over low <= x <= high.

The method is an active-set method. It holds some prices at their bounds, takes Newton steps in the
other, free prices, and then chooses again which ones are free.

Throughout this file, `g`, the scaled prices `x` and the objective's gradient `slope` = g - H x have
shape (N,). The positive definite `H` has shape (N, N), and so has `L`, which is H as
`linalg.factor` leaves it.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support import MANY_PRODUCTS, Array, kernel, scratch
from nrm.steps.linalg import dot, factor, solve, solve_lower

ZERO_SLOPE = 1e-12  # a slope below this share of the objective's size is only rounding
STEPS_PER_PRICE = 20  # the limit on Newton steps for each price, in case the method cycles
SHORTEST_STEP = 1e-12  # where the projected search starts at the least, as a share of Newton's step


class Box(NamedTuple):
    """The range of the scaled prices, and work space for the programs over it."""

    low: Array  # shape (N,)
    high: Array  # shape (N,)
    free: Any  # shape (N,); its first entries are the positions of the free prices
    L_free: Array  # shape (N, N); its leading block holds the factors of H for the free prices
    slopes: Array  # shape (2N + 2, N); a gradient for each of the programs in `price.py`


def new_box(low: Array, high: Array) -> Box:
    """The box between the scaled prices `low` and `high`, each of shape (N,)."""
    N = len(low)
    return Box(low, high, np.zeros(N, np.uint64), np.zeros((N, N)), np.zeros((2 * N + 2, N)))


@kernel
def maximise(box: Box, H: Array, L: Array, g: Array, x: Array, slope: Array) -> float:
    """Solve the program, starting from the point `x` of the box, and return the maximum.

    Overwrites `x` with the maximiser, `slope` with the gradient there, and the box's work space.
    """
    N = len(x)
    optimum = scratch(N)  # of the program without its bounds
    for j in range(N):
        optimum[j] = g[j]
    solve(L, N, optimum)
    inside = True
    for j in range(N):
        inside &= (box.low[j] <= optimum[j]) & (optimum[j] <= box.high[j])
    if inside:
        for j in range(N):
            x[j] = optimum[j]
            slope[j] = 0.0
    else:
        _active_set(box, H, g, x, slope)
    return (dot(g, x) + dot(slope, x)) / 2


@kernel
def linear_gain(box: Box, x: Array, slope: Array) -> float:
    """An upper bound on how far the maximum lies above the value at `x`.

    A concave function lies below its tangent, so this is the most that the tangent gains in the
    box.
    """
    gain = 0.0
    for j in range(len(x)):
        gain += ((box.high[j] if slope[j] > 0 else box.low[j]) - x[j]) * slope[j]
    return gain


@kernel
def newton_gain(box: Box, L: Array, x: Array, slope: Array) -> float:
    """Another upper bound on how far the maximum lies above the value at `x`.

    It is what a full Newton step would gain, once the gradient is projected and the box is ignored.
    """
    projected = scratch(len(x))
    project_slope(box, x, slope, projected)
    return solve_lower(L, len(x), projected) / 2


@kernel
def project_slope(box: Box, x: Array, slope: Array, projected: Array) -> None:
    """Overwrite `projected`, shape (N,), with the projected gradient at `x`.

    That is `slope`, with a zero wherever a price is at a bound and the slope points out of the box.
    `projected` may be `slope` itself.
    """
    for j in range(len(x)):
        blocked = x[j] == (box.high[j] if slope[j] > 0 else box.low[j])
        projected[j] = 0.0 if blocked else slope[j]


@kernel
def _active_set(box: Box, H: Array, g: Array, x: Array, slope: Array) -> None:
    """Overwrite `x` with the maximiser, and `slope` with the gradient there.

    A price that reaches a bound is held there until the remaining free prices are optimal. Then the
    free prices are chosen again, and the method ends if none of them would leave a bound.
    """
    N = len(x)
    n = 0  # the number of free prices that are not yet optimal
    converged = False  # whether the prices that were last chosen as free are optimal
    for _ in range(STEPS_PER_PRICE * (N + 1)):
        for j in range(N):
            slope[j] = g[j] - dot(H[j], x)
        if n == 0:
            n, released = _choose_free(box, H, g, x, slope)
            if n == 0 or (converged and not released):
                return
        n = _newton_step(box, H, n, slope, x)
        converged = n == 0


@kernel
def _choose_free(box: Box, H: Array, g: Array, x: Array, slope: Array) -> tuple[int, bool]:
    """Overwrite `box.free` with the prices that are inside their range, or would gain by entering.

    Returns their number, and whether any of them is now at a bound.
    """
    n = 0
    released = False
    for j in range(len(x)):
        zero = ZERO_SLOPE * (abs(g[j]) + H[j, j])
        up = slope[j] > zero and x[j] < box.high[j]
        down = slope[j] < -zero and x[j] > box.low[j]
        within = box.low[j] < x[j] < box.high[j]
        if within or up or down:
            box.free[n] = j
            n += 1
            released |= not within
    return n, released


@kernel
def _newton_step(box: Box, H: Array, n: int, slope: Array, x: Array) -> int:
    """Overwrite `x` with the result of a Newton step in the first `n` prices of `box.free`.

    If the whole step is in the box, those prices are then optimal, and it returns 0. Otherwise it
    drops the prices that reach a bound from `box.free`, and returns the number that remain.
    """
    free, step = box.free, scratch(n)
    for a in range(n):
        step[a] = slope[free[a]]
        for b in range(a + 1):
            box.L_free[a, b] = H[free[a], free[b]]
    factor(box.L_free, n)
    solve(box.L_free, n, step)
    length = 1.0  # the share of the step that stays in the box
    blocker = -1  # the free price that reaches its bound first
    for a in range(n):
        gap = (box.high[free[a]] if step[a] > 0 else box.low[free[a]]) - x[free[a]]
        if abs(gap) < length * abs(step[a]):
            length = gap / step[a]
            blocker = a
    if blocker >= 0 and len(x) >= MANY_PRODUCTS:
        still_free = _extend_step(box, H, n, slope, step, length, x)
        if still_free < n:
            return still_free
    for a in range(n):
        j = free[a]
        x[j] = min(max(x[j] + length * step[a], box.low[j]), box.high[j])
    if blocker < 0:
        return 0
    j = free[blocker]
    x[j] = box.high[j] if step[blocker] > 0 else box.low[j]
    free[blocker] = free[n - 1]
    return n - 1


@kernel
def _extend_step(
    box: Box, H: Array, n: int, slope: Array, step: Array, length: float, x: Array
) -> int:
    """A projected search: go past the first bound, clipping to the box, for as long as that gains.

    `step`, shape (n,), is the Newton step, and the share `length` of it stays in the box. Several
    prices can reach their bounds at once, where each would otherwise cost a factorisation.
    Overwrites `x` and `box.free`, and returns the number of prices that are still free. If no
    longer step gains, it changes nothing and returns `n`.
    """
    free, move = box.free, scratch(len(x))
    move[:] = 0.0
    best = best_length = 0.0
    trial = max(length, SHORTEST_STEP)
    while trial < 2:
        for a in range(n):
            j = free[a]
            move[j] = min(max(x[j] + trial * step[a], box.low[j]), box.high[j]) - x[j]
        gain = 0.0
        for a in range(n):
            gain += move[free[a]] * (slope[free[a]] - dot(H[free[a]], move) / 2)
        if gain <= best:
            break
        best, best_length = gain, trial
        trial *= 4
    if best_length <= length:
        return n
    still_free = 0
    for a in range(n):
        j = free[a]
        x[j] = min(max(x[j] + best_length * step[a], box.low[j]), box.high[j])
        if x[j] != (box.high[j] if step[a] > 0 else box.low[j]):
            free[still_free] = j
            still_free += 1
    return still_free
