"""Write a policy in mid-season as versioned JSON. docs/live.md has the format."""

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from nrm._support.overrides import is_built_in
from nrm.policy import Policy
from nrm_extras.live.encoding import FORMAT, VERSION, encode
from nrm_extras.live.load import own_regularizers, restored
from nrm_extras.live.quiet import held_warnings
from nrm_extras.live.rebuild import arguments, own_attributes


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
            "origin": _snapshot(ledger.origin) if _can_be_replayed(policy) else None,
            "entries": encode(tuple(ledger.entries)),
        },
    }
    text = json.dumps(document, allow_nan=False) + "\n"
    _require_loadable(policy, text)
    _write(text, Path(path))


def _can_be_replayed(policy: Policy) -> bool:
    """Whether `undo` could work after a load, to which only one regularizer can be passed."""
    distinct = {(type(phi), id(getattr(phi, "function", None))) for phi in own_regularizers(policy)}
    return policy.season_ledger.origin is not None and len(distinct) < 2


def _require_loadable(policy: Policy, text: str) -> None:
    """Load the text once, so that a good file is never replaced by one that cannot be loaded."""
    try:
        with held_warnings():  # the user has seen them already
            restored(json.loads(text), type(policy), next(iter(own_regularizers(policy)), None))
    except Exception as reason:
        raise TypeError(
            f"{type(policy).__name__} was not saved, because the file could not be loaded again "
            f"({reason!r}). Its class must accept the arguments and the state that it saves"
        ) from reason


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
