"""The record of a live season, from which `nrm.extras.live` can play it again."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nrm._support.checks import Array
from nrm.model.history import SalesHistory
from nrm.model.problem import Problem


class Proposal(NamedTuple):
    """The policy made a plan, which may have used its random numbers."""


class Observation(NamedTuple):
    """One call of `observe`, as periods x products of the problem that was in force."""

    period: int  # the first, counted from zero
    products: tuple[str, ...]
    prices: Array
    sales: Array
    demand: Array  # what the sales taught: NaN where they taught nothing
    learn: bool
    labels: tuple[Any, ...]


class WarmStart(NamedTuple):
    history: SalesHistory


class Revision(NamedTuple):
    problem: Problem  # of the whole season, its past included


@dataclass
class Ledger:
    """All that has happened since the policy was as `origin` is."""

    entries: list[Proposal | Observation | WarmStart | Revision] = field(default_factory=list)
    origin: Any = None  # a copy of the policy, made before the first entry
    complete: bool = True  # False if it had learned something by then
    kept: bool = True  # False during a simulation
