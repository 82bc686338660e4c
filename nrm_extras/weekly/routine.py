"""One run of the routine, from its files to its result."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from nrm._support.warn import warn
from nrm.model import Problem
from nrm.policy import Policy
from nrm_extras.files.problem_file import read_problem
from nrm_extras.files.proposal import read_or_propose
from nrm_extras.live.load import load_policy
from nrm_extras.live.quiet import held_warnings
from nrm_extras.policies.resolving import Resolving
from nrm_extras.weekly import books, edits
from nrm_extras.weekly.export import make_request, read_export
from nrm_extras.weekly.report import Update, contents, price_table


def update_season(
    problem_file: str | os.PathLike[str],
    sales: str | os.PathLike[str] | pd.DataFrame,
    season_file: str | os.PathLike[str],
    prices_file: str | os.PathLike[str] | None = None,
    *,
    start: Any = None,
    since: Any = None,
    through: Any = None,
    policy: Callable[[Problem], Policy] | None = None,
    save: bool = True,
    **reading: Any,
) -> Update:
    """Book the new periods of an export, write next period's prices, and save the season.

    No period is booked twice, nor one that the export covers only in part, nor one after today. A
    run that fails leaves the saved season as it was. A run is refused if another has saved the
    season meanwhile. Whatever is left out or changed is reported in a warning.

    Parameters
    ----------
    problem_file : str or path
        For `read_problem`. It describes the whole season, past included. Edit it for a delivery, a
        new product or a longer season, and the saved season is revised to match.
    sales : str, path or DataFrame
        The latest export, for `read_sales`. It may overlap earlier ones.
    season_file : str or path
        The saved season. If there is none, a season starts, and learns from the export's past.
    prices_file : str or path, optional
        Where to write next period's prices as CSV.
    start : date or label, optional
        The season's first period, for the first run. By default it is the one after the export's
        last whole period.
    since, through : date or label, optional
        The first and the last day that the export covers in full, or without ``every`` its first
        and last whole period. By default its rows show that.
    policy : callable, optional
        Makes a new season's policy from its `Problem`. By default it is
        ``Resolving(problem, model="log")``, which has no `max_move`; for a real shop, set one as
        in the example. A subclass of `Policy` must be passed at every run.
    save : bool
        If False, nothing is written until the result's ``save()`` is called.
    **reading
        Arguments of `read_sales`, such as ``every="week"``, apart from `products` and `missing`.

    Returns
    -------
    object
        ``prices`` and ``stock`` are tables by product and by resource. ``left`` and ``plan`` are
        the stock by period, as it went and at the pace of traffic. ``booked`` has the labels of the
        new periods, ``notes`` the warnings, and ``policy`` is the season itself.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from functools import partial
    >>> import nrm
    >>> import pandas as pd
    >>> shop = '''
    ... horizon: 9
    ... resources: {leaf: 90}
    ... products: {tea: {uses: {leaf: 1}, price: [2, 4]}}
    ... '''
    >>> sales = pd.DataFrame({"week": [1, 2, 3], "price": [2, 4, 3], "units": [16, 4, 7]})
    >>> careful = partial(nrm.Resolving, model="log", max_move=0.1)
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = pathlib.Path(name)
    ...     _ = (folder / "shop.yaml").write_text(shop)
    ...     files = folder / "shop.yaml", sales, folder / "season.json"
    ...     for _ in range(2):
    ...         print(nrm.update_season(*files, start=3, policy=careful))
    Booked period 3; 1 of 9 periods are done.
    Booked no new period; 1 of 9 periods are done.
    """
    season_file = Path(season_file)
    prices_file = None if prices_file is None else Path(prices_file)
    _check_outputs(season_file, prices_file, inputs=[problem_file, sales])
    problem, _ = read_problem(problem_file)
    as_loaded = contents(season_file)  # None if there is no saved season
    season = _begin(problem, policy) if as_loaded is None else _resume(season_file, policy)
    if problem.horizon <= season.period and problem.horizon != season.problem.horizon:
        cause = f"the horizon is {problem.horizon}, and {season.period} periods are booked already"
        raise ValueError(f"{cause}. The problem file gives the whole season's, past or not")

    # If the export cannot be read, the error repeats this call with the arguments that it needs.
    files = [problem_file, sales, season_file, *filter(None, [prices_file])]
    named = {"start": start, "since": since, "through": through, "policy": policy}
    named |= {"save": None if save else False, "products": None, "missing": None}
    named["random_prices"] = reading.get("random_prices") or None
    read = partial(read_export, current=problem.products, since=since, through=through)
    request = make_request(reading, books.with_former_products(season, problem).products)
    export = read_or_propose(sales, request, read, "update_season", *files, **named)
    books.record_start(season, export, start)
    notes = export.notes
    notes += books.disagreements(season, export)
    if season.period < problem.horizon and (changes := edits.changes(season, problem)):
        notes.append(f"revised as the problem file says: {'; '.join(changes)}")

    with held_warnings() as held:
        if as_loaded is None and (past := books.before_season(season, export)) is not None:
            season.warm_start(past)
        new, done = books.new_periods(season, export), season.period
        season = books.book(season, problem, export, new)
        prices = price_table(season, notes)
    notes += dict.fromkeys(held)
    for note in notes:
        warn(note, stacklevel=2)
    booked = new[: season.period - done]
    update = Update(season, booked, prices, notes, season_file, prices_file, as_loaded)
    if save:
        update.save()
    return update


def _check_outputs(season_file: Path, prices_file: Path | None, inputs: list[Any]) -> None:
    taken = [Path(path).resolve() for path in inputs if isinstance(path, str | os.PathLike)]
    for name, path in ("season_file", season_file), ("prices_file", prices_file):
        if path is None:
            continue
        if path.resolve() in taken:
            raise ValueError(f"{name} would overwrite another file of the routine, {path}")
        if not path.resolve().parent.is_dir():
            raise FileNotFoundError(f"{name} is {path}, and there is no folder {path.parent}")
        taken.append(path.resolve())


def _begin(problem: Problem, make: Callable[[Problem], Policy] | None) -> Policy:
    make = partial(Resolving, model="log") if make is None else make
    season = make(problem) if callable(make) else None
    if not isinstance(season, Policy):
        raise TypeError(f"policy must make a Policy of a Problem, as Resolving does, got {make!r}")
    return season


def _resume(season_file: Path, make: Any) -> Policy:
    kind = make.func if isinstance(make, partial) else make
    return load_policy(season_file, kind if isinstance(kind, type) else None)
