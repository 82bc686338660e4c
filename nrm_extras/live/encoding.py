"""Data as JSON and back. A JSON object stands for one of the kinds named here, and never for code.

The names are a public format: a change to what they mean needs a new version of it.
"""

from collections import Counter, defaultdict, deque
from datetime import date, datetime
from typing import Any

import numpy as np

from nrm._support.frozen import FrozenList
from nrm.model import PriceList, PriceRange
from nrm.model.problem import FIELDS, Problem
from nrm.model.regularizers import GroupMaxMin, LoadBalance, MaxMin, RangeFairness, Regularizer
from nrm.steps.constants import Calibrated, Practical, Printed
from nrm_extras.files.text import FileError
from nrm_extras.histories.history import SalesHistory
from nrm_extras.live.ledger import Observation, Proposal, Revision, WarmStart
from nrm_extras.live.progress import generator

FORMAT, VERSION = "nrm-policy", 3
# Each kind's class, and the attributes that are also its arguments.
PARTS: dict[str, tuple[type, str]] = {
    "problem": (Problem, " ".join(FIELDS)),
    "price-range": (PriceRange, "low high"),
    "price-list": (PriceList, "vectors"),
    "max-min": (MaxMin, "lam weights"),
    "group-max-min": (GroupMaxMin, "lam groups weights"),
    "range": (RangeFairness, "lam weights"),
    "load-balance": (LoadBalance, "lam"),
    "calibrated": (Calibrated, "bonus step ridge"),
    "practical": (Practical, "demand_bound coefficient_bound ridge kappa step same_eta"),
    "printed": (Printed, "demand_bound coefficient_bound calibrate bonus step same_eta"),
    "sales-history": (SalesHistory, "prices sales products covariates dates random_prices"),
    "proposal": (Proposal, ""),
    "observation": (Observation, "period products prices sales demand learn labels"),
    "warm-start": (WarmStart, "history"),
    "revision": (Revision, "problem"),
}
_KINDS = {part: kind for kind, (part, _) in PARTS.items()}
_COLLECTIONS: dict[str, Any] = {"list": list, "set": set, "frozenset": frozenset}
_DEFAULTS: dict[str, Any] = {kind.__name__: kind for kind in (int, float, list, dict, set)}


def encode(thing: Any) -> Any:
    """JSON for the thing, or a TypeError. A JSON array stands for a tuple."""
    kind = list if isinstance(thing, FrozenList) else type(thing)
    if kind in _KINDS:
        fields = PARTS[_KINDS[kind]][1].split()
        return {"kind": _KINDS[kind]} | {name: encode(getattr(thing, name)) for name in fields}
    if isinstance(thing, Regularizer):
        return {"kind": "custom", "lam": thing.lam}
    if isinstance(thing, np.ndarray | np.generic):
        return _encode_array(thing)
    if isinstance(thing, float) and not np.isfinite(thing):
        return {"kind": "float", "value": str(thing)}
    if isinstance(thing, str | int | float | None):
        return thing
    if isinstance(thing, date):  # pandas' time stamps too
        name = "datetime" if isinstance(thing, datetime) else "date"
        return {"kind": name, "value": thing.isoformat()}
    if isinstance(thing, np.random.Generator):
        return {"kind": "random", "state": encode(thing.bit_generator.state)}
    if kind is tuple:
        return [encode(item) for item in thing]
    if kind in _COLLECTIONS.values():
        return {"kind": kind.__name__, "items": encode(tuple(thing))}
    if kind is deque:
        return {"kind": "deque", "items": encode(tuple(thing)), "maxlen": thing.maxlen}
    if kind in (dict, Counter):
        return {"kind": kind.__name__.lower(), "items": encode(tuple(thing.items()))}
    if kind is defaultdict and thing.default_factory in _DEFAULTS.values():
        default = thing.default_factory.__name__
        return {"kind": "defaultdict", "items": encode(tuple(thing.items())), "default": default}
    raise TypeError(f"a {kind.__name__} is not plain data")


def decode(saved: Any, regularizer: Regularizer | None) -> Any:
    """The thing again. The user's own `regularizer` stands in where one was saved."""
    if isinstance(saved, list):
        return tuple(decode(item, regularizer) for item in saved)
    if not isinstance(saved, dict):
        return saved
    kind = saved["kind"]
    if kind == "array":
        return _decode_array(saved)
    given = {name: decode(value, regularizer) for name, value in saved.items() if name != "kind"}
    match kind:
        case "custom":
            if regularizer is None:
                raise FileError(ask_for_regularizer(given["lam"]))
            same = regularizer.lam == given["lam"]  # if not, it is from before a revision
            return regularizer if same else regularizer.with_lam(given["lam"])
        case "float":
            return float(given["value"])
        case "datetime" if given["value"] == "NaT":
            import pandas as pd

            return pd.NaT
        case "date" | "datetime":
            return (date if kind == "date" else datetime).fromisoformat(given["value"])
        case "random":
            return generator(given["state"])
        case "list" | "set" | "frozenset":
            return _COLLECTIONS[kind](given["items"])
        case "deque":
            return deque(given["items"], given["maxlen"])
        case "dict" | "counter":
            return dict(given["items"]) if kind == "dict" else Counter(dict(given["items"]))
        case "defaultdict":
            return defaultdict(_DEFAULTS[given["default"]], given["items"])
    return PARTS[kind][0](**given)


def ask_for_regularizer(lam: float) -> str:
    return (
        f"it was saved with your own regularizer (lam={lam}), which a file cannot hold; "
        "pass the same one as load_policy(path, regularizer=...)"
    )


def _encode_array(array: Any) -> Any:
    family = array.dtype.kind
    if family not in "biufUM":
        raise TypeError(f"an array of {array.dtype} is not plain data")
    values = np.ravel(array)
    items = (values.astype(np.int64) if family == "M" else values).tolist()
    if family == "f":
        for k in np.flatnonzero(~np.isfinite(values)):
            items[k] = str(items[k])
    shape = list(array.shape) if isinstance(array, np.ndarray) else None
    return {"kind": "array", "type": array.dtype.str, "shape": shape, "items": items}


def _decode_array(saved: dict[str, Any]) -> Any:
    dtype = np.dtype(saved["type"])
    if dtype.kind not in "biufUM":
        raise ValueError(f"an array cannot be of {dtype}")
    values = np.array(saved["items"], dtype=dtype)
    return values[0] if saved["shape"] is None else values.reshape(saved["shape"])
