"""The balancing regularizers φ of section 2.1, as functions of average consumption s."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import checks, labels
from nrm._support.checks import Array
from nrm._support.frozen import Frozen
from nrm._support.solver import solve_program

Pieces = list[tuple[Array, Array]]
MAX_MIN, GROUP_MAX_MIN, RANGE, LOAD_BALANCE = range(4)
SECANT = 0.01  # the length of the secants that estimate L, as a share of γ


class Target(NamedTuple):
    """One of the paper's regularizers, as the compiled step for s_t reads it."""

    kind: int
    lam: float
    w: Array
    gamma: Array
    group: Any  # each resource's group, numbered from zero
    order: Any  # resources by falling wᵢγᵢ
    total: Array  # each group's Σ wᵢsᵢ, while the step works
    cheapest: Any  # each group's resource that is cheapest to raise, likewise


class Regularizer(Frozen):
    """A concave reward φ(s) for balance, in money a period. A subclass needs only `expression`.

    Its argument s, shape (M,), is the average consumption of each resource a period.

    Parameters
    ----------
    lam : float
        The strength λ >= 0, in money per unit of what φ measures.
    """

    resource_labels: tuple[str, ...] | None = None  # those of its weights or groups

    def __init__(self, lam: float = 1.0) -> None:
        self.lam = checks.number("lam", lam)

    def expression(self, s: Any, gamma: Array) -> Any:
        """φ(s) as a cvxpy expression of `s`, λ included. `gamma` is the inventory per period."""
        raise NotImplementedError

    def value(self, s: ArrayLike, gamma: Array) -> float:
        """φ at the consumption `s`, for the inventory per period `gamma`. Both have shape (M,)."""
        import cvxpy as cp

        if labels.names(labels.found(s), labels.found(gamma)):
            raise ValueError(
                f"s and gamma cannot be matched by name, as {type(self).__name__} knows no names; "
                "pass arrays in the order of the problem's resources"
            )
        return float(np.squeeze(self.expression(cp.Constant(np.asarray(s)), gamma).value))

    def lipschitz(self, gamma: Array) -> float:
        """L of Assumption 1. Without a formula, it is estimated from secants in [0, `gamma`]."""
        step = SECANT * gamma.mean()
        points = np.random.default_rng(0).uniform(0.1, 0.9, (8, len(gamma))) * gamma
        return max(
            sum(abs(self.value(s + h, gamma) - self.value(s, gamma)) for h in np.eye(len(s)) * step)
            / step
            for s in points
        )

    def maximum(self, gamma: Array) -> float:
        """φ̄ of Assumption 1: the largest value on [0, `gamma`]."""
        import cvxpy as cp

        s = cp.Variable(len(gamma))
        program = cp.Problem(cp.Maximize(self.expression(s, gamma)), [s >= 0, s <= gamma])
        solve_program(program, f"the largest value of {self!r}")
        return float(program.value)

    def check(self, gamma: Array) -> None:
        """Refuse a regularizer that does not suit the inventory per period `gamma`."""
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
        """The same regularizer at the strength `lam`."""
        other = copy.copy(self)
        other._freeze()
        other.lam = checks.number("lam", lam)
        return other

    def for_resources(self, resources: tuple[str, ...]) -> Self:
        """The regularizer as part of a problem with these `resources`, and so no longer changed."""
        self._freeze("lam")
        return self

    def __repr__(self) -> str:
        given = {k: v for k, v in vars(self).items() if v is not None and not callable(v)}
        for hidden in ("_frozen", "_resources"):
            given.pop(hidden, None)
        shown = (
            f"{k}={v.tolist() if isinstance(v, np.ndarray) else v!r}" for k, v in given.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class CustomRegularizer(Regularizer):
    """Your own regularizer, φ(s) = λ function(s).

    Parameters
    ----------
    function : callable
        Maps a cvxpy vector s, shape (M,), to a scalar expression that is concave by cvxpy's rules.
    lam : float
        The strength λ >= 0, in money per unit of the function.

    Examples
    --------
    >>> import cvxpy as cp, nrm
    >>> nash = nrm.CustomRegularizer(cp.geo_mean, lam=0.5)
    >>> round(nash.value([2, 8], gamma=[10, 10]), 6)
    2.0
    """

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
    _resources: tuple[str, ...] | None = None  # those of the problem that it is part of

    def __init__(self, lam: float, weights: ArrayLike | None = None) -> None:
        super().__init__(lam)
        self.resource_labels = labels.leading(self.resource_labels, labels.found(weights))
        weights = labels.by_name("weights", weights, self.resource_labels)
        self.weights = (
            None if weights is None else checks.array("weights", weights, 1, sign="positive")
        )

    def for_resources(self, resources: tuple[str, ...]) -> Self:
        other = self.with_lam(self.lam)
        other._resources = resources
        if self.resource_labels is not None:
            other._reorder(
                np.arange(len(resources))[
                    labels.order("regularizer", self.resource_labels, resources)
                ]
            )
        other._freeze("lam", "weights", "groups")
        return other

    def _reorder(self, index: Any) -> None:
        self.resource_labels = None
        if self.weights is not None:
            self.weights = checks.one_each("weights", self.weights, len(index), "resource")[index]

    def pieces(self, gamma: Array) -> Pieces:
        """The pairs (W, b), for the inventory per period `gamma`."""
        raise NotImplementedError

    def target(self, gamma: Array) -> Target:
        """The data of the compiled step for s_t, for the inventory per period `gamma`."""
        w, group = self._w(gamma), self._group(gamma)
        order = np.argsort(-w * gamma, kind="stable")
        K = group.max() + 1
        return Target(self.kind, self.lam, w, gamma, group, order, np.zeros(K), np.zeros(K, int))

    def expression(self, s: Any, gamma: Array) -> Any:
        import cvxpy as cp

        return sum(cp.min(W @ s + b) for W, b in self.pieces(gamma))

    def value(self, s: ArrayLike, gamma: Array) -> float:
        names = labels.leading(self._resources, self.resource_labels, labels.found(s))
        used = np.asarray(labels.by_name("s", s, names))
        pieces = self.pieces(np.asarray(labels.by_name("gamma", gamma, names)))
        return float(sum((W @ used + b).min() for W, b in pieces))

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
    """Reward the least used resource: φ(s) = λ min wᵢsᵢ.

    Parameters
    ----------
    lam : float
        The strength λ >= 0, in money per unit of the least weighted consumption.
    weights : array_like, shape (M,), optional
        A positive weight wᵢ for each resource; 1 unless given.

    Examples
    --------
    >>> import numpy as np, nrm
    >>> nrm.MaxMin(0.5).value([4, 6], gamma=np.array([10, 10]))
    2.0
    """

    kind = MAX_MIN

    def pieces(self, gamma: Array) -> Pieces:
        return [(self.lam * np.diag(self._w(gamma)), np.zeros(len(gamma)))]


class GroupMaxMin(Polyhedral):
    """Reward the least used group of resources: φ(s) = λ min over groups of Σ wᵢsᵢ.

    Parameters
    ----------
    lam : float
        The strength λ >= 0, in money per unit of the least used group's weighted consumption.
    groups : sequence of length M
        The label of each resource's group, or ``{resource: group}``.
    weights : array_like, shape (M,), optional
        A positive weight wᵢ for each resource; 1 unless given.
    """

    kind = GROUP_MAX_MIN

    def __init__(
        self, lam: float, groups: Sequence[Hashable], weights: ArrayLike | None = None
    ) -> None:
        self.resource_labels = labels.found(groups)
        super().__init__(lam, weights)
        if hasattr(groups, "keys"):
            index = labels.order("groups", labels.found(groups), self.resource_labels)
            given = list(groups.values() if isinstance(groups, Mapping) else groups)
            groups = given if isinstance(index, slice) else [given[i] for i in index]
        listed = isinstance(groups, Iterable) and not isinstance(groups, str)
        if not listed or not all(isinstance(label, Hashable) for label in groups):
            raise ValueError(f"groups must list one label per resource, got {groups!r}")
        self.groups = [g.item() if isinstance(g, np.generic) else g for g in groups]

    def pieces(self, gamma: Array) -> Pieces:
        group = self._group(gamma)
        U = np.arange(group.max() + 1)[:, None] == group
        return [(self.lam * U * self._w(gamma), np.zeros(len(U)))]

    def _reorder(self, index: Any) -> None:
        super()._reorder(index)
        checks.one_each("groups", np.zeros(len(self.groups)), len(index), "resource")
        self.groups = [self.groups[i] for i in index]

    def _group(self, gamma: Array) -> Any:
        distinct = list(dict.fromkeys(self.groups))
        group = np.array([distinct.index(label) for label in self.groups])
        checks.one_each("groups", group, len(gamma), "resource")
        return group


class RangeFairness(Polyhedral):
    """Reward a narrow spread: φ(s) = λ (min wᵢsᵢ - max wᵢsᵢ + max wᵢγᵢ).

    Parameters
    ----------
    lam : float
        The strength λ >= 0, in money per unit of the spread.
    weights : array_like, shape (M,), optional
        A positive weight wᵢ for each resource; 1 unless given.
    """

    kind = RANGE

    def pieces(self, gamma: Array) -> Pieces:
        w = self.lam * self._w(gamma)
        return [(np.diag(w), 0 * w), (-np.diag(w), np.full(len(w), (w * gamma).max()))]


class LoadBalance(Polyhedral):
    """Reward spare capacity on the busiest resource: φ(s) = λ min (γᵢ - sᵢ) / γᵢ.

    Parameters
    ----------
    lam : float
        The strength λ >= 0: the money a period that wholly idle resources would be worth.
    """

    kind = LOAD_BALANCE

    def __init__(self, lam: float) -> None:
        super().__init__(lam)

    def pieces(self, gamma: Array) -> Pieces:
        return [(-self.lam * np.diag(1 / gamma), np.full(len(gamma), self.lam))]

    def check(self, gamma: Array) -> None:
        if gamma.min() <= 0:
            raise ValueError("inventory must be positive under LoadBalance, which divides by it")


def slopes(phi: Regularizer, gamma: Array) -> list[Array]:
    """The slopes of φ in [0, `gamma`]: for each of its terms, a matrix with one slope in each row.

    They are exact for the paper's regularizers. For a user's own they are secants, each of which
    spans a fixed share of its resource's γ, so that the choice of units does not matter.
    """
    if isinstance(phi, Polyhedral):
        return [W for W, _ in phi.pieces(gamma)]
    M = len(gamma)

    def secant(share: Array, i: int) -> float:
        moved = share + SECANT * (np.arange(M) == i)
        rise = phi.value(moved * gamma, gamma) - phi.value(share * gamma, gamma)
        return rise / (SECANT * gamma[i])

    points = np.random.default_rng(0).uniform(0.1, 0.9, (8, M))
    rows = [[secant(share, i) for i in range(M)] for share in points]
    # A minimum or a maximum depends on a resource only where that one is the extreme.
    for own, others in (0.1, 0.9), (0.9, 0.1):
        extremes = np.where(np.eye(M), own, others)
        rows += np.diag([secant(extremes[i], i) for i in range(M)]).tolist()
    return [np.array(rows)]
