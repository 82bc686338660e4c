"""Run one stage of dvc.yaml: `python notebooks/support/run.py NOTEBOOK`.

The notebook runs under papermill with its section of params.yaml, and writes to a staging folder.
Only when it has succeeded do its files, and the executed notebook, replace the committed ones.

A notebook that stands alone is told where to write and to play by its `output` and `compute`.
The others use the helpers in this folder, which are told by environment variables.
"""

import json
import logging
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from ruamel.yaml import YAMLError
from stages import ROOT, Stage, read_yaml, stage_of

STAGING = ROOT / ".staging"
COMPUTE = {"n_jobs": -1, "scheduler": None}  # stands for the `parameters` cell of that section
KERNEL_OPTIONS = [
    "--log-level=CRITICAL",  # or the kernel logs tracebacks of its own when it is interrupted
    # This undoes any matplotlibrc, which would change the committed figures.
    "--IPKernelApp.exec_lines=__import__('matplotlib').rcdefaults()",
]


def main(name: str) -> None:
    try:
        stage = stage_of(name)
        before = inputs(stage)
        values, compute = checked_parameters(stage)
    except (OSError, ValueError, YAMLError) as reason:
        sys.exit(f"Cannot run {name}: {reason}")

    folder = STAGING / name.replace("/", "-")
    output = folder / "output"
    shutil.rmtree(output, ignore_errors=True)
    executed = output / stage.notebook.relative_to(ROOT)
    executed.parent.mkdir(parents=True)
    # The checkpoint outlives an interrupted stage, so the next run resumes from it.
    compute["checkpoint"] = str(folder / "seasons.jsonl")
    set_environment(folder, compute)
    where = {"output": str(output), "compute": compute}
    if not stage.instances or values["instances"]:
        executed.write_text(execute(stage, values, where), encoding="utf-8", newline="\n")

    # DVC reads the inputs after the stage ends, and would record an edit as having been run.
    after = inputs(stage)
    if edited := [path for path in before | after if before.get(path) != after.get(path)]:
        sys.exit(f"{edited[0]} was edited while {name} ran. The edit is kept; run the stage again.")
    publish(stage, output)
    shutil.rmtree(folder)


def publish(stage: Stage, output: Path) -> None:
    """Move each file in `output` to where dvc.yaml lists it, or else to its own relative path."""
    listed = {out.name: out for out in stage.outs}
    for file in [path for path in output.rglob("*") if path.is_file()]:
        target = listed.pop(file.name, ROOT / file.relative_to(output))
        target.parent.mkdir(parents=True, exist_ok=True)
        file.replace(target)
    if listed:
        left = ", ".join(listed)
        print(f"These parameters do not give {left}. Those are as they were.", file=sys.stderr)


def checked_parameters(stage: Stage) -> tuple[dict[str, Any], dict[str, Any]]:
    """The stage's section of params.yaml, and the `compute` section."""
    from parameters import check

    params, values = read_yaml("params.yaml"), {}
    cell = {k: v for k, v in stage.parameters_cell().items() if k not in ("output", "compute")}
    if stage.instances:  # four notebooks share this section, and each plays its own instances
        own = cell.pop("instances")
        lists = {"eg_instances": own, "pgd_instances": own}
        paper = check("paper", params.get("paper"), cell | lists)
        values = {name: paper[name] for name in cell}
        values["instances"] = [name for name in own if name in paper[stage.instances]]
    elif stage.section:
        values = check(stage.section, params.get(stage.section), cell)
    return values, check("compute", params.get("compute"), COMPUTE)


def inputs(stage: Stage) -> dict[str, Any]:
    """The contents of the stage's notebook, parameters and dependencies, by file name."""
    files = [stage.notebook]
    for dep in stage.deps:
        files += dep.rglob("[!.]*.py") if dep.is_dir() else [dep]
    contents = {os.path.relpath(file, ROOT): file.read_bytes() for file in files if file.is_file()}
    return contents | {"params.yaml": read_yaml("params.yaml").get(stage.section)}


def set_environment(folder: Path, compute: dict[str, Any]) -> None:
    """Tell the kernel where to write and to play, and keep the user's own settings out of it."""
    os.environ["NRM_OUTPUT"] = str(folder / "output")
    os.environ["NRM_SWEEP"] = json.dumps(compute)
    # `dvc exp run --temp` works in a copy of the repository, and must import that copy's code.
    search_path = [str(ROOT), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, search_path))
    os.environ["IPYTHONDIR"] = str(folder / "ipython")
    os.environ.pop("MPLBACKEND", None)
    os.environ.pop("NRM_SMOKE", None)


def execute(stage: Stage, values: dict[str, Any], where: dict[str, Any]) -> str:
    """Run a notebook, and return its executed text. Only one that stands alone takes `where`."""
    path, defaults = stage.notebook, stage.parameters_cell()
    # jsonschema, under nbformat, would spend seconds on this optional grammar of web addresses.
    sys.modules["rfc3987_syntax"] = None  # type: ignore[assignment]
    import nbformat
    import papermill

    logging.getLogger("papermill").setLevel(logging.ERROR)
    # After Ctrl-C, asyncio may log the interrupted cell's error, which nobody is left to read.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    try:
        notebook = papermill.execute_notebook(
            path,
            None,
            values | where if "output" in defaults else values,
            kernel_name="python3",
            cwd=path.parent,
            progress_bar=False,
            stderr_file=sys.stderr,
            extra_arguments=list(KERNEL_OPTIONS),
        )
    except papermill.PapermillExecutionError as error:
        sys.exit(f"{path.relative_to(ROOT)} failed, and no file was replaced.{error}")
    record(notebook, {name: value for name, value in values.items() if value != defaults[name]})
    normalise(notebook)
    return nbformat.writes(nbformat.from_dict(notebook)) + "\n"


def record(notebook: Any, changed: dict[str, Any]) -> None:
    """Leave in papermill's cell of parameters only those that differ from the notebook's own.

    Otherwise that cell would override a reader's edits, and "Run all" would write files.
    """
    for cell in list(notebook.cells):
        if "injected-parameters" in cell.metadata.get("tags", []):
            lines = [f"{name} = {value!r}" for name, value in changed.items()]
            cell.source = "\n".join(["# From params.yaml. These override the cell above.", *lines])
            if not changed:
                notebook.cells.remove(cell)


def normalise(notebook: Any) -> None:
    """Drop what differs between runs: times, paths, random ids, and stderr but for warnings."""
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook.metadata = {"kernelspec": kernel, "language_info": {"name": "python"}}
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        cell.metadata = {"tags": cell.metadata["tags"]} if cell.metadata.get("tags") else {}
        if cell.cell_type == "code":
            kept: list[Any] = []
            for output in cell.outputs:
                if kept and output.get("name") == kept[-1].get("name") == "stdout":
                    kept[-1].text += output.text
                elif output.get("name") != "stderr":
                    kept.append(output)
                elif warnings := re.findall(r"\b\w*Warning: .*\n", output.text):
                    output.text = "".join(warnings)
                    kept.append(output)
            cell.outputs = kept


if __name__ == "__main__":
    STAGING.mkdir(exist_ok=True)
    try:
        # DVC refuses a second run only while both need the same file.
        with FileLock(STAGING / "lock", timeout=0):
            main(sys.argv[1])
    except Timeout:
        sys.exit("The pipeline is already running in this folder. Wait for it to end.")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The next run resumes from the seasons that have finished.")
