"""What is looked at when a subclass of a policy is defined."""

import inspect
from difflib import get_close_matches
from typing import Any

from nrm._support.warn import warn
from nrm.primal_dual import AFTER_SELLING, BEFORE_SELLING, PrimalDualUCB


def review(kind: type) -> None:
    """Leave the new class `kind` the names that it may use freely, and warn of a misspelt step."""
    for name in ("information", "features", "noise_sd", "last_sales"):
        found = [vars(base)[name] for base in kind.__mro__ if name in vars(base)]
        if len(found) > 1 and found[0] is getattr(PrimalDualUCB, name):
            setattr(kind, name, found[1])  # from a mixin that is listed after the policy
    for name in vars(kind):
        for step in get_close_matches(name.lower(), BEFORE_SELLING + AFTER_SELLING, 1, cutoff=0.8):
            if _is_meant_as(step, name, kind):
                slip = f"{kind.__name__}.{name} is not a step of Algorithm 1, and nothing calls it"
                warn(f"{slip}. Did you mean {step}?", stacklevel=3)


def _is_meant_as(step: str, name: str, kind: type) -> bool:
    """Whether the method `name` was meant to override the `step`, and is not a helper.

    It was if it is public, takes as many arguments as the step, and is named in no other method,
    while the step itself is not overridden.
    """
    code, original = _code(vars(kind)[name]), getattr(PrimalDualUCB, step)
    if not code or name == step or name[0] == "_" or getattr(kind, step, None) is not original:
        return False
    if code.co_argcount == 1 and step in name:  # such as `estimated`, with no arguments to go by
        return False
    others = [_code(value) for base in kind.__mro__ for value in vars(base).values()]
    called = any(name in _names_in(other) for other in others if other and other is not code)
    return not called and code.co_argcount == _code(original).co_argcount


def _code(value: Any) -> Any:
    """The code of a method or of a property, or None for anything else."""
    function = value.fget if isinstance(value, property) else value
    return function.__code__ if inspect.isfunction(function) else None


def _names_in(code: Any) -> set[str]:
    """The names that this code uses, in its inner functions too."""
    return set(code.co_names).union(*map(_names_in, filter(inspect.iscode, code.co_consts)))
