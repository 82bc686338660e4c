"""Multiplicative demand: what `model="log"` estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import labels
from nrm._support.checks import Array
from nrm.fluid.markets import FluidMarket
from nrm.model.demand import Demand
from nrm.model.problem import Problem
from nrm_extras.fitting.log_model.market import grid_market

LEAST_ELASTICITY = 0.05  # sales always fall at least this fast with a product's own price
LOWEST_RATIO = 0.01  # a price below this share of the reference, or zero, is taken as this
REACH = 60.0  # log demand stays this near to its value at the reference, against overflow


def log_ratio(prices: ArrayLike, reference: Array) -> Array:
    """x = log(p / reference)."""
    return np.log(np.maximum(np.asarray(prices, dtype=float) / reference, LOWEST_RATIO))


def bend_of(x: Array) -> Array:
    """eˣ - 1 - x: flat at the reference price, and with it demand can be exponential in price."""
    return np.expm1(x) - x


class RelativeNoise:
    """Multiplies each product's demand by a log-normal factor of mean one, and deviation `sd`."""

    relative = True

    def __init__(self, sd: Array) -> None:
        self.sd = sd

    def draw(self, rng: np.random.Generator, periods: int, products: int) -> Array:
        """The factors less one, for so many `periods` (rows) and `products` (columns)."""
        variance = np.log1p(self.sd**2)
        return np.expm1(rng.normal(-variance / 2, np.sqrt(variance), (periods, products)))

    def for_products(self, products: labels.Names, given: labels.Names | None) -> RelativeNoise:
        return RelativeNoise(self.sd[labels.order("noise", given, products)])

    def __repr__(self) -> str:
        return f"RelativeNoise(sd={self.sd.round(3).tolist()})"


class LogDemand(Demand):
    """Dᵢ(p) = levelᵢ exp(Σⱼ Eᵢⱼ xⱼ + bendᵢ (exp(xᵢ) - 1 - xᵢ)), where x = log(p / reference).

    With no bend, the elasticities are constant. With one, a product's own elasticity is
    Eᵢᵢ + bendᵢ (pᵢ / referenceᵢ - 1), which steepens as its price rises. It stops doing so at the
    highest price that was seen, and at low prices it stops at -0.05.

    Attributes
    ----------
    level : ndarray, shape (N,)
        Mean units a period at the reference prices.
    reference : ndarray, shape (N,)
        The prices around which the model is stated.
    E : ndarray, shape (N, N)
        ``E[i, j]`` is the elasticity there of product i's sales to product j's price.
    bend : ndarray, shape (N,)
        Zero or negative.
    highest : ndarray, shape (N,)
        The prices past which elasticities are constant.
    """

    noise: Any  # it may also be a RelativeNoise

    def __init__(
        self, level: Array, reference: Array, E: Array, bend: Array, highest: Array
    ) -> None:
        super().__init__()
        self.level = level
        self.reference = reference
        self.E = E.copy()
        np.fill_diagonal(self.E, np.minimum(np.diag(E), -LEAST_ELASTICITY))
        self.bend = np.minimum(bend, 0.0)
        self.highest = highest

    def mean(self, prices: ArrayLike) -> Array:
        """Mean units a period, for one price vector or for periods x products."""
        x = self.log_ratio(self._in_order(prices))
        exponent = self.own_effect(x) + x @ self.cross.T
        return self.level * np.exp(np.clip(exponent, -REACH, REACH))

    def elasticities(self, prices: ArrayLike) -> Array:
        """N x N at one price vector: ∂ log Dᵢ / ∂ log pⱼ."""
        x = self.log_ratio(self._in_order(prices))
        return self.cross + np.diag(self._own_elasticity(self._within_bend(x)))

    def jacobian(self, prices: ArrayLike) -> Array:
        """N x N at one price vector: ∂Dᵢ / ∂pⱼ."""
        p = np.maximum(self._in_order(prices), LOWEST_RATIO * self.reference)
        return self.mean(p)[:, None] * self.elasticities(p) / p

    @property
    def cross(self) -> Array:
        """`E` without its diagonal."""
        return self.E - np.diag(np.diag(self.E))

    def log_ratio(self, prices: ArrayLike) -> Array:
        """x, at these prices."""
        return log_ratio(prices, self.reference)

    def fluid_market(
        self, problem: Problem, share: Any, units: Array, money: float, around: Array | None
    ) -> FluidMarket:
        """Revenue and sales for `solve_fluid`, with the cross effects linearised at `around`."""
        return grid_market(self, problem, share, units, money, around)

    def own_effect(self, x: Array) -> Array:
        """What each product's own log price ratio adds to its log demand."""
        bent = self._within_bend(x)
        along_bend = np.diag(self.E) * bent + self.bend * bend_of(bent)
        return along_bend + self._own_elasticity(bent) * (x - bent)

    def for_products(self, products: tuple[str, ...]) -> Demand:
        if len(self.level) != len(products):
            raise ValueError(
                f"demand must cover the problem's {len(products)} products, got {len(self.level)}; "
                "fit it to history.select(problem.products)"
            )
        return super().for_products(products)

    def _reordered(self, index: list[int]) -> LogDemand:
        other = self._copy()
        other.E = self.E[np.ix_(index, index)]
        for name in ("level", "reference", "bend", "highest"):
            setattr(other, name, np.take(getattr(self, name), index))
        return other

    def _in_order(self, prices: ArrayLike) -> Array:
        if type(prices) is not np.ndarray:
            prices = np.asarray(labels.by_name("prices", prices, self.products), dtype=float)
        if prices.shape[-1:] != self.level.shape:
            raise ValueError(f"prices must have {len(self.level)} columns, got {prices.shape}")
        return prices

    def _own_elasticity(self, x: Array) -> Array:
        return np.diag(self.E) + self.bend * np.expm1(x)

    def _within_bend(self, x: Array) -> Array:
        # Below this ratio the bend would take the elasticity past its least.
        bent = self.bend < 0
        flattest = 1 - (np.diag(self.E) + LEAST_ELASTICITY) / np.where(bent, self.bend, 1.0)
        lowest = self.log_ratio(flattest * bent * self.reference)
        return np.clip(x, lowest, self.log_ratio(self.highest))

    def __repr__(self) -> str:
        return f"LogDemand({len(self.level)} products, noise={self.noise!r})"
