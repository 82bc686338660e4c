"""A grid of seasons, in parallel, as one tidy table."""

from __future__ import annotations

import hashlib
import itertools
import os
import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nrm import instances as named
from nrm._support import checks
from nrm.extras.sweeps.checkpoint import Checkpoint, code_version, fingerprint
from nrm.extras.sweeps.workers import run_all
from nrm.fluid.markets import NoFluidBound
from nrm.fluid.solve import solve_fluid
from nrm.model.demand import Demand, check_demand
from nrm.model.problem import Problem
from nrm.policy import Policy
from nrm.season import play, regrets, total

if TYPE_CHECKING:
    import pandas as pd

Factory = Callable[..., Policy]
Instance = tuple[Problem, Demand]
PLACE = ["instance", "policy", "lam", "horizon", "trial", "seed"]
MEASURES = ["regret", "relative_regret", "fairness", "balance", "average_reward", "periods"]


class SweepError(RuntimeError):
    """Some seasons of a sweep failed.

    Attributes
    ----------
    finished : pandas.DataFrame
        The other seasons, as `sweep` would have returned them.
    failures : pandas.DataFrame
        A row for each failed season: its place in the grid, and its traceback as `error`.
    """

    finished: pd.DataFrame
    failures: pd.DataFrame


class _Season(NamedTuple):
    place: dict[str, Any]
    make: Factory
    problem: Problem
    demand: Demand
    code: str


