"""Checks on arguments. Each error gives the argument's `name`, and says what was expected."""

import difflib
from collections import Counter
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def array(name: str, value: Any, *ndims: int, sign: str = "any") -> Array:
    """A read-only copy of `value` as finite floats, with one of these numbers of dimensions.

    `sign` is "any", "non-negative" or "positive".
    """
    kinds = " or ".join(("a number", "a vector", "a matrix")[n] for n in ndims)
    try:
        result = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be {kinds} (numbers only), got {value!r:.80}") from None
    if result.ndim not in ndims or result.size == 0:
        raise ValueError(f"{name} must be {kinds} and not empty, got shape {result.shape}")
    if not np.isfinite(result).all():
        raise ValueError(f"{name} must be finite, but holds NaN, None or infinity")
    if sign != "any" and (result.min() < 0 or (sign == "positive" and result.min() == 0)):
        raise ValueError(f"{name} must be {sign}, got {result.min():g}")
    result.flags.writeable = False
    return result


def number(name: str, value: Any, sign: str = "non-negative") -> float:
    """`value` as a finite float with this `sign`, which is as in `array`."""
    return float(array(name, value, 0, sign=sign))


def whole(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int of at least `least`. It accepts a float such as 1e4, but no boolean."""
    number: Any = value
    if isinstance(value, bool) or not isinstance(value, Real) or number % 1 or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(number)


def flag(name: str, value: Any) -> bool:
    """`value`, which must be True or False. Python would take the text "False" for true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def one_each(name: str, values: Array, count: int, noun: str) -> Array:
    """A vector with one of the `values` for each of `count` things. A scalar is repeated."""
    if values.ndim and len(values) != count:
        raise ValueError(f"{name} must have one entry per {noun} ({count}), got {len(values)}")
    return np.full(count, values)


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """`value`, which must be one of the `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {options}, got {value!r}{nearest(value, options)}")
    return value


def nearest(word: Any, options: Iterable[str]) -> str:
    """The end of an error message, naming the option that is most like `word`, if one is."""
    close = difflib.get_close_matches(str(word), list(options), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def labels(name: str, values: Any, count: int, noun: str) -> tuple[str, ...]:
    """`values` as `count` distinct names. For None, they are the `noun` and a number."""
    if values is None:
        return tuple(f"{noun} {i + 1}" for i in range(count))
    listed = isinstance(values, Iterable) and not isinstance(values, str)
    result = tuple(map(str, values)) if listed else ()
    if len(result) != count:
        raise ValueError(f"{name} must list one name per {noun} ({count}), got {values!r:.80}")
    label, times = Counter(result).most_common(1)[0]
    if times > 1:
        raise ValueError(f"{name} must be distinct, but {label!r} appears {times} times")
    return result
