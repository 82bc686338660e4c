"""The balancing regularizers φ of section 2.1, as functions of average consumption s."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import Array, Frozen, checks, labels
from nrm._support.overrides import built_in, overridden
from nrm._support.solver import solve_program

Pieces = list[tuple[Array, Array]]
MAX_MIN, GROUP_MAX_MIN, RANGE, LOAD_BALANCE = range(4)  # the paper's four examples
SECANT = 0.01  # the length of the secants that estimate the slopes of a user's φ, as a share of γ


class CompiledPhi(NamedTuple):
    """One of the paper's regularizers, as the compiled step in `steps/target.py` reads it."""

    kind: int  # MAX_MIN, GROUP_MAX_MIN, RANGE or LOAD_BALANCE
    lam: float  # the strength λ
    w: Array  # each resource's weight, shape (M,)
    gamma: Array  # the inventory per period γ, shape (M,)
    group: Any  # each resource's group, of K that are numbered from zero, shape (M,)
    order: Any  # the positions of the resources, from the largest wᵢγᵢ down, shape (M,)
    total: Array  # work space for each group's Σ wᵢsᵢ, shape (K,)
    cheapest: Any  # work space for each group's resource that costs least to raise, shape (K,)


@built_in
class Regularizer(Frozen):
    """A concave reward φ(s) for balance, in money a period. A subclass defines `expression`.

    Its argument s, shape (M,), is the average consumption of each resource a period.

    Parameters
    ----------
    lam : float
        The strength λ >= 0, in money per unit of what φ measures.
    """

    resource_labels: tuple[str, ...] | None = None  # the labels of its weights or groups, if any

    def __init__(self, lam: float = 1.0) -> None:
        self.lam = checks.number("lam", lam)

    def expression(self, s: Any, gamma: Array) -> Any:
        """φ(s) as a cvxpy expression of `s`, λ included. `gamma` is the inventory per period."""
        raise NotImplementedError

    def consumption_target(self, mu: Array, gamma: Array) -> ArrayLike:
        """Optional: line 6's s_t, which maximises φ(s) + <`mu`, s> over -`gamma` <= s <= `gamma`.

        Without this closed form, Algorithm 1 calls a solver in every period. With it, a policy
        checks it against the solver at a few shadow prices, and refuses it if it is wrong.
        """
        raise NotImplementedError(f"{type(self).__name__} gives no closed form of its own")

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
        """The Lipschitz constant L of Assumption 1, for the inventory per period `gamma`.

        For a user's own φ it is estimated, from secants at a few random points of [0, γ].
        """
        step = SECANT * gamma.mean()
        points = np.random.default_rng(0).uniform(0.1, 0.9, (8, len(gamma))) * gamma
        moves = step * np.eye(len(gamma))
        rises = [[self.value(s + h, gamma) - self.value(s, gamma) for h in moves] for s in points]
        return max(sum(map(abs, row)) for row in rises) / step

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
        """A copy of the regularizer, at the strength `lam`."""
        other = copy.copy(self)
        other._freeze()
        other.lam = checks.number("lam", lam)
        return other

    def for_resources(self, resources: tuple[str, ...]) -> Self:
        """A read-only copy of the regularizer, as part of a problem with these `resources`."""
        other = copy.copy(self)
        other._freeze("lam")
        return other

    def __repr__(self) -> str:
        shown = [
            f"{name}={value.tolist() if isinstance(value, np.ndarray) else value!r}"
            for name, value in vars(self).items()
            if not (value is None or callable(value) or name in ("_frozen", "_resources"))
        ]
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


