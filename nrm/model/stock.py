"""The inventory of line 7, and what happens in the period in which a resource runs out.

Demand and sales in one period have shape (N,) throughout this file.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array, kernel, scratch
from nrm.model.problem import Problem

EMPTY = 1e-11  # a resource with less than this share of its initial stock counts as exhausted
MARGIN = EMPTY / 10  # this share stays unsold at a stock-out, so that rounding can never oversell


class Stock(NamedTuple):
    """The inventory during a season."""

    A: Array  # the units of each resource that each product uses, shape (M, N)
    initial: Array  # I₀, the inventory at the start, shape (M,)
    left: Array  # I_t, the inventory now, shape (M,)
    on_sale: Any  # whether each product is on sale, shape (N,); none is, once the season stops
    stop: bool  # whether any stock-out stops the season, as in the paper
    used: Array  # the consumption A d in the current period, shape (M,)


def open_stock(problem: Problem, left: Array | None = None) -> Stock:
    """The stock at the start of the season, or when `left`, shape (M,), is what remains of it."""
    M, N = problem.consumption.shape
    stock = Stock(
        np.array(problem.consumption),
        initial=np.array(problem.inventory),
        left=np.array(problem.inventory if left is None else left),
        on_sale=np.ones(N, dtype=bool),
        stop=problem.stockout == "stop",
        used=np.zeros(M),
    )
    if (stock.left <= EMPTY * stock.initial).any():
        _deduct(stock)  # takes the products that need an empty resource off sale
    return stock


def why_closed(problem: Problem, stock: Stock) -> str:
    """Why nothing is on sale, as the end of a message to the user."""
    gone = (stock.left == 0) & stock.A.any(axis=1)
    reason = f"{[problem.resources[i] for i in np.flatnonzero(gone)]} ran out"
    if stock.stop and not stock.A[gone].any(axis=0).all():
        reason += ', and only stockout="continue" would keep the other products on sale'
    return reason


@kernel
def serve(stock: Stock, d: Array) -> bool:
    """Overwrite the demand `d` with the sales that the stock allows, and take those from it.

    If a stock-out stops the season, every product gets the same share of its demand: the largest
    that fits. If the season carries on, only the products that need an exhausted resource are cut.
    Returns whether a product has gone off sale.
    """
    for j in range(len(d)):
        if not stock.on_sale[j]:
            d[j] = 0.0
    _use(stock, d)
    for i in range(len(stock.left)):
        if stock.used[i] > stock.left[i]:
            _ration(stock, d)
            _use(stock, d)
            break
    return _deduct(stock)


@kernel
def _ration(stock: Stock, d: Array) -> None:
    """Overwrite the demand `d` with what sells if all of it arrives evenly through the period.

    When a resource runs out, the products that need it stop selling. The others go on, unless a
    stock-out stops the season.
    """
    A, N = stock.A, len(d)
    waiting = scratch(N)  # the demand of each product that has not been stopped
    for j in range(N):
        waiting[j], d[j] = d[j], 0.0
    while True:
        first, time = -1, 1.0  # the next resource to run out, and the share of the period by then
        for i in range(len(A)):
            used = rate = 0.0
            for j in range(N):
                used += A[i, j] * d[j]
                rate += A[i, j] * waiting[j]
            if rate > 0 and used + rate > stock.left[i]:
                runs_out = max(stock.left[i] - MARGIN * stock.initial[i] - used, 0.0) / rate
                if runs_out < time:
                    first, time = i, runs_out
        for j in range(N):
            if first < 0 or stock.stop or A[first, j] > 0:
                d[j] += time * waiting[j]
                waiting[j] = 0.0
        if first < 0:
            return


@kernel
def demand_shown(stock: Stock, ran_out: bool, sales: Array, demand: Array) -> None:
    """Overwrite `demand` with what a period's `sales` reveal of it, once they are out of the stock.

    That is NaN for a product that is off sale. It is NaN for all products if one `ran_out` in this
    period, because sales then understate demand.
    """
    for j in range(len(sales)):
        demand[j] = sales[j] if stock.on_sale[j] and not ran_out else np.nan


@kernel
def spend_periods(stock: Stock, sales: Array, demand: Array) -> bool:
    """Take each row of `sales` from the stock, and overwrite `demand` as `demand_shown` does.

    Both have shape (periods, N). Returns whether a product went off sale in any of the periods.
    """
    any_out = False
    for t in range(len(sales)):
        _use(stock, sales[t])
        ran_out = _deduct(stock)
        demand_shown(stock, ran_out, sales[t], demand[t])
        any_out |= ran_out
    return any_out


@kernel
def _use(stock: Stock, d: Array) -> None:
    """Overwrite `stock.used` with A d."""
    for i in range(len(stock.left)):
        used = 0.0
        for j in range(len(d)):
            used += stock.A[i, j] * d[j]
        stock.used[i] = used


@kernel
def _deduct(stock: Stock) -> bool:
    """Take `stock.used` from `stock.left`, and update `stock.on_sale`.

    Returns whether a product has gone off sale.
    """
    ran_out = False
    for i in range(len(stock.left)):
        stock.left[i] -= stock.used[i]
        if stock.left[i] <= EMPTY * stock.initial[i]:
            stock.left[i] = 0.0
            for j in range(len(stock.on_sale)):
                if stock.on_sale[j] and stock.A[i, j] > 0:
                    stock.on_sale[j] = False
                    ran_out = True
    if ran_out and stock.stop:
        stock.on_sale[:] = False
    return ran_out
