"""The optimistic price (section 4.2): maximise <x - cost, α + B x> + β |S x̃|∞, x̃ = (x, 1).

The ℓ∞ norm is the largest of 2(N+1) linear functions, so the answer is the best of as many concave
programs. They share the Hessian -H = B + Bᵀ, whose one factorisation bounds each of them from
above. Most are ruled out by their bound and never solved.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm.steps.estimate import dot

PULL = 1e-9  # a pull toward the centre, relative to the objective: B may be singular
TIE = 1e-7  # values this close, relative to the bonus, are tied, and the first program wins


class Programs(NamedTuple):
    low: Array
    high: Array
    H: Array
    L: Array  # factors of H, then of its free part
    starts: Array  # each program's last solution; the last row is for the one with no bonus
    bounds: Array
    free: Any
    work: Array


def start(low: Array, high: Array) -> Programs:
    N, zeros = len(low), np.zeros
    starts = np.tile((low + high) / 2, (2 * N + 3, 1))
    free = zeros(N, np.uint64)
    return Programs(
        low, high, zeros((N, N)), zeros((2, N, N)), starts, zeros(2 * N + 2), free, zeros((5, N))
    )


@kernel
def factor(L: Array, n: int) -> bool:
    """Cholesky without roots, in place: a unit lower triangle, with 1 / pivot on its diagonal.

    False if the leading n x n block is not positive definite.
    """
    for i in range(n):
        pivot = L[i, i]
        for j in range(i):
            total = L[i, j]
            for k in range(j):
                total -= L[k, i] * L[j, k]
            L[j, i], L[i, j] = total, total * L[j, j]
            pivot -= total * L[i, j]
        if not pivot > 0:
            return False
        L[i, i] = 1 / pivot
    return True


@kernel
def _forward(L: Array, n: int, b: Array) -> float:
    """The first half of solving H z = b, in place. Returns bᵀH⁻¹b."""
    form = 0.0
    for i in range(n):
        total = b[i]
        for k in range(i):
            total -= L[i, k] * b[k]
        b[i] = total
        form += total * total * L[i, i]
    return form


@kernel
def _solve(L: Array, n: int, b: Array) -> None:
    _forward(L, n, b)
    for i in range(n):
        b[i] *= L[i, i]
    for i in range(n - 1, 0, -1):
        for k in range(i):
            b[k] -= L[i, k] * b[i]


@kernel
def concave(qp: Programs, theta: Array, tilt: float) -> bool:
    """Set H for this [B | α] and factor it. `tilt` is the size of the bonus's slope."""
    N, size = len(theta), tilt
    for i in range(N):
        size += abs(theta[i, i]) + abs(theta[i, N])
    for i in range(N):
        for j in range(N):
            qp.H[i, j] = qp.L[0, i, j] = -theta[i, j] - theta[j, i]
        qp.H[i, i] = qp.L[0, i, i] = qp.H[i, i] + PULL * size + 1e-200
    return factor(qp.L[0], N)


@kernel
def _maximise(qp: Programs, g: Array, x: Array) -> float:
    """Maximise g·x - xᵀHx/2 over the box, into x. Leaves the gradient in work[0]."""
    N, slope, z = len(x), qp.work[0], qp.work[1]
    for j in range(N):
        z[j] = g[j]
    _solve(qp.L[0], N, z)
    inside = True
    for j in range(N):
        inside &= (qp.low[j] <= z[j]) & (z[j] <= qp.high[j])
    if inside:
        for j in range(N):
            x[j], slope[j] = z[j], 0.0
    else:
        _active_set(qp, g, x)
    return (dot(g, x) + dot(slope, x)) / 2


