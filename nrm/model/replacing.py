"""What `Problem.replace` keeps when products or resources are dropped, added or reordered."""

from typing import Any

from nrm._support import labels
from nrm._support.labels import Names, as_names
from nrm.model.prices import PriceList, PriceRange
from nrm.model.regularizers import GroupMaxMin, Polyhedral


def arguments_by_name(fields: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the new problem: the `changes`, and the other `fields` in the new order."""
    kept = {name: value for name, value in fields.items() if name not in changes}
    given = changes.get
    products = as_names("products", given("products", fields["products"]))
    resources = as_names("resources", given("resources", fields["resources"]))
    labelled = labels.names(
        labels.found(given("consumption")),
        getattr(given("prices"), "products", None),
        labels.found(given("costs")),
    )
    if products and not _stay_in_place(fields["products"], products, labelled):
        _follow_products(kept, fields["products"], products)
    labelled = labels.names(
        labels.found(given("consumption"), labels.ROWS),
        labels.found(given("inventory")),
        getattr(given("regularizer"), "resource_labels", None),
    )
    if resources and not _stay_in_place(fields["resources"], resources, labelled):
        _follow_resources(kept, fields["resources"], resources)
    return kept | changes | {"products": products, "resources": resources}


def _stay_in_place(old: Names, new: Names, labelled: Names | None) -> bool:
    """Whether the `new` names are the `old` ones in the same order, or a renaming of them."""
    renaming = len(new) == len(old) and set(new) != set(old) and not labelled
    return new == old or renaming or set(new).isdisjoint(old)


def _follow_products(kept: dict[str, Any], old: Names, new: Names) -> None:
    """Put the `kept` arguments that have an entry for each product in the `new` order."""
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


def _follow_resources(kept: dict[str, Any], old: Names, new: Names) -> None:
    """Put the `kept` arguments that have an entry for each resource in the `new` order."""
    for name in "consumption", "inventory":
        if name in kept:
            kept[name] = kept[name][_index(name, old, new)]
    if isinstance(phi := kept.get("regularizer"), Polyhedral):
        phi = kept["regularizer"] = phi.with_lam(phi.lam)  # a copy that can be changed
        if phi.weights is not None:
            phi.weights = phi.weights[_index("regularizer", old, new)]
        if isinstance(phi, GroupMaxMin):
            phi.groups = [phi.groups[i] for i in _index("regularizer", old, new)]


def _index(argument: str, old: Names, new: Names) -> list[int]:
    """The old position of each of the `new` names, which must all have one."""
    if added := [name for name in new if name not in old]:
        raise ValueError(f"{added[0]!r} is new, so replace needs {argument}= with a value for it")
    return [old.index(name) for name in new]
