"""What the notebooks that simulate share."""

import os
import platform
import re
from pathlib import Path
from typing import Any

import pandas as pd

import nrm
from support.files import inside


def sweep(
    policies: Any, instances: Any, compute: dict[str, Any] | None = None, **grid: Any
) -> pd.DataFrame:
    """`nrm.sweep`, where `compute` says to play. The tests play one short season of each kind."""
    if "NRM_SMOKE" in os.environ:
        grid |= {"trials": 1, "horizons": [30], "n_jobs": 1}
    return nrm.sweep(policies, instances, **(compute or {}) | grid)


def store(table: pd.DataFrame, name: str, output: Path | None) -> None:
    """Write NAME.csv, if the notebook has an `output` folder."""
    if output:
        file = inside(output, f"{name}.csv")
        table.to_csv(file, index=False, float_format="%.8g", lineterminator="\n")


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = model[1] if model else platform.processor() or platform.machine()
    return f"{cpu}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def quick(full: Any, small: Any) -> Any:
    """`full`, or `small` under the tests."""
    return small if "NRM_SMOKE" in os.environ else full
