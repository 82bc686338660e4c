"""What dvc.yaml and params.yaml say about the stage that runs a notebook."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

ROOT = Path(__file__).resolve().parents[2]


@dataclass
class Stage:
    """A notebook, its section of params.yaml if it has one, and the paths that it depends on."""

    notebook: Path
    section: str | None
    deps: list[Path]

    def parameters_cell(self) -> dict[str, Any]:
        """The values in the notebook's cell that is tagged `parameters`."""
        values: dict[str, Any] = {}
        for cell in json.loads(self.notebook.read_bytes())["cells"]:
            if "parameters" in cell["metadata"].get("tags", []):
                exec("".join(cell["source"]), {}, values)
        return values


def read_yaml(name: str) -> Any:
    """Read YAML 1.2 with DVC's own parser. PyYAML would take the 1e-06 that DVC writes for text."""
    return YAML(typ="safe").load(ROOT / name)


def stage_of(name: str) -> Stage:
    """The stage that runs notebooks/NAME.ipynb."""
    params = read_yaml("params.yaml")

    def fill_in(dep: str) -> str:
        """Replace ${section.key} by its value, as DVC does."""
        return re.sub(r"\$\{(\w+)\.(\w+)\}", lambda found: str(params[found[1]][found[2]]), dep)

    for entry in read_yaml("dvc.yaml")["stages"].values():
        if entry["cmd"].split()[-1] == name:
            section = entry["params"][0] if "params" in entry else None
            deps = [ROOT / fill_in(dep) for dep in entry["deps"]]
            return Stage(ROOT / "notebooks" / f"{name}.ipynb", section, deps)
    raise ValueError(f"no stage of dvc.yaml runs notebooks/{name}.ipynb")
