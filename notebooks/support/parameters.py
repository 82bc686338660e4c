"""Check a section of params.yaml, so that a wrong or misspelt parameter is refused at once.

A section holds exactly the names in its notebook's `parameters` cell, and each value has the type
that it has there. So a new parameter or section needs no code here.
"""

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

STRICT = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)
# The least value of a number, by the last word of its name: `long_trials` counts as `trials`.
LEAST = {"trials": 1, "horizon": 1, "horizons": 1, "count": 1, "seed": 0, "lam": 0, "lams": 0}


def check(section: str, given: Any, cell: dict[str, Any]) -> dict[str, Any]:
    """The values given in a section of params.yaml, checked against a `parameters` cell."""
    if not isinstance(given, dict):
        raise ValueError(f"{section} should hold lines of `name: value`")
    fields: dict[str, Any] = {name: (type_of(name, value), ...) for name, value in cell.items()}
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
    if error["type"] == "missing":
        return f"parameter {name!r} is missing from {section}"
    if error["type"] == "extra_forbidden":
        nearest = get_close_matches(name, cell, n=1)
        hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
        return f"unknown parameter {name!r} in {section}{hint}"
    reason = error["msg"].removeprefix("Input ").removeprefix("Value error, ")
    return f"{section}.{name}: {reason}, got {error['input']!r}"