@built_in
class Polyhedral(Regularizer):
    """The base of the paper's four regularizers, each of which is a sum of terms min(W s + b).

    The minimum is over the rows of W and b, and `pieces` gives the pair (W, b) of each term. A
    subclass that overrides `pieces` or `expression` is treated like any user's own regularizer.
    """

    kind: int
    _resources: tuple[str, ...] | None = None  # the resources of the problem that it is part of

    def __init__(self, lam: float, weights: ArrayLike | None = None) -> None:
        super().__init__(lam)
        self.resource_labels = labels.leading(self.resource_labels, labels.found(weights))
        if weights is not None:
            weights = labels.array("weights", weights, self.resource_labels, 1, sign="positive")
        self.weights: Any = weights

    def for_resources(self, resources: tuple[str, ...]) -> Self:
        other = self.with_lam(self.lam)
        other._resources, other.resource_labels = resources, None
        if self.resource_labels is not None:
            index = labels.order("regularizer", self.resource_labels, resources)
            other._reorder(np.arange(len(resources))[index])
        other._freeze("lam", "weights", "groups")
        return other

    def _reorder(self, index: Any) -> None:
        """Put the weights in the order of this `index`, which has an entry for each resource."""
        if self.weights is not None:
            self.weights = checks.one_each("weights", self.weights, len(index), "resource")[index]

    def pieces(self, gamma: Array) -> Pieces:
        """The pair (W, b) of each term min(W s + b), for the inventory per period `gamma`."""
        raise NotImplementedError

    def target(self, gamma: Array) -> CompiledPhi:
        """What the compiled step for the target s_t needs, at the inventory per period `gamma`."""
        w, group = self._w(gamma), self._group(gamma)
        order = np.argsort(-w * gamma, kind="stable")
        total, cheapest = np.zeros(group.max() + 1), np.zeros(group.max() + 1, int)
        return CompiledPhi(self.kind, self.lam, w, gamma, group, order, total, cheapest)

    def expression(self, s: Any, gamma: Array) -> Any:
        import cvxpy as cp

        return sum(cp.min(W @ s + b) for W, b in self.pieces(gamma))

    def value(self, s: ArrayLike, gamma: Array) -> float:
        if not is_the_papers(self):
            return super().value(s, gamma)
        names = labels.leading(self._resources, self.resource_labels, labels.found(s))
        used = np.asarray(labels.by_name("s", s, names))
        pieces = self.pieces(np.asarray(labels.by_name("gamma", gamma, names)))
        return float(sum((W @ used + b).min() for W, b in pieces))

    def lipschitz(self, gamma: Array) -> float:
        if not is_the_papers(self):
            return super().lipschitz(gamma)
        return float(sum(np.abs(W).sum(axis=1).max() for W, _ in self.pieces(gamma)))

    def maximum(self, gamma: Array) -> float:
        if not is_the_papers(self):
            return super().maximum(gamma)
        # The max-min forms peak at γ; range and load balancing peak at zero.
        return max(self.value(gamma, gamma), self.value(0 * gamma, gamma))

    def check(self, gamma: Array) -> None:
        self.target(gamma)  # which needs a weight and a group for each resource
        if not is_the_papers(self):
            super().check(gamma)

    def _w(self, gamma: Array) -> Array:
        """Each resource's weight, shape (M,)."""
        weights = np.array(1.0) if self.weights is None else self.weights
        return checks.one_each("weights", weights, len(gamma), "resource")

    def _group(self, gamma: Array) -> Any:
        """The number of each resource's group, shape (M,). Here each is alone in its group."""
        return np.arange(len(gamma))


@built_in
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


@built_in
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
        groups = labels.by_name("groups", groups, self.resource_labels)
        listed = isinstance(groups, Iterable) and not isinstance(groups, str)
        if not listed or not all(isinstance(label, Hashable) for label in groups):
            raise ValueError(f"groups must list one label per resource, got {groups!r}")
        self.groups = [g.item() if isinstance(g, np.generic) else g for g in groups]

    def pieces(self, gamma: Array) -> Pieces:
        group = self._group(gamma)
        U = np.arange(group.max() + 1)[:, None] == group  # the paper's U, shape (K, M)
        return [(self.lam * U * self._w(gamma), np.zeros(len(U)))]

    def _reorder(self, index: Any) -> None:
        super()._reorder(index)
        checks.one_each("groups", np.zeros(len(self.groups)), len(index), "resource")
        self.groups = [self.groups[i] for i in index]

    def _group(self, gamma: Array) -> Any:
        distinct = list(dict.fromkeys(self.groups))
        group = np.array([distinct.index(label) for label in self.groups])
        return checks.one_each("groups", group, len(gamma), "resource")


@built_in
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


@built_in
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
        super().check(gamma)


def is_the_papers(phi: Regularizer) -> TypeGuard[Polyhedral]:
    """Whether φ is one of the paper's four, with nothing overridden that defines it."""
    return isinstance(phi, Polyhedral) and not overridden(phi, ("expression", "pieces"))


def has_closed_form(phi: Regularizer) -> bool:
    """Whether a user has given φ its own `consumption_target`."""
    return overridden(phi, ("consumption_target",))


def compiled_phi(phi: Regularizer, gamma: Array) -> CompiledPhi:
    """`phi` for the compiled step. A user's own cannot be compiled, so zero takes its place."""
    return (phi if is_the_papers(phi) else MaxMin(0)).target(gamma)


def slopes(phi: Regularizer, gamma: Array) -> list[Array]:
    """The slopes of φ in [0, `gamma`]: for each of its terms, a matrix with one slope in each row.

    They are exact for the paper's regularizers. For a user's own they are secants, each of which
    spans a fixed share of its resource's γ, so that the choice of units does not matter.
    """
    if is_the_papers(phi):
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
