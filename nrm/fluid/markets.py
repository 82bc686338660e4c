"""Each demand model's revenue and sales, in the variables that make the problem convex.

Every market takes `share`, the part of the season in which it sells (a cvxpy variable or constant),
and two scales that keep the solver's numbers near one: `units`, a typical period's sales of each
product, and `money`, a typical product's revenue.

A demand class that is not built in may bring its own market for a price range, as the method
``fluid_market(problem, share, units, money, around)``. It may be an approximation that is exact at
the prices `around`, which are None at first; it is then solved again until they settle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm.fluid.sales import floored, mean_level, mean_sales, steady
from nrm.fluid.solution import NoFluidBound
from nrm.model.demand import EXPONENTIAL, LINEAR, Curve, Demand, compiled_curve
from nrm.model.prices import PriceList, frame
from nrm.model.problem import Problem

FLAT = 1e-9  # curvature of the wrong sign is rounding, if below this share of the largest
LEAST_SHARE = 1e-12  # prices are read off by dividing by the share, which may be zero
TINY = 1e-300  # stands in for zero under a logarithm, or in a denominator


class FluidMarket(NamedTuple):
    """A period's revenue and sales as cvxpy expressions."""

    revenue: Any  # in lots of `money`
    sales: Any  # in the problem's own units
    constraints: list[Any]
    prices: Callable[[], Array]  # reads the prices off the solved variables
    mixture: Any = None  # on a list, the share of the season at each vector


def build_market(
    problem: Problem,
    demand: Demand,
    share: Any,
    units: Array,
    money: float,
    around: Array | None = None,
) -> FluidMarket:
    """The market for this demand model over the problem's price set.

    Unless `share` is a constant, products that can sell out before the others may do so.
    """
    if isinstance(problem.prices, PriceList):
        return _listed(problem, problem.prices.vectors, demand, share, money)
    # One level multiplies all demand, so only its total over the periods at each price matters.
    level = mean_level(demand)
    base_units = units / (level or 1.0)
    base_money = money / (level or 1.0)
    market = _ranged(problem, steady(demand), share, base_units, base_money, around)
    market = market._replace(revenue=market.revenue * (level > 0), sales=market.sales * level)
    if share.is_constant() or not closable(problem).any():
        return market
    return _rationed(market, problem, units, money)


def _listed(
    problem: Problem, vectors: Array, demand: Demand, share: Any, money: float
) -> FluidMarket:
    """A share xₖ of the season at each vector pₖ: sales are Σ xₖ Dₖ, whatever the model.

    Dₖ is the true mean of sales at pₖ, floor and all. A product that can sell out before the
    others may be off sale for any part of xₖ.
    """
    import cvxpy as cp

    D = mean_sales(demand, vectors)
    x: Any = cp.Variable(len(vectors), nonneg=True)
    revenue = (vectors * D).sum(axis=1) / money @ x
    sales = np.transpose(D) @ x
    constraints = [x.sum() == share]
    if closable(problem).any():
        off_sale = cp.Variable(vectors.shape, nonneg=True)
        lost = cp.multiply(D * closable(problem), off_sale)
        revenue = revenue - cp.sum(cp.multiply(vectors / money, lost))
        sales = sales - cp.sum(lost, axis=0)
        constraints.append(off_sale <= x[:, None])
    return FluidMarket(revenue, sales, constraints, lambda: vectors[x.value.argmax()], x)


def _ranged(
    problem: Problem, demand: Demand, share: Any, units: Array, money: float, around: Array | None
) -> FluidMarket:
    if hasattr(demand, "fluid_market"):
        return demand.fluid_market(problem, share, units, money, around)
    curve = compiled_curve(demand)
    if curve is None:
        raise NoFluidBound(
            f"{type(demand).__name__} has no known convex fluid problem over a price range; "
            "on a PriceList, every demand model has one"
        )
    if curve.link == LINEAR:
        return _linear(problem, curve, floored(demand), share, units, money)
    return _in_demand_space(problem, curve, share, units, money)


