"""Run one stage of dvc.yaml: `python notebooks/support/run.py NOTEBOOK`.

The notebook runs under papermill with its section of params.yaml, and writes to a staging folder.
Only when it has succeeded do its files, and the executed notebook, replace the committed ones.
"""

import json
import logging
import os
import shutil
import sys
from pathlib import Path
from typing import Any

# jsonschema, under nbformat, would spend seconds of every stage on this optional grammar of IRIs.
sys.modules["rfc3987_syntax"] = None  # type: ignore[assignment]

import nbformat
import papermill
import parameters
import yaml

ROOT = Path(__file__).parents[2]


def stage_sections() -> dict[str, str]:
    """The section of params.yaml that each notebook reads."""
    stages = yaml.safe_load((ROOT / "dvc.yaml").read_bytes())["stages"].values()
    return {stage["cmd"].split()[-1]: stage["params"][0] for stage in stages if "params" in stage}


def parameter_cell(name: str) -> dict[str, Any]:
    """The values in the cell of a notebook that is tagged `parameters`."""
    values: dict[str, Any] = {}
    for cell in json.loads((ROOT / "notebooks" / f"{name}.ipynb").read_bytes())["cells"]:
        if "parameters" in cell["metadata"].get("tags", []):
            exec("".join(cell["source"]), {}, values)
    return values


def read_parameters(path: Path) -> dict[str, dict[str, Any]]:
    defaults = {section: parameter_cell(name) for name, section in stage_sections().items()}
    defaults["compute"] = {"n_jobs": -1, "scheduler": None}
    return parameters.check(yaml.safe_load(path.read_bytes()), defaults)


def normalise(notebook: Any) -> None:
    """Drop what differs between runs: times, paths, random ids, and progress on stderr."""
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
            cell.outputs = kept


def main(name: str) -> None:
    try:
        settings = read_parameters(ROOT / "params.yaml")
    except (ValueError, yaml.YAMLError) as reason:
        sys.exit(f"params.yaml: {reason}")
    source = Path("notebooks") / f"{name}.ipynb"
    staging = ROOT / f".staging-{name.replace('/', '-')}"
    output = staging / "output"
    shutil.rmtree(output, ignore_errors=True)
    (output / source).parent.mkdir(parents=True)
    # The checkpoint outlives an interrupted stage, so the next run resumes it.
    compute = settings["compute"] | {"checkpoint": str(staging / "seasons.jsonl")}
    os.environ.update(NRM_OUTPUT=str(output), NRM_SWEEP=json.dumps(compute))
    os.environ.pop("NRM_SMOKE", None)
    logging.getLogger("papermill").setLevel(logging.ERROR)
    notebook = papermill.execute_notebook(
        ROOT / source,
        None,
        settings.get(stage_sections().get(name, "")),
        kernel_name="python3",
        cwd=(ROOT / source).parent,
        progress_bar=False,
        stderr_file=sys.stderr,
        extra_arguments=["--log-level=ERROR"],
    )
    normalise(notebook)
    text = nbformat.writes(nbformat.from_dict(notebook)) + "\n"
    (output / source).write_text(text, encoding="utf-8", newline="\n")
    for file in [path for path in output.rglob("*") if path.is_file()]:
        target = ROOT / file.relative_to(output)
        target.parent.mkdir(parents=True, exist_ok=True)
        file.replace(target)
    shutil.rmtree(staging)


if __name__ == "__main__":
    main(sys.argv[1])
