"""A policy in mid-season as versioned JSON.

The names in the file are a public format, and the tables below tie them to today's attributes.
A change to what they mean needs a new version, a migration, and a sample file in tests/saved.
"""

from __future__ import annotations

import inspect
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from nrm._support import checks
from nrm.extras.own_data.problem_file import REGULARIZERS
from nrm.extras.own_data.text import FileError, decode, read_bytes
from nrm.extras.rivals.explore import ExploreThenCommit
from nrm.extras.rivals.resolving import Resolving
from nrm.extras.rivals.thompson import ThompsonSampling
from nrm.model.prices import PriceList, PriceRange
from nrm.model.problem import Problem
from nrm.model.regularizers import Regularizer
from nrm.policy import Policy
from nrm.primal_dual import PrimalDualUCB
from nrm.steps.constants import Calibrated, Printed

FORMAT, VERSION = "nrm-policy", 1
MAX_BYTES = 1 << 30

_STATE = (PrimalDualUCB, Resolving, ThompsonSampling, ExploreThenCommit)
_PARTS: dict[str, type] = REGULARIZERS | {
    "problem": Problem,
    "price-range": PriceRange,
    "price-list": PriceList,
    "calibrated": Calibrated,
    "printed": Printed,
    "primal-dual-ucb": PrimalDualUCB,
    "resolving": Resolving,
    "thompson-sampling": ThompsonSampling,
    "explore-then-commit": ExploreThenCommit,
}


def save_policy(policy: Policy, path: str | os.PathLike[str]) -> None:
    if type(policy) not in _STATE:
        raise TypeError(
            f"{type(policy).__name__} cannot be saved: a file holds no code and no true demand, "
            f"so only {[kind.__name__ for kind in _STATE]} can"
        )
    document = {
        "format": FORMAT,
        "version": VERSION,
        "policy": _encode(policy),
        "period": policy.period,
        "plan": [None if np.isinf(row[0]) else row.tolist() for row in policy._plan],
        "random": json.dumps(policy.rng.bit_generator.state),  # as text: its integers have 128 bits
        "state": {k: v.tolist() for k, v in policy.saved_state().items()},
    }
    text, target = json.dumps(document, allow_nan=False) + "\n", Path(path).resolve()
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


def load_policy(path: str | os.PathLike[str], *, regularizer: Regularizer | None = None) -> Policy:
    """Resume a policy from the file that its `save` wrote.

    Parameters
    ----------
    path : str or path
        The file.
    regularizer : Regularizer, optional
        Your own regularizer again, if the policy was saved with one: a file holds no code.
    """
    text = decode(read_bytes(path, MAX_BYTES), path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as reason:
        raise FileError(f"{path}: not complete JSON, so truncated or damaged ({reason})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise FileError(f"{path}: not a policy saved by nrm")
    if document.get("version") != VERSION:
        raise FileError(
            f"{path}: the file has format version {document.get('version')!r} and this nrm reads "
            f"version {VERSION}; a newer file needs a newer nrm"
        )
    try:
        policy = _restore(document, regularizer)
    except FileError as reason:
        raise FileError(f"{path}: {reason}") from None
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as reason:
        raise FileError(f"{path}: the saved policy is damaged ({reason!r})") from None
    if regularizer is not None and policy.problem.regularizer is not regularizer:
        raise FileError(f"{path}: it was not saved with your own regularizer, so pass none")
    return policy


def _restore(document: dict[str, Any], regularizer: Regularizer | None) -> Policy:
    policy = _decode(document["policy"], regularizer)
    policy.restore_state(document["state"])
    checks.array("inventory", policy.inventory, 1, sign="non-negative")
    policy.period, N = checks.whole("period", document["period"], 0), len(policy.problem.products)
    plan = [[np.inf] * N if row is None else row for row in document["plan"]]
    policy._plan = np.array(plan, dtype=float).reshape(len(plan), N)
    if len(plan) > policy.periods_left or np.isnan(policy._plan).any():
        raise ValueError("period and plan must fit in the horizon")
    policy.rng.bit_generator.state = json.loads(document["random"])
    return policy


def _encode(thing: Any) -> Any:
    """An object as its kind and its constructor's arguments."""
    kind = next((name for name, part in _PARTS.items() if type(thing) is part), None)
    if isinstance(thing, Policy):
        arguments = {"problem": thing.problem} | thing.saved_settings()
        return {"kind": kind} | {name: _encode(value) for name, value in arguments.items()}
    if kind:
        names = [name for name in inspect.signature(type(thing)).parameters if name != "seed"]
        return {"kind": kind} | {name: _encode(getattr(thing, name)) for name in names}
    if isinstance(thing, Regularizer):
        return {"kind": "custom", "lam": thing.lam}
    if isinstance(thing, list | tuple):
        return [_encode(item) for item in thing]
    if isinstance(thing, np.ndarray):
        return thing.tolist()
    if not isinstance(thing, str | int | float | None):
        raise TypeError(f"{thing!r} cannot be saved as JSON")
    return thing


def _decode(saved: Any, regularizer: Regularizer | None) -> Any:
    if isinstance(saved, list):
        return tuple(_decode(item, regularizer) for item in saved)
    if not isinstance(saved, dict):
        return saved
    if saved["kind"] == "custom":
        if regularizer is None or regularizer.lam != saved["lam"]:
            raise FileError(
                f"it was saved with your own regularizer (lam={saved['lam']}), which a file cannot "
                "hold; pass the same one as load_policy(path, regularizer=...)"
            )
        return regularizer
    arguments = {k: _decode(v, regularizer) for k, v in saved.items() if k != "kind"}
    return _PARTS[saved["kind"]](**arguments)
