"""Where notebooks read and write."""

from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

ROOT = Path(__file__).parents[2]


def writable(output: Any) -> Path | None:
    """A notebook's `output` as a folder, or None. It fails now, and not after the seasons."""
    if not output:
        return None
    folder = Path(str(output))  # papermill passes a name such as 2026 as a number
    folder.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=folder).close()
    return folder


def inside(output: Path, name: str) -> Path:
    """The path of a file in `output`. If its `name` has folders in it, they are made."""
    path = Path(output, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
