"""Run one stage of dvc.yaml: `python notebooks/support/run.py NOTEBOOK`.

The notebook runs under papermill with its section of params.yaml. Its parameter `output` tells it
where to write, and `compute` where to play its seasons. Only when it has succeeded do its files,
and the executed notebook, replace the committed ones.
"""

import logging
import os
import re
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1]))  # the folder that holds `support`

from ruamel.yaml import YAMLError

from support.parameters import checked_parameters
from support.publish import staged
from support.stages import ROOT, Stage, stage_of

KERNEL_OPTIONS = [
    "--log-level=CRITICAL",  # or the kernel logs tracebacks of its own when it is interrupted
    # This undoes any matplotlibrc, which would change the committed figures.
    "--IPKernelApp.exec_lines=__import__('matplotlib').rcdefaults()",
]
# A kernel that has used workers waits in vain for their helper processes, until Jupyter ends it.
KERNEL_MANAGER = {"shutdown_wait_time": 1.0}


def main(name: str) -> None:
    try:
        stage = stage_of(name)
        values, compute = checked_parameters(stage)
    except (OSError, ValueError, YAMLError) as reason:
        sys.exit(f"Cannot run {name}: {reason}")

    with staged(stage) as output:
        if stage.instances and not values["instances"]:
            return
        # The checkpoint outlives an interrupted stage, so the next run resumes from it.
        compute["checkpoint"] = str(output.with_name("seasons.jsonl"))
        set_environment(output.with_name("ipython"))
        text = execute(stage, values, {"output": str(output), "compute": compute})
        executed = output / stage.source.relative_to(ROOT)
        executed.parent.mkdir(parents=True, exist_ok=True)
        executed.write_text(text, encoding="utf-8", newline="\n")


def set_environment(profile: Path) -> None:
    """Keep the user's own settings out of the kernel."""
    # `dvc exp run --temp` works in a copy of the repository, and must import that copy's code.
    search_path = [str(ROOT), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, search_path))
    os.environ["IPYTHONDIR"] = str(profile)
    os.environ.pop("MPLBACKEND", None)
    os.environ.pop("NRM_SMOKE", None)


def execute(stage: Stage, values: dict[str, Any], where: dict[str, Any]) -> str:
    """Run a notebook, and return its executed text. It gets those of `where` that it names."""
    path, defaults = stage.source, stage.parameters_cell()
    # jsonschema, under nbformat, would spend seconds on this optional grammar of web addresses.
    sys.modules["rfc3987_syntax"] = None  # type: ignore[assignment]
    import nbformat
    import papermill
    from traitlets.config import Config

    logging.getLogger("papermill").setLevel(logging.ERROR)
    # After Ctrl-C, asyncio may log the interrupted cell's error, which nobody is left to read.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    try:
        notebook = papermill.execute_notebook(
            path,
            None,
            values | {name: where[name] for name in where if name in defaults},
            kernel_name="python3",
            cwd=path.parent,
            progress_bar=False,
            stderr_file=sys.stderr,
            extra_arguments=list(KERNEL_OPTIONS),
            config=Config(KernelManager=KERNEL_MANAGER),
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
    main(sys.argv[1])
