"""Multiplicative demand: what `model="log"` estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import Array, labels
from nrm.fluid.markets import FluidMarket
from nrm.model import Demand, Problem
from nrm.model.noise import own_copy
from nrm_extras.fitting.log_model.market import grid_market

LEAST_ELASTICITY = 0.05  # sales always fall at least this fast with a product's own price
LOWEST_RATIO = 0.01  # a price below this share of the reference, or zero, is taken as this
MOST_LOG = 60.0  # log demand stays this near to its value at the reference, against overflow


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
    """Multiplicative demand, in which a product can pass to others only the buyers that it has.

    With x = log(p / reference), product i sells

        Dᵢ(p) = levelᵢ exp(uᵢ + Σₖ Cᵢₖ fₖ) / (1 + Σₖ sharesₖ (exp(uₖ) - 1)).

    uᵢ = bᵢ xᵢ + bendᵢ (exp(xᵢ) - 1 - xᵢ) is the effect of the product's own price. With no bend
    its elasticity is constant. With one, it steepens as the price rises. It stops doing so at the
    highest price that was seen, and at low prices it stops at -0.05.

    The denominator is that of the logit model, in which all products are substitutes. C holds the
    effects between pairs that this leaves over, which are negative for complements. For a positive
    pair, fₖ equals xₖ up to the reference price. Above it, fₖ = (exp(bₖ xₖ) - 1) / bₖ, which levels
    off as product k runs out of buyers. For a negative pair, fₖ = exp(xₖ) - 1, since the buyer
    weighs the sum of both prices. b and C are set so that the elasticities at the reference prices
    are `E`.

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
        The prices past which the bend has no further effect.
    shares : ndarray, shape (N,)
        The share of all possible buyers that each product has at the reference prices. They add up
        to less than one, and they are zero if the products are not substitutes.
    """

    noise: Any  # it may also be a RelativeNoise

    def __init__(
        self,
        level: Array,
        reference: Array,
        E: Array,
        bend: Array,
        highest: Array,
        shares: Array | None = None,
    ) -> None:
        super().__init__()
        self.level = level
        self.reference = reference
        self.E = E.copy()
        np.fill_diagonal(self.E, np.minimum(np.diag(E), -LEAST_ELASTICITY))
        self.bend = np.minimum(bend, 0.0)
        self.highest = highest
        self.shares = np.zeros(len(level)) if shares is None else shares

    def mean(self, prices: ArrayLike) -> Array:
        """Mean units a period, for one price vector or for periods x products."""
        x = self.log_ratio(self._in_order(prices))
        u = self._utility(x)[0]
        return self.level * np.exp(np.clip(u + self._interaction(x, u), -MOST_LOG, MOST_LOG))

    def elasticities(self, prices: ArrayLike) -> Array:
        """N x N at one price vector: ∂ log Dᵢ / ∂ log pⱼ."""
        x = self.log_ratio(self._in_order(prices))
        u, slope = self._utility(x)
        shares = self.shares * np.exp(u) / (1 + np.expm1(u) @ self.shares)
        pairs = self._pairs * np.exp(np.where(self._pairs > 0, self._b * np.maximum(x, 0), x))
        return np.diag(slope) - shares * slope + pairs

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

    def own_effect(self, x: Array, start: Array | float = 0.0) -> Array:
        """The change in each product's log demand if its price alone moves from `start` to x."""
        u, u0 = self._utility(x)[0], self._utility(np.zeros(len(self.level)) + start)[0]
        shares = self.shares * np.exp(u0) / (1 + np.expm1(u0) @ self.shares)
        return u - u0 - np.log1p(shares * np.expm1(u - u0))

    def nonlinear_cross_effect(self, x: Array) -> Array:
        """T x N: what log demand has beyond the terms that `terms.py` gives the regression."""
        linear = x @ self.cross.T - self._b * self.shares * np.expm1(x)
        return self._interaction(x, self._utility(x)[0]) - linear

    def for_products(self, products: tuple[str, ...]) -> Demand:
        if len(self.level) != len(products):
            raise ValueError(
                f"demand must cover the problem's {len(products)} products, got {len(self.level)}; "
                "fit it to history.select(problem.products)"
            )
        return super().for_products(products)

    def _reordered(self, index: list[int]) -> LogDemand:
        other = own_copy(self)
        other.E = self.E[np.ix_(index, index)]
        for name in ("level", "reference", "bend", "highest", "shares"):
            setattr(other, name, np.take(getattr(self, name), index))
        return other

    def _in_order(self, prices: ArrayLike) -> Array:
        if type(prices) is not np.ndarray:
            prices = np.asarray(labels.by_name("prices", prices, self.products), dtype=float)
        if prices.shape[-1:] != self.level.shape:
            raise ValueError(f"prices must have {len(self.level)} columns, got {prices.shape}")
        return prices

    @property
    def _b(self) -> Array:
        return self.E.diagonal() / (1 - self.shares)

    @property
    def _pairs(self) -> Array:
        """C, which is N x N with a diagonal of zeros."""
        pairs = self.E + self._b * self.shares
        np.fill_diagonal(pairs, 0.0)
        return pairs

    def _utility(self, x: Array) -> tuple[Array, Array]:
        """u and its derivative in x, both in the shape of x."""
        b, bends = self._b, self.bend < 0
        # Below this ratio of prices, the bend would take the elasticity past its least.
        flattest = (1 - (b + LEAST_ELASTICITY) / np.where(bends, self.bend, 1.0)) * bends
        lowest = np.log(np.maximum(flattest, LOWEST_RATIO))
        bent = np.minimum(np.maximum(x, lowest), self.log_ratio(self.highest))
        slope = b + self.bend * np.expm1(bent)
        u = b * bent + self.bend * bend_of(bent) + slope * (x - bent)
        return np.minimum(np.maximum(u, -MOST_LOG), MOST_LOG), slope

    def _interaction(self, x: Array, u: Array) -> Array:
        """All of log demand but the level and u: the effects of pairs, and the denominator."""
        f = np.minimum(x, 0) + np.expm1(self._b * np.maximum(x, 0)) / self._b
        pairs = f @ np.maximum(self._pairs, 0).T + np.expm1(x) @ np.minimum(self._pairs, 0).T
        return pairs - np.log1p(np.expm1(u) @ self.shares)[..., None]

    def __repr__(self) -> str:
        return f"LogDemand({len(self.level)} products, noise={self.noise!r})"
