"""A grid of seasons, in parallel, as one tidy table."""

from __future__ import annotations

import hashlib
import os
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nrm import instances as named
from nrm._support import checks
from nrm.fluid.markets import NoFluidBound
from nrm.fluid.solve import FluidSolution, solve_fluid
from nrm.model import Demand, Problem, check_demand
from nrm.policy import Policy
from nrm.season import play, record, total
from nrm_extras.sweeps.checkpoint import add_to_checkpoint, agree, open_checkpoint
from nrm_extras.sweeps.fingerprint import Fingerprinter, hash_of
from nrm_extras.sweeps.measures import MEASURES, PLACE, Measure, own_summary, row, summary
from nrm_extras.sweeps.process_state import seeded_globally
from nrm_extras.sweeps.workers import Results, play_all

if TYPE_CHECKING:
    import pandas as pd

    from nrm_extras.histories.history import SalesHistory

Factory = Callable[..., Policy]
Instance = tuple[Problem, Demand] | tuple[Problem, Demand, "SalesHistory | None"]
BAR: dict[str, Any] = {"unit": " seasons", "delay": 2, "mininterval": 1}
# A season of about this many periods is quick to play again, and yet long enough to get past the
# first tests of prices and to run short of stock.
SAMPLE_HORIZON = 1000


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


class _Cell(NamedTuple):
    """What the trials at one place in the grid share."""

    make: Factory
    problem: Problem
    demand: Demand
    history: SalesHistory | None
    measure: Measure | None
    trace: bool
    optimum: FluidSolution | None  # for the `measure`, which would otherwise solve for it again