def sweep(
    policies: Factory | Iterable[Factory] | Mapping[str, Factory],
    instances: str | Instance | Iterable[str] | Mapping[str, Instance],
    *,
    lams: Iterable[float] | None = None,
    horizons: Iterable[int] | None = None,
    trials: int = 10,
    seed: int = 0,
    n_jobs: int = -1,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate every combination, and return one row a season.

    Parameters
    ----------
    policies : class, function, list or dict
        A policy is a class, or any function from a problem to a policy. A dictionary names them.
    instances : str, (Problem, Demand), list of str, or dict
        Names for `nrm.instances.load`, one (problem, demand) pair, or a dictionary of pairs.
    lams : list of float, optional
        Strengths λ that replace the regularizer's own.
    horizons : list of int, optional
        Season lengths in periods, each at the problem's own inventory per period.
    trials : int
        The number of seasons for each combination.
    seed : int
        A season's own seed follows from this, the instance's name, the horizon and the trial, so
        all policies and strengths face the same noise.
    n_jobs : int
        The number of local processes: -1 is one a core, and 1 plays in this process.
    scheduler : str or distributed.Client, optional
        A Dask cluster to play on. Without it, an open Dask client is used unless `n_jobs` is 1.
    checkpoint : path, optional
        A file that keeps each season as it finishes. A repeated call plays only the seasons that
        are missing, or whose code or data has changed.
    progress : bool
        Whether to show a progress bar once the sweep has taken two seconds.

    Returns
    -------
    pandas.DataFrame
        A row a season: its place in the grid, its `seed`, and its measures, which have the names
        that they have in `Run`. `balance` is φ at λ = 1.

    Raises
    ------
    SweepError
        If a season failed, once all the others have been played.

    Examples
    --------
    >>> import nrm
    >>> seasons = nrm.sweep(nrm.PrimalDualUCB, "classic-1", horizons=[50, 100], trials=3, n_jobs=1)
    >>> seasons.groupby("horizon").size().to_dict()
    {50: 3, 100: 3}
    """
    from tqdm import tqdm

    trials, seed = checks.whole("trials", trials), checks.whole("seed", seed, 0)
    makers, strengths, lengths = (
        _policies(policies),
        _axis("lams", lams),
        _axis("horizons", horizons),
    )
    seasons, values = [], {}
    for (name, (given, demand)), lam in itertools.product(_instances(instances).items(), strengths):
        base = given if lam is None else given.replace(regularizer=given.phi.with_lam(lam))
        values[name, base.phi.lam] = _fluid_value(name, base, demand)
        problems = [base if T is None else base.with_horizon(T) for T in lengths]
        for label, problem, trial in itertools.product(makers, problems, range(trials)):
            digest = hashlib.sha256(repr((seed, name, problem.horizon, trial)).encode()).hexdigest()
            place = name, label, base.phi.lam, problem.horizon, trial, int(digest[:12], 16)
            where = dict(zip(PLACE, place, strict=True))
            seasons.append(_Season(where, makers[label], problem, demand, code_version()))

    failures = []
    with closing(Checkpoint(checkpoint)) as store:
        keys = _keys(seasons) if checkpoint else [""] * len(seasons)
        done = {i: store.found[key] for i, key in enumerate(keys) if key in store.found}
        # Longest first, so that no worker is left alone with a long season at the end.
        todo = sorted(
            set(range(len(seasons))) - set(done), key=lambda i: -seasons[i].problem.horizon
        )
        results = run_all(_play, {i: seasons[i] for i in todo}, n_jobs, scheduler)
        bar = tqdm(
            total=len(seasons),
            initial=len(done),
            unit=" seasons",
            delay=2,
            mininterval=1,
            disable=not progress,
        )
        with bar, closing(results):
            for i, result in results:
                if isinstance(result, str):
                    failures.append(seasons[i].place | {"error": result})
                else:
                    done[i] = store.add(keys[i], result)
                bar.update()
    return _report([seasons[i].place | done[i] for i in sorted(done)], values, failures)


def _play(season: _Season) -> dict[str, float] | str:
    """A season's summary, or the traceback of its failure."""
    place, make, problem, demand, code = season
    try:
        if code != code_version():
            raise RuntimeError("this worker runs another version of nrm or of its dependencies")
        knows = getattr(getattr(make, "func", make), "knows_demand", False)
        policy = make(problem, demand) if knows else make(problem)
        if isinstance(policy, Policy) and policy.problem.horizon != problem.horizon:
            raise ValueError("the policy must be built for the problem that sweep passes to it")
        outcome = total(problem, play(policy, demand, place["seed"]))
        return {
            "objective": outcome.objective,
            "fairness": outcome.fairness,
            "balance": problem.phi.with_lam(1).value(outcome.consumption, problem.gamma),
            "average_reward": outcome.average_reward,
            "periods": outcome.periods,
        }
    except Exception:
        return traceback.format_exc()


def _report(rows: list[dict[str, Any]], values: dict[Any, float], failures: list[Any]) -> Any:
    import pandas as pd

    for row in rows:
        value = values[row["instance"], row["lam"]]
        row["regret"], row["relative_regret"] = regrets(row["objective"], row["horizon"], value)
    finished = pd.DataFrame(rows, columns=PLACE + MEASURES)
    if not failures:
        return finished
    error = SweepError(
        f"{len(failures)} seasons failed and {len(rows)} finished (see this error's `failures` and "
        f"`finished`). The first: { {k: failures[0][k] for k in PLACE} }\n{failures[0]['error']}"
    )
    error.finished, error.failures = finished, pd.DataFrame(failures)
    raise error


def _keys(seasons: list[_Season]) -> list[str]:
    parts = {id(part): part for season in seasons for part in season[1:4]}
    prints = {key: fingerprint(part) for key, part in parts.items()}
    return [fingerprint([s.place, s.code, *(prints[id(p)] for p in s[1:4])]) for s in seasons]


def _fluid_value(name: str, problem: Problem, demand: Demand) -> float:
    try:
        return solve_fluid(problem, demand).value
    except NoFluidBound as reason:
        warnings.warn(f"regret on {name!r} is left as NaN: {reason}", stacklevel=3)
        return np.nan


def _axis(name: str, values: Any) -> list[Any]:
    listed = [values] if values is None or np.isscalar(values) else list(values)
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"{name} must be distinct and not empty, got {listed}")
    return listed


def _policies(policies: Any) -> Mapping[str, Factory]:
    if not isinstance(policies, Mapping):
        listed = list(policies) if isinstance(policies, Iterable) else [policies]
        names = [getattr(getattr(make, "func", make), "__name__", repr(make)) for make in listed]
        policies = dict(zip(_axis("the names of policies", names), listed, strict=True))
    for name in _axis("policies", policies):
        if not callable(policies[name]):
            raise TypeError(f"policies must be classes or functions of a problem, got {name}")
    return policies


def _instances(instances: Any) -> Mapping[str, Instance]:
    if isinstance(instances, tuple) and instances and isinstance(instances[0], Problem):
        instances = {"problem": instances}
    elif not isinstance(instances, Mapping):
        instances = {name: named.load(name) for name in _axis("instances", instances)}
    for name in _axis("instances", instances):
        match instances[name]:
            case (Problem() as problem, demand):
                check_demand(demand, problem.products)
            case other:
                raise TypeError(f"instances must be (problem, demand) pairs, got {other!r}")
    return instances
