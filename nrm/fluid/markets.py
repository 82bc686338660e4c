"""Each demand model's revenue and sales, in variables that make the fluid problem convex.

The functions here share three arguments. `share` is the part of the season in which anything is on
sale, as a cvxpy variable or constant. `units`, shape (N,), is a typical period's sales of each
product, and `money` is a typical product's revenue. Those two keep the solver's numbers near one.

A demand class that is not built in may state its own revenue and sales on a price range, by a
method ``fluid_market(problem, share, units, money, around)`` that returns a `FluidMarket`. This may
be an approximation that is exact at the prices `around`, which are None the first time. It is
solved again around its own optimum, until that stops moving.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array
from nrm.fluid.sales import floored, mean_level, mean_sales
from nrm.fluid.solution import NoFluidBound
from nrm.model import Problem
from nrm.model.demand import EXPONENTIAL, LINEAR, Curve, Demand, compiled_curve
from nrm.model.prices import PriceList, frame

ZERO_CURVATURE = 1e-9  # curvature of the wrong sign is rounding, below this share of the largest
LEAST_SHARE = 1e-12  # prices are found by dividing by the share, which may be zero
TINY = 1e-300  # stands in for zero under a logarithm, or in a denominator


class FluidMarket(NamedTuple):
    """A period's revenue and sales, as cvxpy expressions."""

    revenue: Any  # divided by `money`
    sales: Any  # in the problem's own units, shape (N,)
    constraints: list[Any]  # on the variables of those expressions
    prices: Callable[[], Array]  # returns the prices, shape (N,), once the program is solved
    mixture: Any = None  # on a list of K price vectors, the share of the season at each, shape (K,)


def build_market(
    problem: Problem, demand: Demand, share: Any, units: Array, money: float, around: Array | None
) -> FluidMarket:
    """Revenue and sales under this demand model, over the prices that the problem allows.

    Unless `share` is a constant, products that can sell out before the others may do so.
    """
    if isinstance(problem.prices, PriceList):
        return _listed(problem, problem.prices.vectors, demand, share, money)
    # A varying level multiplies all demand, so only its mean over the season matters.
    level, base = mean_level(demand), demand.split_level()[0]
    base_units, base_money = units / (level or 1.0), money / (level or 1.0)
    if hasattr(base, "fluid_market"):
        market = base.fluid_market(problem, share, base_units, base_money, around)
    elif (curve := compiled_curve(base)) is None:
        raise NoFluidBound(
            f"{type(base).__name__} has no known convex fluid problem over a price range; "
            "on a PriceList, every demand model has one"
        )
    elif curve.link == LINEAR:
        market = _linear(problem, curve, floored(base), share, base_units, base_money)
    else:
        market = _in_demand_space(problem, curve, share, base_units, base_money)
    market = market._replace(revenue=market.revenue * (level > 0), sales=market.sales * level)
    if share.is_constant() or not closable(problem).any():
        return market
    return _rationed(market, problem, units, money)


def _listed(
    problem: Problem, vectors: Array, demand: Demand, share: Any, money: float
) -> FluidMarket:
    """Any demand model on a price list, with a share xₖ of the season at each of the `vectors` pₖ.

    Sales are Σ xₖ Dₖ, where Dₖ is the true mean of sales at pₖ, with the floor at zero allowed for.
    A product that can sell out before the others may be off sale for any part of xₖ.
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


def _linear(
    problem: Problem, curve: Curve, floor: bool, share: Any, units: Array, money: float
) -> FluidMarket:
    """Linear demand D(p) = α + B p on a range, in the variable q = share (p - centre) / scale.

    With `level` the demand at the centre, and `slope` = B diag(scale)::

        sales   = share level + slope q
        revenue = centre · sales + level' diag(scale) q + q' diag(scale) slope q / share

    The last term is concave in (q, share) when B + B' is negative semi-definite. If there is a
    `floor`, prices must keep all mean demand at zero or above.
    """
    import cvxpy as cp

    centre, scale = frame(problem.prices)
    half_width = scale * (problem.prices.high > problem.prices.low)  # zero if a price is fixed
    level = curve.a + curve.B @ centre
    slope = curve.B * half_width
    if floor:  # a product that sells at no price stays at zero
        sells = level + np.abs(slope).sum(axis=1) > 0
        level, slope = level * sells, slope * sells[:, None]

    q: Any = cp.Variable(len(centre))
    root = _root_of_curvature(half_width[:, None] * slope / money) @ q
    curvature = cp.sum_squares(root) if share.is_constant() else cp.quad_over_lin(root, share)
    sales = level * share + slope @ q
    revenue = (centre @ sales + (half_width * level) @ q) / money - curvature
    constraints = [q <= share, q >= -share]
    if floor:
        constraints.append(sales / units >= 0)

    def prices() -> Array:
        return centre + scale * q.value / max(share.value, LEAST_SHARE)

    return FluidMarket(revenue, sales, constraints, prices)


def _root_of_curvature(Q: Array) -> Array:
    """The matrix R for which q'Qq = -|Rq|², if there is one. Both have shape (N, N)."""
    curvature, axes = np.linalg.eigh(-(Q + Q.T) / 2)
    if curvature[0] < -ZERO_CURVATURE * np.abs(curvature).max():
        raise NoFluidBound(
            "revenue is not concave in price, so the fluid problem is not convex: "
            "B + B' must be negative semi-definite (or use a PriceList)"
        )
    return (axes * np.sqrt(np.maximum(curvature, 0))).T


def _in_demand_space(
    problem: Problem, curve: Curve, share: Any, units: Array, money: float
) -> FluidMarket:
    """Exponential or logit demand on a range, in the variable z = sales / units.

    With b < 0 the diagonal of B, both models say that log(z / base) = offset + b p. Under
    exponential demand `base` is the share of the season. Under logit it is that, less the share of
    customers who buy. Solving for p makes revenue a negative multiple of a relative entropy, which
    is concave::

        revenue = Σ units z (log(z / base) - offset) / b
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
    spares_some = ~uses.all(axis=1)  # the resources that some product does not need
    return uses[spares_some].any(axis=0) & (problem.stockout == "continue")


def _rationed(market: FluidMarket, problem: Problem, units: Array, money: float) -> FluidMarket:
    """The `market` with the sales of `closable` products allowed to be cut, as by a stock-out.

    A seller would raise a price to its highest before turning buyers away, so each unit that is cut
    loses that price.
    """
    import cvxpy as cp

    closes = closable(problem)
    cut = cp.multiply(cp.Variable(len(units), nonneg=True), units * closes)
    sales = market.sales - cut
    revenue = market.revenue - problem.prices.high / money @ cut
    constraints = [*market.constraints, (sales / units)[closes] >= 0]
    return FluidMarket(revenue, sales, constraints, market.prices)
