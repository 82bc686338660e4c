"""The two programs that the planner solves, as matrices.

Both are the fluid problem (section 2.2) for one period of what remains of the season:

    maximise    revenue + φ(past + weight · u) / weight
    subject to  u = A · sales <= rate

`Budget` holds rate, past and weight. A `Program` holds the rest: what revenue and sales are in
terms of the variables, on a list of prices or on a range.
"""

from typing import NamedTuple

import numpy as np

from nrm._support.checks import Array

SLACK = 1e-9  # added to a scaled limit, so that a limit of zero leaves the program an interior
TINY = 1e-300  # keeps a scale positive


class Budget(NamedTuple):
    """Consume at most `rate` a period; φ then sees `past` + `weight` x that consumption."""

    rate: Array
    past: Array
    weight: float


class Program(NamedTuple):
    """Revenue is money · c·v and consumption K v, subject to G v <= h and |(Q v)₁…| <= (Q v)₀."""

    c: Array
    K: Array
    G: Array
    h: Array
    Q: Array
    money: float  # the unit of revenue, so that the solver sees the same numbers in any currency


def mixture_program(A: Array, revenue: Array, sales: Array) -> Program:
    """A linear program in v, the share of periods for each listed vector.

    Revenue is Σₖ vₖ revenueₖ and sales are Σₖ vₖ salesₖ, with v >= 0 and Σ v <= 1.
    """
    count = len(revenue)
    money = np.abs(revenue).max() or 1.0
    G = np.vstack([-np.eye(count), np.ones(count)])
    h = np.append(np.zeros(count), 1.0)
    return Program(revenue / money, A @ sales.T, G, h, np.zeros((0, count)), money)


class Line(NamedTuple):
    """Linear demand in scaled prices x = (p - centre) / scale, for low <= x <= high.

    Sales x scale are y = level + slope (x - x0), so that revenue is (offset + x)·y and consumption
    is `usage` y, with offset = centre / scale and usage = A / scale.
    """

    level: Array
    slope: Array
    x0: Array
    offset: Array
    usage: Array
    low: Array
    high: Array


def price_program(line: Line, every_period: bool) -> Program:
    """A cone program for one price vector x, charged for a share σ of the periods.

    With a = level - slope x0, revenue is σ (offset + x)·(a + slope x). That is concave in the
    variables v = (z, σ, τ), where z = σ x and τ stands for the quadratic term:

        y = slope z + a σ                 sales x scale
        revenue = offset·y + a·z - money τ
        money τ >= -zᵀ slope z / σ        a second-order cone
        σ low <= z <= σ high
        y >= σ min(level, 0)              no sales go negative, or lower than they are at x0
        0 <= σ <= 1                       σ = 1 with `every_period`
    """
    N = len(line.level)
    z, sigma, tau = slice(N), N, N + 1
    a = line.level - line.slope @ line.x0
    Y = np.column_stack([line.slope, a, np.zeros(N)])  # y = Y v
    size = np.abs(Y).sum(axis=1) + TINY
    money = float(size @ (1 + line.offset)) / N

    c = line.offset @ Y / money
    c[z] += a / money
    c[tau] = -1.0

    below_high = np.column_stack([np.eye(N), -line.high, np.zeros(N)])
    above_low = np.column_stack([-np.eye(N), line.low, np.zeros(N)])
    not_negative = -Y / size[:, None]
    not_negative[:, sigma] += np.minimum(line.level, 0) / size - SLACK
    share = np.zeros((2, N + 2))
    share[:, sigma] = 1, -1
    G = np.vstack([below_high, above_low, not_negative, share])
    h = np.append(np.zeros(3 * N), [1.0, -1.0 if every_period else 0.0])

    # With RᵀR the curvature, σ τ >= |R z|² is the cone |(σ - τ, 2 R z)| <= σ + τ.
    curvature, axes = np.linalg.eigh(-(line.slope + line.slope.T) / (2 * money))
    R = (axes * np.sqrt(curvature.clip(0))).T
    Q = np.zeros((N + 2, N + 2))
    Q[0, [sigma, tau]] = 1, 1
    Q[1, [sigma, tau]] = 1, -1
    Q[2:, z] = 2 * R
    return Program(c, line.usage @ Y, G, h, Q, money)
