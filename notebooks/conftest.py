"""Under nbval, notebooks that simulate run a tiny grid and no notebook writes a file."""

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
SMALL_GRID = "horizons, trials, compute = [100, 1000, 2000], 2, {'n_jobs': 1}"


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(
    collector: pytest.Collector,
) -> Generator[None, pytest.CollectReport, pytest.CollectReport]:
    """Give each notebook a first and a last cell, which compare what it used with dvc.yaml."""
    report = yield
    if isinstance(collector, IPyNbFile) and report.passed:
        name = collector.path.relative_to(FOLDER).with_suffix("").as_posix()
        if "compute = {}" in report.result[0].cell.source:  # the parameters of the paper's figures
            report.result.insert(1, extra_cell(collector, "small grid", SMALL_GRID))
        watch = f"import sys; sys.path.append({str(FOLDER)!r}); import support.used"
        report.result.insert(0, extra_cell(collector, "watch", f"{watch}; support.used.watch()"))
        check = f"from support.used import check; check({name!r})"
        report.result.append(extra_cell(collector, "deps", check))
    return report


def extra_cell(notebook: IPyNbFile, name: str, source: str) -> IPyNbCell:
    cell = nbformat.v4.new_code_cell(source)
    return IPyNbCell.from_parent(
        notebook, name=name, cell_num=0, cell=cell, options=defaultdict(bool)
    )
