"""Finished seasons on disk: a header, and then one line of JSON for each season.

A result can depend on anything, such as an environment variable, a file or a library's version. So
a sweep plays a sample of the stored seasons again, and trusts the others only if those `agree`.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

HEADER = b'{"format": "nrm-checkpoint", "version": 1}\n'
ROUNDING = 1e-7  # the share by which a measure may differ on another processor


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


def add_to_checkpoint(path: Path, seasons: dict[str, Any]) -> None:
    """Add these `seasons`, by their keys. They replace any earlier ones, and None drops one."""
    with path.open("ab") as file:
        file.write(json.dumps(seasons, default=np.ndarray.tolist).encode() + b"\n")


def agree(played: dict[str, Any] | str, expected: dict[str, Any]) -> bool:
    """Whether a season has the `expected` summary. One that failed is text, and does not."""
    return isinstance(played, dict) and all(
        name in played.keys() & expected.keys()
        and np.shape(played[name]) == np.shape(expected[name])
        and np.allclose(played[name], expected[name], rtol=ROUNDING, atol=1e-12, equal_nan=True)
        for name in (played | expected).keys() - {"sweep"}  # which says what call stored it
    )
