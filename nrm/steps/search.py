"""Line 4, when clipping the estimate is not enough: a search for a point of M_t (section 4.1).

There are two searches, and both use the paper's separation oracle. One is the paper's ellipsoid
method. The other, the default, is the relaxation method for systems of inequalities, which is far
quicker. They are seldom needed, and so are not compiled.

Both write a candidate as [B̃ | α̃] = [B̂ | α̂] + diag(κ) U W, where U has shape (N, N + 1). Being
near the estimate then means that no row of U is longer than one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from nrm._support import Array
from nrm.steps.estimate import Estimate
from nrm.steps.feasible_set import Model

MOST_STEPS = 2000  # of the relaxation method
LEAST_STEP = 1e-9  # is added to each step, so that a point on a hyperplane still crosses it


def search_feasible_set(estimate: Estimate, model: Model) -> None:
    """Overwrite `model.theta` with a point of M_t, and mark the model as searched.

    If none is found, the model stays as it is: the clipped estimate, which the paper allows.
    """
    M_t = FeasibleSet(estimate.theta, estimate.W, model.kappa, model.bound)
    member = M_t.ellipsoid() if model.always_search else M_t.relaxation()
    if member is not None:
        model.theta[:] = member
    model.searched[0] = True


class FeasibleSet(NamedTuple):
    """The set M_t."""

    estimate: Array  # [B̂ | α̂], shape (N, N + 1)
    W: Array  # WᵀW = Λ⁻¹, shape (N + 1, N + 1)
    kappa: Array  # how far each row may be from the estimate's, in the norm of Λ, shape (N,)
    bound: float  # 2 L_B, the limit on the length of a row

    def point(self, U: Array) -> Array:
        """The candidate [B̃ | α̃] that has the coordinates `U`."""
        return self.estimate + self.kappa[:, None] * (U @ self.W)

    def separate(self, U: Array) -> tuple[Array, float] | None:
        """The separation oracle, which returns None if `U` is in M_t.

        Otherwise it returns a hyperplane (c, depth), where c has the shape of U and every V in M_t
        has <c, V - U> <= -depth. It tests the three constraints of M_t in the paper's order.
        """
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
        """A point [B̌ | α̌] of M_t near the estimate, or None if none is found.

        From the estimate, it steps straight at each separating hyperplane, and half as far again.
        """
        U = np.zeros_like(self.estimate)
        # Any member is within this squared distance of U. Each step brings U nearer to all of them.
        room = float(len(U))
        for _ in range(MOST_STEPS):
            if (cut := self.separate(U)) is None:
                return self.point(U)
            c, depth = cut
            if room < 0 or np.vdot(c, U) - depth < -norm(c, axis=1).sum():
                break  # either of these proves that M_t is empty
            distance = depth / math.sqrt(np.vdot(c, c))
            U -= (1.5 * distance + LEAST_STEP) * c / norm(c)
            room -= 0.75 * distance**2
        return None

    def ellipsoid(self) -> Array | None:
        """A point [B̌ | α̌] of M_t, or None if there is none: the ellipsoid method with deep cuts.

        The ellipsoid {U + J z : |z| <= 1} always contains M_t. Each step cuts it by a separating
        hyperplane, and replaces it by the smallest ellipsoid around the part that remains.
        """
        U = np.zeros_like(self.estimate)
        n = U.size
        J = math.sqrt(len(U)) * np.eye(n)
        # After this many steps, the ellipsoid is too small to hold a ball of radius 1e-10.
        for _ in range(50 * n * (n + 1)):
            if (cut := self.separate(U)) is None:
                return self.point(U)
            c, depth = cut
            z = J.T @ c.ravel()
            if depth >= (length := float(norm(z))):
                break  # the whole ellipsoid is cut off
            a = depth / length  # how deep the cut is, as a share of the radius
            z = z / length
            along = n * (1 - a) / (n + 1)
            across = n * math.sqrt((1 - a * a) / (n * n - 1))
            U -= (1 + n * a) / (n + 1) * (J @ z).reshape(U.shape)
            J = across * J + (along - across) * np.outer(J @ z, z)
        return None
