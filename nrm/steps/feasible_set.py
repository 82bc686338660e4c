"""A point of M_t: near the estimate, bounded, and with concave revenue (section 4.1).

`clip` nearly always gives one, and is compiled. The two searches are for when it does not. They
work in whitened coordinates U, with [B̃ | α̃] = [B̂ | α̂] + diag(κ) U W, where the confidence
constraints say that each row of U lies in the unit ball.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm.steps.estimate import Estimate, dot, orthogonalise


@kernel
def clip(fit: Estimate, kappa: Array, bound: float, V: Array, point: Array) -> bool:
    """Make `point`, a copy of the estimate, concave and bounded. True if it is then in M_t.

    If not, it is still a valid fallback: the paper allows any concave and bounded point.
    """
    N, W, squares, mean = len(point), fit.W, fit.work[0], fit.work[1]
    for k in range(N + 1):  # the last row of Λ: the sum of past prices, and their count
        mean[k] = 0.0
        for j in range(N + 1):
            mean[k] += W[j, N] * W[j, k] / fit.norms[j] ** 2
    shift = 1e-100
    for i in range(N):
        for j in range(N):
            V[i, j] = (point[i, j] + point[j, i]) / 2
        shift += 2 * dot(V[i], V[i])
    shift = math.sqrt(shift)
    for i in range(N):
        V[i, i] += shift  # now positive definite, so orthogonal rows are scaled eigenvectors
    orthogonalise(V, squares, 1e-9)
    for k in range(N):
        excess = max(math.sqrt(squares[k]) - shift, 0.0) / squares[k]
        for i in range(N if excess else 0):
            for j in range(N):  # drop the positive eigenvalue; keep the fit at the mean price
                point[i, j] -= excess * V[k, i] * V[k, j]
                point[i, N] += excess * V[k, i] * V[k, j] * mean[j] / mean[N]
    longest = 0.0
    for i in range(N):
        longest = max(longest, math.sqrt(dot(point[i], point[i])))
    member, change = True, fit.work[0]
    for i in range(N):
        for j in range(N + 1):
            point[i, j] *= min(bound / longest, 1.0)
            change[j] = point[i, j] - fit.theta[i, j]
        distance = 0.0
        for j in range(N + 1):
            distance += (dot(W[j], change) / fit.norms[j]) ** 2
        member &= distance <= kappa[i] ** 2
    return member


@dataclass
class FeasibleSet:
    """M_t, for Λ⁻¹ = WᵀW, one radius κ per product, and `bound` = 2 L_B."""

    estimate: Array
    W: Array
    kappa: Array
    bound: float

    def point(self, U: Array) -> Array:
        return self.estimate + self.kappa[:, None] * (U @ self.W)

    def separate(self, U: Array) -> tuple[Array, float] | None:
        """The oracle: None for a member, or (c, depth) with <c, V - U> <= -depth for members V."""
        point, c = self.point(U), np.zeros_like(U)
        distances, lengths = norm(U, axis=1), norm(point, axis=1)
        if distances[i := distances.argmax()] > 1:
            c[i] = U[i] / distances[i]
            return c, distances[i] - 1
        if lengths[i := lengths.argmax()] > self.bound:
            c[i] = self.kappa[i] * self.W @ point[i] / lengths[i]
            return c, lengths[i] - self.bound
        values, vectors = np.linalg.eigh(point[:, :-1] + point[:, :-1].T)
        if values[-1] > 0:
            v = vectors[:, -1]
            return 2 * np.outer(self.kappa * v, self.W[:, :-1] @ v), values[-1]
        return None

    def relaxation(self) -> Array | None:
        """A nearby member, or None: from the estimate, step half as far again past each cut."""
        U = np.zeros_like(self.estimate)
        room = float(len(U))  # bounds the squared distance to any member; each step uses some up
        for _ in range(2000):
            if (cut := self.separate(U)) is None:
                return self.point(U)
            c, depth = cut
            if room < 0 or np.vdot(c, U) - depth < -norm(c, axis=1).sum():
                break  # the cuts leave nothing of the confidence set
            distance = depth / math.sqrt(np.vdot(c, c))
            U -= (1.5 * distance + 1e-9) * c / norm(c)
            room -= 0.75 * distance**2
        return None

    def ellipsoid(self) -> Array | None:
        """A member, or None: the ellipsoid method with deep cuts, on {U + J z : |z| <= 1}."""
        U, n = np.zeros_like(self.estimate), self.estimate.size
        J = math.sqrt(len(U)) * np.eye(n)
        for _ in range(50 * n * (n + 1)):  # by then it could not hold a ball of radius 1e-10
            if (cut := self.separate(U)) is None:
                return self.point(U)
            z, depth = J.T @ cut[0].ravel(), cut[1]
            if depth >= (length := float(norm(z))):
                break
            a, z = depth / length, z / length
            along, across = n * (1 - a) / (n + 1), n * math.sqrt((1 - a * a) / (n * n - 1))
            U -= (1 + n * a) / (n + 1) * (J @ z).reshape(U.shape)
            J = across * J + (along - across) * np.outer(J @ z, z)
        return None
