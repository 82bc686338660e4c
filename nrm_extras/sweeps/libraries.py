"""Tell a library, whose code is known only by its name, from code that a fingerprint reads."""

import importlib.util
import sys
import sysconfig
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

# These parts of nrm are not read. They cannot change a season's result, and some of them hold
# things that differ from one process to the next.
WITHOUT_EFFECT = (
    "nrm._support.compiled",
    "nrm_extras.plots",
    *(f"nrm_extras.sweeps.{job}" for job in ("fingerprint", "parcel", "process_state", "workers")),
)
STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")), Path(sys.base_exec_prefix, "DLLs")


def is_nrm(module: str) -> bool:
    return module.partition(".")[0] in ("nrm", "nrm_extras")


def is_library(name: str) -> bool:
    """Whether the module with this name has been imported, and belongs to a library.

    The code that is read is nrm's, the user's, and that of an installed module that uses nrm. The
    last is probably a package of policies, which people edit and install again.
    """
    if is_nrm(name) or name == "__main__" or name not in sys.modules:
        return name.startswith(WITHOUT_EFFECT)
    return is_installed(name) and not any(map(_is_from_nrm, [*vars(sys.modules[name]).values()]))


def is_installed(name: str) -> bool:
    """Whether Python or an installer put this module where it is. It is not imported to see."""
    try:
        spec: Any = importlib.util.find_spec(name.partition(".")[0])
        path = Path(spec.origin or next(iter(spec.submodule_search_locations)))
    except (AttributeError, TypeError, ValueError):  # it is not from any file or folder
        return False
    if spec.origin in ("built-in", "frozen"):
        return True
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