def _linear(
    problem: Problem, curve: Curve, floor: bool, share: Any, units: Array, money: float
) -> FluidMarket:
    """D(p) = α + B p, in the variable q = share x (p - centre) / scale.

    With `level` the demand at the centre and `slope` = B diag(scale)::

        sales   = level x share + slope q
        revenue = centre · sales + (scale x level) · q + q' diag(scale) slope q / share

    The last term is concave in (q, share) when B + B' is negative semi-definite.
    """
    import cvxpy as cp

    centre, scale = frame(problem.prices)
    reach = scale * (problem.prices.high > problem.prices.low)  # zero for a fixed price
    level = curve.a + curve.B @ centre
    slope = curve.B * reach
    if floor:  # a product that sells at no price stays at zero
        sells = level + np.abs(slope).sum(axis=1) > 0
        level = level * sells
        slope = slope * sells[:, None]

    q: Any = cp.Variable(len(centre))
    root = _root_of_curvature(reach[:, None] * slope / money) @ q
    bend = cp.sum_squares(root) if share.is_constant() else cp.quad_over_lin(root, share)
    sales = level * share + slope @ q
    revenue = (centre @ sales + (reach * level) @ q) / money - bend
    constraints = [q <= share, q >= -share]
    if floor:
        constraints.append(sales / units >= 0)

    def prices() -> Array:
        return centre + scale * q.value / max(share.value, LEAST_SHARE)

    return FluidMarket(revenue, sales, constraints, prices)


def _root_of_curvature(Q: Array) -> Array:
    """R such that q'Qq = -|Rq|²."""
    curvature, axes = np.linalg.eigh(-(Q + Q.T) / 2)
    if curvature[0] < -FLAT * np.abs(curvature).max():
        raise NoFluidBound(
            "revenue is not concave in price, so the fluid problem is not convex: "
            "B + B' must be negative semi-definite (or use a PriceList)"
        )
    return (axes * np.sqrt(np.maximum(curvature, 0))).T


def _in_demand_space(
    problem: Problem, curve: Curve, share: Any, units: Array, money: float
) -> FluidMarket:
    """Exponential and logit demand, in the variable z = sales / units.

    Both say log(z / base) = offset + b p, where `base` is the share of the season, less under logit
    the share of the market that buys. So revenue is a relative entropy, and concave::

        revenue = Σ units x z (log(z / base) - offset) / b,   b < 0
    """
    import cvxpy as cp

    b = np.diag(curve.B)
    if (np.diag(b) != curve.B).any() or (b >= 0).any():
        raise NoFluidBound(
            "exponential and logit demand have a convex fluid problem over a price range only "
            "when B is diagonal and negative; on a PriceList, any B will do"
        )
    z: Any = cp.Variable(len(b))
    sales = cp.multiply(units, z)
    base = share if curve.link == EXPONENTIAL else share - cp.sum(sales) / curve.size
    offset = curve.a + np.log(curve.size / units)
    revenue = (units / b / money) @ (cp.rel_entr(z, base) - cp.multiply(offset, z))
    most = np.exp(offset + b * problem.prices.low)
    least = np.exp(offset + b * problem.prices.high)

    def prices() -> Array:
        return (np.log(np.maximum(z.value, TINY) / max(base.value, TINY)) - offset) / b

    return FluidMarket(revenue, sales, [z / most <= base, z >= least * base], prices)


def closable(problem: Problem) -> Any:
    """For each product, whether a stock-out can take it off sale while others carry on."""
    uses = problem.consumption > 0
    spares_some = ~uses.all(axis=1)
    return uses[spares_some].any(axis=0) & (problem.stockout == "continue")


def _rationed(market: FluidMarket, problem: Problem, units: Array, money: float) -> FluidMarket:
    """Let the closable products' sales be cut, as when they sell out and the season carries on.

    A seller raises a price to its highest before turning buyers away.
    """
    import cvxpy as cp

    closes = closable(problem)
    cut = cp.multiply(cp.Variable(len(units), nonneg=True), units * closes)
    sales = market.sales - cut
    return market._replace(
        revenue=market.revenue - problem.prices.high / money @ cut,
        sales=sales,
        constraints=[*market.constraints, (sales / units)[closes] >= 0],
    )
