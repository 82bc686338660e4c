"""Under nbval, simulation notebooks run a tiny grid and no notebook writes a file."""

import os
from collections import defaultdict
from collections.abc import Generator
from pathlib import Path

import nbformat
import pytest
from nbval.plugin import IPyNbCell, IPyNbFile

os.environ["NRM_SMOKE"] = "1"
os.environ.pop("NRM_OUTPUT", None)
os.environ.pop("NRM_SWEEP", None)

FOLDER = Path(__file__).parent


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(
    collector: pytest.Collector,
) -> Generator[None, pytest.CollectReport, pytest.CollectReport]:
    """Give each notebook a last cell, which compares what it imported with its stage's list."""
    report = yield
    if isinstance(collector, IPyNbFile) and report.passed:
        notebook = collector.path.relative_to(FOLDER.parent).as_posix()
        cell = nbformat.v4.new_code_cell(
            f"import sys; sys.path.append({str(FOLDER)!r})\n"
            f"from support.dependencies import check_kernel; check_kernel({notebook!r})"
        )
        details = {"cell_num": len(report.result), "cell": cell, "options": defaultdict(bool)}
        report.result.append(IPyNbCell.from_parent(collector, name="imports", **details))
    return report
