"""One concave program of section 4.2: maximise g·x - xᵀHx/2 over low <= x <= high."""

from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel, scratch
from nrm._support.lapack import MANY_PRODUCTS
from nrm.steps.linalg import dot, factor, solve, solve_lower

FLAT = 1e-12  # a slope below this share of the objective is rounding, and frees no price
STEPS_PER_PRICE = 20  # of the active-set method, against cycling
SHORTEST = 1e-12  # of the steps that are tried along the walls, as a share of Newton's


class Box(NamedTuple):
    low: Array
    high: Array
    free: Any  # the numbers of the prices that no bound holds
    L_free: Array  # the factors of their part of H
    slopes: Array  # room for one of each program


def start(low: Array, high: Array) -> Box:
    N = len(low)
    return Box(low, high, np.zeros(N, np.uint64), np.zeros((N, N)), np.zeros((2 * N + 2, N)))


@kernel
def maximise(box: Box, H: Array, L: Array, g: Array, x: Array, slope: Array) -> float:
    """Move x, a point of the box, to the maximum. Returns its value, and leaves its `slope`."""
    N = len(x)
    peak = scratch(N)  # the maximum, were there no box
    for j in range(N):
        peak[j] = g[j]
    solve(L, N, peak)
    inside = True
    for j in range(N):
        inside &= (box.low[j] <= peak[j]) & (peak[j] <= box.high[j])
    if inside:
        for j in range(N):
            x[j] = peak[j]
            slope[j] = 0.0
    else:
        _active_set(box, H, g, x, slope)
    return (dot(g, x) + dot(slope, x)) / 2


@kernel
def linear_gain(box: Box, x: Array, slope: Array) -> float:
    """At most how much the objective gains by leaving x: its slope there, kept up to the walls."""
    gain = 0.0
    for j in range(len(x)):
        gain += ((box.high[j] if slope[j] > 0 else box.low[j]) - x[j]) * slope[j]
    return gain


@kernel
def newton_gain(box: Box, L: Array, x: Array, slope: Array) -> float:
    """Another such bound: the gain of a Newton step, with no walls but those that x is at."""
    push = scratch(len(x))
    unblocked(box, x, slope, push)
    return solve_lower(L, len(x), push) / 2


@kernel
def unblocked(box: Box, x: Array, slope: Array, push: Array) -> None:
    """The slope, less what points out of the box."""
    for j in range(len(x)):
        blocked = x[j] == (box.high[j] if slope[j] > 0 else box.low[j])
        push[j] = 0.0 if blocked else slope[j]


@kernel
def _active_set(box: Box, H: Array, g: Array, x: Array, slope: Array) -> None:
    """Newton steps on the free prices. One that hits a bound stays, until the others settle."""
    N = len(x)
    n = 0  # how many prices are free; with none, they are chosen anew
    settled = False
    for _ in range(STEPS_PER_PRICE * (N + 1)):
        for j in range(N):
            slope[j] = g[j] - dot(H[j], x)
        if n == 0:
            n, released = _choose_free(box, H, g, x, slope)
            if n == 0 or (settled and not released):
                return
        n = _newton_step(box, H, n, slope, x)
        settled = n == 0


@kernel
def _choose_free(box: Box, H: Array, g: Array, x: Array, slope: Array) -> tuple[int, bool]:
    """List the prices that can move. Returns their count, and whether any leaves a bound."""
    n = 0
    released = False
    for j in range(len(x)):
        flat = FLAT * (abs(g[j]) + H[j, j])
        up = slope[j] > flat and x[j] < box.high[j]
        down = slope[j] < -flat and x[j] > box.low[j]
        within = box.low[j] < x[j] < box.high[j]
        if within or up or down:
            box.free[n] = j
            n += 1
            released |= not within
    return n, released


@kernel
def _newton_step(box: Box, H: Array, n: int, slope: Array, x: Array) -> int:
    """Step the n free prices as far as the box allows. Returns how many have yet to settle."""
    free, step = box.free, scratch(n)
    for a in range(n):
        step[a] = slope[free[a]]
        for b in range(a + 1):
            box.L_free[a, b] = H[free[a], free[b]]
    factor(box.L_free, n)
    solve(box.L_free, n, step)
    length = 1.0
    blocker = -1
    for a in range(n):
        gap = (box.high[free[a]] if step[a] > 0 else box.low[free[a]]) - x[free[a]]
        if abs(gap) < length * abs(step[a]):
            length = gap / step[a]
            blocker = a
    if blocker >= 0 and len(x) >= MANY_PRODUCTS:
        unsettled = _slide(box, H, n, slope, step, length, x)
        if unsettled < n:
            return unsettled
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
def _slide(box: Box, H: Array, n: int, slope: Array, step: Array, length: float, x: Array) -> int:
    """Go on past the first wall, along the walls, for as long as that gains.

    With many prices, this spares a factorisation for each wall. Returns n if x has not moved.
    """
    free, move = box.free, scratch(len(x))
    for j in range(len(x)):
        move[j] = 0.0
    best = best_length = 0.0
    trial = max(length, SHORTEST)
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
    unsettled = 0
    for a in range(n):
        j = free[a]
        x[j] = min(max(x[j] + best_length * step[a], box.low[j]), box.high[j])
        if x[j] != (box.high[j] if step[a] > 0 else box.low[j]):
            free[unsettled] = j
            unsettled += 1
    return unsettled
