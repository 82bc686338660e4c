"""Matching labelled input by name. All public functions do it through this module.

Dictionaries, Series, DataFrames, and lists of dictionaries or Series carry labels, which are
compared as text. Any other input is taken in the order given. So is a Series or DataFrame with the
default labels 0, 1, 2, …, unless those are also the names that it is matched to.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from typing import Any

import numpy as np

from nrm._support import checks

Names = tuple[str, ...]
COLUMNS, ROWS = -1, -2  # a vector's axis, and a nested dictionary's outer keys, are columns
_MONTH = re.compile(r"\d{4}-\d\d")


class _Numbering(tuple[str, ...]):
    """The default labels 0, 1, 2, …, which pandas gives when the user gives none."""


def texts(given: Iterable[Any]) -> Names:
    """The labels as text. A day is spelled the same, whichever type of date it has."""
    return tuple(label if type(label) is str else _text(label) for label in given)


def _text(label: Any) -> str:
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    return str(label).removesuffix(" 00:00:00") if isinstance(label, date) else str(label)


def found(value: Any, axis: int = COLUMNS) -> Names | None:
    """The labels that `value` has along this `axis`, or None if it has none."""
    if hasattr(value, "axes") and hasattr(value, "to_numpy"):  # pandas, without importing it
        if -axis > len(value.axes):
            return None
        given = value.axes[axis].tolist()
        numbered = value.axes[axis].dtype.kind in "iu" and given == list(range(len(given)))
        return (_Numbering if numbered else tuple)(texts(given))
    if isinstance(value, Mapping):
        if axis == COLUMNS:
            return texts(value)
        inner = [labels for column in value.values() if (labels := found(column))]
        if inner and all(labels == inner[0] for labels in inner):
            return inner[0]  # it may be a `_Numbering`
        return tuple(dict.fromkeys(label for labels in inner for label in labels)) or None
    if isinstance(value, list | tuple) and axis == COLUMNS:
        return next((found(row) for row in value if hasattr(row, "keys")), None)
    return None


def names(*candidates: Names | None) -> Names | None:
    """The first of these sets of labels that the user chose, so not pandas' default numbering."""
    return next((c for c in candidates if c and not isinstance(c, _Numbering)), None)


def leading(*candidates: Names | None) -> Names | None:
    """The labels to match the others to: the first that the user chose, or else the first."""
    return names(*candidates) or next(filter(None, candidates), None)


def order(name: str, given: Names | None, wanted: Names | None) -> Any:
    """An index that puts entries with the labels `given` in the order `wanted`.

    It is `slice(None)` if they are to stay as they are. If the labels do not match, the error names
    the argument `name` and the first label at fault.
    """
    if given is None or wanted is None or given == wanted:
        return slice(None)
    position = {label: i for i, label in enumerate(given)}
    if len(given) == len(wanted) == len(position) and position.keys() == set(wanted):
        return [position[label] for label in wanted]
    if isinstance(given, _Numbering) or isinstance(wanted, _Numbering):
        return slice(None)
    unknown = [label for label in given if label not in wanted]
    missing = [label for label in wanted if label not in position]
    if unknown:
        fault = f"{unknown[0]!r} is unknown{checks.nearest(unknown[0], missing)}"
    elif missing:
        fault = f"{missing[0]!r} is missing"
    else:
        fault = f"{Counter(given + wanted).most_common(1)[0][0]!r} is repeated"
    raise ValueError(
        f"{name} must be labelled {list(wanted)!r:.200}, got {list(given)!r:.200}. Labels are "
        f"matched by name, and {fault}"
    )


def by_name(
    name: str, value: Any, columns: Names | None, rows: Names | None = None, fill: Any = None
) -> Any:
    """The argument `name` without its labels, in the order of these `columns` and `rows`.

    None leaves an axis in its own order. If `fill` is given, it is the value of the rows that a
    nested dictionary leaves out.
    """
    if type(value) is np.ndarray:  # the common case, which must be quick
        return value
    if isinstance(value, Mapping):
        rows = rows or found(value, ROWS)
        cells = [by_name(name, _filled(cell, rows, fill), rows) for cell in value.values()]
        index = order(name, found(value), columns)
        cells = cells if isinstance(index, slice) else [cells[j] for j in index]
        tabular = all(isinstance(cell, list | np.ndarray) for cell in cells)
        if tabular and len({len(cell) for cell in cells}) == 1:
            return [list(row) for row in zip(*cells, strict=True)]
        return cells
    if (given := found(value)) is None:
        return value
    if isinstance(value, list | tuple):
        return [by_name(name, row, columns or given) for row in value]
    table = value.to_numpy()[..., order(name, given, columns)]
    return table[order(f"the rows of {name}", found(value, ROWS), rows)]


def array(name: str, value: Any, columns: Names | None, *ndims: int, sign: str) -> checks.Array:
    """The argument `name` in the order of these `columns`, checked as by `checks.array`."""
    return checks.array(name, by_name(name, value, columns), *ndims, sign=sign)


def _filled(cell: Any, rows: Names | None, fill: Any) -> Any:
    """One column of a nested dictionary, with `fill` in the `rows` that it leaves out."""
    if fill is None or rows is None or not isinstance(cell, Mapping):
        return cell
    return dict.fromkeys(rows, fill) | {str(label): amount for label, amount in cell.items()}


def as_names(argument: str, names: Any) -> Names | None:
    """The `names` of the products or the resources as a tuple of text. None stays None."""
    if isinstance(names, str) or not isinstance(names, Iterable | None):
        raise ValueError(f"{argument} must list one name for each of them, got {names!r:.80}")
    return None if names is None else tuple(map(str, names))


def time_order(periods: Names) -> list[int]:
    """An index that puts the periods oldest first, or leaves them if their labels are not dates."""
    days = [f"{label}-01" if _MONTH.fullmatch(label) else label for label in periods]
    try:
        return sorted(range(len(days)), key=lambda t: datetime.fromisoformat(days[t]))
    except (TypeError, ValueError):
        return list(range(len(days)))
