"""When a table cannot be read, find a whole call that can read it, and put it in the error.

Columns that were not named are guessed from their headers and contents. The table is then read on
trial, again and again. Each trial adds the remedies that its errors and notes have offered, until
none is left. So a call is proposed only after it has been tried on the table itself.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files import headers
from nrm_extras.files.columns import Column, read_number
from nrm_extras.files.periods import BY_WEEK
from nrm_extras.files.request import USUAL, Request
from nrm_extras.files.rows import FEW_ROWS, Condition, matching_key
from nrm_extras.files.table import Table, read_table
from nrm_extras.files.text import FileError

MOST_TRIALS = 8
SAMPLE_ROWS = 5000  # about how many rows the columns are guessed from

Reader = Callable[[Table, Request], Any]


def read_or_propose(
    source: Any, request: Request, read: Reader, function: str, /, *positional: Any, **named: Any
) -> Any:
    """Return ``read(table, request)``, or raise its error with a call that would work.

    The call is of the public `function`, with the `positional` arguments, those of the request and
    the `named` ones. To hide an argument of the request, pass it as None.
    """
    table = read_table(source, request.score, request.sheet, request.encoding)
    try:
        return read(table.copy(), request)
    except FileError as error:
        guessed = request.replace(**_guess_columns(table, request))
        proposed, obstacle = _apply_remedies(table, guessed, read)
        if (guessed if obstacle else proposed) == request:
            raise
        keywords = (vars(proposed) | named).items()
        shown = [f"{name}={_source_code(v)}" for name, v in keywords if not _is_default(v)]
        outcome = f"gets further, but stops at: {obstacle}" if obstacle else "reads the table:"
        if proposed.every and not request.every:
            outcome = f"takes rows as separate sales, and {outcome}"
        call = f"nrm.{function}({', '.join([*map(_source_code, positional), *shown])})"
        raise FileError(f"{error}\nThe call below {outcome}\n    {call}") from None


def _apply_remedies(table: Table, request: Request, read: Reader) -> tuple[Request, Any]:
    """The request with every remedy that trials offer, and the error that it still meets."""
    remedies: dict[str, Any] = {}
    for _ in range(MOST_TRIALS):
        trial, obstacle = table.copy(), None
        try:
            request = request.replace(**remedies)
            read(trial, request)
        except ValueError as error:
            obstacle = error
        remedies = trial.remedies
        if "where" in remedies:
            remedies["where"] = remedies["where"] | dict(request.where or {})
        if all(getattr(request, name) == value for name, value in remedies.items()):
            break
    return request, obstacle


def _guess_columns(table: Table, request: Request) -> dict[str, Any]:
    """Arguments for the roles that were not named, and that no usual header fills."""
    if headers.is_likely_wide(table) or isinstance(request.units, Mapping):
        return {}
    sample = replace(table, cells=table.cells.iloc[:: 1 + len(table.cells) // SAMPLE_ROWS])
    roles = "period", "units", "price", "revenue", "product"
    taken = headers.named(table, [header for role in roles for header in request.headers(role)])
    found: dict[str, list[int]] = {}
    for role in roles:
        usual = headers.named(table, USUAL.get(role, ()))
        spots = [s for s in usual + headers.likely_columns(table, role) if s not in taken]
        filled = {spot: _share_fitting(Column(sample, spot), role) for spot in spots}
        fitting = sorted(filter(filled.get, filled), key=lambda spot: filled[spot] < 1 - FEW_ROWS)
        if fitting and getattr(request, role) is None:
            taken.append(fitting[0])
            found_anyway = usual == fitting[:1] or (role == "period" and usual)
            found[role] = [] if found_anyway else fitting[:1]

    # Net revenue is what was paid. Any other total may hold tax or shipping, so a price is safer.
    is_net = any(headers.mentions(table.header[s], r"\bnet\b") for s in found.get("revenue", []))
    if request.price is not None or ("price" in found and not (is_net and found["price"])):
        found.pop("revenue", None)
    if request.revenue is not None or "revenue" in found:
        found.pop("price", None)
    if request.products and "product" in found:
        found["product"] = _columns_naming(sample, request.products, taken[-1]) or found["product"]

    names = {role: [table.header[spot] for spot in spots] for role, spots in found.items() if spots}
    guess: dict[str, Any] = {role: n[0] if len(n) == 1 else n for role, n in names.items()}
    has_orders = set(headers.likely_columns(table, "order")) - set(taken)
    if guess and has_orders and not request.every and request.duplicates == "error":
        guess |= BY_WEEK
    return guess


def _share_fitting(column: Column, role: str) -> float:
    """The share of a column's cells that suit a role, or 0 if most of those filled in do not."""
    suits = filled = column.row_texts != ""
    if role == "period":
        suits = column.rows([any(map(str.isdigit, text)) for text in column.texts])
    elif role != "product":
        suits = column.rows([np.isfinite(read_number(value)[:2]).any() for value in column.values])
    return float(suits.mean()) if 2 * suits.sum() > filled.sum() else 0.0


def _columns_naming(table: Table, products: list[str], likeliest: int) -> list[int]:
    """The column, or the likeliest column and a second, that names most of these products."""
    wanted = set(map(matching_key, products))

    def count(spots: list[int]) -> int:
        return len(wanted & set(map(matching_key, set(headers.joined_names(table, spots)))))

    every = range(len(table.header))
    best = max([[likeliest], *([s] for s in every), *([likeliest, s] for s in every)], key=count)
    return [] if best == [likeliest] else best


def _is_default(value: Any) -> bool:
    return isinstance(value, str | list | None) and value in (None, [], "error")


def _source_code(value: Any) -> str:
    """An argument as the user would type it. Their own function shows as its name, or "..."."""
    if isinstance(value, Condition):
        return value.source
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_source_code(v)}" for key, v in value.items()) + "}"
    if isinstance(value, pd.DataFrame):
        return "frame"
    if callable(value):
        return name if (name := getattr(value, "__name__", "")).isidentifier() else "..."
    return repr(str(value) if isinstance(value, os.PathLike | date) else value)
