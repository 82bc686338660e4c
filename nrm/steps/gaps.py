"""Line 3 for a product that was not always on offer, which the paper does not consider.

All products share one Λ. A product that missed some periods would be taken to be as well known as
the others, and would then hardly learn. So from its first gap it has a regression of its own.
"""

import numpy as np

from nrm._support.checks import Array
from nrm.steps.estimate import Estimate


class Gaps:
    def __init__(self, N: int, count: int = 0) -> None:
        self.products = np.zeros(count, dtype=int)
        self.inverses = np.zeros((count, N + 1, N + 1))  # each one's own Λ⁻¹

    def note(self, estimate: Estimate, d: Array) -> None:
        """Take on the products that this period's demand lacks."""
        new = np.setdiff1d(np.flatnonzero(np.isnan(d)), self.products)
        if not len(new):
            return
        self.products = np.append(self.products, new)
        shared = np.tile(estimate.W.T @ estimate.W, (len(new), 1, 1))
        self.inverses = np.concatenate([self.inverses, shared])

    def update(self, estimate: Estimate, p: Array, d: Array) -> Array:
        """Their rows of θ̂ after this period, by recursive least squares. Call it before line 3."""
        theta = estimate.theta[self.products]
        y = (d * estimate.scale)[self.products]
        seen = np.flatnonzero(~np.isnan(y) & (p[0] < np.inf))
        if len(seen):
            x = np.append((p - estimate.centre) / estimate.scale, 1.0)
            gain = self.inverses[seen] @ x
            step = gain / (1 + gain @ x)[:, None]
            theta[seen] += (y[seen] - theta[seen] @ x)[:, None] * step
            self.inverses[seen] -= step[:, :, None] * gain[:, None]
        return theta
