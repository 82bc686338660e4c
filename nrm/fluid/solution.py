"""What solving the fluid problem gives: its optimum, or an error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from nrm._support import Array
from nrm._support.display import as_html
from nrm.model import Demand, Problem


class NoFluidBound(ValueError):
    """The fluid problem is not convex, or could not be solved, so nothing bounds the objective."""


class Part(NamedTuple):
    """The periods in which one demand model holds. Stationary demand has one such part."""

    weight: float  # their share of the season
    demand: Demand


class Plan(NamedTuple):
    """The optimum in one `Part`, per period of that part. `FluidSolution` explains the fields."""

    prices: Array
    sales: Array
    revenue: float
    selling_share: float
    mixture: Array | None


class Optimum(NamedTuple):
    """The optimum of one convex program, in which the parts share the stock and φ."""

    value: float
    consumption: Array
    shadow_prices: Array
    plans: list[Plan]


@dataclass(frozen=True, eq=False, repr=False)
class FluidSolution:
    """The optimum of the fluid problem, as `solve_fluid` returns it.

    Amounts are per period of the whole season, whether or not it sells throughout. For `Changing`
    demand, `prices` and `mixture` have a row for each model, which is about that model's periods.
    The row of a model that never holds is NaN.

    Attributes
    ----------
    problem : Problem
        The problem that was solved.
    value : float
        Profit plus φ, in money a period. The horizon times this is the paper's J_D.
    revenue : float
        Money taken a period, before costs.
    prices : ndarray, shape (N,)
        The paper's p*, in money a unit. On a price list, the vector with the largest share.
    sales : ndarray, shape (N,)
        Units of each product sold a period.
    consumption : ndarray, shape (M,)
        Units of each resource used a period.
    shadow_prices : ndarray, shape (M,)
        The paper's μ*, in money a unit: the value of stock, less what φ pays for using it.
    selling_share : float
        The share of the season in which anything is on sale, from 0 to 1.
    mixture : ndarray of shape (K,), or None
        On a price list, the share of the season that is spent on each of its K vectors.
    """

    problem: Problem
    value: float
    revenue: float
    prices: Array
    sales: Array
    consumption: Array
    shadow_prices: Array
    selling_share: float
    mixture: Array | None

    @property
    def profit(self) -> float:
        """Revenue less the problem's unit costs, in money a period."""
        return self.revenue - float(self.problem.costs @ self.sales)

    def __repr__(self) -> str:
        profit = f", profit={self.profit:.6g}" if self.problem.costs.any() else ""
        amounts = f"value={self.value:.6g}, revenue={self.revenue:.6g}{profit}"
        return f"FluidSolution({amounts} per period)"

    def _repr_html_(self) -> str:
        """One table for the products, and one for the resources."""
        import pandas as pd

        problem = self.problem
        columns = [f"price, model {k}" for k in range(len(self.prices))]
        columns = ["price"] if self.prices.ndim == 1 else columns
        products = pd.DataFrame(self.prices.T, problem.products, columns)
        products["sales"] = self.sales.round(6)
        resources = pd.DataFrame({"available": problem.gamma}, problem.resources)
        resources["used"] = self.consumption
        resources["shadow price"] = self.shadow_prices.round(6) + 0.0  # turns -0 into 0
        return as_html(self, products, resources)
