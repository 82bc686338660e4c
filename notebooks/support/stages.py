"""What dvc.yaml and params.yaml say about the stages."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

ROOT = Path(__file__).resolve().parents[2]


@dataclass
class Stage:
    """A notebook or script, its section of params.yaml if it has one, and its files."""

    name: str  # the notebook's path in notebooks/ or the script's name, without an extension
    source: Path
    section: str | None
    deps: list[Path]
    outs: list[Path]
    instances: str | None  # for a notebook of the paper, the key of its section that lists them

    def parameters_cell(self) -> dict[str, Any]:
        """The values in the notebook's cell that is tagged `parameters`."""
        values: dict[str, Any] = {}
        for cell in json.loads(self.source.read_bytes())["cells"]:
            if "parameters" in cell["metadata"].get("tags", []):
                exec("".join(cell["source"]), {}, values)
        return values


def read_yaml(name: str) -> Any:
    """Read YAML 1.2 with DVC's own parser. PyYAML would take the 1e-06 that DVC writes for text."""
    return YAML(typ="safe").load(ROOT / name)


def all_stages() -> dict[str, Stage]:
    """The stages that run a notebook or one of this folder's scripts, by the name of that."""
    params = read_yaml("params.yaml")

    def fill_in(dep: str) -> str:
        """Replace ${section.key} by its value, as DVC does."""
        return re.sub(r"\$\{(\w+)\.(\w+)\}", lambda found: str(params[found[1]][found[2]]), dep)

    def paths(out: Any) -> list[str]:
        """An output is a path, or a path with its options."""
        return [out] if isinstance(out, str) else list(out)

    stages = {}
    for entry in read_yaml("dvc.yaml")["stages"].values():
        # A `foreach` stage has no `cmd`.
        if command := re.search(r"support/(?:run\.py (.+)|(\w+)\.py)$", str(entry.get("cmd"))):
            notebook, script = command.groups()
            source = f"{notebook}.ipynb" if notebook else f"support/{script}.py"
            outs = [*entry.get("outs", []), *entry.get("metrics", [])]
            stages[notebook or script] = Stage(
                name=notebook or script,
                source=ROOT / "notebooks" / source,
                section=entry["params"][0] if "params" in entry else None,
                deps=[ROOT / fill_in(dep) for dep in entry.get("deps", [])],
                outs=[ROOT / path for out in outs for path in paths(out)],
                instances=entry.get("meta", {}).get("instances"),
            )
    return stages


def stage_of(name: str) -> Stage:
    """The stage that runs notebooks/NAME.ipynb, or notebooks/support/NAME.py."""
    stages = all_stages()
    if name not in stages:
        raise ValueError(f"no stage of dvc.yaml runs notebooks/{name}.ipynb")
    return stages[name]
