"""Whether a thing is built in, and so whether compiled code may stand in for its methods.

A user can override a method in a subclass, on one object, or by patching the class itself. All
three count. The class decorator `built_in` notes the methods as they were written.
"""

import inspect
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, TypeVar, cast

from nrm._support.warn import warn

Class = TypeVar("Class", bound=type)


def built_in(kind: Class) -> Class:
    """Note the public methods and properties of this class, for `overridden` to compare with."""
    members = {name: getattr(kind, name, None) for name in dir(kind) if name[0] != "_"}
    cast(Any, kind)._as_written = {name: value for name, value in members.items() if _code(value)}
    return kind


def overridden(thing: Any, names: Iterable[str]) -> bool:
    """Whether any of these methods of `thing` differs from that of its built-in class.

    A user's own data, as in `self.dual_step = 0.1`, does not count as overriding a method.
    """
    kind, own = type(thing), vars(thing)
    as_written = kind._as_written
    for name in names:
        found = own[name] if name in own else getattr(kind, name)
        original = as_written[name]
        if found is not original and (callable(found) or isinstance(original, property)):
            return True
    return False


def is_built_in(kind: type) -> bool:
    """Whether this class is one of nrm's, and not a user's subclass."""
    return kind.__module__.partition(".")[0] in ("nrm", "nrm_extras")


def warn_of_misspelt_steps(kind: type, steps: Iterable[str]) -> None:
    """Warn if the new class `kind` has a method that seems meant to be one of these `steps`."""
    for name in vars(kind):
        for step in get_close_matches(name.lower(), steps, 1, cutoff=0.8):
            if _is_meant_as(step, name, kind):
                slip = f"{kind.__name__}.{name} is not a step of Algorithm 1, and nothing calls it"
                warn(f"{slip}. Did you mean {step}?", stacklevel=3)


def _is_meant_as(step: str, name: str, kind: Any) -> bool:
    """Whether the method `name` was meant to override the `step`, and is not a helper.

    It was if it is public, takes as many arguments as the step, and is named in no other method,
    while the step itself is not overridden.
    """
    code, original = _code(vars(kind)[name]), kind._as_written.get(step)
    if not code or name == step or name[0] == "_" or getattr(kind, step) is not original:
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
