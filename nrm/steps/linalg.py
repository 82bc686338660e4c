"""The linear algebra that the steps need, as plain loops.

At five products LAPACK's overhead dwarfs the work. From `MANY_PRODUCTS` on it wins, and `large`
takes over.
"""

import math

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm._support.lapack import MANY_PRODUCTS
from nrm.steps import large

MOST_SWEEPS = 30  # Jacobi's method converges quadratically, so this is never reached
RIGHT_ANGLE = 1e-28  # rows whose squared cosine is below this are orthogonal
SMALL_TANGENT = 2e-3  # below this, series give a rotation to full precision


def workspace(n: int) -> Array:
    """What `orthogonalise` and `weighted_gram` need, for matrices of up to n rows."""
    return np.zeros(large.workspace(n) if n >= MANY_PRODUCTS else 0)


@kernel
def dot(a: Array, b: Array) -> float:
    """The inner product, over the length of a."""
    if len(a) >= MANY_PRODUCTS:
        return large.dot(a, b)
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def factor(L: Array, n: int) -> bool:
    """Factor the leading n x n block as L D Lᵀ, in place. False if it is not positive definite.

    L has a unit diagonal, so 1 / D is stored there. The upper triangle is overwritten.
    """
    if n >= MANY_PRODUCTS:
        return large.factor(L, n)
    for i in range(n):
        pivot = L[i, i]
        for j in range(i):
            total = L[i, j]
            for k in range(j):
                total -= L[k, i] * L[j, k]
            L[j, i] = total
            L[i, j] = total * L[j, j]
            pivot -= total * L[i, j]
        if not pivot > 0:
            return False
        L[i, i] = 1 / pivot
    return True


@kernel
def solve_lower(L: Array, n: int, b: Array) -> float:
    """Replace b by L⁻¹b, for a factored H. Returns bᵀH⁻¹b."""
    if n >= MANY_PRODUCTS:
        return large.solve_lower(L, n, b)
    form = 0.0
    for i in range(n):
        total = b[i]
        for k in range(i):
            total -= L[i, k] * b[k]
        b[i] = total
        form += total * total * L[i, i]
    return form


@kernel
def solve(L: Array, n: int, b: Array) -> None:
    """Replace b by H⁻¹b, for a factored H."""
    solve_lower(L, n, b)
    for i in range(n):
        b[i] *= L[i, i]
    if n >= MANY_PRODUCTS:
        large.solve_upper(L, n, b)
        return
    for i in range(n - 1, 0, -1):
        for k in range(i):
            b[k] -= L[i, k] * b[i]


@kernel
def weighted_gram(W: Array, weight: Array, work: Array, gram: Array) -> None:
    """Σ weightⱼ wⱼwⱼᵀ, over the rows wⱼ of W."""
    n = len(W)
    if n >= MANY_PRODUCTS:
        large.weighted_gram(W, weight, work, gram)
        return
    for a in range(n):
        for b in range(a + 1):
            total = 0.0
            for j in range(n):
                total += weight[j] * W[j, a] * W[j, b]
            gram[a, b] = gram[b, a] = total


@kernel
def orthogonalise(W: Array, norms: Array, angle: float, work: Array) -> None:
    """Rotate pairs of W's rows until they are orthogonal, which leaves WᵀW as it is (Jacobi).

    It stops after a sweep in which no rotation exceeds `angle`; what is left is about its square.
    The rows are then scaled eigenvectors of WᵀW, and their squared `norms` the eigenvalues.
    """
    n = len(W)
    if n >= MANY_PRODUCTS and large.orthogonalise(W, norms, work):
        return
    for j in range(n):
        norms[j] = dot(W[j], W[j])
    for _ in range(MOST_SWEEPS):
        largest = 0.0
        # Pairs with the same sum share no row, so the processor overlaps their rotations.
        for total in range(1, 2 * n - 2):
            for i in range(max(0, total - n + 1), (total + 1) // 2):
                largest = max(largest, _rotate(W, norms, i, total - i))
        if largest < angle:
            return


@kernel
def _rotate(W: Array, norms: Array, i: int, j: int) -> float:
    """Rotate rows i and j to a right angle. Returns the tangent of the rotation, unsigned."""
    u, v = W[i], W[j]
    cross = dot(u, v)
    if cross * cross <= RIGHT_ANGLE * norms[i] * norms[j]:
        return 0.0
    gap = norms[j] - norms[i]
    if abs(cross) < SMALL_TANGENT * abs(gap):  # the usual case, which spares two square roots
        tan = cross / gap
        tan -= tan * tan * tan
        cos = 1 - tan * tan * (0.5 - 0.375 * tan * tan)
    else:
        tan = 2 * cross / (gap + math.copysign(math.sqrt(gap * gap + 4 * cross * cross), gap))
        cos = 1 / math.sqrt(1 + tan * tan)
    sin = cos * tan
    for k in range(len(u)):
        u[k], v[k] = cos * u[k] - sin * v[k], sin * u[k] + cos * v[k]
    norms[i] -= tan * cross
    norms[j] += tan * cross
    return abs(tan)
