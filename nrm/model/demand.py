"""The true demand, which a policy never sees: its mean D(p), and the noise around that."""

from __future__ import annotations

import copy
import math
import pickle
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nrm._support import Array, checks, kernel, labels
from nrm._support.overrides import built_in, overridden
from nrm.model.noise import GaussianNoise, Noise, own_copy

Schedule = NDArray[np.int64]  # the position of each period's model, shape (T,)
LINEAR, EXPONENTIAL, LOGIT = range(3)  # the values of `Curve.link`


class Demand:
    """The true demand in a simulation. A subclass needs to define only `mean`.

    Parameters
    ----------
    noise : Noise, optional
        How demand scatters around its mean. By default it does not.
    floor : bool
        Whether sales are kept from going below zero.
    """

    noise: Noise = GaussianNoise(0.0)
    floor = True
    products: tuple[str, ...] | None = None  # set when the model comes from named data
    asked_for: tuple[str, ...] | None = None  # the products that `for_products` matched it to

    def __init__(self, noise: Noise | None = None, floor: bool = True) -> None:
        if not isinstance(noise, Noise | None):
            raise TypeError(
                "noise must be GaussianNoise, PoissonNoise, an instance of your own subclass of "
                f"nrm.Noise, or None, got {noise!r}"
            )
        self.noise = noise or Demand.noise
        self.floor = bool(floor)

    def mean(self, prices: ArrayLike) -> Array:
        """D(p) in units a period, before the floor, in the shape of `prices`: (N,) or (T, N)."""
        raise NotImplementedError

    def for_products(self, products: tuple[str, ...]) -> Demand:
        """A copy for these `products`, in their order. It shares no state with this model."""
        names = product_names(self)
        index = labels.order("demand", names, products)
        other = own_copy(self) if isinstance(index, slice) else self._reordered(index)
        other.noise = self.noise.for_products(products, names)
        if names and tuple(names) != products:
            other.products = products
        other.asked_for = products
        return other

    def split_level(self) -> tuple[Demand, Array | None]:
        """The stationary model, and the factor on it in each period. Only `Varying` has factors."""
        return self, None

    def split_schedule(self, horizon: int) -> tuple[list[Demand], Schedule | None]:
        """The models, and which holds in each period of the `horizon`. `Changing` has several."""
        return [self], None

    def _reordered(self, index: list[int]) -> Demand:
        """A copy whose product k is this one's `index[k]`."""
        return _Reordered(own_copy(self), index)


class _Reordered(Demand):
    """A user's `demand` with its products in another order: product k is its `index[k]`."""

    def __init__(self, demand: Demand, index: list[int]) -> None:
        super().__init__(floor=demand.floor)
        self.demand = demand
        self.index = index

    def mean(self, prices: ArrayLike) -> Array:
        own_order = np.asarray(prices)[..., np.argsort(self.index)]
        return np.asarray(_mean_by_name(self.demand, own_order))[..., self.index]


class Curve(NamedTuple):
    """A built-in model as compiled code reads it: a link function applied to a + B p."""

    link: int  # LINEAR, EXPONENTIAL or LOGIT
    a: Array  # the intercepts, shape (N,)
    B: Array  # the slopes in price, shape (N, N)
    size: float  # the number of customers a period under LOGIT, and otherwise one


@built_in
class Parametric(Demand):
    """The base of the built-in models, whose mean the compiled loop can work out from `curve`."""

    curve: Curve

    def _define(self, link: int, name: str, a: ArrayLike, B: ArrayLike, size: float = 1) -> None:
        """Set `products` and `curve`. The constructor calls the intercepts `a` by this `name`."""
        rows = labels.found(B, labels.ROWS)
        self.products = labels.leading(labels.found(a), labels.found(B), rows)
        nested = isinstance(B, Mapping)  # {product: {price: slope}}, as in a problem file
        a = labels.array(name, a, self.products, 1, sign="any")
        B = checks.array("B", labels.by_name("B", B, self.products, self.products, fill=0.0), 2)
        B = B.T if nested else B
        if B.shape != (len(a), len(a)):
            raise ValueError(f"B must be {len(a)} x {len(a)}, to match {name}, got {B.shape}")
        self.curve = Curve(link, a.copy(), B.copy(), float(size))

    @property
    def B(self) -> Array:
        """The slopes in price, shape (N, N)."""
        return self.curve.B

    def mean(self, prices: ArrayLike) -> Array:
        p = np.array(labels.by_name("prices", prices, self.products), dtype=float, order="C")
        if p.shape[-1:] != self.curve.a.shape:
            raise ValueError(f"prices must have {len(self.B)} columns, got shape {p.shape}")
        demand = np.empty_like(p)
        _means(self.curve, p.reshape(-1, len(self.B)), demand.reshape(-1, len(self.B)))
        return demand

    def for_products(self, products: tuple[str, ...]) -> Demand:
        if len(self.B) != len(products):
            raise ValueError(
                f"demand must cover the problem's {len(products)} products, got {len(self.B)}"
            )
        return super().for_products(products)

    def _reordered(self, index: list[int]) -> Demand:
        if compiled_curve(self) is None:
            return super()._reordered(index)
        other = own_copy(self)
        B = np.ascontiguousarray(self.B[np.ix_(index, index)])
        other.curve = self.curve._replace(a=self.curve.a[index], B=B)
        return other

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
    noise : Noise, optional
        How demand scatters around its mean. By default it does not.
    floor : bool
        Whether sales are kept from going below zero. In the paper's model they are not.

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


