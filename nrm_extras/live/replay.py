"""`undo` and `history`, which both read the ledger."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nrm._support.warn import warn
from nrm.policy import Policy
from nrm_extras.alignment import reindex
from nrm_extras.live.ledger import Ledger, Observation, Proposal, Revision, WarmStart
from nrm_extras.live.quiet import held_warnings
from nrm_extras.live.rebuild import own_attributes
from nrm_extras.live.revise import NO_LEDGER, changed, continued_on

if TYPE_CHECKING:
    import pandas as pd


def undo(policy: Policy) -> None:
    """Play the ledger again from its origin, without its last observation.

    The whole ledger is also played, as `unbroken`. Whatever differs between that and the policy
    was set by the user directly, and is kept.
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
    entries = ledger.entries[:last] + later
    again = copy.deepcopy(ledger.origin)
    again.season_ledger = Ledger(complete=ledger.complete, kept=False)
    with held_warnings():  # they were given the first time
        for entry in ledger.entries[:last]:
            again = _replayed(again, entry)
        unbroken = copy.deepcopy(again)
        for entry in ledger.entries[last:]:
            unbroken = _replayed(unbroken, entry)
        for entry in later:
            again = _replayed(again, entry)
    if not np.array_equal(unbroken.inventory, policy.inventory):
        raise ValueError(
            f"undo cannot play the ledger again, since {type(policy).__name__}.observe changes "
            "what it is given. Convert the sales before you pass them"
        )
    names = policy.saved_settings().keys() & vars(policy).keys() | own_attributes(policy).keys()
    vars(again).update(changed({name: vars(policy)[name] for name in names}, vars(unbroken)))
    again.season_ledger = replace(ledger, entries=entries)
    again.notes = policy.notes
    vars(policy).clear()
    vars(policy).update(vars(again))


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
