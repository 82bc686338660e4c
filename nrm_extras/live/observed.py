"""The checks on what a seller reports: the prices charged, and the units sold."""

from datetime import date
from typing import Any

import numpy as np

from nrm._support import Array, kernel, labels
from nrm._support.labels import time_order
from nrm.model import Problem
from nrm.model.stock import Stock
from nrm.policy import Policy
from nrm_extras.histories.history import SalesHistory

OVERSOLD = 1e-9  # sales may pass the stock by this share of it, which is rounding
Periods = tuple[Array, Array, tuple[Any, ...]]  # prices, sales, and a label for each period


def checked_periods(policy: Policy, stock: Stock, prices: Any, sales: Any, label: Any) -> Periods:
    """The arguments of `observe`, ready to be booked, or a ValueError that names the cause.

    Returns prices and sales of shape (periods, N), in the problem's order and oldest first, and a
    label for each period.
    """
    problem, rows = policy.problem, None
    if not (type(prices) is type(sales) is np.ndarray):
        rows = labels.found(prices, labels.ROWS) or labels.found(sales, labels.ROWS)
    p = _table("prices", prices, problem.products, rows)
    d = _table("sales", sales, problem.products, rows)
    if p.shape != d.shape:
        raise ValueError(f"sales must have one row per row of prices ({len(p)}), got {len(d)}")
    if not _ordinary(p, d, stock.A, stock.left):
        _check_values(p, d)
        _check_stock(problem, stock, d)
    if len(p) > policy.periods_left:
        raise ValueError(f"got {len(p)} periods, but only {policy.periods_left} are left")
    names = _period_labels(label, len(p), rows)
    if not rows:
        return p, d, names
    index = time_order(rows)
    return p[index], d[index], tuple(names[t] for t in index)


def checked_history(history: Any, problem: Problem) -> SalesHistory:
    """The argument of `warm_start`, with the problem's products in the problem's order."""
    if not isinstance(history, SalesHistory):
        raise TypeError(f"history must be a SalesHistory, as from read_sales, got {history!r}")
    return history.select(problem.products)


def _period_labels(label: Any, periods: int, rows: labels.Names | None) -> tuple[Any, ...]:
    """The `label` argument as one label for each period, in the order of the `rows`."""
    if label is None:
        return (None,) * periods
    label = labels.by_name("label", label, rows)
    names = tuple(label) if np.ndim(label) == 1 else (label,)
    plain = all(isinstance(name, str | int | float | date | np.generic) for name in names)
    if len(names) != periods or not plain:
        raise ValueError(
            f"label must be one text, number or date per period ({periods}), got {label!r:.80}"
        )
    return names


def _table(name: str, values: Any, products: labels.Names, rows: labels.Names | None) -> Array:
    """The argument `name` as an array of shape (periods, N), in the order of the `products`."""
    values = labels.by_name(name, values, products, rows)
    try:
        table = np.array(values, dtype=float, ndmin=2, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers only, got {values!r:.80}") from None
    if table.shape[1:] != (len(products),) or not len(table):
        raise ValueError(
            f"{name} must have one entry per product ({len(products)}), "
            f"or be periods x products, got shape {np.shape(values)}"
        )
    return table


def _check_values(p: Array, d: Array) -> None:
    for name, table in ("prices", p), ("sales", d):
        if not table.min() >= 0:
            raise ValueError(f"{name} must be non-negative and not NaN, got {table.min():g}")
    closed = np.isinf(p).any(axis=1)
    if np.isinf(d).any() or d[closed].any() or np.isfinite(p[closed]).any():
        raise ValueError(
            "prices and sales must be finite; the one exception is a period of not "
            "selling, with every price infinite and no sales"
        )


def _check_stock(problem: Problem, stock: Stock, d: Array) -> None:
    need = stock.A @ d.sum(axis=0)
    over = need > stock.left + OVERSOLD * stock.initial
    if over.any():
        i = over.argmax()
        raise ValueError(
            f"sales use {need[i]:g} of {problem.resources[i]!r}, more than the {stock.left[i]:g} "
            "in stock. If more has come in, record it first: "
            "policy = policy.revise(policy.remaining.replace(inventory=...))"
        )


@kernel
def _ordinary(p: Array, d: Array, A: Array, left: Array) -> bool:
    """Whether this is one period of finite, non-negative values whose sales fit the stock.

    That is the usual case, and needs none of the slower checks. `p` and `d` have shape (periods,
    N), `A` has shape (M, N), and `left` has shape (M,).
    """
    fine = len(p) == 1
    for j in range(p.shape[1]):
        fine &= 0 <= p[0, j] < np.inf and 0 <= d[0, j] < np.inf
    for i in range(len(left)):
        need = 0.0
        for j in range(p.shape[1]):
            need += A[i, j] * d[0, j]
        fine &= need <= left[i]
    return fine
