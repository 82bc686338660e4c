"""The programs that the planner solves, as matrices.

Each is the fluid problem (section 2.2) for one period of what remains of the season:

    maximise    profit + φ(past + weight · u) / weight
    subject to  u = A · sales <= rate

`Budget` holds rate, past and weight. A program holds the rest: what profit and consumption are in
terms of its variables. Profit is in units of `money`, so that a solver sees the same numbers in
any currency.
"""

from typing import NamedTuple

import numpy as np

from nrm._support import Array

SLACK = 1e-9  # added to a scaled limit, so that a limit of zero leaves the program an interior
LEAST_ELASTICITY = 0.05  # in every direction, after `made_concave`
TINY = 1e-300  # keeps a scale positive


class Budget(NamedTuple):
    """Consume at most `rate` a period; φ then sees `past` + `weight` x that consumption."""

    rate: Array
    past: Array
    weight: float


class Tangent(NamedTuple):
    """Linear demand, D(p) = sales + slope (p - prices).

    Profit must be concave once (p - prices)ᵀ damping (p - prices) is taken from it. That shortens a
    step and keeps its direction, which a change to the slope would not.
    """

    prices: Array
    sales: Array
    slope: Array
    damping: Array | None = None

    def at(self, prices: Array) -> Array:
        return self.sales + self.slope @ (prices - self.prices)


class QuadraticProgram(NamedTuple):
    """Profit is c·(x, 1) - xᵀC x and consumption K (x, 1), for G (x, 1) <= 0 and |x| <= reach."""

    c: Array
    C: Array
    K: Array
    G: Array
    reach: Array
    money: float


class ConicProgram(NamedTuple):
    """Profit is c·v and consumption K v, for G v <= h and |(Q v)₁…| <= (Q v)₀."""

    c: Array
    K: Array
    G: Array
    h: Array
    Q: Array
    money: float


def made_concave(slope: Array, typical: Array, least: float = LEAST_ELASTICITY) -> Array:
    """The nearest slope under which revenue is concave in prices.

    `typical` is the size of each own-price slope at an elasticity of one. In those units, every
    eigenvalue of the slope's symmetric part that lies above -least is lowered to it.
    """
    root = np.sqrt(typical)
    units = root[:, None] * root
    symmetric = (slope + slope.T) / (2 * units)
    # By Gershgorin's theorem, a dominant diagonal needs no repair.
    if (np.abs(symmetric).sum(axis=1) + 2 * symmetric.diagonal()).max() <= -least:
        return slope
    values, vectors = np.linalg.eigh(symmetric)
    excess = np.maximum(values + least, 0)
    return slope - units * ((vectors * excess) @ vectors.T)


def mixture_program(A: Array, profit: Array, sales: Array) -> ConicProgram:
    """A linear program in v, the share of periods for each listed vector.

    Profit is Σₖ vₖ profitₖ and sales are Σₖ vₖ salesₖ, with v >= 0 and Σ v <= 1.
    """
    count = len(profit)
    money = np.abs(profit).max() or 1.0
    G = np.vstack([-np.eye(count), np.ones(count)])
    h = np.append(np.zeros(count), 1.0)
    return ConicProgram(profit / money, A @ sales.T, G, h, np.zeros((0, count)), money)


def price_program(
    A: Array, costs: Array, tangent: Tangent, centre: Array, scale: Array, reach: Array
) -> QuadraticProgram:
    """A quadratic program for prices p = centre + scale x that are charged in every period.

    Sales are Y (x, 1), for Y = [slope · scale | D(centre)], and profit is
    (centre - costs + scale x)·Y (x, 1). No sales may go negative, or lower than they are at the
    tangent's own prices.
    """
    N = len(centre)
    Y = np.concatenate([tangent.slope * scale, tangent.at(centre)[:, None]], axis=1)
    size = np.abs(Y).sum(axis=1) + TINY
    money = float(size @ (centre + scale + costs)) / N

    c = (centre - costs) @ Y
    c[:N] += scale * Y[:, N]
    bend = scale[:, None] * Y[:, :N]
    C = -(bend + bend.T) / 2
    if tangent.damping is not None:
        damping = scale[:, None] * tangent.damping * scale
        x0 = (tangent.prices - centre) / scale
        C += damping
        c += np.append(2 * damping @ x0, -x0 @ damping @ x0)

    G = -Y / size[:, None]
    G[:, N] += np.minimum(tangent.sales, 0) / size - SLACK
    return QuadraticProgram(c / money, C / money, A @ Y, G, reach, money)


def with_selling_share(program: QuadraticProgram, least: float = 0.0) -> ConicProgram:
    """The same prices, charged for only a share σ >= least of the periods, as before a stock-out.

    Profit and consumption are multiplied by σ. That is still concave in the variables
    v = (z, σ, τ), where z = σ x and τ stands for the quadratic term:

        profit = c·(z, σ) - τ           consumption = K (z, σ)
        τ >= zᵀC z / σ                  G (z, σ) <= 0,   |z| <= σ reach,   least <= σ <= 1
    """
    N = len(program.reach)
    z, sigma, tau = slice(N), N, N + 1

    below_high = np.column_stack([np.eye(N), -program.reach])
    above_low = np.column_stack([-np.eye(N), -program.reach])
    share = np.zeros((2, N + 1))
    share[:, sigma] = 1, -1
    G = np.vstack([below_high, above_low, program.G, share])
    h = np.append(np.zeros(3 * N), [1.0, -least])

    # With C = RᵀR, σ τ >= |R z|² is the cone |(σ - τ, 2 R z)| <= σ + τ.
    curvature, axes = np.linalg.eigh(program.C)
    R = (axes * np.sqrt(curvature.clip(0))).T
    Q = np.zeros((N + 2, N + 2))
    Q[0, [sigma, tau]] = 1, 1
    Q[1, [sigma, tau]] = 1, -1
    Q[2:, z] = 2 * R

    c = np.append(program.c, -1.0)
    return ConicProgram(c, _with_zero_column(program.K), _with_zero_column(G), h, Q, program.money)


def _with_zero_column(matrix: Array) -> Array:
    return np.column_stack([matrix, np.zeros(len(matrix))])
