"""How a notebook displays a problem, a fluid solution and other tables."""

import html
from typing import Any

from nrm.fluid.solution import FluidSolution
from nrm.model import Problem


def as_html(heading: object, *tables: Any) -> str:
    """A heading and pandas tables. Neither a browser nor MathJax reads a name in them as markup."""
    body = "".join(table.to_html(float_format="{:.6g}".format, na_rep="") for table in tables)
    title = html.escape(str(heading))
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{title}</p>{body}</div>'.replace(
        "$", "<span>$</span>"
    )


def problem_as_html(problem: Problem) -> str:
    """The consumption matrix with the inventory beside it, and the unit costs if there are any."""
    import pandas as pd

    table = pd.DataFrame(problem.consumption, problem.resources, problem.products)
    table.insert(len(problem.products), "inventory", problem.inventory, allow_duplicates=True)
    if not problem.costs.any():
        return as_html(problem, table)
    return as_html(problem, table, pd.DataFrame([problem.costs], ["cost"], problem.products))


def solution_as_html(solution: FluidSolution) -> str:
    """One table for the products, and one for the resources."""
    import pandas as pd

    problem = solution.problem
    products = pd.DataFrame({"price": solution.prices}, problem.products)
    products["sales"] = solution.sales.round(6)
    resources = pd.DataFrame({"available": problem.gamma}, problem.resources)
    resources["used"] = solution.consumption
    resources["shadow price"] = solution.shadow_prices.round(6) + 0.0  # turns -0 into 0
    return as_html(solution, products, resources)
