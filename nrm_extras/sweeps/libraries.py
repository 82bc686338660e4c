"""Tell a library, which a fingerprint knows by its version, from code that it has to read."""

import functools
import hashlib
import sys
import sysconfig
from importlib.metadata import version
from pathlib import Path
from types import FunctionType, ModuleType

# These parts of nrm are not read. They cannot change a season's result, and some of them hold
# things that differ from one process to the next.
WITHOUT_EFFECT = (
    "nrm._support.compiled",
    "nrm._support.warn",
    "nrm_extras.live.quiet",
    "nrm_extras.plots",
    *(f"nrm_extras.sweeps.{job}" for job in ("fingerprint", "parcel", "process_state", "workers")),
)
NUMERICAL = "numpy", "scipy", "numba", "cvxpy", "clarabel", "daqp"
STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")), Path(sys.base_exec_prefix, "DLLs")


@functools.cache
def numerical_versions() -> str:
    """The versions of the libraries that any result may depend on, imported yet or not."""
    return ", ".join(f"{name} {version(name)}" for name in NUMERICAL)


def is_nrm(module: str) -> bool:
    return module.partition(".")[0] in ("nrm", "nrm_extras")


def library_version(name: str) -> str | None:
    """The version of the library that a module belongs to, or None if its code must be read.

    The code that is read is nrm's, the user's, and that of an installed module that uses nrm. The
    last is probably a package of policies, which people edit and install again under one version.
    """
    if is_nrm(name):
        return "" if name.startswith(WITHOUT_EFFECT) else None
    module = sys.modules.get(name)
    if module is None or name == "__main__":
        return None
    package = sys.modules.get(name.partition(".")[0], module)
    file = location(module) or location(package)
    if package.__name__ in sys.stdlib_module_names and (file is None or is_installed(file)):
        return ""
    if file is None or not is_installed(file) or any(map(_is_from_nrm, [*vars(module).values()])):
        return None
    return str(getattr(package, "__version__", "") or _file_hash(Path(file)))


def location(module: ModuleType) -> str | None:
    """A module's file, or a folder of a namespace package."""
    return vars(module).get("__file__") or next(iter(vars(module).get("__path__", [])), None)


@functools.cache
def is_installed(file: str) -> bool:
    """Whether Python or an installer put this file where it is."""
    path = Path(file)
    is_standard = any(folder.resolve() in path.resolve().parents for folder in STANDARD_LIBRARY)
    if is_standard or {"site-packages", "dist-packages"} & set(path.parts):
        return True
    # `pip install --target` can use any folder, and leaves a list of its files there.
    return any(
        f"\n{path.relative_to(folder).as_posix()},".encode() in b"\n" + record.read_bytes()
        for folder in set(path.parents) & set(map(Path, sys.path))
        for record in folder.glob("*.dist-info/RECORD")
    )


def _is_from_nrm(value: object) -> bool:
    """By `type`, because `isinstance` would make a lazy proxy load what it stands for."""
    if type(value) is ModuleType:
        return is_nrm(value.__name__)
    return issubclass(type(value), type | FunctionType) and is_nrm(str(value.__module__))


@functools.cache
def _file_hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
