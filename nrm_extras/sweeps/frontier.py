"""What balance costs, when demand is known."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from nrm.fluid.solve import solve_fluid
from nrm.model import Demand, Problem

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["lam", "average_reward", "fairness", "balance", "price_of_fairness", "profit"]


def frontier(problem: Problem, demand: Demand, lams: Iterable[float]) -> pd.DataFrame:
    """The fluid optimum at each strength of the problem's regularizer.

    Parameters
    ----------
    problem : Problem
        Its regularizer gives the form of φ, which is max-min if it has none.
    demand : Demand
        The true demand model, or a fitted one.
    lams : iterable of float
        The strengths λ, each zero or more, in money a unit of balance.

    Returns
    -------
    pandas.DataFrame
        A row for each λ, with the columns ``lam``; ``average_reward``, the revenue a period;
        ``fairness``, the least used resource's consumption a period; ``balance``, φ at λ = 1;
        ``price_of_fairness``, the share of profit that is given up against λ = 0; and, if the
        problem has costs, ``profit`` a period.

    Examples
    --------
    >>> import nrm
    >>> curve = nrm.frontier(*nrm.instances.load("linear-1"), lams=[0, 1.5])
    >>> curve[["lam", "fairness", "price_of_fairness"]].round(2)
       lam  fairness  price_of_fairness
    0  0.0     33.18               0.00
    1  1.5     38.76               0.04
    """
    import pandas as pd

    most = solve_fluid(problem.replace(regularizer=None), demand).profit
    rows = []
    for lam in lams:
        best = solve_fluid(problem.replace(regularizer=problem.phi.with_lam(lam)), demand)
        balance = problem.phi.with_lam(1).value(best.consumption, problem.gamma)
        given_up = max((most - best.profit) / abs(most), 0.0) if most else 0.0
        rows.append((lam, best.revenue, best.consumption.min(), balance, given_up, best.profit))
    table = pd.DataFrame(rows, columns=COLUMNS)
    return table if problem.costs.any() else table.drop(columns="profit")
