"""Write a policy in mid-season as versioned JSON. docs/live.md has the format."""

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from nrm.extras.live.encoding import encode
from nrm.extras.live.rebuild import arguments, is_built_in, own_attributes
from nrm.ledger import Ledger, Revision
from nrm.policy import Policy

FORMAT, VERSION = "nrm-policy", 2


def save_policy(policy: Policy, path: str | os.PathLike[str]) -> None:
    name, ledger = type(policy).__name__, policy.season_ledger
    if policy.knows_demand:
        raise TypeError(f"{name} cannot be saved: a file holds no true demand")
    document = {
        "format": FORMAT,
        "version": VERSION,
        "class": name,
        "built_in": is_built_in(type(policy)),
        "policy": _snapshot(policy),
        "notes": _plain(policy, "notes", policy.notes),
        "ledger": {
            "complete": ledger.complete,
            "origin": _snapshot(ledger.origin) if _can_be_replayed(ledger) else None,
            "entries": encode(tuple(ledger.entries)),
        },
    }
    _write(json.dumps(document, allow_nan=False) + "\n", Path(path))


def _can_be_replayed(ledger: Ledger) -> bool:
    """Not if it has several regularizers of the user's own, since only one is passed at load."""
    if ledger.origin is None:
        return False
    revisions = [entry for entry in ledger.entries if isinstance(entry, Revision)]
    phis = [holder.problem.phi for holder in (ledger.origin, *revisions)]
    own = [phi for phi in phis if encode(phi)["kind"] == "custom"]
    return len({(type(phi), id(getattr(phi, "function", None))) for phi in own}) < 2


def _snapshot(policy: Policy) -> dict[str, Any]:
    positional, named = arguments(policy, policy.problem)
    parts = {
        "settings": named,
        "progress": policy.saved_progress(),
        "state": policy.saved_state(),
        "attributes": own_attributes(policy),
    }
    return {"arguments": _plain(policy, "an argument", positional)} | {
        part: {name: _plain(policy, repr(name), value) for name, value in values.items()}
        for part, values in parts.items()
    }


def _plain(policy: Policy, what: str, value: Any) -> Any:
    try:
        return encode(value)
    except TypeError as reason:
        raise TypeError(
            f"{type(policy).__name__} cannot be saved because of {what}: {reason}, and a file "
            "holds no code. To say what to save, define saved_settings, saved_state and "
            "restore_state"
        ) from None


def _write(text: str, path: Path) -> None:
    """Replace the file at once, so that a crash leaves the old one whole."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {target.parent}")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="ascii") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
