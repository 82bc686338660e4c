"""Whether a season that was played again from its ledger came out as it did the first time."""

import copy
import math
from contextlib import suppress
from typing import Any

from nrm._support.overrides import is_built_in
from nrm._support.warn import warn
from nrm.policy import Policy
from nrm_extras.live.encoding import encode
from nrm_extras.live.quiet import held_warnings
from nrm_extras.live.revise import changed

ROUNDING = 1e-6  # the share by which a number may differ on another processor
# The fields that describe a planning policy's latest plan. That is made afresh from what has been
# learned, by a solver whose answer may differ on another processor or in another release.
PLAN = {"planned_price", "shadow_prices", "shares", "committed", "cautious", "ignored_moves"}
PERIOD = {"target", "starts"}  # likewise, what Algorithm 1 works out again in each period


def learned(policy: Policy) -> dict[str, Any]:
    """The fields of a policy's saved state that carry its past from one period to the next."""
    state = policy.saved_state() | {"inventory": policy.inventory}
    passing = PLAN if "planned_price" in state else PERIOD if "dual_state" in state else ()
    return {name: value for name, value in state.items() if name not in passing}


def next_prices(policy: Policy) -> dict[str, Any]:
    """What a copy of the policy would propose, if its season is not over."""
    with held_warnings():
        return {} if policy.finished else {"proposal": copy.deepcopy(policy).propose()}


def require_agreement(
    policy: Policy, first: dict[str, Any], again: dict[str, Any], same_prices: bool = False
) -> None:
    """Refuse an undo unless each value in `again` is what it was at `first`, but for rounding.

    There is only a warning for a built-in policy, whose season another release may have played, for
    an object that is not plain data, and if the next prices are known to be the `same_prices`. Then
    a value may be no more than a timer or a cache. A date or a time is always free to differ.
    """
    is_ours = is_built_in(type(policy)) and not any(map(callable, vars(policy).values()))
    finding = f"when its season is played again, {policy!r} comes out with another"
    doubtful = []
    for name, value in changed(again, first).items():
        with suppress(TypeError):  # it is not plain data
            if _close(encode(first.get(name)), encode(value)):
                continue
            if not (is_ours or same_prices):
                raise ValueError(
                    f"undo has changed nothing: {finding} {name!r}. Perhaps its class or a setting "
                    "has been edited, it draws random numbers that are not from self.rng, or its "
                    "observe changes what it is given. revise can still correct the stock"
                )
        doubtful.append(name)
    if doubtful:
        warn(f"undo may not be exact: {finding} {doubtful[0]!r}, which it keeps", stacklevel=4)


def _close(one: Any, other: Any) -> bool:
    """Whether two pieces of JSON are the same, but for rounding and for times."""
    match one, other:
        case {"kind": "set" | "frozenset" | "dict", "items": items}, {"items": others}:
            return _close(sorted(items, key=repr), sorted(others, key=repr))
        case {"kind": "date" | "datetime"}, {"kind": "date" | "datetime"}:
            return True
        case dict(), dict():
            return _close([*one.values()], [*other.values()])
        case list(), list():
            return len(one) == len(other) and all(map(_close, one, other))
        case float(), float():
            return math.isclose(one, other, rel_tol=ROUNDING, abs_tol=1e-9)
    return one == other
