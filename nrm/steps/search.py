"""Line 4, when the quick repair fails: a search for a point of M_t (section 4.1).

The searches work in whitened coordinates U, with [B̃ | α̃] = [B̂ | α̂] + diag(κ) U W. There the
confidence constraints say that each row of U lies in the unit ball.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from nrm._support.checks import Array
from nrm.steps.estimate import Estimate
from nrm.steps.feasible_set import Model

MOST_STEPS = 2000  # of the relaxation
LEAST_STEP = 1e-9  # so that it crosses a cut that it touches


def search_feasible_set(estimate: Estimate, model: Model) -> None:
    """Overwrite `model.theta` with a point of M_t, and mark the model as searched.

    If none is found, the model stays as it is: the clipped estimate, which the paper allows.
    """
    M_t = FeasibleSet(estimate.theta, estimate.W, model.kappa, model.bound)
    member = M_t.ellipsoid() if model.always_search else M_t.relaxation()
    if member is not None:
        model.theta[:] = member
    model.searched[0] = True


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
        point = self.point(U)
        c = np.zeros_like(U)
        distances = norm(U, axis=1)
        if distances[i := distances.argmax()] > 1:
            c[i] = U[i] / distances[i]
            return c, distances[i] - 1
        lengths = norm(point, axis=1)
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
        for _ in range(MOST_STEPS):
            if (cut := self.separate(U)) is None:
                return self.point(U)
            c, depth = cut
            if room < 0 or np.vdot(c, U) - depth < -norm(c, axis=1).sum():
                break  # the cuts leave nothing of the confidence set
            distance = depth / math.sqrt(np.vdot(c, c))
            U -= (1.5 * distance + LEAST_STEP) * c / norm(c)
            room -= 0.75 * distance**2
        return None

    def ellipsoid(self) -> Array | None:
        """A member, or None: the ellipsoid method with deep cuts, on {U + J z : |z| <= 1}."""
        U = np.zeros_like(self.estimate)
        n = U.size
        J = math.sqrt(len(U)) * np.eye(n)
        for _ in range(50 * n * (n + 1)):  # by then it could not hold a ball of radius 1e-10
            if (cut := self.separate(U)) is None:
                return self.point(U)
            c, depth = cut
            z = J.T @ c.ravel()
            if depth >= (length := float(norm(z))):
                break
            a = depth / length  # how deep the cut is, as a share of the radius
            z = z / length
            along = n * (1 - a) / (n + 1)
            across = n * math.sqrt((1 - a * a) / (n * n - 1))
            U -= (1 + n * a) / (n + 1) * (J @ z).reshape(U.shape)
            J = across * J + (along - across) * np.outer(J @ z, z)
        return None
