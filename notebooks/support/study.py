"""Shared by the simulation notebooks. Files are written only when the pipeline runs them."""

import json
import os
import platform
import re
from pathlib import Path
from typing import Any

import pandas as pd

import nrm
from support.files import output


def sweep(policies: Any, instances: Any, **grid: Any) -> pd.DataFrame:
    """`nrm.sweep` on the pipeline's workers. The tests play one short season of each kind."""
    if "NRM_SMOKE" in os.environ:
        grid |= {"trials": 1, "horizons": [30], "n_jobs": 1}
    return nrm.sweep(policies, instances, **grid, **json.loads(os.environ.get("NRM_SWEEP", "{}")))


def store(table: pd.DataFrame, name: str) -> None:
    if target := output(f"results/{name}.csv"):
        table.to_csv(target, index=False, float_format="%.8g", lineterminator="\n")


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = model[1] if model else platform.processor() or platform.machine()
    return f"{cpu}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def quick(full: Any, small: Any) -> Any:
    """`full`, or `small` under the tests."""
    return small if "NRM_SMOKE" in os.environ else full
