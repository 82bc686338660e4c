"""Read a saved policy, of any format version so far."""

from __future__ import annotations

import json
import os
from typing import Any

from nrm._support import checks
from nrm.model.regularizers import Regularizer
from nrm.policy import Policy
from nrm.primal_dual import PrimalDualUCB
from nrm_extras.files import text
from nrm_extras.files.text import FileError
from nrm_extras.live.encoding import FORMAT, VERSION, ask_for_regularizer, decode, encode
from nrm_extras.live.ledger import Ledger, Observation, Proposal, Revision, WarmStart
from nrm_extras.live.revise import recall_sales
from nrm_extras.policies.explore import ExploreThenCommit
from nrm_extras.policies.resolving import Resolving
from nrm_extras.policies.thompson import ThompsonSampling

MAX_BYTES = 1 << 30
# By their names in format 1. Later formats have the names of the classes.
BUILT_IN: dict[str, type[Policy]] = {
    "primal-dual-ucb": PrimalDualUCB,
    "resolving": Resolving,
    "thompson-sampling": ThompsonSampling,
    "explore-then-commit": ExploreThenCommit,
}


def load_policy(
    path: str | os.PathLike[str],
    cls: type[Policy] | None = None,
    *,
    regularizer: Regularizer | None = None,
) -> Policy:
    """Resume a policy from the file that its `save` wrote. A file holds no code.

    Parameters
    ----------
    path : str or path
        The file.
    cls : subclass of Policy, optional
        Your own class, if the policy is of one.
    regularizer : Regularizer, optional
        Your own regularizer again, if the policy was saved with one.
    """
    if not (cls is None or (isinstance(cls, type) and issubclass(cls, Policy))):
        raise TypeError(f"cls must be a subclass of nrm.Policy, got {cls!r}")
    document = _read(path)
    try:
        if document["version"] == 1:
            document = _from_version_1(document)
        policy = restored(document, _class(document, cls), regularizer)
    except FileError as reason:
        raise FileError(f"{path}: {reason}") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as reason:
        raise FileError(f"{path}: the saved policy is damaged ({reason!r})") from None
    if regularizer is not None:
        _check_regularizer(path, policy, regularizer)
    return policy


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    content = text.decode(text.read_bytes(path, MAX_BYTES), path)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as reason:
        raise FileError(f"{path}: not complete JSON, so truncated or damaged ({reason})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise FileError(f"{path}: not a policy saved by nrm")
    if document.get("version") not in range(1, VERSION + 1):
        raise FileError(
            f"{path}: the file has format version {document.get('version')!r} and this nrm reads "
            f"up to version {VERSION}; a newer file needs a newer nrm"
        )
    return document


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had only our own classes, and no ledger."""
    settings = dict(old["policy"])
    kind = BUILT_IN[settings.pop("kind")]
    problem = settings.pop("problem")
    state = dict(old["state"])
    if kind is PrimalDualUCB:
        rate = [amount / problem["horizon"] for amount in problem["inventory"]]
        state |= {"pays": [state.pop("now")[2]], "rate": rate, "unsold": [0]}
        state |= {"gap_products": [], "gap_inverses": []}
    not_selling = [float("inf")] * len(problem["products"])
    progress = {
        "period": old["period"],
        "plan": [not_selling if row is None else row for row in old["plan"]],
        "random": old["random"],
        "last_prices": None,
    }
    snapshot = {"arguments": [problem], "settings": settings, "progress": progress, "state": state}
    return {
        "class": kind.__name__,
        "built_in": True,
        "policy": snapshot | {"attributes": {}},
        "notes": {"kind": "dict", "items": []},
        "ledger": {"complete": False, "origin": None, "entries": []},
    }


def _class(document: dict[str, Any], given: type[Policy] | None) -> type[Policy]:
    name = document["class"]
    if given is not None and given.__name__ != name:
        raise FileError(f"it holds a {name}, not a {given.__name__}")
    if given is None and not document["built_in"]:
        raise FileError(f"it holds your own class; pass that as load_policy(path, {name})")
    return given or {kind.__name__: kind for kind in BUILT_IN.values()}[name]


def restored(document: dict[str, Any], kind: type[Policy], own: Regularizer | None) -> Policy:
    """The policy of class `kind` that a document holds. `own` is the user's regularizer, if any."""
    policy = _from_snapshot(document["policy"], kind, own)
    policy.notes = decode(document["notes"], own)
    saved = document["ledger"]
    entries = list(decode(saved["entries"], own))
    origin = saved["origin"] and _from_snapshot(saved["origin"], kind, own)
    if not all(isinstance(e, Proposal | Observation | WarmStart | Revision) for e in entries):
        raise ValueError("the ledger holds something else than its entries")
    seen = [entry for entry in entries if isinstance(entry, Observation)]
    if origin and origin.period + sum(len(entry.sales) for entry in seen) != policy.period:
        raise ValueError("the ledger does not lead to the policy's period")
    if seen and "last_sales" not in document["policy"]["progress"]:  # saved by an earlier release
        recall_sales(policy, seen[-1])
    policy.season_ledger = Ledger(entries, origin, bool(saved["complete"]))
    return policy


def _from_snapshot(saved: dict[str, Any], kind: type[Policy], own: Regularizer | None) -> Policy:
    def part(name: str) -> dict[str, Any]:
        return {key: decode(value, own) for key, value in saved[name].items()}

    policy = kind(*decode(saved["arguments"], own), **part("settings"))
    policy.restore_state(part("state"))
    policy.restore_progress(part("progress"))
    vars(policy).update(part("attributes"))
    checks.array("inventory", policy.inventory, 1, sign="non-negative")
    return policy


def own_regularizers(policy: Policy) -> list[Regularizer]:
    """The user's own regularizers that have been in force in this season, the present one first."""
    ledger = policy.season_ledger
    revisions = [entry for entry in ledger.entries if isinstance(entry, Revision)]
    phis = [holder.problem.phi for holder in (policy, ledger.origin or policy, *revisions)]
    return [phi for phi in phis if encode(phi)["kind"] == "custom"]


def _check_regularizer(path: object, policy: Policy, given: Regularizer) -> None:
    """The one that was passed must be the one in force, or one from before a revision."""
    if any(phi.lam == given.lam for phi in own_regularizers(policy)):
        return
    if encode(policy.problem.phi)["kind"] == "custom":
        raise FileError(f"{path}: {ask_for_regularizer(policy.problem.phi.lam)}")
    raise FileError(f"{path}: it was not saved with your own regularizer, so pass none")
