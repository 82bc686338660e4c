"""Demand whose level changes from period to period."""

from __future__ import annotations

from numpy.typing import ArrayLike

from nrm._support import Array, checks
from nrm.model import Demand
from nrm.model.demand import Schedule, with_noise
from nrm.model.traffic import checked_factors, stretched


class Varying(Demand):
    """A demand model times a factor for each period: seasons, a trend, or a shock.

    The factor multiplies all products' demand, Gaussian noise included, or the mean of Poisson
    counts. No policy sees it; ``Problem(traffic=...)`` is the seller's forecast of it.

    Parameters
    ----------
    demand : Demand
        Demand in a period whose factor is one. It is kept as `base`.
    level : array_like, shape (T,)
        A non-negative factor for each period of the season.

    Examples
    --------
    >>> import nrm
    >>> problem = nrm.Problem([[1]], [100], 3, nrm.PriceList([[4]]))
    >>> demand = nrm.Varying(nrm.LinearDemand([10], [[-1]]), level=[1, 2, 0.5])
    >>> nrm.simulate(nrm.PrimalDualUCB(problem), demand).sales.ravel()
    array([ 6., 12.,  3.])
    """

    base: Demand
    level: Array

    def __init__(self, demand: Demand, level: ArrayLike) -> None:
        if not isinstance(demand, Demand):
            raise TypeError(f"demand must be a demand model such as LinearDemand, got {demand!r}")
        super().__init__(floor=demand.floor)
        self.noise = demand.noise
        self.base = demand
        self.level = checked_factors("level", level)
        self.products = demand.products if isinstance(demand.products, tuple) else None
        if isinstance(demand, Varying):
            factors = checks.one_each("level", self.level, len(demand.level), "period")
            self.base, self.level = demand.base, demand.level * factors

    def mean(self, prices: ArrayLike) -> Array:
        """D(p) at these `prices`, of shape (N,) or (T, N), in a period whose factor is one."""
        return self.base.mean(prices)

    def with_horizon(self, horizon: int) -> Varying:
        """The same pattern, stretched over a season of `horizon` periods."""
        return Varying(self.base, stretched(self.level, checks.whole("horizon", horizon)))

    def for_products(self, products: tuple[str, ...]) -> Varying:
        other = Varying(self.base.for_products(products), self.level)
        other.noise = self.noise and self.noise.for_products(products, self.products)
        other.floor = self.floor
        other.asked_for = products
        return other

    def split_level(self) -> tuple[Demand, Array]:
        return self.base, self.level

    def split_schedule(self, horizon: int) -> tuple[list[Demand], Schedule | None]:
        """Each model of a `Changing` base gets the levels of its own periods of the `horizon`."""
        models, schedule = self.base.split_schedule(horizon)
        if schedule is None:
            return [self], None
        level = checks.one_each("level", self.level, horizon, "period")
        own = [level[schedule == k] if k in schedule else [0] for k in range(len(models))]
        return [with_noise(part, self.noise) for part in map(Varying, models, own)], schedule

    def __repr__(self) -> str:
        return f"Varying({self.base!r}, level from {self.level.min():g} to {self.level.max():g})"
