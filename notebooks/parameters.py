"""Check params.yaml, so that a stage refuses a wrong or misspelt parameter before it writes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from nrm import instances
from nrm._support import checks

Check = Callable[[str, Any], Any]


def many(check: Check) -> Check:
    def each(name: str, values: Any) -> list[Any]:
        checked = [check(name, value) for value in values] if isinstance(values, list) else []
        if not checked or len(set(checked)) < len(checked):
            raise ValueError(f"{name} must be a list of distinct values, got {values!r}")
        return checked

    return each


def n_jobs(name: str, value: Any) -> int:
    return -1 if value == -1 else checks.whole(name, value)


def address(name: str, value: Any) -> str | None:
    if not isinstance(value, str | None):
        raise ValueError(f"{name} must be null or an address, got {value!r}")
    return value


def share(name: str, value: Any) -> float:
    if checks.number(name, value) >= 1:
        raise ValueError(f"{name} must be below 1, got {value!r}")
    return float(value)


instance = partial(checks.choice, options=instances.PAPER)
CHECKS: dict[str, Check] = {
    name: check
    for names, check in {
        "n_jobs": n_jobs,
        "scheduler": address,
        "instance": instance,
        "instances eg_instances pgd_instances": many(instance),
        "lam": checks.number,
        "lams strengths noises": many(checks.number),
        "scarcities": many(share),
        "bonuses steps factors": many(partial(checks.number, sign="positive")),
        "horizon trials long_trials hold_trials": checks.whole,
        "horizons long_horizons short_horizons sizes": many(checks.whole),
        "seed instance_seed": partial(checks.whole, least=0),
    }.items()
    for name in names.split()
}


def read(path: Path, expected: dict[str, list[str]]) -> dict[str, dict[str, Any]]:
    """The checked file. `expected` holds each section's parameter names."""
    sections = _exactly("the file", yaml.safe_load(path.read_bytes()), list(expected))
    return {
        section: {
            name: CHECKS[name](f"{section}.{name}", value)
            for name, value in _exactly(section, given, expected[section]).items()
        }
        for section, given in sections.items()
    }


def _exactly(where: str, given: Any, names: list[str]) -> dict[str, Any]:
    given = given if isinstance(given, dict) else {}
    for name in given:
        if name not in names:
            raise ValueError(f"unknown parameter {name!r} in {where}{checks.nearest(name, names)}")
    for name in names:
        if name not in given:
            raise ValueError(f"parameter {name!r} is missing from {where}")
    return given
