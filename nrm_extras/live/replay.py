"""`undo` and `history`, which both read the ledger."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from nrm._support.warn import warn
from nrm.policy import Policy
from nrm_extras.histories.alignment import reindex
from nrm_extras.live.agreement import learned, next_prices, require_agreement
from nrm_extras.live.ledger import Ledger, Observation, Proposal, Revision, WarmStart
from nrm_extras.live.quiet import held_warnings
from nrm_extras.live.rebuild import own_attributes
from nrm_extras.live.revise import NO_LEDGER, changed, continued_on

if TYPE_CHECKING:
    import pandas as pd


def undo(policy: Policy) -> None:
    """Play the ledger again from its origin, without its last observation.

    The whole ledger is also played, as `unbroken`, which should come out as the policy is. An
    attribute that differs there, though the season never touches it, was set by hand, and is kept.
    """
    ledger = policy.season_ledger
    observations = [k for k, entry in enumerate(ledger.entries) if isinstance(entry, Observation)]
    if not observations:
        reason = NO_LEDGER if policy.period else "it has observed nothing"
        raise ValueError(f"the policy has no observation to undo: {reason}")
    if ledger.origin is None:
        raise ValueError(
            f"undo needs a copy of {policy!r} from the start of its season. It could not be "
            "copied, or it was saved after a change between regularizers of your own"
        )
    last = observations[-1]
    later = [entry for entry in ledger.entries[last + 1 :] if not isinstance(entry, Proposal)]
    proposals = [k for k in range(last) if isinstance(ledger.entries[k], Proposal)]
    fork = max(proposals, default=0)
    again = copy.deepcopy(ledger.origin)
    again.season_ledger = Ledger(complete=ledger.complete, kept=False)
    with held_warnings():  # they were given the first time
        again = reduce(_replayed, ledger.entries[:fork], again)
        # The last proposal leaves no trace to compare, so it is made twice to see if it repeats.
        twice = [{"proposal": proposals and copy.deepcopy(again).propose()} for _ in range(2)]
        again = reduce(_replayed, ledger.entries[fork:last], again)
        unbroken = reduce(_replayed, ledger.entries[last:], copy.deepcopy(again))
        again = reduce(_replayed, later, again)
    touched = changed(_attributes(unbroken), vars(ledger.origin))
    by_hand = changed(_attributes(policy), vars(unbroken))
    by_hand = {name: value for name, value in by_hand.items() if name not in touched}
    require_agreement(policy, learned(policy), learned(unbroken))
    if changed(touched, vars(policy)):
        vars(unbroken).update(by_hand)
        coming = next_prices(policy)
        require_agreement(policy, coming, next_prices(unbroken))
        require_agreement(policy, vars(policy), touched, same_prices=bool(coming))
    require_agreement(policy, twice[0], twice[1])
    state = copy.deepcopy(vars(again), {id(again): policy})  # an attribute may refer back to it
    state |= by_hand
    state["season_ledger"] = replace(ledger, entries=[*ledger.entries[:last], *later])
    state["notes"] = policy.notes
    vars(policy).clear()
    vars(policy).update(state)


def _attributes(policy: Policy) -> dict[str, Any]:
    """The policy's settings, and the attributes that a user's class adds."""
    settings = policy.saved_settings().keys() & vars(policy).keys()
    return {name: vars(policy)[name] for name in settings} | own_attributes(policy)


def history(policy: Policy) -> pd.DataFrame:
    """The ledger's observations as a table, with NaN for a product that was not in the problem."""
    import pandas as pd

    seen = [entry for entry in policy.season_ledger.entries if isinstance(entry, Observation)]
    if lacking := policy.period - sum(len(entry.sales) for entry in seen):
        warn(f"the history lacks the first {lacking} periods: {NO_LEDGER}", stacklevel=4)
    groups = dict.fromkeys([*(entry.products for entry in seen), policy.problem.products])
    products = tuple(dict.fromkeys(name for group in groups for name in group))
    table: dict[str, Any] = {
        "label": pd.array([label for entry in seen for label in entry.labels], dtype=object),
        "learn": np.array([entry.learn for entry in seen for _ in entry.labels], dtype=bool),
    }
    for word, field in ("price", "prices"), ("units", "sales"):
        rows = [reindex(getattr(e, field), e.products, products, np.nan) for e in seen]
        columns = np.vstack([np.empty((0, len(products))), *rows]).T
        table |= {f"{word}_{name}": column for name, column in zip(products, columns, strict=True)}
    return pd.DataFrame(table, pd.RangeIndex(lacking + 1, policy.period + 1, name="period"))


def _replayed(policy: Policy, entry: Any) -> Policy:
    """The `policy` after one more `entry` of a ledger. A revision gives another policy."""
    match entry:
        case Proposal():
            policy.propose()
        case WarmStart():
            policy.warm_start(entry.history)
        case Revision():
            return continued_on(policy, entry.problem)
        case Observation():
            one = 0 if len(entry.prices) == 1 else slice(None)
            options = {} if entry.learn else {"learn": False}  # a user's `observe` may not take it
            policy.observe(entry.prices[one], entry.sales[one], **options)
    policy.season_ledger.entries.append(entry)  # a later revision may learn from it
    return policy
