"""What it takes to make a policy again: its class, its arguments and its own attributes."""

from typing import Any

from nrm._support.overrides import is_built_in
from nrm.model import Problem
from nrm.policy import Policy

Arguments = tuple[tuple[Any, ...], dict[str, Any]]


def arguments(policy: Policy, problem: Problem) -> Arguments:
    """The positional and named arguments that would make such a policy for this `problem`."""
    if "saved_settings" in vars(type(policy)):
        return (problem,), policy.saved_settings()
    positional, named = policy.made_with

    def swapped(value: Any) -> Any:
        return problem if isinstance(value, Problem) else value

    if not any(isinstance(value, Problem) for value in (*positional, *named.values())):
        raise TypeError(f"{type(policy).__name__} must take its Problem as an argument")
    return tuple(map(swapped, positional)), {name: swapped(v) for name, v in named.items()}


def rebuilt(policy: Policy, problem: Problem) -> Policy:
    """A new policy of the same class and settings."""
    positional, named = arguments(policy, problem)
    return type(policy)(*positional, **named)


def own_attributes(policy: Policy) -> dict[str, Any]:
    """The attributes that a user's class adds to the built-in class that it inherits from.

    A class that defines `saved_state` says for itself what to keep, and so has none here.
    """
    kind = type(policy)
    base: Any = next(filter(is_built_in, kind.__mro__))
    if kind is base or kind.saved_state is not base.saved_state:
        return {}
    truth = [vars(policy)["demand"]] if base.knows_demand else []
    settings = base.saved_settings(policy)  # these are kept too, as a subclass may change them
    ours = vars(base(policy.problem, *truth, **settings)).keys() - settings.keys()
    ours.add("season_ledger")  # a new policy lacks it, since it is made on first use
    return {name: value for name, value in vars(policy).items() if name not in ours}
