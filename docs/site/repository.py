"""A Sphinx extension that makes a site of the repository as it stands.

It adds the tables of contents and the API's entries, and gives a page to each source file or folder
that is linked to.
"""

import inspect
import re
import shutil
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import nrm

ROOT = Path(__file__).resolve().parents[2]
API = "docs/site/api"
GUIDE = "notebooks/README"
MANUAL = [
    "method",
    "fluid",
    "pipeline",
    "experiments",
    "performance",
    "policies",
    "files",
    "demand",
    "live",
    "weekly",
]
LANGUAGES = {".py": "python", ".yaml": "yaml", ".toml": "toml", ".cff": "yaml"}


def contents() -> Iterator[tuple[str, list[str]]]:
    """The side bar's captions, each with its entries.

    The notebooks take their groups, order and titles from the lists in their guide. Sphinx warns of
    a notebook that the guide leaves out, and of a page that `MANUAL` does.
    """
    yield "", [GUIDE]
    for section in (ROOT / f"{GUIDE}.md").read_text("utf-8").split("\n## ")[1:]:
        links = re.findall(r"^- \[(.+?)\]\(([\w-]+)\.ipynb\)", section, re.MULTILINE)
        yield section.splitlines()[0], [f"{title} <notebooks/{name}>" for title, name in links]
    yield "Manual", [f"docs/{name}" for name in MANUAL]
    yield "Reference", [API]
    yield "Simulations", ["notebooks/simulate/*"]


def complete_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        for caption, entries in contents():
            options = [":glob:", ":hidden:", *([f":caption: {caption}"] if caption else [])]
            source[0] += "\n".join(["\n\n```{toctree}", *options, "", *entries, "```\n"])
    if page == API:
        for module in (nrm, nrm.instances, nrm.plots):
            source[0] += "\n".join(api_section(module))


def api_section(module: Any) -> Iterator[str]:
    """A table of a module's public names, and then the entry of each."""
    path = module.__name__
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    yield f"\n{path}\n{'-' * len(path)}\n\n.. currentmodule:: {path}\n"
    yield ".. autosummary::\n   :nosignatures:\n"
    yield from (f"   {name}" for name in names if callable(getattr(module, name)))
    for name in names:
        thing = getattr(module, name)
        if inspect.isclass(thing):
            yield from class_entry(name, thing)
        elif callable(thing):
            yield f"\n.. autofunction:: {name}\n"
        else:
            yield f"\n.. py:data:: {name}\n   :value: {thing!r}\n"


def class_entry(name: str, kind: type) -> Iterator[str]:
    """A class and its methods. Those that all policies inherit are listed once, under `Policy`."""
    left_out = ["BaseException", "Regularizer", "Demand", "tuple"]
    is_subclass = issubclass(kind, nrm.Policy) and kind is not nrm.Policy
    if is_subclass:
        left_out += [base.__name__ for base in nrm.Policy.__mro__]
    yield f"\n.. autoclass:: {name}\n   :members:\n   :exclude-members: season_ledger"
    yield f"   :inherited-members: {', '.join(left_out)}"
    yield "   :show-inheritance:\n" if is_subclass else ""


def link_to_files(app: Sphinx, doctree: nodes.document) -> None:
    """Point links to source files and folders at their pages. Other files are downloaded."""
    page = app.env.docname
    for kind in (addnodes.download_reference, addnodes.pending_xref):
        for link in list(doctree.findall(kind)):
            target = link["reftarget"].partition("#")[0]
            path = (ROOT / page).parent.joinpath(target).resolve()
            is_source = path.is_file() and path.suffix in LANGUAGES
            if link.get("reftype") == "myst" and target and (is_source or path.is_dir()):
                LINKED.add(path)
                address = app.builder.get_relative_uri(page, page_of(path))
                link.replace_self(nodes.reference("", "", *link.children, refuri=address))


LINKED: set[Path] = set()  # filled as pages are read, which `make docs` does afresh each time


def page_of(path: Path) -> str:
    return f"files/{path.relative_to(ROOT).as_posix()}"


def file_pages(app: Sphinx) -> Iterator[tuple[str, dict[str, str], str]]:
    waiting, written = sorted(LINKED), set()
    while waiting:
        path = waiting.pop()
        if path in written:
            continue
        written.add(path)
        if path.is_dir():
            inside = sorted(p for p in path.iterdir() if not p.name.startswith((".", "__")))
            body = f"<ul>{''.join(list_item(app, path, file, waiting) for file in inside)}</ul>"
        else:
            highlight = app.builder.highlighter.highlight_block
            body = highlight(path.read_text("utf-8"), LANGUAGES[path.suffix])
        title = escape(path.relative_to(ROOT).as_posix())
        yield page_of(path), {"title": title, "body": f"<h1>{title}</h1>{body}"}, "page.html"


def list_item(app: Sphinx, folder: Path, file: Path, waiting: list[Path]) -> str:
    """A folder's link to one of its files. Those that need a page are added to `waiting`."""
    page = app.env.path2doc(str(file))
    if page in app.env.found_docs:
        address = app.builder.get_relative_uri(page_of(folder), page)
    elif file.is_dir() or file.suffix in LANGUAGES:
        waiting.append(file)
        address = app.builder.get_relative_uri(page_of(folder), page_of(file))
    else:
        copy = Path(app.outdir) / page_of(file)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
        address = f"{folder.name}/{file.name}"
    return f'<li><a href="{escape(address)}">{escape(file.name)}</a></li>'


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir) / "README.html", Path(app.outdir) / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete_page)
    app.connect("doctree-read", link_to_files, priority=100)  # before downloads are collected
    app.connect("html-collect-pages", file_pages)
    app.connect("build-finished", write_index)
