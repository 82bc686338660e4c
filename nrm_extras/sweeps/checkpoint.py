"""Finished seasons on disk: a header, and then one line of JSON for each season."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

HEADER = b'{"format": "nrm-checkpoint", "version": 1}\n'


def open_checkpoint(path: Path) -> dict[str, Any]:
    """Return the seasons in the file, by their keys, and make the file ready to be added to."""
    content = path.read_bytes() if path.exists() else b""
    if not (content.startswith(HEADER) or HEADER.startswith(content)):
        raise ValueError(f"checkpoint {path} is some other file, or from a newer nrm")
    seasons: dict[str, Any] = {}
    for line in content.splitlines()[1:]:
        with suppress(ValueError, TypeError):  # a line that a crash cut short is played again
            seasons.update(json.loads(line))
    with path.open("ab") as file:  # complete the header, or end a line that was cut short
        file.write(HEADER[len(content) :] or (b"" if content.endswith(b"\n") else b"\n"))
    return seasons


def add_to_checkpoint(path: Path, key: str, summary: Any) -> None:
    with path.open("ab") as file:
        file.write(json.dumps({key: summary}).encode() + b"\n")
