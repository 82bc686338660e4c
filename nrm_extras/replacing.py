"""What `Problem.replace` keeps when products or resources come, go or change places."""

from typing import Any

import numpy as np

from nrm._support import labels
from nrm.model.prices import PriceList, PriceRange
from nrm.model.regularizers import GroupMaxMin, Polyhedral


def inherited(fields: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The `fields` that are not among the `changes`, each following its name.

    As many new names as old ones, with no labelled change to go by, are a renaming.
    """
    kept = {name: value for name, value in fields.items() if name not in changes}
    given = changes.get
    labelled = labels.names(
        labels.found(given("consumption")),
        getattr(given("prices"), "products", None),
        labels.found(given("costs")),
    )
    if move := _move(fields["products"], given("products"), labelled):
        _follow_products(kept, *move)
    labelled = labels.names(
        labels.found(given("consumption"), labels.ROWS),
        labels.found(given("inventory")),
        getattr(given("regularizer"), "resource_labels", None),
    )
    if move := _move(fields["resources"], given("resources"), labelled):
        _follow_resources(kept, *move)
    return kept


def _move(old: labels.Names, names: Any, labelled: Any) -> tuple[labels.Names, labels.Names] | None:
    if np.ndim(names) != 1:
        return None
    new = labels.texts(names)
    renaming = len(new) == len(old) and not labelled
    return None if new == old or renaming or set(new).isdisjoint(old) else (old, new)


def _follow_products(kept: dict[str, Any], old: labels.Names, new: labels.Names) -> None:
    if "consumption" in kept:
        kept["consumption"] = kept["consumption"][:, _index("consumption", old, new)]
    if "costs" in kept:
        kept["costs"] = kept["costs"][_index("costs", old, new)] if kept["costs"].any() else None
    if prices := kept.get("prices"):
        index = _index("prices", old, new)
        if isinstance(prices, PriceList):
            kept["prices"] = PriceList(prices.vectors[:, index])
        else:
            kept["prices"] = PriceRange(prices.low[index], prices.high[index])


def _follow_resources(kept: dict[str, Any], old: labels.Names, new: labels.Names) -> None:
    for name in "consumption", "inventory":
        if name in kept:
            kept[name] = kept[name][_index(name, old, new)]
    phi: Any = kept.get("regularizer")
    grouped = isinstance(phi, GroupMaxMin)
    if grouped or (isinstance(phi, Polyhedral) and phi.weights is not None):
        index = _index("regularizer", old, new)
        groups = {"groups": [phi.groups[i] for i in index]} if grouped else {}
        weights = None if phi.weights is None else phi.weights[index]
        kept["regularizer"] = type(phi)(phi.lam, weights=weights, **groups)


def _index(field: str, old: labels.Names, new: labels.Names) -> list[int]:
    if added := [name for name in new if name not in old]:
        raise ValueError(f"{added[0]!r} is new, so replace needs {field}= too, with a value for it")
    return [old.index(name) for name in new]
