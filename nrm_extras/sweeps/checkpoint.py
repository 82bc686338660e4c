"""Finished seasons on disk, keyed so that none is reused after its code or parameters change."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

HEADER = b'{"format": "nrm-checkpoint", "version": 1}\n'


class Checkpoint:
    """One JSON line a season, appended as it finishes. With no path, nothing is kept."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.found: dict[str, Any] = {}
        self._file = None
        if path is None:
            return
        content = Path(path).read_bytes() if Path(path).exists() else b""
        if not (content.startswith(HEADER) or HEADER.startswith(content)):
            raise ValueError(f"checkpoint {path} is some other file, or from a newer nrm")
        for line in content.splitlines()[1:]:
            with suppress(ValueError, TypeError):  # a line cut short by a crash is played again
                self.found.update(json.loads(line))
        self._file = Path(path).open("ab", buffering=0)  # noqa: SIM115
        self._file.write(HEADER[len(content) :] or (b"" if content.endswith(b"\n") else b"\n"))

    def add(self, key: str, result: Any) -> Any:
        if self._file:
            self._file.write(json.dumps({key: result}).encode() + b"\n")
        return result

    def close(self) -> None:
        if self._file:
            self._file.close()
