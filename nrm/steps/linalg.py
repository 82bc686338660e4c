"""The linear algebra that the steps need, written as plain loops.

With five products, calling LAPACK takes longer than the arithmetic does. From `MANY_PRODUCTS` on it
is faster than loops, and these functions hand their work to it, mostly by way of `large.py`.
"""

import math

from nrm._support import Array, kernel
from nrm._support.lapack import MANY_PRODUCTS, NO, UNIT, UPPER, ddot, dtrsv
from nrm.steps import large

MOST_SWEEPS = 30  # Jacobi's method converges quadratically, and needs far fewer than this
ORTHOGONAL = 1e-28  # two rows count as orthogonal if their squared cosine is below this
SMALL_TANGENT = 2e-3  # below this, a short Taylor series gives a rotation to full precision


@kernel
def dot(a: Array, b: Array) -> float:
    """The inner product of the vector `a` with as many of the first entries of `b`."""
    if len(a) >= MANY_PRODUCTS:
        return ddot(len(a), a, 1, b, 1)
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def factor(L: Array, n: int) -> bool:
    """Overwrite a symmetric matrix H, the leading n x n block of `L`, with its factors L D Lᵀ.

    Only the lower triangle of H is read. The factor L goes below the diagonal. Its own diagonal is
    all ones, so 1 / D is stored there, and the upper triangle is work space. Returns False if H is
    not positive definite.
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
    """Overwrite `b`, shape (n,), with L⁻¹b, and return bᵀH⁻¹b. `L` is H as `factor` leaves it."""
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
    """Overwrite `b`, shape (n,), with H⁻¹b. `L` is H as `factor` leaves it."""
    solve_lower(L, n, b)
    for i in range(n):
        b[i] *= L[i, i]
    if n >= MANY_PRODUCTS:
        dtrsv(UPPER, NO, UNIT, n, L, len(L), b, 1)  # the back substitution below
        return
    for i in range(n - 1, 0, -1):
        for k in range(i):
            b[k] -= L[i, k] * b[i]


@kernel
def weighted_gram(W: Array, weight: Array, work: Array, gram: Array) -> None:
    """Overwrite `gram` with Σ weightⱼ wⱼwⱼᵀ, a sum over the rows wⱼ of `W`.

    `W` and `gram` have shape (n, n), and `weight` has shape (n,). `work` is from `large.workspace`.
    """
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
def orthogonalise(W: Array, norms: Array, tolerance: float, work: Array) -> None:
    """Jacobi's method: rotate pairs of rows of `W`, shape (n, n), until all rows are orthogonal.

    Rotations leave WᵀW as it is, so the rows end up along its eigenvectors. Overwrites `W`, and
    `norms`, shape (n,), with the squared lengths of the rows, which are the eigenvalues. It stops
    after a sweep in which all angles are below `tolerance`, and the error is then about the square
    of that. `work` is from `large.workspace`.
    """
    n = len(W)
    if n >= MANY_PRODUCTS and large.orthogonalise(W, norms, work):
        return
    for j in range(n):
        norms[j] = dot(W[j], W[j])
    for _ in range(MOST_SWEEPS):
        largest = 0.0
        # Pairs (i, j) with the same i + j share no row, so the processor can overlap their work.
        for total in range(1, 2 * n - 2):
            for i in range(max(0, total - n + 1), (total + 1) // 2):
                largest = max(largest, _rotate(W, norms, i, total - i))
        if largest < tolerance:
            return


@kernel
def _rotate(W: Array, norms: Array, i: int, j: int) -> float:
    """Make rows i and j of `W` orthogonal by one rotation, and update their squared `norms`.

    Returns the absolute value of the tangent of the angle.
    """
    u, v = W[i], W[j]
    cross = dot(u, v)
    if cross * cross <= ORTHOGONAL * norms[i] * norms[j]:
        return 0.0
    gap = norms[j] - norms[i]
    if abs(cross) < SMALL_TANGENT * abs(gap):  # the usual case, in which no square root is needed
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