@kernel
def _active_set(qp: Programs, g: Array, x: Array) -> None:
    """Newton steps on the free prices, from the last solution; a price that hits a bound stays."""
    N, slope, step, free, L = len(x), qp.work[0], qp.work[1], qp.free, qp.L[1]
    n, settled = 0, False
    for _ in range(20 * N + 20):
        for j in range(N):
            slope[j] = g[j] - dot(qp.H[j], x)
        if n == 0:
            released = False
            for j in range(N):
                noise = 1e-12 * (abs(g[j]) + qp.H[j, j])
                up = slope[j] > noise and x[j] < qp.high[j]
                down = slope[j] < -noise and x[j] > qp.low[j]
                within = qp.low[j] < x[j] < qp.high[j]
                if within or up or down:
                    free[n], n, released = j, n + 1, released or not within
            if n == 0 or (settled and not released):
                return
        for a in range(n):
            step[a] = slope[free[a]]
            for b in range(a + 1):
                L[a, b] = qp.H[free[a], free[b]]
        factor(L, n)
        _solve(L, n, step)
        length, blocker = 1.0, -1
        for a in range(n):
            gap = (qp.high[free[a]] if step[a] > 0 else qp.low[free[a]]) - x[free[a]]
            if abs(gap) < length * abs(step[a]):
                length, blocker = gap / step[a], a
        for a in range(n):
            j = free[a]
            x[j] = min(max(x[j] + length * step[a], qp.low[j]), qp.high[j])
        if blocker >= 0:
            j = free[blocker]
            x[j] = qp.high[j] if step[blocker] > 0 else qp.low[j]
            free[blocker], n = free[n - 1], n - 1
        else:
            n = 0
        settled = n == 0


@kernel
def best_in_range(
    qp: Programs, theta: Array, cost: Array, S: Array, beta: float, x: Array
) -> float:
    """Write the optimistic price to x and return its value. `concave` must have accepted theta."""
    N, slope, g, tilted, held = len(theta), qp.work[0], qp.work[2], qp.work[3], qp.work[4]
    for j in range(N):
        total = theta[j, N]
        for i in range(N):
            total -= cost[i] * theta[i, j]
        g[j] = total
    plain = qp.starts[2 * N + 2]
    base, tie = _maximise(qp, g, plain), 0.0
    for k in range(N + 1):
        level = beta * (dot(plain, S[k]) + S[k, N])
        tie = max(tie, TIE * beta * S[k, k])
        for side in range(2):
            sign = 1.0 - 2 * side
            if side == 0 or dot(slope, slope) > 0:  # else both sides have the same gain
                gain = _gain_bound(qp, plain, slope, S[k], sign * beta, held)
            qp.bounds[2 * k + side] = base + sign * level + gain
    best, winner = -np.inf, 0
    for _ in range(2 * N + 2):
        program = 0
        for k in range(2 * N + 2):
            if qp.bounds[k] > qp.bounds[program]:
                program = k
        if qp.bounds[program] < best - tie:
            break
        qp.bounds[program], k, weight = -np.inf, program // 2, beta * (1 - 2 * (program % 2))
        for j in range(N):
            tilted[j] = g[j] + weight * S[k, j]
        last = qp.starts[program]
        if best > -np.inf:  # its last solution gives a tighter bound, still with no factorisation
            for j in range(N):
                slope[j] = tilted[j] - dot(qp.H[j], last)
            value = (dot(tilted, last) + dot(slope, last)) / 2 + weight * S[k, N]
            if value + _gain_bound(qp, last, slope, S[k], 0.0, held) < best - tie:
                continue
        value = _maximise(qp, tilted, last) + weight * S[k, N]
        if value > best + tie or (value >= best - tie and program < winner):
            best, winner = value, program
    for j in range(N):
        x[j] = qp.starts[winner, j]
        best -= cost[j] * theta[j, N]
    return best


@kernel
def _gain_bound(
    qp: Programs, x: Array, slope: Array, direction: Array, weight: float, push: Array
) -> float:
    """At most how much a program gains by leaving x, where a price at a bound can only go in."""
    linear = 0.0
    for j in range(len(x)):
        push[j] = slope[j] + weight * direction[j]
        gap = (qp.high[j] if push[j] > 0 else qp.low[j]) - x[j]
        linear += gap * push[j]
        if gap == 0:
            push[j] = 0.0
    return min(linear, _forward(qp.L[0], len(x), push) / 2)


@kernel
def best_in_list(
    choices: Array, theta: Array, cost: Array, S: Array, beta: float
) -> tuple[int, float]:
    """The best row x̃ of a price list, and its optimistic value."""
    best, winner = -np.inf, 0
    for k in range(len(choices)):
        x, value, width = choices[k], 0.0, 0.0
        for i in range(len(theta)):
            value += (x[i] - cost[i]) * dot(theta[i], x)
        for i in range(len(S)):
            width = max(width, beta * abs(dot(S[i], x)))
        if value + width > best + TIE * width:
            best, winner = value + width, k
    return winner, best
