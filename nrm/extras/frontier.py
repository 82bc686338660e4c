"""What balance costs, when demand is known."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from nrm.fluid.solve import solve_fluid
from nrm.model.demand import Demand
from nrm.model.problem import Problem

if TYPE_CHECKING:
    import pandas as pd


def frontier(problem: Problem, demand: Demand, lams: Iterable[float]) -> "pd.DataFrame":
    """The fluid optimum at each strength of the problem's regularizer (max-min if it has none).

    `balance` is φ at strength one. `price_of_fairness` is the share of revenue that is given up.
    """
    import pandas as pd

    most, rows = solve_fluid(problem.replace(regularizer=None), demand).revenue, []
    for lam in lams:
        best = solve_fluid(problem.replace(regularizer=problem.phi.with_lam(lam)), demand)
        balance = problem.phi.with_lam(1).value(best.consumption, problem.gamma)
        cost = max(1 - best.revenue / most, 0.0) if most else 0.0
        rows.append((lam, best.revenue, best.consumption.min(), balance, cost))
    columns = ["lam", "average_reward", "fairness", "balance", "price_of_fairness"]
    return pd.DataFrame(rows, columns=columns)
