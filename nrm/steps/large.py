"""Linear algebra for many products, by BLAS and LAPACK: `linalg` again, and a few shortcuts.

Fortran sees a matrix transposed, so its UPPER triangle is our lower one.
"""

import math

from nrm._support import lapack
from nrm._support.checks import Array
from nrm._support.compiled import kernel, scratch
from nrm._support.lapack import LEFT, NO, TRANSPOSED, UNIT, UPPER, VECTORS

RESOLVED = 1e-9  # an eigenvalue below this share of the largest has too few right digits
DISTINCT = 1e-13  # eigenvalues closer than this share of the largest are one, repeated


def workspace(n: int) -> int:
    """An n x n matrix, and what dsyevd asks for."""
    return 3 * n * n + 6 * n + 1


@kernel
def dot(a: Array, b: Array) -> float:
    return lapack.ddot(len(a), a, 1, b, 1)


@kernel
def factor(L: Array, n: int) -> bool:
    if lapack.dpotrf(UPPER, n, L, len(L)):
        return False
    for i in range(n - 1, -1, -1):  # from Cholesky's C Cᵀ to L D Lᵀ
        for j in range(i):
            L[i, j] /= L[j, j]
        L[i, i] = 1 / (L[i, i] * L[i, i])
    return True


@kernel
def solve_lower(L: Array, n: int, b: Array) -> float:
    lapack.dtrsv(UPPER, TRANSPOSED, UNIT, n, L, len(L), b, 1)
    form = 0.0
    for i in range(n):
        form += b[i] * b[i] * L[i, i]
    return form


@kernel
def solve_upper(L: Array, n: int, b: Array) -> None:
    """Replace b by L⁻ᵀb."""
    lapack.dtrsv(UPPER, NO, UNIT, n, L, len(L), b, 1)


@kernel
def weighted_gram(W: Array, weight: Array, work: Array, gram: Array) -> None:
    n = len(W)
    for j in range(n):
        root = math.sqrt(weight[j])
        for k in range(n):
            work[j * n + k] = root * W[j, k]
    lapack.dsyrk(UPPER, NO, n, n, 1.0, work, n, 0.0, gram, n)
    for a in range(n):
        for b in range(a):
            gram[b, a] = gram[a, b]


@kernel
def orthogonalise(W: Array, norms: Array, work: Array) -> bool:
    """By the eigenvectors of WᵀW. False, with W as it was, if that needs Jacobi's precision."""
    n = len(W)
    values, rest, integers = scratch(n), work[n * n :], scratch(5 * n + 3)
    lapack.dsyrk(UPPER, NO, n, n, -1.0, W, n, 0.0, work, n)  # negated, for the largest first
    failed = lapack.dsyevd(VECTORS, UPPER, n, work, n, values, rest, len(rest), integers, 5 * n + 3)
    if failed or not values[n - 1] < RESOLVED * values[0]:
        return False
    for j in range(n):
        norms[j] = -values[j]
        length = math.sqrt(norms[j])
        for k in range(n):
            W[j, k] = length * work[j * n + k]
    return True


@kernel
def add_observation(W: Array, norms: Array, whitened: Array, work: Array) -> bool:
    """Add x xᵀ to Λ = (WᵀW)⁻¹, given W x, and keep W's rows orthogonal (the secular equation).

    False, with nothing changed, if an eigenvalue is repeated, out of order or untouched by x.
    """
    n = len(W)
    old, new, z = scratch(n), scratch(n), scratch(n)
    for j in range(n):  # Λ's eigenvalues, and x along its eigenvectors
        old[j] = 1 / norms[j]
        z[j] = whitened[j] * math.sqrt(old[j])
    square = dot(z, z)
    least = DISTINCT * max(old[n - 1], square)
    for j in range(n):
        z[j] /= math.sqrt(square)
        if not (abs(z[j]) * square > least and (j == 0 or old[j] - old[j - 1] > least)):
            return False
    rotation, axes = work, work[n * n :]
    if lapack.dlaed9(n, 1, n, n, new, axes, n, square, old, z, rotation, n):
        return False
    for j in range(n):
        length = math.sqrt(norms[j])
        for k in range(n):
            axes[j * n + k] = W[j, k] / length
    lapack.dgemm(NO, NO, n, n, n, 1.0, axes, n, rotation, n, 0.0, W, n)
    for j in range(n):
        norms[j] = 1 / new[j]
        length = math.sqrt(norms[j])
        for k in range(n):
            W[j, k] *= length
    return True


@kernel
def multiply_rows(H: Array, rows: Array, products: Array) -> None:
    """H times each of the first rows, for a symmetric H."""
    n = len(H)
    lapack.dgemm(NO, NO, n, len(products), n, 1.0, H, n, rows, n, 0.0, products, n)


@kernel
def solve_lower_rows(L: Array, rows: Array, forms: Array) -> None:
    """`solve_lower` for each row, with what it returns in `forms`."""
    n = len(L)
    lapack.dtrsm(LEFT, UPPER, TRANSPOSED, UNIT, n, len(rows), 1.0, L, n, rows, n)
    for k in range(len(rows)):
        form = 0.0
        for i in range(n):
            form += rows[k, i] * rows[k, i] * L[i, i]
        forms[k] = form
