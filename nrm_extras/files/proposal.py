"""When a table cannot be read, look for a whole call that can read it, and put it in the error.

An error carries a remedy if the table leaves no doubt about one. The table is read on trial with
each remedy in turn, and on trial whatever may be misread is an error too. So a call is proposed
only if it has read the table, and nothing was in doubt.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import pandas as pd

from nrm_extras.files.request import Request
from nrm_extras.files.table import Table, read_table
from nrm_extras.files.text import FileError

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
        return read(replace(table, notes=[], gap_notes=[]), request)
    except FileError as error:
        added, obstacle = _apply_remedies(table, request, read)
        if not added and str(obstacle) == str(error):
            raise
        text = f"With {_keywords(added)}, this remains: {obstacle}" if added else obstacle
        if not obstacle:
            keywords = _keywords(request.given | added | named)
            call = f"nrm.{function}({', '.join(map(_source_code, positional))}, {keywords})"
            adding = "takes rows as separate sales, and " if "every" in added else ""
            text = f"The call below {adding}reads the table:\n    {call}"
        raise FileError(f"{error}\n{text}") from None


def _apply_remedies(table: Table, request: Request, read: Reader) -> tuple[dict[str, Any], Any]:
    """The arguments that trials have added, and the error that is left, if any."""
    added: dict[str, Any] = {}
    while True:
        trial = replace(table, notes=[], gap_notes=[], on_trial=True)
        try:
            read(trial, Request(**request.given | added))
            return added, None
        except ValueError as error:
            if "where" in trial.remedy:
                trial.remedy["where"] |= added.get("where", request.where or {})
            if added | trial.remedy == added:
                return added, error
            added |= trial.remedy


def _keywords(arguments: dict[str, Any]) -> str:
    """The arguments that are not at their defaults."""
    shown = {name: _source_code(value) for name, value in arguments.items()}
    return ", ".join(f"{k}={v}" for k, v in shown.items() if v not in ("None", "()", "'error'"))


def _source_code(value: Any) -> str:
    """An argument as the user would type it. Their own function shows as its name, or "..."."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_source_code(v)}" for key, v in value.items()) + "}"
    if isinstance(value, pd.DataFrame):
        return "frame"
    if callable(value) and not isinstance(value, list):
        return name if (name := getattr(value, "__name__", "")).isidentifier() else "..."
    return repr(str(value) if isinstance(value, os.PathLike | date) else value)
