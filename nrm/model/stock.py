"""Inventory, and the rule for the period in which it runs out."""

from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel, scratch
from nrm.model.problem import Problem

DUST = 1e-11  # less than this share of the initial stock is rounding, and counts as none
MARGIN = DUST / 10  # left unsold at a stock-out, so that any later sum of sales is within stock


class Stock(NamedTuple):
    A: Array
    initial: Array
    left: Array
    on_sale: Any  # per product; none is on sale once the season has been stopped
    stop: bool  # any stock-out stops the season
    used: Array  # of each resource, in the current period


def open_stock(problem: Problem, left: Array | None = None) -> Stock:
    """The stock at the start of the season, or when so much of it is `left`."""
    M, N = problem.consumption.shape
    stock = Stock(
        np.array(problem.consumption),
        initial=np.array(problem.inventory),
        left=np.array(problem.inventory if left is None else left),
        on_sale=np.ones(N, dtype=bool),
        stop=problem.stockout == "stop",
        used=np.zeros(M),
    )
    if (stock.left <= DUST * stock.initial).any():
        spend(stock, np.zeros(N))
    return stock


def why_closed(problem: Problem, stock: Stock) -> str:
    """Why nothing is on sale, in the seller's terms."""
    gone = (stock.left == 0) & stock.A.any(axis=1)
    reason = f"{[problem.resources[i] for i in np.flatnonzero(gone)]} ran out"
    if stock.stop and not stock.A[gone].any(axis=0).all():
        reason += ', and only stockout="continue" would keep the other products on sale'
    return reason


@kernel
def selling(stock: Stock) -> bool:
    """Whether any product is on sale."""
    anything = False
    for j in range(len(stock.on_sale)):
        anything |= stock.on_sale[j]
    return anything


@kernel
def serve(stock: Stock, d: Array) -> bool:
    """Cut the demand `d`, shape (N,), down to the sales that the stock allows, and `spend` them.

    If a stock-out stops the season, every product gets the same share of its demand: the largest
    that fits. If the season carries on, only the products that need an exhausted resource are cut.
    """
    for j in range(len(d)):
        if not stock.on_sale[j]:
            d[j] = 0.0
    _use(stock, d)
    share = 1.0
    for i in range(len(stock.left)):
        if stock.used[i] > stock.left[i]:
            share = min(share, (stock.left[i] - MARGIN * stock.initial[i]) / stock.used[i])
    if share < 1:
        if stock.stop:
            for j in range(len(d)):
                d[j] *= share
        else:
            _ration(stock, d)
        _use(stock, d)
    return _deduct(stock)


@kernel
def _ration(stock: Stock, d: Array) -> None:
    """Overwrite the demand `d` with what sells if all of it arrives evenly through the period.

    When a resource runs out, the products that need it stop selling, and the others go on.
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
            if first < 0 or A[first, j] > 0:
                d[j] += time * waiting[j]
                waiting[j] = 0.0
        if first < 0:
            return


@kernel
def spend(stock: Stock, sales: Array) -> bool:
    """Book one period's sales. True at a stock-out, when sales understate demand."""
    _use(stock, sales)
    return _deduct(stock)


@kernel
def demand_shown(stock: Stock, ran_out: bool, sales: Array, demand: Array) -> None:
    """What a period's booked sales show of demand: NaN where a lack of stock hides it."""
    for j in range(len(sales)):
        demand[j] = sales[j] if stock.on_sale[j] and not ran_out else np.nan


@kernel
def spend_periods(stock: Stock, sales: Array, demand: Array) -> bool:
    """`spend` and `demand_shown` for each row of sales. True if any of them had a stock-out."""
    any_out = False
    for t in range(len(sales)):
        ran_out = spend(stock, sales[t])
        demand_shown(stock, ran_out, sales[t], demand[t])
        any_out |= ran_out
    return any_out


@kernel
def _use(stock: Stock, d: Array) -> None:
    """Set `used` to A d."""
    for i in range(len(stock.left)):
        used = 0.0
        for j in range(len(d)):
            used += stock.A[i, j] * d[j]
        stock.used[i] = used


@kernel
def _deduct(stock: Stock) -> bool:
    """Take `used` from the stock. True when that takes a product off sale."""
    ran_out = False
    for i in range(len(stock.left)):
        stock.left[i] -= stock.used[i]
        if stock.left[i] <= DUST * stock.initial[i]:
            stock.left[i] = 0.0
            for j in range(len(stock.on_sale)):
                if stock.on_sale[j] and stock.A[i, j] > 0:
                    stock.on_sale[j] = False
                    ran_out = True
    if ran_out and stock.stop:
        for j in range(len(stock.on_sale)):
            stock.on_sale[j] = False
    return ran_out
