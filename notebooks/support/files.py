"""Where notebooks read and write. Files are written only when the pipeline runs them."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[2]


def output(path: str) -> Path | None:
    """Where to write a file of the repository, or None outside the pipeline."""
    if "NRM_OUTPUT" not in os.environ:
        return None
    target = Path(os.environ["NRM_OUTPUT"]) / path
    target.parent.mkdir(parents=True, exist_ok=True)
    return target
