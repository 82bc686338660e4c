"""Whose code a module is: a library's, known by its version, or the user's or nrm's, to be read."""

import functools
import hashlib
import sys
import sysconfig
from pathlib import Path
from types import FunctionType, ModuleType

# The parts of nrm that cannot change a season's result.
BYSTANDERS = ("nrm_extras.plots", "nrm._support.cache", "nrm._support.reloading") + tuple(
    f"nrm_extras.sweeps.{name}"
    for name in ("checkpoint", "cluster", "dispatch", "fingerprint", "origins", "parcel", "workers")
)


def is_nrm(module: str) -> bool:
    return module.partition(".")[0] in ("nrm", "nrm_extras")


def library_version(name: str) -> str | None:
    """The version of the library that a module belongs to, or None if its code must be read."""
    if is_nrm(name):
        return "" if name.startswith(BYSTANDERS) else None
    module = sys.modules.get(name)
    if module is None or name == "__main__":
        return None
    package = sys.modules.get(name.partition(".")[0], module)
    file = location(module) or location(package)
    if file is None:
        return "" if name.partition(".")[0] in sys.stdlib_module_names else None
    if not is_installed(file) or _builds_on_nrm(module):
        return None
    return "" if _is_standard(file) else str(getattr(package, "__version__", "") or _digest(file))


def location(module: ModuleType) -> str | None:
    """A module's file, or a folder of a namespace package."""
    attributes = vars(module)
    return attributes.get("__file__") or next(iter(attributes.get("__path__", [])), None)


@functools.cache
def is_installed(file: str) -> bool:
    """Whether Python or an installer put this file where it is, whatever the kind of install."""
    path = Path(file)
    if _is_standard(file) or {"site-packages", "dist-packages"} & set(path.parts):
        return True
    for folder in path.parents:  # as after `pip install --target`
        entry = f"\n{path.relative_to(folder).as_posix()},".encode()
        if any(entry in b"\n" + record.read_bytes() for record in _records(folder)):
            return True
    return False


@functools.cache
def _records(folder: Path) -> list[Path]:
    """The lists of files that installers left in a folder on the import path."""
    return list(folder.glob("*.dist-info/RECORD")) if folder in map(Path, sys.path) else []


@functools.cache
def _is_standard(file: str) -> bool:
    folders = sysconfig.get_path("stdlib"), Path(sys.base_exec_prefix) / "DLLs"
    path = Path(file).resolve()
    inside = any(path.is_relative_to(Path(folder).resolve()) for folder in folders)
    return inside and not {"site-packages", "dist-packages"} & set(Path(file).parts)


def _builds_on_nrm(module: ModuleType) -> bool:
    """An installed package of policies is edited and installed again, often under one version."""
    for value in list(vars(module).values()):
        kind = type(value)  # `isinstance` would wake a lazy proxy
        if kind is ModuleType and is_nrm(value.__name__):
            return True
        if issubclass(kind, type | FunctionType) and is_nrm(str(value.__module__)):
            return True
    return False


@functools.cache
def _digest(file: str) -> str:
    path = Path(file)
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
