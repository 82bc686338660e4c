"""The balancing regularizers φ of section 2.1, as functions of average consumption s."""

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import checks
from nrm._support.checks import Array
from nrm.model import targets

Pieces = list[tuple[Array, Array]]


class Regularizer:
    """A concave reward for balance, of strength `lam`. A subclass needs only `expression`."""

    def __init__(self, lam: float = 1.0) -> None:
        self.lam = checks.number("lam", lam)

    def expression(self, s: Any, gamma: Array) -> Any:
        """φ(s) as a cvxpy expression, λ included."""
        raise NotImplementedError

    def value(self, s: ArrayLike, gamma: Array) -> float:
        """φ(s), for a problem whose inventory per period is `gamma`."""
        import cvxpy as cp

        return float(np.squeeze(self.expression(cp.Constant(s), gamma).value))

    def lipschitz(self, gamma: Array) -> float:
        """L of Assumption 1. Without a formula, it is estimated from secants inside [0, γ]."""
        step = 0.01 * gamma.mean()
        points = np.random.default_rng(0).uniform(0.1, 0.9, (8, len(gamma))) * gamma
        return max(
            sum(abs(self.value(s + h, gamma) - self.value(s, gamma)) for h in np.eye(len(s)) * step)
            / step
            for s in points
        )

    def maximum(self, gamma: Array) -> float:
        """φ̄ of Assumption 1: the largest value on [0, γ]."""
        import cvxpy as cp

        s = cp.Variable(len(gamma))
        program = cp.Problem(cp.Maximize(self.expression(s, gamma)), [s >= 0, s <= gamma])
        return float(program.solve(solver=cp.CLARABEL))

    def check(self, gamma: Array) -> None:
        """Refuse a regularizer that does not suit a problem with these resources."""
        import cvxpy as cp

        phi = self.expression(cp.Variable(len(gamma)), gamma)
        if not isinstance(phi, cp.Expression) or phi.size != 1:
            raise ValueError(f"regularizer must give one scalar cvxpy expression, got {phi!r}")
        if not phi.is_concave():
            raise ValueError(
                "regularizer must be concave, or the fluid problem is no bound; by cvxpy's rules "
                f"(DCP) the curvature of {phi} is {phi.curvature.lower()}"
            )

    def with_lam(self, lam: float) -> Self:
        """The same regularizer at another strength."""
        other = copy.copy(self)
        other.lam = checks.number("lam", lam)
        return other

    def __repr__(self) -> str:
        given = {k: v for k, v in vars(self).items() if v is not None and not callable(v)}
        shown = (
            f"{k}={v.tolist() if isinstance(v, np.ndarray) else v!r}" for k, v in given.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class CustomRegularizer(Regularizer):
    """φ(s) = λ function(s), where `function` builds a concave cvxpy expression."""

    def __init__(self, function: Callable[[Any], Any], lam: float = 1.0) -> None:
        super().__init__(lam)
        if not callable(function):
            raise TypeError(f"function must map s to a cvxpy expression, got {function!r}")
        self.function = function

    def expression(self, s: Any, gamma: Array) -> Any:
        return self.lam * self.function(s)


class Polyhedral(Regularizer):
    """φ(s) = Σ min(W s + b) over a few pieces (W, b). All four of the paper's have this form."""

    kind: int

    def __init__(self, lam: float, weights: ArrayLike | None = None) -> None:
        super().__init__(lam)
        self.weights = (
            None if weights is None else checks.array("weights", weights, 1, sign="positive")
        )

    def pieces(self, gamma: Array) -> Pieces:
        raise NotImplementedError

    def target(self, gamma: Array) -> targets.Target:
        """The data of the exact, compiled s_t step."""
        return targets.build(self.kind, self.lam, self._w(gamma), gamma, self._group(gamma))

    def expression(self, s: Any, gamma: Array) -> Any:
        import cvxpy as cp

        return sum(cp.min(W @ s + b) for W, b in self.pieces(gamma))

    def value(self, s: ArrayLike, gamma: Array) -> float:
        return float(sum((W @ np.asarray(s) + b).min() for W, b in self.pieces(gamma)))

    def lipschitz(self, gamma: Array) -> float:
        return float(sum(np.abs(W).sum(axis=1).max() for W, _ in self.pieces(gamma)))

    def maximum(self, gamma: Array) -> float:
        # The max-min forms peak at γ; range and load balancing peak at zero.
        return max(self.value(gamma, gamma), self.value(0 * gamma, gamma))

    def check(self, gamma: Array) -> None:
        self._w(gamma)
        self._group(gamma)

    def _w(self, gamma: Array) -> Array:
        weights = np.array(1.0) if self.weights is None else self.weights
        return checks.one_each("weights", weights, len(gamma), "resource")

    def _group(self, gamma: Array) -> Any:
        return np.arange(len(gamma))


class MaxMin(Polyhedral):
    """φ(s) = λ min wᵢsᵢ: reward the least used resource."""

    kind = targets.MAX_MIN

    def pieces(self, gamma: Array) -> Pieces:
        return [(self.lam * np.diag(self._w(gamma)), np.zeros(len(gamma)))]


class GroupMaxMin(Polyhedral):
    """φ(s) = λ min over groups of Σ wᵢsᵢ. `groups` holds one label per resource."""

    kind = targets.GROUP_MAX_MIN

    def __init__(
        self, lam: float, groups: Sequence[Hashable], weights: ArrayLike | None = None
    ) -> None:
        super().__init__(lam, weights)
        listed = isinstance(groups, Iterable) and not isinstance(groups, str)
        if not listed or not all(isinstance(label, Hashable) for label in groups):
            raise ValueError(f"groups must list one label per resource, got {groups!r}")
        self.groups = [g.item() if isinstance(g, np.generic) else g for g in groups]

    def pieces(self, gamma: Array) -> Pieces:
        group = self._group(gamma)
        U = np.arange(group.max() + 1)[:, None] == group
        return [(self.lam * U * self._w(gamma), np.zeros(len(U)))]

    def _group(self, gamma: Array) -> Any:
        distinct = list(dict.fromkeys(self.groups))
        group = np.array([distinct.index(label) for label in self.groups])
        checks.one_each("groups", group, len(gamma), "resource")
        return group


class RangeFairness(Polyhedral):
    """φ(s) = λ (min wᵢsᵢ - max wᵢsᵢ + max wᵢγᵢ): reward a narrow spread."""

    kind = targets.RANGE

    def pieces(self, gamma: Array) -> Pieces:
        w = self.lam * self._w(gamma)
        return [(np.diag(w), 0 * w), (-np.diag(w), np.full(len(w), (w * gamma).max()))]


class LoadBalance(Polyhedral):
    """φ(s) = λ min (γᵢ - sᵢ) / γᵢ: reward spare capacity on the busiest resource."""

    kind = targets.LOAD_BALANCE

    def __init__(self, lam: float) -> None:
        super().__init__(lam)

    def pieces(self, gamma: Array) -> Pieces:
        return [(-self.lam * np.diag(1 / gamma), np.full(len(gamma), self.lam))]

    def check(self, gamma: Array) -> None:
        if gamma.min() <= 0:
            raise ValueError("inventory must be positive under LoadBalance, which divides by it")