class _Season(NamedTuple):
    place: dict[str, Any]  # by the names in PLACE
    cell: int  # an index into the sweep's cells
    code: tuple[str, type]  # the policy and the class of demand, which decide what code it runs
    optimum: FluidSolution | None  # what its regret is measured from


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
    measure: Measure | None = None,
    trace: bool = False,
) -> pd.DataFrame:
    """Simulate every combination, and return one row a season.

    Parameters
    ----------
    policies : class, function, list or dict
        A policy is a class, or any function from a problem to a policy. A dictionary names them.
    instances : str, tuple, list of str, or dict
        Names for `nrm.instances.load`, one (problem, demand) or (problem, demand, history), or a
        dictionary of those. With a history, each season begins with ``policy.warm_start(history)``,
        whatever its λ and horizon. That changes nothing for a policy that does not learn, and adds
        to any warm start that the policy has had. Its warnings are given like any others.
    lams : list of float, optional
        Strengths λ that replace the regularizer's own.
    horizons : list of int, optional
        Season lengths in periods, each at the problem's own inventory per period. The problem's
        `traffic` and the level of a `Varying` demand are stretched to fit.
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
        A file that keeps each season as it finishes. A repeated call plays the seasons that are
        missing or whose code or data has changed, and a sample of each policy's others. If a sample
        does not come out as it was stored, all of that policy's seasons are played again.
    progress : bool
        Whether to show a progress bar once the sweep has taken two seconds.
    measure : function, optional
        It is given each season's `Run`, and returns more columns as ``{name: number or array}``.
    trace : bool
        Keep each period's shadow prices and estimation error for the `measure`, which is slower.

    Returns
    -------
    pandas.DataFrame
        A row a season: its place in the grid, its `seed`, and its measures, which have the names
        that they have in `Run`. `balance` is φ at λ = 1. `adjusted_regret` has the mean of `regret`
        with less noise.

    Raises
    ------
    SweepError
        If a season failed, once all the others have been played.
    KeyboardInterrupt
        On Ctrl-C. Like a `SweepError`, it holds the seasons that were played as `finished`.

    Examples
    --------
    >>> import nrm
    >>> seasons = nrm.sweep(nrm.PrimalDualUCB, "classic-1", horizons=[50, 100], trials=3, n_jobs=1)
    >>> seasons.groupby("horizon").size().to_dict()
    {50: 3, 100: 3}
    """
    from tqdm import tqdm

    trials = checks.whole("trials", trials)
    seed = checks.whole("seed", seed, 0)
    if not (measure is None or callable(measure)):
        raise TypeError(f"measure must be a function of a Run, got {measure!r:.80}")
    if checks.flag("trace", trace) and measure is None:
        raise ValueError("trace=True needs a measure, which says what to keep of each trace")
    makers = _policies(policies)
    strengths = _axis("lams", lams)
    lengths = _axis("horizons", horizons)

    cells: list[_Cell] = []
    seasons: list[_Season] = []
    for (name, (given, truth, history)), lam in product(_instances(instances).items(), strengths):
        base = given if lam is None else given.replace(regularizer=given.phi.with_lam(lam))
        resized = [_at_horizon(base, truth, T) for T in lengths]
        if truth.split_schedule(base.horizon)[1] is None:  # the optimum is the same at any horizon
            optima = [_optimum(name, base, truth)] * len(resized)
        else:
            optima = [_optimum(name, problem, demand) for problem, demand in resized]
        for label, k in product(makers, range(len(resized))):
            (problem, demand), optimum = resized[k], optima[k]
            for trial in range(trials):
                own_seed = _season_seed(seed, name, problem.horizon, trial)
                values = name, label, base.phi.lam, problem.horizon, trial, own_seed
                place = dict(zip(PLACE, values, strict=True))
                seasons.append(_Season(place, len(cells), (label, type(demand)), optimum))
            known = optimum if measure else None
            cells.append(_Cell(makers[label], problem, demand, history, measure, trace, known))

    def play_these(numbers: Iterable[int]) -> Results:
        jobs = {i: (seasons[i].cell, seasons[i].place["seed"]) for i in numbers}
        samples = _samples(seasons, dict.fromkeys(jobs))
        return play_all(partial(_play, cells), jobs, samples, fingerprinter, n_jobs, scheduler)

    fingerprinter = Fingerprinter()
    done, failures, signature = {}, [], {"sweep": uuid.uuid4().hex}
    # Longest first, so that no worker is left alone with a long season at the end.
    order = sorted(range(len(seasons)), key=lambda i: -seasons[i].place["horizon"])
    try:
        if checkpoint:
            checkpoint = Path(checkpoint).absolute()
            hashes = [fingerprinter.fingerprint(partial(_play, [cell])) for cell in cells]
            keys = [hash_of([season.place, hashes[season.cell]]) for season in seasons]
            done = _still_true(checkpoint, keys, seasons, play_these)
        bar = tqdm(total=len(seasons), initial=len(done), disable=not progress, **BAR)
        with bar, closing(play_these(i for i in order if i not in done)) as results:
            for i, result in results:
                if isinstance(result, str):
                    failures.append(seasons[i].place | {"error": result})
                else:
                    done[i] = result
                    if checkpoint:
                        add_to_checkpoint(Path(checkpoint), {keys[i]: result | signature})
                bar.update()
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["finished"] = _table(seasons, done)
        interrupt.add_note(f"{len(done)} seasons finished: see this interrupt's `finished`")
        raise

    finished = _table(seasons, done)
    if failures:
        raise _error(finished, failures)
    return finished


def _at_horizon(problem: Problem, demand: Any, horizon: int | None) -> tuple[Problem, Demand]:
    if horizon is None:
        return problem, demand
    stretched = demand if demand.split_level()[1] is None else demand.with_horizon(horizon)
    return problem.with_horizon(horizon), stretched


def _season_seed(seed: int, instance: str, horizon: int, trial: int) -> int:
    return int(hashlib.sha256(repr((seed, instance, horizon, trial)).encode()).hexdigest()[:12], 16)


def _play(cells: list[_Cell], job: tuple[int, int]) -> dict[str, Any] | str:
    """The summary of the season with this cell and seed, or the traceback of its failure."""
    cell, seed = job
    make, problem, demand, history, measure, trace, optimum = cells[cell]
    try:
        knows = getattr(getattr(make, "func", make), "knows_demand", False)
        with seeded_globally(seed):
            policy = make(problem, demand) if knows else make(problem)
            if isinstance(policy, Policy) and policy.problem.horizon != problem.horizon:
                raise ValueError("the policy must be built for the problem that sweep passes to it")
            if isinstance(policy, Policy) and history is not None:
                policy.warm_start(history)
            if measure is None:
                return summary(total(problem, play(policy, demand, seed)))
            run = record(policy, demand, seed, trace, optimum)
            return summary(run) | own_summary(measure, run)
    except (Exception, SystemExit):
        return traceback.format_exc()


