"""What all saved policies have alike: the clock, the plan and the generator."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from nrm._support import Array, checks
from nrm.policy import Policy


def describe_progress(policy: Policy, plan: Array, prices: Any, sales: Any) -> dict[str, Any]:
    """The last `prices` have shape (N,), and the last `sales` (periods, N). Each may be None."""
    # The generator's integers have 128 bits, which some readers of JSON would round, so it is text.
    state = policy.rng.bit_generator.state
    random = json.dumps(state, default=np.ndarray.tolist)
    last = {"last_prices": prices, "last_sales": None if sales is None else sales[-1]}
    return {"period": policy.period, "plan": plan, "random": random} | last


def restore_progress(policy: Policy, progress: Mapping[str, Any]) -> tuple[Array, Any, Any]:
    """Set the policy's clock and generator, and return its plan, last prices and last sales."""
    N, last = len(policy.problem.products), progress["last_prices"]
    policy.period = checks.whole("period", progress["period"], 0)
    plan = np.array(progress["plan"], dtype=float).reshape(len(progress["plan"]), N)
    if len(plan) > policy.periods_left or np.isnan(plan).any():
        raise ValueError("period and plan must fit in the horizon")
    policy.rng = generator(json.loads(progress["random"]), policy.rng)
    return plan, _shaped(last, N), _shaped(progress.get("last_sales"), (1, N))


def _shaped(values: Any, shape: Any) -> Array | None:
    return None if values is None else np.array(values, dtype=float).reshape(shape)


def copy_into(name: str, target: Any, values: Any) -> None:
    """Overwrite the array `target` with saved `values`, which must be finite and of its shape."""
    values = np.array(values, dtype=float)
    both_empty = values.size == target.size == 0
    if not (both_empty or values.shape == target.shape) or not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite and of shape {target.shape}")
    target[...] = values.reshape(target.shape)


def restore_arrays(arrays: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    """Overwrite each of the `arrays` with what was `saved` under its name."""
    for name, target in arrays.items():
        if isinstance(target, np.ndarray):
            copy_into(name, target, saved[name])


def generator(state: dict[str, Any], reused: Any = None) -> np.random.Generator:
    """A generator in this state. It is `reused`, if that is of the same kind."""
    kind = getattr(np.random, state["bit_generator"])
    if not issubclass(kind, np.random.BitGenerator):
        raise ValueError(f"{state['bit_generator']} is not one of NumPy's bit generators")
    rng = reused if reused and type(reused.bit_generator) is kind else np.random.Generator(kind())
    rng.bit_generator.state = state
    return rng
