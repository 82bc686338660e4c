"""What a sweep keeps of a season: its built-in measures, and a user's own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nrm.fluid.solution import FluidSolution
from nrm.season import Outcome, Run, luck_value, regrets

Measure = Callable[[Run], Mapping[str, Any]]
PLACE = ["instance", "policy", "lam", "horizon", "trial", "seed"]
MEASURES = ["regret", "relative_regret", "fairness", "balance", "average_reward", "periods"]
MEASURES += ["profit", "adjusted_regret", "adjusted_relative_regret"]
OWN = "own "  # in a summary, this goes before the name of each of a user's measures


def summary(outcome: Outcome) -> dict[str, Any]:
    problem = outcome.problem
    return {
        "objective": outcome.objective,
        "fairness": outcome.fairness,
        "balance": problem.phi.with_lam(1).value(outcome.consumption, problem.gamma),
        "average_reward": outcome.average_reward,
        "periods": outcome.periods,
        "profit": float(outcome.profit),
        "luck": np.asarray(outcome.luck).tolist(),
    }


def own_summary(measure: Measure, run: Run) -> dict[str, Any]:
    """What a user's `measure` gives, in the types that come back from a checkpoint's JSON."""
    found, kept = measure(run), {}
    if not isinstance(found, Mapping):
        raise TypeError(f"measure must return a dictionary of columns, got {found!r:.80}")
    for name, value in found.items():
        if not isinstance(name, str) or name in PLACE + MEASURES:
            raise ValueError(f"measure must name each column by a text that is new, got {name!r}")
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            hint = ". Only sweep(trace=True) keeps what changes by period" if value is None else ""
            raise TypeError(f"the measure {name!r} must be numbers, got {value!r:.80}{hint}")
        plain = {"b": bool, "f": float}.get(array.dtype.kind, int)
        kept[OWN + name] = array.astype(plain) if array.ndim else plain(array)
    return kept


def row(place: dict[str, Any], kept: dict[str, Any], optimum: FluidSolution | None) -> Any:
    """A season's row of the table, from its summary. Without an `optimum`, its regrets are NaN."""
    cells = place | {name: kept.get(name, np.nan) for name in MEASURES}
    if optimum:
        luck = luck_value(optimum.problem, kept["luck"], optimum.shadow_prices)
        for kind, objective in ("", kept["objective"]), ("adjusted_", kept["objective"] - luck):
            both = regrets(objective, place["horizon"], optimum.value)
            cells[f"{kind}regret"], cells[f"{kind}relative_regret"] = both
    for name, value in kept.items():
        if name.startswith(OWN):
            cells[name.removeprefix(OWN)] = np.array(value) if isinstance(value, list) else value
    return cells
