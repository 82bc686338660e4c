"""Inventory, and the rule for the period in which it runs out."""

from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.compiled import kernel
from nrm.model.noise import realise
from nrm.model.problem import Problem

DUST = 1e-11  # less than this share of the initial stock is rounding, and counts as none


class Stock(NamedTuple):
    A: Array
    initial: Array
    left: Array
    on_sale: Any  # per product; none is on sale once the season has been stopped
    stop: bool
    used: Array  # scratch


def open_stock(problem: Problem) -> Stock:
    A, initial = problem.consumption.copy(), problem.inventory.copy()
    on_sale = np.ones(A.shape[1], dtype=bool)
    stock = Stock(A, initial, initial.copy(), on_sale, problem.stockout == "stop", 0 * initial)
    if initial.min() == 0:
        spend(stock, np.zeros(A.shape[1]))
    return stock


@kernel
def selling(stock: Stock) -> bool:
    anything = False
    for j in range(len(stock.on_sale)):
        anything |= stock.on_sale[j]
    return anything


@kernel
def _use(stock: Stock, d: Array) -> None:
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
                    stock.on_sale[j], ran_out = False, True
    if ran_out and stock.stop:
        for j in range(len(stock.on_sale)):
            stock.on_sale[j] = False
    return ran_out


@kernel
def spend(stock: Stock, sales: Array) -> bool:
    """Book one period's sales. True at a stock-out, when sales understate demand."""
    _use(stock, sales)
    return _deduct(stock)


@kernel
def serve(stock: Stock, d: Array) -> bool:
    """Cut demand, in place, to the largest common fraction that fits, and book it as `spend`."""
    for j in range(len(d)):
        if not stock.on_sale[j]:
            d[j] = 0.0
    _use(stock, d)
    share = 1.0
    for i in range(len(stock.left)):
        if stock.used[i] > stock.left[i]:  # the margin keeps any later sum of sales within stock
            share = min(share, (stock.left[i] - DUST / 10 * stock.initial[i]) / stock.used[i])
    if share < 1:
        for j in range(len(d)):
            d[j] *= share
        _use(stock, d)
    return _deduct(stock)


@kernel
def serve_periods(stock: Stock, poisson: bool, floor: bool, demand: Array, draws: Array) -> int:
    """Turn mean demand into sales, in place, up to the first stock-out. Returns the periods."""
    for t in range(len(demand)):
        if np.isnan(demand[t, 0]):  # the seller chose not to sell
            for j in range(demand.shape[1]):
                demand[t, j] = 0.0
            continue
        realise(poisson, floor, demand[t], draws[t])
        if serve(stock, demand[t]):
            return t + 1
    return len(demand)


@kernel
def spend_periods(stock: Stock, sales: Array, demand: Array) -> bool:
    """Book sales, and write what they show of demand: NaN where a lack of stock hides it."""
    any_out = False
    for t in range(len(sales)):
        ran_out = spend(stock, sales[t])
        any_out |= ran_out
        for j in range(sales.shape[1]):
            demand[t, j] = sales[t, j] if stock.on_sale[j] and not ran_out else np.nan
    return any_out
