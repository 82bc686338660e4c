"""Line 3 for a product that was not always on offer, which the paper does not consider.

All products share one information matrix Λ. A product that missed some periods would be taken to
be as well known as the others, and would then hardly learn. So from the first period that it
misses, it has a regression of its own.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array
from nrm.steps.estimate import Estimate, learn_periods


class Gaps(NamedTuple):
    """The K products that have missed a period."""

    products: Any  # their positions, shape (K,)
    inverses: Array  # each one's own Λ⁻¹, shape (K, N + 1, N + 1)


def empty_gaps(N: int, count: int = 0) -> Gaps:
    return Gaps(np.zeros(count, dtype=int), np.zeros((count, N + 1, N + 1)))


def learn_with_gaps(
    estimate: Estimate, gaps: Gaps | None, prices: Array, sales: Array, on_sale: Any
) -> Gaps:
    """Update the `estimate` in place from `prices` and `sales`, of shape (periods, N).

    A NaN in the sales of a product that is still `on_sale` is a gap. Returns all gaps so far.
    """
    gaps = gaps or empty_gaps(len(on_sale))
    for p, d in zip(prices, sales, strict=True):
        new = np.setdiff1d(np.flatnonzero(np.isnan(d) & on_sale), gaps.products)
        if len(new):
            shared = np.tile(estimate.W.T @ estimate.W, (len(new), 1, 1))
            gaps = Gaps(np.append(gaps.products, new), np.concatenate([gaps.inverses, shared]))
        own_rows = _own_rows(estimate, gaps, p, d)
        learn_periods(estimate, p[None], d[None])
        estimate.theta[gaps.products] = own_rows
    return gaps


def _own_rows(estimate: Estimate, gaps: Gaps, p: Array, d: Array) -> Array:
    """These products' rows of θ̂ after one more period, by recursive least squares.

    Overwrites `gaps.inverses`.
    """
    theta = estimate.theta[gaps.products]
    y = (d * estimate.scale)[gaps.products]
    seen = np.flatnonzero(~np.isnan(y) & (p[0] < np.inf))
    if len(seen):
        x = np.append((p - estimate.centre) / estimate.scale, 1.0)
        gain = gaps.inverses[seen] @ x
        step = gain / (1 + gain @ x)[:, None]
        theta[seen] += (y[seen] - theta[seen] @ x)[:, None] * step
        gaps.inverses[seen] -= step[:, :, None] * gain[:, None]
    return theta
