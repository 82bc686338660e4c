"""Check a section of params.yaml, so that a wrong or misspelt parameter is refused at once.

A section holds names from its notebook's `parameters` cell, and each value has the type that it has
there. A name that is left out keeps the notebook's value. So a new parameter needs no code here,
and does not break an older params.yaml. A name must never change its meaning.
"""

import sys
from difflib import get_close_matches
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
)

from support.stages import ROOT, Stage, all_stages, read_yaml

STRICT = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)
# The least value of a number, by the last word of its name: `long_trials` counts as `trials`.
LEAST = {"trials": 1, "horizon": 1, "horizons": 1, "count": 1, "seed": 0, "lam": 0, "lams": 0}
COMPUTE = {"n_jobs": -1, "scheduler": None}  # stands for the `parameters` cell of that section
UPGRADE = """multipliers.ridges is missing, so params.yaml seems to be from when four keys were
multiples of the printed constants. Convert them:
- multipliers.bonuses now holds values of κ, so multiply each by 700;
- multipliers.steps, duals.factors and duals.size_factors are now multiples of the practical η, so
  divide each by 140.
Then add `ridges: [0.0001, 0.001, 0.1, 1.0]` to multipliers. docs/pipeline.md has the details."""


def checked_parameters(stage: Stage) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values for a stage's notebook, and the `compute` section."""
    params, cell = read_yaml("params.yaml"), own_parameters(stage)
    if "output" not in stage.parameters_cell() and set(stage.outs) - {stage.source}:
        raise ValueError("its stage lists files, so its `parameters` cell needs `output = None`")
    multipliers = params.get("multipliers")
    if stage.section in ("multipliers", "duals") and multipliers and "ridges" not in multipliers:
        raise ValueError(UPGRADE)
    values = {}
    if stage.instances:  # four notebooks share this section, and each plays its own instances
        paper = paper_section(cell)
        values = {name: paper.get(name) for name in cell}
        values["instances"] = [name for name in cell["instances"] if name in paper[stage.instances]]
    elif stage.section:
        values = check(stage.section, params.get(stage.section), cell)
        if "instances" in values and values["instances"] != cell["instances"]:
            require_instances(f"{stage.section}.instances", values["instances"])
    return values, compute_section()


def own_parameters(stage: Stage) -> dict[str, Any]:
    """The notebook's parameters, without the two that the runner gives it."""
    cell = stage.parameters_cell()
    return {name: cell[name] for name in cell if name not in ("output", "compute")}


def compute_section() -> dict[str, Any]:
    return check("compute", read_yaml("params.yaml").get("compute", {}), COMPUTE)


def paper_section(cell: dict[str, Any]) -> dict[str, Any]:
    """The section `paper`, where two lists stand for the `instances` in a notebook's `cell`."""
    drawn: dict[str, list[str]] = {}
    for stage in all_stages().values():
        if stage.instances:
            drawn.setdefault(stage.instances, []).extend(stage.parameters_cell()["instances"])
    shared = {name: cell[name] for name in cell if name != "instances"}
    paper = check("paper", read_yaml("params.yaml").get("paper"), shared | drawn)
    for key in drawn:
        if others := [name for name in paper[key] if name not in drawn[key]]:
            require_instances(f"paper.{key}", others, paper["reading"])
    return paper


def require_instances(key: str, names: list[str], reading: str = "calibrated") -> None:
    """Refuse an instance that does not exist, or that cannot be played under this reading."""
    sys.path.insert(0, str(ROOT))  # `dvc exp run --temp` works in a copy, and must import its code
    import nrm
    from support.readings import algorithm

    for name in names:
        try:
            algorithm(reading, nrm.instances.load(name))
        except ValueError as reason:
            raise ValueError(f"{key} holds {name!r}: {reason}") from None


def check(section: str, given: Any, cell: dict[str, Any]) -> dict[str, Any]:
    """The values given in a section of params.yaml, checked against a `parameters` cell."""
    if not isinstance(given, dict):
        raise ValueError(f"{section} should hold lines of `name: value`")
    fields: dict[str, Any] = {name: (type_of(name, cell[name]), cell[name]) for name in cell}
    try:
        return create_model(section, __config__=STRICT, **fields).model_validate(given).model_dump()
    except ValidationError as invalid:
        reasons = [explain(error, section, cell) for error in invalid.errors()]
        raise ValueError("\n".join(reasons)) from None


def type_of(name: str, example: Any) -> Any:
    """The type that a parameter must have, given its value in the `parameters` cell."""
    least = Field(ge=LEAST.get(name.split("_")[-1]))
    match example:
        case bool() | str() | dict():
            return type(example)
        case int():
            return Annotated[int, least, BeforeValidator(whole)]
        case float():
            return Annotated[float, least]
        case [first, *_]:
            item = next((item for item in example if isinstance(item, float)), first)
            items = list[Any] if isinstance(item, list) else type_of(name, item)
            return Annotated[list[items], Field(min_length=1), AfterValidator(distinct)]
        case _:
            return Any


def whole(value: Any) -> Any:
    """Take 1000.0 as 1000."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def distinct(values: list[Any]) -> list[Any]:
    if any(value in values[:place] for place, value in enumerate(values)):
        raise ValueError("should hold distinct values")
    return values


def explain(error: Any, section: str, cell: dict[str, Any]) -> str:
    """One of pydantic's errors, in the terms of the file."""
    name = str(error["loc"][0])
    if error["type"] == "extra_forbidden":
        nearest = get_close_matches(name, cell, n=1)
        hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
        return f"unknown parameter {name!r} in {section}{hint}"
    reason = error["msg"].removeprefix("Input ").removeprefix("Value error, ")
    return f"{section}.{name}: {reason}, got {error['input']!r}"
