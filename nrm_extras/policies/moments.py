"""All that the regressions need of the data: for each product, Σ w z zᵀ for z = (x, 1, xᵢ², y).

The part in (x, 1) is the same for all products that were seen in the same periods. So it is kept
once for each such group, and only the last two rows are kept for each product.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nrm._support import Array, kernel, scratch
from nrm_extras.live.progress import copy_into, restore_arrays

OUTLIER = 8.0  # times the root mean square of a product's sales so far
ENOUGH = 10  # periods, before any can be called an outlier
WORK = 10**8  # sums updated in one compiled call, which Ctrl-C must wait for
_SKIP, _ADD, _RESTART = range(3)  # what one period does to one product's sums


class Moments:
    def __init__(self, N: int) -> None:
        self.shared = np.zeros((1, N + 1, N + 1))  # for each group, Σ w (x, 1)(x, 1)ᵀ
        self.group = np.zeros(N, dtype=np.int64)
        self.own = np.zeros((N, 2, N + 3))  # for each product, Σ w xᵢ² z and Σ w y z
        self._after_outlier = np.zeros(N, dtype=bool)

    @property
    def counts(self) -> Array:
        """Σ w for each product."""
        return self.shared[self.group, -1, -1]

    def add(self, x: Array, y: Array, weights: Array, skip_outliers: bool) -> None:
        """Add T periods: `x` and `y` are T x N, and there are T `weights`. NaN in y was not seen.

        With `skip_outliers`, an outlier is left out, unless it follows another. It is then
        overwritten with NaN in `y`.
        """
        action = np.zeros(len(self.group), dtype=np.int64)
        done = 0
        while done < len(x):
            end = min(done + 1 + WORK // (self.shared.size + self.own.size), len(x))
            sums = self.shared, self.group, self.own, self._after_outlier
            done += _add(sums, x[done:end], y[done:end], weights[done:end], skip_outliers, action)
            if done == end:
                continue
            # The next period treats members of a group differently, so the group is split.
            _, first, group = np.unique(3 * self.group + action, True, True)
            self.shared = self.shared[self.group[first]]
            self.group = group.astype(np.int64)

    def saved_state(self) -> dict[str, Any]:
        return {
            "shared_moments": self.shared,
            "groups": self.group,
            "own_moments": self.own,
            "after_freak": self._after_outlier,  # its name in saved files
        }

    def restore_state(self, state: Mapping[str, Any]) -> None:
        N = len(self.group)
        if "moments" in state:  # format version 1 has the whole matrix of each product
            whole = np.zeros((N, N + 3, N + 3))
            copy_into("moments", whole, state["moments"])
            self.shared, group = np.unique(whole[:, :-2, :-2], axis=0, return_inverse=True)
            self.shared = np.ascontiguousarray(self.shared)
            self.group[:] = group.ravel()
            self.own[:] = whole[:, -2:]
            return
        self.shared = np.zeros((len(state["shared_moments"]), N + 1, N + 1))
        restore_arrays(self.saved_state(), state)
        if set(self.group) != set(range(len(self.shared))):
            raise ValueError("groups must number the shared moments")


@kernel
def _add(sums: Any, x: Array, y: Array, weights: Array, skip_outliers: bool, action: Any) -> int:
    """Add periods up to the first that would split a group, and return how many.

    They go in one at a time, so that the sums do not depend on batching. This overwrites the arrays
    in `sums`, which are those of `Moments`, and the outliers in `y`. It leaves in `action`, shape
    (N,), what the period that would split a group does to each product.
    """
    shared, group, own, after_outlier = sums
    N = len(group)
    z = scratch(N + 3)
    z[N] = 1.0
    for t in range(len(x)):
        for i in range(N):
            may_skip = skip_outliers and not after_outlier[i]
            action[i] = _action(y[t, i], own[i, 1, N + 2], shared[group[i], N, N], may_skip)
        for i in range(N):
            if action[i] != action[_first(group, group[i])]:
                return t

        for j in range(N):
            z[j] = x[t, j]
        for i in range(N):
            if action[i] == _SKIP:
                after_outlier[i] |= not np.isnan(y[t, i])
                y[t, i] = np.nan
                continue
            after_outlier[i] = False
            z[N + 1] = x[t, i] ** 2
            z[N + 2] = y[t, i]
            keep = 1.0 if action[i] == _ADD else 0.0
            _add_outer(own[i], keep, weights[t], z[N + 1 :], z)
            if i == _first(group, group[i]):
                _add_outer(shared[group[i]], keep, weights[t], z[: N + 1], z[: N + 1])
    return len(x)


@kernel
def _action(y: float, squares: float, count: float, may_skip: bool) -> int:
    if np.isnan(y):
        return _SKIP
    if y > 0 and squares == 0:
        # Until its first sale a product was priced out, which says nothing of slopes.
        return _RESTART
    # An outlier also outweighs all earlier periods together, which a rare single sale does not.
    outlier = count >= ENOUGH and y * y > squares * max(1.0, OUTLIER**2 / count)
    return _SKIP if may_skip and outlier else _ADD


@kernel
def _first(group: Any, wanted: int) -> int:
    i = 0
    while group[i] != wanted:
        i += 1
    return i


@kernel
def _add_outer(sums: Array, keep: float, weight: float, left: Array, right: Array) -> None:
    for a in range(len(left)):
        factor = weight * left[a]
        for b in range(len(right)):
            sums[a, b] = keep * sums[a, b] + factor * right[b]