def linear_model(alpha: Array, B: Array, products: tuple[str, ...]) -> LinearDemand:
    """A `LinearDemand` with no noise, made without checks or copies, as each period needs one."""
    demand = LinearDemand.__new__(LinearDemand)
    demand.curve = Curve(LINEAR, alpha, B, 1.0)
    demand.products = products
    return demand


class ExponentialDemand(Parametric):
    """D(p) = exp(a + B p).

    Parameters
    ----------
    a : array_like, shape (N,)
        The logarithm of the units a period at prices of zero.
    B : array_like, shape (N, N)
        ``B[i, j]`` is the change in product i's log demand when product j's price rises by one.
    noise : Noise, optional
        How demand scatters around its mean. By default it does not.
    """

    def __init__(self, a: ArrayLike, B: ArrayLike, noise: Noise | None = None) -> None:
        super().__init__(noise)
        self._define(EXPONENTIAL, "a", a, B)

    a = LinearDemand.alpha  # the same property, under the name that this model gives it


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
    noise : Noise, optional
        How demand scatters around its mean. By default it does not.
    """

    def __init__(
        self, a: ArrayLike, B: ArrayLike, market_size: float, noise: Noise | None = None
    ) -> None:
        super().__init__(noise)
        self._define(LOGIT, "a", a, B, checks.number("market_size", market_size, "positive"))

    a = LinearDemand.alpha  # the same property, under the name that this model gives it

    @property
    def market_size(self) -> float:
        """The number of customers a period."""
        return self.curve.size


def compiled_curve(demand: Demand) -> Curve | None:
    """The model's `Curve`, or None if it is not built in or its `mean` is overridden."""
    same = isinstance(demand, Parametric) and not overridden(demand, ["mean"])
    return getattr(demand, "curve", None) if same else None


def with_noise(demand: Demand, noise: Noise | None) -> Demand:
    """A copy of the model with this `noise`. For None, it is the model itself."""
    if noise is not None:
        demand = copy.copy(demand)
        demand.noise = noise
    return demand


def has_memory(demand: Demand, products: tuple[str, ...], prices: Array) -> bool | None:
    """Whether calling a user's `mean` changes the model, or None if there is no way to see.

    It is tried on a copy, at the rows of `prices`. The first calls may only fill a cache.
    """
    if compiled_curve(demand) is not None:
        return False
    probe = check_demand(demand, products)
    for row in prices:
        probe.mean(row[None].copy())
    try:
        before = pickle.dumps(vars(probe))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    probe.mean(prices[:1].copy())
    return pickle.dumps(vars(probe)) != before


def check_demand(demand: Any, products: tuple[str, ...]) -> Demand:
    """A copy of the demand model for a problem with these `products`, matched by name.

    If either of the two has only the default names, such as "product 1", the order is left as it
    is.
    """
    if not isinstance(demand, Demand):
        raise TypeError(f"demand must be a demand model such as LinearDemand, got {demand!r}")
    unnamed = checks.labels("products", None, len(products), "product")
    if (names := product_names(demand)) and len(names) == len(products):
        if products == unnamed:
            products = tuple(names)
        elif names == unnamed:
            return demand.for_products(unnamed)
    return demand.for_products(products)


def product_names(demand: Demand) -> labels.Names | None:
    """The model's `products`, or None if a user's class means something else by that name."""
    names: Any = demand.products
    listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return (tuple(names) if isinstance(names, list) else names) if listed else None


def _mean_by_name(demand: Demand, prices: Array) -> Any:
    """`demand.mean(prices)` in the order of the products, since a user's may label its columns."""
    mean = demand.mean(prices)
    return labels.by_name("demand.mean(prices)", mean, product_names(demand) or demand.asked_for)


def checked_mean(demand: Demand, prices: Array) -> Array:
    """`demand.mean(prices)`, refused unless it is finite and has the shape of the prices."""
    mean = checks.array("demand.mean(prices)", _mean_by_name(demand, prices), 0, 1, 2)
    if mean.shape != prices.shape:
        raise ValueError(
            f"{type(demand).__name__}.mean must return one value per product and period, "
            f"shape {prices.shape}, got shape {mean.shape}"
        )
    return mean


@kernel
def mean_demand(curve: Curve, p: Array, d: Array) -> None:
    """Overwrite `d` with the mean demand D(p) at the prices `p`. Both have shape (N,)."""
    for i in range(len(d)):
        u = curve.a[i]
        for j in range(len(d)):
            u += curve.B[i, j] * p[j]
        d[i] = u
    if curve.link == EXPONENTIAL:
        for i in range(len(d)):
            d[i] = math.exp(d[i])
    elif curve.link == LOGIT:
        top = 0.0  # the largest utility, which is taken off all of them against overflow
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
    """Overwrite `demand` with D(p) at each row of `prices`. Both have shape (periods, N)."""
    for t in range(len(prices)):
        mean_demand(curve, prices[t], demand[t])
