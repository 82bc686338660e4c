"""What a decision rule asks of an estimator. A new estimator implements these two classes.

Everything is in the user's units. Expected sales in season period t are outlook[t] x mean(prices).
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from nrm._support.checks import Array
from nrm.model.demand import Demand
from nrm_extras.history import SalesHistory
from nrm_extras.policies.programs import Tangent


class Curve(ABC):
    """One demand model."""

    @abstractmethod
    def tangent(self, prices: Array, factor: Array) -> Tangent:
        """The tangent at these prices to `factor` x mean demand, made concave."""


class Posterior(Curve):
    """The expected demand model, and how sure that is."""

    @abstractmethod
    def demand(self, prices: Array) -> Demand:
        """The model as users see it, at its best near these prices."""

    @abstractmethod
    def outlook(self, start: int) -> Array:
        """The factor on each product's demand, averaged from this period to the season's end."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, spread: float) -> Curve:
        """A random model, with `spread` times the posterior's standard deviation."""

    @abstractmethod
    def slope_variance(self, prices: Array) -> Array:
        """The variance of each entry of the tangent's slope: products x prices."""

    @abstractmethod
    def noise(self, prices: Array) -> Array:
        """The variance of each product's sales in one period."""

    @abstractmethod
    def listed(self) -> tuple[Array, Array]:
        """Mean sales at each listed vector, and their variances: vectors x products."""

    @abstractmethod
    def doubtful(self) -> Any:
        """For each product, whether the data show no clear fall of sales with its price."""


class Estimator(ABC):
    """Made from a `Problem`. Its posterior depends on the data alone, so a reload is exact."""

    opening: int  # periods that it needs before a plan means anything
    drifts = False  # it follows a moving level, so a plan soon goes stale
    local = False  # its tangent holds only near its own prices, so plans move in steps

    @property
    @abstractmethod
    def periods(self) -> int:
        """Those seen so far, a history's included."""

    def counted(self) -> Any:
        """For each product, whether the season's sales are known to be whole numbers."""
        return False

    @abstractmethod
    def add(self, periods: Any, prices: Array, sales: Array) -> None:
        """Take in these periods of the season. NaN sales were not seen."""

    @abstractmethod
    def add_history(self, history: SalesHistory) -> list[str]:
        """Take in the periods before the season. Returns what the user should be warned of."""

    @abstractmethod
    def posterior(self) -> Posterior: ...

    @abstractmethod
    def tallies(self) -> Array:
        """For each listed vector and product: the periods seen, and the units sold in them.

        Under `traffic`, both may be divided by its mean, so that a usual period counts as one.
        """

    @abstractmethod
    def saved_state(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore_state(self, state: Mapping[str, Any]) -> None: ...
