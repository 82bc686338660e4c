"""Under nbval, notebooks that simulate run a tiny grid and no notebook writes a file.

The outputs of cells that are tagged `nbval-check-output` must be the committed ones.
"""

import os
from collections import defaultdict
from collections.abc import Generator
from pathlib import Path

import nbformat
import pytest
from nbval.plugin import IPyNbCell, IPyNbFile
from support.stages import all_stages

os.environ["NRM_SMOKE"] = "1"

FOLDER = Path(__file__).parent
SMALL_GRID = "horizons, trials, compute = [100, 1000, 2000], 2, {'n_jobs': 1}"


def pytest_ignore_collect(collection_path: Path) -> bool | None:
    """Leave out a user's own notebooks, which are those that no stage runs."""
    staged = [stage.source for stage in all_stages().values()]
    return (collection_path.suffix == ".ipynb" and collection_path.resolve() not in staged) or None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(
    collector: pytest.Collector,
) -> Generator[None, pytest.CollectReport, pytest.CollectReport]:
    """Give each notebook a first and a last cell, which compare what it used with dvc.yaml."""
    report = yield
    if isinstance(collector, IPyNbFile) and report.passed:
        name = collector.path.relative_to(FOLDER).with_suffix("").as_posix()
        code = "\n".join(item.cell.source for item in report.result)
        if "compute = {}" in code and "from support" not in code:  # it does not read NRM_SMOKE
            tags = [str(item.cell.metadata.get("tags")) for item in report.result]
            last = max(place for place, tag in enumerate(tags) if "parameters" in tag)
            report.result.insert(last + 1, extra_cell(collector, "small grid", SMALL_GRID))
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
