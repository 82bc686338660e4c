"""A problem, and optionally a demand model, from one YAML file. docs/files.md has the format."""

import os
from typing import Any

import numpy as np

from nrm.model import PriceList, PriceRange, Problem
from nrm.model.demand import Demand, ExponentialDemand, LinearDemand, LogitDemand, Noise
from nrm.model.noise import GaussianNoise, PoissonNoise
from nrm.model.regularizers import GroupMaxMin, LoadBalance, MaxMin, RangeFairness, Regularizer
from nrm_extras.files.document import Entry, read_document

VERSION = 1
LIMITS = {"products": 1000, "resources": 5000, "horizon": 100_000_000}
_REQUIRED = ("horizon", "resources", "products")
_OPTIONAL = ("version", "price_list", "traffic", "regularizer", "stockout", "demand")

# For each `kind` of a section: its class, its required keys and its optional keys.
Kinds = dict[str, tuple[Any, list[str], list[str]]]
_REGULARIZERS: Kinds = {
    "max-min": (MaxMin, ["lam"], ["weights"]),
    "group-max-min": (GroupMaxMin, ["lam", "groups"], ["weights"]),
    "range": (RangeFairness, ["lam"], ["weights"]),
    "load-balance": (LoadBalance, ["lam"], []),
}
_DEMANDS: Kinds = {
    "linear": (LinearDemand, ["intercepts", "slopes"], ["noise"]),
    "exponential": (ExponentialDemand, ["intercepts", "slopes"], ["noise"]),
    "logit": (LogitDemand, ["intercepts", "slopes", "market_size"], ["noise"]),
}
_NOISES: Kinds = {"gaussian": (GaussianNoise, ["sd"], ["clip"]), "poisson": (PoissonNoise, [], [])}


def read_problem(
    path: str | os.PathLike[str], *, encoding: str | None = None
) -> tuple[Problem, Demand | None]:
    """Read a problem, and its demand model if it has one, from a YAML file.

    Parameters
    ----------
    path : str or path
        The file. It gives the ``horizon`` in periods, the season's stock of the ``resources``, and
        for each of the ``products`` what one unit ``uses`` and its lowest and highest ``price``.
        A product may have a unit ``cost``, and the season a list of ``traffic`` factors. The
        manual's page on files lists the other optional keys.
    encoding : str, optional
        The file's code page. UTF-8, UTF-16, UTF-32 and Windows-1252 are recognised without it.

    Returns
    -------
    problem : Problem
        What the seller knows.
    demand : Demand or None
        A truth to simulate against, if the file has one.

    Raises
    ------
    FileError
        If the file is no valid problem. The message gives the line.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import nrm
    >>> text = '''
    ... horizon: 52
    ... resources: {leaf: 900}
    ... products:
    ...   tea: {uses: {leaf: 0.1}, price: [2, 4]}
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "shop.yaml")
    ...     _ = path.write_text(text)
    ...     problem, demand = nrm.read_problem(path)
    >>> problem.products, problem.horizon, demand
    (('tea',), 52, None)
    """
    root = read_document(path, encoding)
    version = root.mapping().get("version")
    if version and version.number() != VERSION:
        raise version.error(f"this nrm reads version {VERSION}; a newer file needs a newer nrm")
    top = root.mapping(_REQUIRED + _OPTIONAL, _REQUIRED)
    stocks, entries = top["resources"].mapping(), top["products"].mapping()
    sizes = {"products": len(entries), "resources": len(stocks), "horizon": top["horizon"].number()}
    for key, size in sizes.items():
        if not 1 <= size <= LIMITS[key] or size % 1:
            expected = f"a whole number from 1 to the limit of {LIMITS[key]:,}"
            raise top[key].error(f"expected {expected}, got {size:g}")
    products, resources, horizon = list(entries), list(stocks), int(sizes["horizon"])
    keys = ("uses",) if "price_list" in top else ("uses", "price")
    details = [entry.mapping((*keys, "cost"), keys) for entry in entries.values()]

    prices: PriceRange | PriceList
    if "price_list" in top:
        with top["price_list"].blamed():
            prices = PriceList([_each(row, products) for row in top["price_list"].items()])
    else:
        prices = PriceRange(*np.transpose([_bounds(detail["price"]) for detail in details]))
    uses = [_each(detail["uses"], resources, 0.0) for detail in details]
    with root.blamed():
        problem = Problem(
            np.transpose(uses),
            [entry.number() for entry in stocks.values()],
            horizon,
            prices,
            _regularizer(top["regularizer"], resources) if "regularizer" in top else None,
            products=products,
            resources=resources,
            stockout=top["stockout"].text(("stop", "continue")) if "stockout" in top else "stop",
            costs=[detail["cost"].number() if "cost" in detail else 0.0 for detail in details],
            traffic=_traffic(top["traffic"], horizon) if "traffic" in top else None,
        )
    return problem, _demand(top["demand"], products) if "demand" in top else None


def _each(entry: Entry, names: list[str], default: Any = None, signed: bool = False) -> list[Any]:
    """One number a name. Without a default, every name must be given."""
    given = entry.mapping(names, names if default is None else ())
    return [given[name].number(signed) if name in given else default for name in names]


def _bounds(entry: Entry) -> list[float]:
    bounds = [item.number() for item in entry.items()]
    if len(bounds) != 2:
        raise entry.error(f"expected [lowest, highest] with decimal points, got {bounds}")
    with entry.blamed():
        PriceRange(*bounds)
    return bounds


def _traffic(entry: Entry, horizon: int) -> list[float]:
    factors = [item.number() for item in entry.items()]
    if len(factors) != horizon or not any(factors):
        expected = f"a factor for each of {horizon} periods, with decimal points and not all zero"
        raise entry.error(f"expected {expected}, got {len(factors)}: {factors!r:.60}")
    return factors


def _kind(entry: Entry, kinds: Kinds) -> tuple[Any, dict[str, Entry]]:
    """The class that a section's `kind` names, and the section's other entries."""
    every = [key for _, required, optional in kinds.values() for key in required + optional]
    make, required, optional = kinds[entry.mapping(["kind", *every], ["kind"])["kind"].text(kinds)]
    given = entry.mapping(["kind", *required, *optional], required)
    return make, {key: value for key, value in given.items() if key != "kind"}


def _regularizer(entry: Entry, resources: list[str]) -> Regularizer:
    make, given = _kind(entry, _REGULARIZERS)
    options = {"weights": _each(given["weights"], resources, 1.0)} if "weights" in given else {}
    if "groups" in given:
        labels = given["groups"].mapping(resources, resources)
        options["groups"] = [labels[name].text() for name in resources]
    with entry.blamed():
        return make(given["lam"].number(), **options)


def _demand(entry: Entry, products: list[str]) -> Demand:
    make, given = _kind(entry, _DEMANDS)
    a = _each(given["intercepts"], products, signed=True)
    rows = given["slopes"].mapping(products, products)
    B = [_each(rows[name], products, 0.0, signed=True) for name in products]
    size = [given["market_size"].number()] if "market_size" in given else []
    with entry.blamed():
        demand = make(a, B, *size, _noise(given["noise"], products) if "noise" in given else None)
    demand.products = tuple(products)
    return demand


def _noise(entry: Entry, products: list[str]) -> Noise:
    make, given = _kind(entry, _NOISES)
    return make(**{k: _each(v, products) if v.is_mapping else v.number() for k, v in given.items()})