def _table(seasons: list[_Season], summaries: dict[int, dict[str, Any]]) -> pd.DataFrame:
    """A row for each season that has a summary."""
    import pandas as pd

    rows = [row(seasons[i].place, summaries[i], seasons[i].optimum) for i in sorted(summaries)]
    return pd.DataFrame(rows) if rows else pd.DataFrame(columns=PLACE + MEASURES)


def _error(finished: pd.DataFrame, failures: list[dict[str, Any]]) -> SweepError:
    import pandas as pd

    place = {name: failures[0][name] for name in PLACE}
    error = SweepError(
        f"{len(failures)} seasons failed and {len(finished)} finished (see this error's `failures` "
        f"and `finished`). The first: {place}\n{failures[0]['error']}"
    )
    error.finished, error.failures = finished, pd.DataFrame(failures)
    return error


def _still_true(
    checkpoint: Path, keys: list[str], seasons: list[_Season], play_these: Callable[..., Results]
) -> dict[int, Any]:
    """The stored seasons, by number. A policy's are dropped unless its samples come out the same.

    Each earlier sweep that added to the file is sampled, since each may have had other settings.
    """
    by_key = open_checkpoint(checkpoint)
    stored = {i: by_key[key] for i, key in enumerate(keys) if by_key.get(key)}
    played = dict(play_these(_samples(seasons, {i: stored[i]["sweep"] for i in stored})))
    changed = {seasons[i].place["policy"] for i in played if not agree(played[i], stored[i])}
    if dropped := {keys[i]: None for i in stored if seasons[i].place["policy"] in changed}:
        add_to_checkpoint(checkpoint, dropped)
    return {i: stored[i] for i in stored if keys[i] not in dropped}


def _samples(seasons: list[_Season], sources: dict[int, Any]) -> list[int]:
    """Of the seasons whose numbers are in `sources`, one for each source and each kind of code.

    It has the largest λ, because at λ = 0 the code for fairness may have no effect.
    """

    def merit(i: int) -> tuple[float, float]:
        return -abs(np.log(seasons[i].place["horizon"] / SAMPLE_HORIZON)), seasons[i].place["lam"]

    return [*{(sources[i], seasons[i].code): i for i in sorted(sources, key=merit)}.values()]


def _optimum(name: str, problem: Problem, demand: Demand) -> FluidSolution | None:
    try:
        return solve_fluid(problem, demand)
    except NoFluidBound as reason:
        warnings.warn(f"regret on {name!r} is left as NaN: {reason}", stacklevel=3)
        return None


def _axis(name: str, values: Any) -> list[Any]:
    listed = [values] if values is None or np.isscalar(values) else list(values)
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"{name} must be distinct and not empty, got {listed}")
    # A seed follows from the text of an instance's name, which NumPy's own strings write otherwise.
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


def _policies(policies: Any) -> Mapping[str, Factory]:
    if not isinstance(policies, Mapping):
        listed = list(policies) if isinstance(policies, Iterable) else [policies]
        names = [getattr(getattr(make, "func", make), "__name__", repr(make)) for make in listed]
        policies = dict(zip(_axis("the names of policies", names), listed, strict=True))
    for name in _axis("policies", policies):
        if not callable(policies[name]):
            raise TypeError(f"policies must be classes or functions of a problem, got {name}")
    return policies


def _instances(instances: Any) -> dict[str, tuple[Problem, Demand, SalesHistory | None]]:
    if isinstance(instances, tuple) and instances and isinstance(instances[0], Problem):
        instances = {"problem": instances}
    elif not isinstance(instances, Mapping):
        instances = {name: named.load(name) for name in _axis("instances", instances)}
    return {name: _checked(instances[name]) for name in _axis("instances", instances)}


def _checked(instance: Any) -> tuple[Problem, Demand, SalesHistory | None]:
    match instance:
        case (Problem() as problem, demand) | (Problem() as problem, demand, None):
            history = None
        case (Problem() as problem, demand, history):
            from nrm_extras.live.observed import checked_history

            checked_history(history, problem)  # so that it fails once, and not in every season
        case _:
            raise TypeError(
                "instances must be (problem, demand) or (problem, demand, history), "
                f"got {instance!r}"
            )
    demand = check_demand(demand, problem.products)
    if (level := demand.split_level()[1]) is not None:
        checks.one_each("level", level, problem.horizon, "period")
    return problem, demand, history
