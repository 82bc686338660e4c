"""Linear algebra for many products, by BLAS and LAPACK.

A function that has the name of one in `linalg.py` does the same job, with the same shapes. The
others have no counterpart there. Fortran sees our matrices transposed, so what it calls the UPPER
triangle is our lower one. Any function that is given `work` overwrites it.
"""

import math

import numpy as np

from nrm._support import Array, kernel, lapack, scratch
from nrm._support.lapack import LEFT, NO, TRANSPOSED, UNIT, UPPER, VECTORS

RESOLVED = 1e-9  # LAPACK gets too few digits of an eigenvalue below this share of the largest
DISTINCT = 1e-13  # eigenvalues that differ by less than this share of the largest count as equal


def workspace(n: int) -> Array:
    """The vector `work`, for matrices of up to n rows: room for one, and what dsyevd asks for."""
    return np.zeros(3 * n * n + 6 * n + 1 if n >= lapack.MANY_PRODUCTS else 0)


@kernel
def factor(L: Array, n: int) -> bool:
    """Overwrite the leading n x n block of `L` with its factors, as `linalg.factor` does."""
    if lapack.dpotrf(UPPER, n, L, len(L)):
        return False
    for i in range(n - 1, -1, -1):  # turn the Cholesky factor into L and 1 / D
        for j in range(i):
            L[i, j] /= L[j, j]
        L[i, i] = 1 / (L[i, i] * L[i, i])
    return True


@kernel
def solve_lower(L: Array, n: int, b: Array) -> float:
    """Overwrite `b`, shape (n,), with L⁻¹b, and return bᵀH⁻¹b."""
    lapack.dtrsv(UPPER, TRANSPOSED, UNIT, n, L, len(L), b, 1)
    form = 0.0
    for i in range(n):
        form += b[i] * b[i] * L[i, i]
    return form


@kernel
def weighted_gram(W: Array, weight: Array, work: Array, gram: Array) -> None:
    """Overwrite `gram`, shape (n, n), with Σ weightⱼ wⱼwⱼᵀ, a sum over the rows of `W`."""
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
    """Overwrite `W`, shape (n, n), and `norms`, shape (n,), from the eigenvectors of WᵀW.

    Returns False, with both as they were, if the eigenvalues are so far apart that only Jacobi's
    method would find the small ones accurately.
    """
    n = len(W)
    values, rest, integers = scratch(n), work[n * n :], scratch(5 * n + 3)
    lapack.dsyrk(UPPER, NO, n, n, -1.0, W, n, 0.0, work, n)  # -WᵀW, so the largest is first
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
    """Add x xᵀ to Λ = (WᵀW)⁻¹, overwriting `W`, shape (n, n), and `norms`, shape (n,).

    `whitened` is W x, shape (n,). The eigenvalues after a change of rank one are the roots of the
    secular equation, which dlaed9 solves. It needs the old ones to be distinct and in order, and x
    to have a part along every eigenvector. If that fails, this changes nothing and returns False.
    """
    n = len(W)
    old, new, z = scratch(n), scratch(n), scratch(n)
    for j in range(n):  # the eigenvalues of Λ, and the coordinates of x along its eigenvectors
        old[j] = 1 / norms[j]
        z[j] = whitened[j] * math.sqrt(old[j])
    square = lapack.ddot(n, z, 1, z, 1)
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
    """Overwrite each row of `products`, shape (K, n), with H times that row of `rows`.

    `H` is symmetric, of shape (n, n). `rows` may have more than K rows.
    """
    n = len(H)
    lapack.dgemm(NO, NO, n, len(products), n, 1.0, H, n, rows, n, 0.0, products, n)


@kernel
def solve_lower_rows(L: Array, rows: Array, forms: Array) -> None:
    """Overwrite each row b of `rows`, shape (K, n), with L⁻¹b, and `forms`, (K,), with bᵀH⁻¹b."""
    n = len(L)
    lapack.dtrsm(LEFT, UPPER, TRANSPOSED, UNIT, n, len(rows), 1.0, L, n, rows, n)
    for k in range(len(rows)):
        form = 0.0
        for i in range(n):
            form += rows[k, i] * rows[k, i] * L[i, i]
        forms[k] = form
