"""The configuration of `make lab`, under which reading a notebook leaves its file as it was."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import nbformat


def keep_metadata(model: dict[str, Any], path: str, contents_manager: Any, **others: Any) -> None:
    """JupyterLab adds its version of Python to a notebook that was only opened, and saves it.

    DVC would take that for an edit. So a notebook keeps its metadata, unless its kernel is another.
    """
    if model["type"] == "notebook":
        with suppress(OSError, ValueError, AttributeError):  # it is new, damaged or has no kernel
            stored = nbformat.read(Path(contents_manager.root_dir, path.lstrip("/")), 4).metadata
            new = model["content"]["metadata"]
            if stored.kernelspec.name == new.get("kernelspec", {}).get("name"):
                new.update(kernelspec=stored.kernelspec, language_info=stored.language_info)


c = get_config()  # noqa: F821, because Jupyter defines that name for this file
c.FileContentsManager.pre_save_hook = keep_metadata
c.ServerApp.root_dir = str(Path(__file__).parents[3])  # so that links out of notebooks/ open
c.LabApp.app_settings_dir = str(Path(__file__).parent)  # overrides.json renders Markdown files
c.LabApp.default_url = "/lab/tree/notebooks/README.md"
