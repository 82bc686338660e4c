"""Check params.yaml, so that a stage refuses a wrong or misspelt parameter before it writes.

A section holds exactly the names in its notebook's `parameters` cell. A name in `KINDS` must be of
that kind; any other must be of the type that it has in the cell. So a new section needs no code.
"""

from difflib import get_close_matches
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
)

Item = TypeVar("Item")
STRICT = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


def distinct(values: list[Any]) -> list[Any]:
    if any(value in values[:place] for place, value in enumerate(values)):
        raise ValueError("should hold distinct values")
    return values


def whole(value: Any) -> Any:
    """Take 1000.0 as 1000."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def not_zero(value: int) -> int:
    if value == 0:
        raise ValueError("should be -1, or at least 1")
    return value


Many = Annotated[list[Item], Field(min_length=1), AfterValidator(distinct)]
Count = Annotated[int, Field(ge=1), BeforeValidator(whole)]
Seed = Annotated[int, Field(ge=0), BeforeValidator(whole)]
Size = Annotated[float, Field(ge=0)]
Factor = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, lt=1)]
Instance = Literal[
    "linear-1", "linear-2", "exponential-1", "exponential-2", "classic-1", "classic-2"
]

KINDS: dict[str, Any] = {
    "n_jobs": Annotated[int, Field(ge=-1), AfterValidator(not_zero)],
    "scheduler": str | None,
    "instance": Instance,
    "lam": Size,
    "scarcities": Many[Share],
    **dict.fromkeys(["instances", "eg_instances", "pgd_instances"], Many[Instance]),
    **dict.fromkeys(["lams", "strengths", "noises"], Many[Size]),
    **dict.fromkeys(["bonuses", "steps", "factors"], Many[Factor]),
    **dict.fromkeys(["horizon", "trials", "long_trials", "hold_trials"], Count),
    **dict.fromkeys(["horizons", "long_horizons", "short_horizons", "sizes"], Many[Count]),
    **dict.fromkeys(["calibrated_trials", "lemma_trials", "noise_trials", "random_trials"], Count),
    **dict.fromkeys(["size_horizon", "size_trials", "unseen_count"], Count),
    "size_factors": Many[Factor],
    "lemma_horizons": Many[Count],
    **dict.fromkeys(["seed", "instance_seed", "unseen_seed"], Seed),
}


def kind_of(default: Any) -> Any:
    """The type of a value in a `parameters` cell."""
    if isinstance(default, list):
        return Many[kind_of(default[0]) if default else Any]
    return Any if default is None else type(default)


def check(given: Any, defaults: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The checked content of params.yaml. `defaults` holds each section's `parameters` cell."""
    sections: dict[str, Any] = {}
    for section, cell in defaults.items():
        fields = {name: (KINDS.get(name, kind_of(value)), ...) for name, value in cell.items()}
        sections[section] = (create_model(section, __config__=STRICT, **fields), ...)
    model = create_model("File", __config__=STRICT, **sections)
    try:
        return model.model_validate(given).model_dump()
    except ValidationError as invalid:
        raise ValueError("\n".join(explain(e, defaults) for e in invalid.errors())) from None


def explain(error: Any, defaults: dict[str, dict[str, Any]]) -> str:
    """One of pydantic's errors, in the terms of the file."""
    path = [str(part) for part in error["loc"]]
    if error["type"] == "model_type":
        return f"{'.'.join(path) or 'the file'} should hold lines of `name: value`"
    where = path[0] if len(path) > 1 else "the file"
    if error["type"] == "missing":
        return f"parameter {path[-1]!r} is missing from {where}"
    if error["type"] == "extra_forbidden":
        nearest = get_close_matches(path[-1], defaults.get(where, defaults), n=1)
        hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
        return f"unknown parameter {path[-1]!r} in {where}{hint}"
    reason = error["msg"].removeprefix("Input ").removeprefix("Value error, ")
    return f"{'.'.join(path[:2])}: {reason}, got {error['input']!r}"
