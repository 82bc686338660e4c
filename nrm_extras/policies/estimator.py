"""What a decision rule asks of an estimator. A new estimator implements these classes.

Everything is in the user's units. Expected sales in season period t are outlook[t] x mean(prices).
"""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from nrm._support import Array
from nrm.model import Demand
from nrm_extras.histories.history import SalesHistory
from nrm_extras.policies.programs import Tangent


class DemandCurve(Protocol):
    """One demand model."""

    def tangent(self, prices: Array, factor: Array) -> Tangent:
        """The tangent at these prices to `factor` x mean demand, made concave."""


class Posterior(DemandCurve, Protocol):
    """The expected demand model, and how sure that is."""

    def demand(self, prices: Array) -> Demand:
        """The model as users see it, at its best near these prices."""

    def outlook(self, start: int) -> Array:
        """The factor on each product's demand, averaged from this period to the season's end."""

    def draw(self, rng: np.random.Generator, spread: float) -> DemandCurve:
        """A random model, with `spread` times the posterior's standard deviation."""

    def slope_variance(self, prices: Array) -> Array:
        """The variance of each entry of the tangent's slope: products x prices."""

    def noise(self, prices: Array) -> Array:
        """The variance of each product's sales in one period."""

    def listed(self) -> tuple[Array, Array]:
        """Mean sales at each listed vector, and their variances: vectors x products."""


class Estimator(Protocol):
    """Made from a `Problem`. Its posterior depends on the data alone, so a reload is exact."""

    opening: int  # periods that it needs before a plan means anything
    drifts: bool = False  # whether it follows a moving level, so that a plan soon goes stale
    local: bool = False  # whether its tangents hold only nearby, so that plans move in steps

    @property
    def periods(self) -> int:
        """The number of periods seen so far, a history's included."""

    def doubtful(self) -> Any:
        """For each product, whether the data still show no clear fall of sales with its price."""

    def still_doubtful(self, doubted: Any) -> Any:
        """Those of the N `doubted` products that remain `doubtful`."""
        return doubted & self.doubtful()

    def add(self, periods: Any, prices: Array, sales: Array) -> None:
        """Take in T `periods` of the season, with T x N `prices` and `sales`. NaN was not seen."""

    def add_history(self, history: SalesHistory) -> list[str]:
        """Take in the periods before the season. Returns what the user should be warned of."""

    def posterior(self) -> Posterior: ...

    def tallies(self) -> Array:
        """For each listed vector and product: the periods seen, and the units sold in them.

        Under `traffic`, both may be divided by its mean, so that a usual period counts as one.
        """

    def saved_state(self) -> dict[str, Any]: ...

    def restore_state(self, state: Mapping[str, Any]) -> None: ...
