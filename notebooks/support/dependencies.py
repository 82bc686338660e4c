"""Rewrite each stage's `deps` in dvc.yaml from what its notebook uses: `make deps`.

Code is found by following imports and the lazy names of `nrm`. Data is found where a notebook
calls `load("name")` or names a file in examples/. Other files, listed by hand, are kept.
"""

import ast
import json
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

import yaml
from IPython.core.inputtransformer2 import TransformerManager

import nrm

ROOT = Path(__file__).resolve().parents[2]
SOURCES = [ROOT, ROOT / "notebooks"]  # where imports are looked up
CODE = ("nrm", "notebooks/support")
EVERY_STAGE = {"notebooks/support/run.py", "notebooks/support/parameters.py", "requirements.lock"}
# These decide where and whether a season is played. tests/test_sweep.py holds that results do not
# depend on them, so an edit to them reruns nothing.
NO_EFFECT = {
    path.relative_to(ROOT).as_posix()
    for path in ROOT.glob("nrm_extras/sweeps/*.py")
    if path.name != "sweep.py"
}
# Methods of `Policy` that load an extra, and its module.
LAZY_METHODS = {
    "save": "nrm_extras.live.save",
    "revise": "nrm_extras.live.revise",
    "undo": "nrm_extras.live.replay",
    "history": "nrm_extras.live.replay",
}


def stage_deps(notebook: str, listed: Iterable[str] = ()) -> list[str]:
    """The dependencies of the stage that runs this notebook, data first."""
    tree = parse(ROOT / notebook)
    by_hand = {dep for dep in listed if not dep.startswith(CODE)}
    data = (by_hand | set(data_files(tree))) - EVERY_STAGE
    return sorted(data) + sorted(as_folders(code_files(notebook) | EVERY_STAGE))


def code_files(notebook: str) -> set[str]:
    """The repository's Python files that a notebook can run."""
    found: set[Path] = set()
    waiting = [ROOT / notebook]
    while waiting:
        new = imported_files(waiting.pop()) - found
        found |= new
        waiting += new
    return {path.relative_to(ROOT).as_posix() for path in found} - NO_EFFECT


@cache
def imported_files(path: Path) -> set[Path]:
    names = set(imported_names(parse(path)))
    if path.is_relative_to(ROOT / "nrm") and not path.is_relative_to(ROOT / "nrm_extras"):
        names -= set(LAZY_METHODS.values())
    names |= {home_of(name) for name in names}
    return {file for name in names for file in files_of(name)}


def parse(path: Path) -> ast.Module:
    if path.suffix == ".py":
        return ast.parse(path.read_bytes())
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    as_python = TransformerManager().transform_cell
    return ast.parse("\n".join(as_python("".join(cell["source"])) for cell in cells))


def imported_names(node: ast.AST) -> Iterator[str]:
    """The dotted names that this code imports, or takes from `nrm`."""
    match node:
        case ast.If(test=ast.Name(id="TYPE_CHECKING")):
            return
        case ast.Import(names=names):
            yield from (alias.name for alias in names)
        case ast.ImportFrom(module=module, names=names):
            yield from (f"{module}.{alias.name}" for alias in names)
        case ast.Attribute(value=ast.Name(id="nrm"), attr=name):
            yield f"nrm.{name}"
        case ast.Attribute(value=owner, attr="history") if "policy" not in ast.unparse(owner):
            pass  # fits and files have a history too
        case ast.Attribute(attr=name) if name in LAZY_METHODS:
            yield LAZY_METHODS[name]
    for child in ast.iter_child_nodes(node):
        yield from imported_names(child)


def home_of(name: str) -> str:
    """For a public name such as `nrm.sweep`, the module that defines it."""
    if name.removeprefix("nrm.") not in nrm.__all__:
        return name
    thing = getattr(nrm, name.removeprefix("nrm."))
    return getattr(thing, "__module__", thing.__name__)


def files_of(name: str) -> Iterator[Path]:
    """The repository's files that an import of this dotted name runs."""
    parts = name.split(".")
    for source in SOURCES:
        for depth in range(1, len(parts) + 1):
            stem = source.joinpath(*parts[:depth])
            candidates = stem / "__init__.py", stem.with_name(f"{stem.name}.py")
            yield from (path for path in candidates if path in python_files())


@cache
def python_files() -> set[Path]:
    files = (path for folder in ("nrm", "notebooks") for path in (ROOT / folder).rglob("*.py"))
    return {path for path in files if ".ipynb_checkpoints" not in path.parts}


def data_files(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Name(id="load"), args=[ast.Constant(value=name)]):
                yield f"results/{name}.csv"
            case ast.Constant(value=str(text)) if re.fullmatch(r"(\.\./)*examples/[\w./-]+", text):
                if (ROOT / text.lstrip("./")).is_file():
                    yield text.lstrip("./")


def as_folders(files: set[str]) -> set[str]:
    """Name a folder of the package in place of its files, when all of them are used."""
    short = set(files)
    for folder in sorted({path.parent for path in python_files()}, reverse=True):
        name = folder.relative_to(ROOT).as_posix()
        inside = {p.relative_to(ROOT).as_posix() for p in python_files() if folder in p.parents}
        if name.startswith("nrm/") and inside <= files:
            short = {dep for dep in short if not dep.startswith(f"{name}/")} | {name}
    return short


def rewritten(text: str) -> str:
    """The text of dvc.yaml, with every stage's `deps` brought up to date."""
    for name, stage in yaml.safe_load(text)["stages"].items():
        deps = stage_deps(f"notebooks/{stage['cmd'].split()[-1]}.ipynb", stage.get("deps", []))
        head = rf"^  {name}:.*\n(?:    (?!deps:|outs:).*\n)*"
        old_deps = r"(?:    deps:.*\n(?:(?:      |    [-\]]).*\n)*)?"
        text = re.sub(f"({head}){old_deps}", rf"\1{as_yaml(deps)}", text, flags=re.MULTILINE)
    return text


def as_yaml(deps: list[str]) -> str:
    """A list with a paragraph each for data, the core, the extras and the tools."""
    tools = [dep for dep in deps if dep.startswith(("notebooks/", "requirements"))]
    extras = [dep for dep in deps if dep.startswith("nrm_extras")]
    core = [dep for dep in deps if dep.startswith("nrm/") and dep not in extras]
    data = [dep for dep in deps if dep not in tools + extras + core]
    lines = [
        line
        for group in (data, core, extras, tools)
        for line in textwrap.wrap(" ".join(f"{dep}," for dep in group), 94, break_on_hyphens=False)
    ]
    return "    deps: [\n" + "".join(f"      {line}\n" for line in lines) + "      ]\n"


def check_kernel(notebook: str) -> None:
    """Run in a notebook's kernel after its last cell: it imported nothing that was not found."""
    files = [getattr(module, "__file__", None) for module in list(sys.modules.values())]
    ours = {Path(file).resolve() for file in files if isinstance(file, str)} & python_files()
    used = {path.relative_to(ROOT).as_posix() for path in ours - {Path(__file__).resolve()}}
    missed = used - code_files(notebook) - NO_EFFECT - {"notebooks/support/__init__.py"}
    if missed:
        raise AssertionError(f"{notebook} ran {sorted(missed)}, which its stage does not list")


if __name__ == "__main__":
    pipeline = ROOT / "dvc.yaml"
    pipeline.write_text(rewritten(pipeline.read_text("utf-8")), "utf-8", newline="\n")
