"""The truth that a policy never sees: mean demand D(p), and the noise around it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import checks
from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm.model.noise import GaussianNoise, PoissonNoise

Noise = GaussianNoise | PoissonNoise
LINEAR, EXPONENTIAL, LOGIT = range(3)


class Demand:
    """A model of demand, the truth that a simulation sells to. A subclass needs only `mean`.

    Parameters
    ----------
    noise : GaussianNoise or PoissonNoise, optional
        How demand scatters around its mean; not at all, unless given.
    floor : bool
        Whether sales are kept from going below zero.
    """

    noise: Noise = GaussianNoise(0.0)
    floor = True
    products: tuple[str, ...] | None = None  # set when the model comes from named data

    def __init__(self, noise: Noise | None = None, floor: bool = True) -> None:
        if not isinstance(noise, Noise | None):
            raise TypeError(f"noise must be GaussianNoise, PoissonNoise or None, got {noise!r}")
        self.noise = noise or Demand.noise
        self.floor = bool(floor)

    def mean(self, prices: ArrayLike) -> Array:
        """D(p) in units a period, before the floor, in the shape of `prices`: (N,) or (T, N)."""
        raise NotImplementedError


class Curve(NamedTuple):
    """A built-in model as compiled code reads it: a link function applied to a + B p."""

    link: int
    a: Array
    B: Array
    size: float


class Parametric(Demand):
    """A model whose mean is compiled."""

    curve: Curve

    def _define(self, link: int, name: str, a: ArrayLike, B: ArrayLike, size: float = 1) -> None:
        a, B = checks.array(name, a, 1), checks.array("B", B, 2)
        if B.shape != (len(a), len(a)):
            raise ValueError(f"B must be {len(a)} x {len(a)}, to match {name}, got {B.shape}")
        self.curve = Curve(link, a.copy(), B.copy(), float(size))

    @property
    def B(self) -> Array:
        """The slopes in price, shape (N, N)."""
        return self.curve.B

    def mean(self, prices: ArrayLike) -> Array:
        p = np.array(prices, dtype=float, order="C")
        if p.shape[-1:] != self.curve.a.shape:
            raise ValueError(f"prices must have {len(self.B)} columns, got shape {p.shape}")
        demand = np.empty_like(p)
        _means(self.curve, p.reshape(-1, len(self.B)), demand.reshape(-1, len(self.B)))
        return demand

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.B)} products, noise={self.noise!r})"


class LinearDemand(Parametric):
    """The paper's model, D(p) = α + B p.

    Parameters
    ----------
    alpha : array_like, shape (N,)
        Demand at prices of zero, in units a period.
    B : array_like, shape (N, N)
        ``B[i, j]`` is the change in product i's demand when product j's price rises by one.
    noise : GaussianNoise or PoissonNoise, optional
        How demand scatters around its mean; not at all, unless given.
    floor : bool
        Whether sales are kept from going below zero. False is the paper's model to the letter.

    Examples
    --------
    >>> import nrm
    >>> nrm.LinearDemand([8, 9], [[-1.5, 0], [0, -3]]).mean([2, 1])
    array([5., 6.])
    """

    def __init__(
        self, alpha: ArrayLike, B: ArrayLike, noise: Noise | None = None, floor: bool = True
    ) -> None:
        super().__init__(noise, floor)
        self._define(LINEAR, "alpha", alpha, B)

    @property
    def alpha(self) -> Array:
        """The intercepts, shape (N,)."""
        return self.curve.a


class ExponentialDemand(Parametric):
    """D(p) = exp(a + B p).

    Parameters
    ----------
    a : array_like, shape (N,)
        The logarithm of the units a period at prices of zero.
    B : array_like, shape (N, N)
        ``B[i, j]`` is the change in product i's log demand when product j's price rises by one.
    noise : GaussianNoise or PoissonNoise, optional
        How demand scatters around its mean; not at all, unless given.
    """

    def __init__(self, a: ArrayLike, B: ArrayLike, noise: Noise | None = None) -> None:
        super().__init__(noise)
        self._define(EXPONENTIAL, "a", a, B)

    @property
    def a(self) -> Array:
        """The intercepts, shape (N,)."""
        return self.curve.a


class LogitDemand(Parametric):
    """D(p) = market_size exp(a + B p) / (1 + Σ exp(a + B p)).

    Parameters
    ----------
    a : array_like, shape (N,)
        Each product's utility at prices of zero; not buying has utility zero.
    B : array_like, shape (N, N)
        ``B[i, j]`` is the change in product i's utility when product j's price rises by one.
    market_size : float
        The number of customers a period.
    noise : GaussianNoise or PoissonNoise, optional
        How demand scatters around its mean; not at all, unless given.
    """

    def __init__(
        self, a: ArrayLike, B: ArrayLike, market_size: float, noise: Noise | None = None
    ) -> None:
        super().__init__(noise)
        self._define(LOGIT, "a", a, B, checks.number("market_size", market_size, "positive"))

    @property
    def a(self) -> Array:
        """The intercepts, shape (N,)."""
        return self.curve.a

    @property
    def market_size(self) -> float:
        """The number of customers a period."""
        return self.curve.size


def compiled_curve(demand: Demand) -> Curve | None:
    """The model's curve, unless it has none or a subclass has replaced its mean."""
    same = isinstance(demand, Parametric) and type(demand).mean is Parametric.mean
    return getattr(demand, "curve", None) if same else None


def check_demand(demand: Any, names: tuple[str, ...]) -> None:
    products = len(names)
    if not isinstance(demand, Demand):
        raise TypeError(f"demand must be a demand model such as LinearDemand, got {demand!r}")
    if isinstance(demand, Parametric) and len(demand.B) != products:
        raise ValueError(
            f"demand must cover the problem's {products} products, got {len(demand.B)}"
        )
    unnamed = checks.labels("products", None, products, "product")
    if demand.products not in (None, unnamed, names) and names != unnamed:
        raise ValueError(
            f"demand must be for the problem's products {list(names)}, in that order, got "
            f"{list(demand.products or ())}; fit it to history.select(problem.products)"
        )
    for name, values in vars(demand.noise).items():
        if values is not None:
            checks.one_each(f"noise {name}", values, products, "product")


@kernel
def mean_demand(curve: Curve, p: Array, d: Array) -> None:
    """d = D(p)."""
    for i in range(len(d)):
        u = curve.a[i]
        for j in range(len(d)):
            u += curve.B[i, j] * p[j]
        d[i] = u
    if curve.link == EXPONENTIAL:
        for i in range(len(d)):
            d[i] = math.exp(d[i])
    elif curve.link == LOGIT:
        top = 0.0  # shifted against overflow
        for i in range(len(d)):
            top = max(top, d[i])
        total = math.exp(-top)
        for i in range(len(d)):
            d[i] = math.exp(d[i] - top)
            total += d[i]
        for i in range(len(d)):
            d[i] *= curve.size / total


@kernel
def _means(curve: Curve, prices: Array, demand: Array) -> None:
    for t in range(len(prices)):
        mean_demand(curve, prices[t], demand[t])
