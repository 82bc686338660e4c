"""Demand that follows a schedule of models."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import Array, checks
from nrm.model import Demand, check_demand
from nrm.model.demand import Parametric, Schedule, product_names, with_noise


class Changing(Demand):
    """Demand whose model changes: at one point, in steps, by a calendar or with a context.

    No policy sees which model holds. Regret is measured from one fluid problem, in which the models
    share the stock and φ. Each model has its own noise, unless you set this object's `noise`.

    Parameters
    ----------
    models : list of Demand
        Models of the same products. For a level that varies too, put the whole in `Varying`.
    schedule : list of int, optional
        Each period's model, by its position in `models`. It is repeated or cut to fit the horizon.
        By default the models hold in equal, consecutive parts of any horizon.

    Examples
    --------
    >>> import nrm
    >>> weekday, weekend = nrm.LinearDemand([10], [[-1]]), nrm.LinearDemand([20], [[-2]])
    >>> demand = nrm.Changing([weekday, weekend], schedule=[0, 0, 1])
    >>> problem = nrm.Problem([[1]], [100], 4, nrm.PriceList([[4]]))
    >>> nrm.simulate(nrm.PrimalDualUCB(problem), demand).sales.ravel()
    array([ 6.,  6., 12.,  6.])
    """

    noise: Any = None

    def __init__(self, models: Iterable[Demand], schedule: ArrayLike | None = None) -> None:
        self.models = _checked_models(models)
        self.schedule = None if schedule is None else _checked_schedule(schedule, len(self.models))
        self.products = next(filter(None, map(product_names, self.models)), None)

    def mean(self, prices: ArrayLike) -> Array:
        """Refuse, whatever the `prices`, because the mean depends on the period."""
        raise ValueError("Changing demand has no single mean. Each of its `models` has its own")

    def for_products(self, products: tuple[str, ...]) -> Changing:
        other = copy.copy(self)
        # Models that share a noise keep one copy of it, which may remember its last draws.
        noises: dict[Any, Any] = {}
        other.models = tuple(check_demand(model, products) for model in self.models)
        for given, model in zip(self.models, other.models, strict=True):
            model.noise = noises.setdefault((id(given.noise), product_names(given)), model.noise)
        other.noise = self.noise and self.noise.for_products(products, self.products)
        other.products = self.products and products
        return other

    def split_schedule(self, horizon: int) -> tuple[list[Demand], Schedule]:
        models = [with_noise(model, self.noise) for model in self.models]
        if self.schedule is not None:
            return models, np.resize(self.schedule, horizon)
        return models, np.arange(horizon) * len(models) // horizon

    def __repr__(self) -> str:
        when = "in turn" if self.schedule is None else f"on a schedule of {len(self.schedule)}"
        return f"Changing({len(self.models)} models, {when})"


def _checked_models(models: Any) -> tuple[Demand, ...]:
    listed = isinstance(models, Iterable) and not isinstance(models, Mapping)
    given = tuple(models) if listed else ()
    if not given or not all(isinstance(model, Demand) for model in given):
        raise TypeError(f"models must be a list of one or more demand models, got {models!r:.80}")
    if any(isinstance(model, Changing) or model.split_level()[1] is not None for model in given):
        raise ValueError(
            "models must each be stationary. List them all in one Changing, and for a level that "
            "varies too, use Varying(Changing(...), level)"
        )
    sizes = {len(model.B) for model in given if isinstance(model, Parametric)}
    if len(sizes) > 1:
        raise ValueError(f"models must have the same products, but have {sorted(sizes)} of them")
    names = list({frozenset(own): None for own in map(product_names, given) if own})
    if len(names) > 1:
        only_some = sorted(names[0] ^ names[1])
        raise ValueError(f"models must have the same products, but only some have {only_some}")
    return given


def _checked_schedule(schedule: ArrayLike, count: int) -> Schedule:
    positions = checks.array("schedule", schedule, 1)
    if len(wrong := np.setdiff1d(positions, np.arange(count))):
        raise ValueError(
            f"schedule must hold positions in models, from 0 to {count - 1}, got {wrong[0]:g}"
        )
    return positions.astype(np.int64)
