"""A YAML document as entries that know their line.

Nothing is constructed from the file, and every scalar stays text until a number is asked for. So
`no` and `007` can name products, and `1e-6` is a number.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import yaml

from nrm._support import checks
from nrm_extras.files.text import FileError, clean, decode, read_bytes, split_currency, to_number
from nrm_extras.histories.history import normalise_name

MAX_BYTES = 8 << 20
MAX_DEPTH = 20
MAX_NODES = 500_000  # with aliases expanded
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
# Spaces that a word processor or a web page leaves where YAML needs plain ones.
_ODD_SPACES = re.compile(
    r"(?:^|(?<=[:,{\[-]))[ \u2000-\u200b\u202f\u205f\u3000\ufeff]+", re.MULTILINE
)


@dataclass
class Entry:
    """A node of the document. `path` holds the keys that lead to it, as in "products.tea"."""

    node: Any
    file: str
    path: str = ""

    def error(self, cause: str) -> FileError:
        where = f" ({self.path})" if self.path else ""
        return FileError(f"{self.file}, line {self.node.start_mark.line + 1}{where}: {cause}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report the model's own complaints at this entry."""
        try:
            yield
        except FileError:
            raise
        except ValueError as reason:
            raise self.error(str(reason)) from None

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    def text(self, options: Iterable[str] | None = None) -> str:
        if not isinstance(self.node, yaml.ScalarNode) or not clean(self.node.value):
            raise self.error("expected a single value")
        text = clean(self.node.value)
        with self.blamed():
            return checks.choice("it", _as_spelled(text, options), options) if options else text

    def number(self, signed: bool = False) -> float:
        digits = split_currency(self.text())[0].replace("_", "")
        point, comma = to_number(digits, "."), to_number(digits, ",")
        if "," in digits and not math.isnan(point + comma):
            raise self.error(f"{self.text()!r} can be read in two ways; write it with no comma")
        value = comma if math.isnan(point) else point
        if not math.isfinite(value) or (value < 0 and not signed):
            kind = "a number" if signed else "a non-negative number"
            raise self.error(f"expected {kind}, got {self.text()!r:.60}")
        return value

    def items(self) -> list[Entry]:
        if not isinstance(self.node, yaml.SequenceNode):
            raise self.error("expected a list, such as [1, 4]")
        return [Entry(node, self.file, self.path) for node in self.node.value]

    def mapping(self, known: Iterable[str] = (), required: Iterable[str] = ()) -> dict[str, Entry]:
        """The entries by key. If `known` lists any keys, all others are refused."""
        if not self.is_mapping:
            raise self.error("expected lines of the form `name: value`")
        allowed = dict.fromkeys(known)
        own: dict[str, Entry] = {}
        merged: dict[str, Entry] = {}
        for key_node, node in self.node.value:
            key = Entry(key_node, self.file, self.path)
            name = _as_spelled(key.text(), allowed)
            entry = Entry(node, self.file, f"{self.path}.{name}" if self.path else name)
            if key_node.tag.endswith(":merge"):
                for source in [entry] if entry.is_mapping else entry.items():
                    merged = source.mapping(allowed) | merged
            elif name in own:
                raise key.error(f"{name!r} appears twice")
            elif allowed and name not in allowed:
                hint = checks.nearest(name, allowed) or f"; expected one of {list(allowed)!r:.300}"
                raise key.error(f"unknown key {name!r}{hint}")
            else:
                own[name] = entry
        for name in required:
            if name not in own and name not in merged:
                raise self.error(f"{name!r} is missing")
        return merged | own


def _as_spelled(word: str, options: Iterable[str]) -> str:
    """The one option that differs from a word only in case, spacing or hyphens, else the word."""
    if word in options:
        return word
    loose = normalise_name(word.replace("-", " "))
    alike = [option for option in options if normalise_name(option.replace("-", " ")) == loose]
    return alike[0] if len(alike) == 1 else word


def _plain(spaces: re.Match[str]) -> str:
    return " " * sum(space not in "\u200b\ufeff" for space in spaces[0])  # these have no width


def read_document(path: str | os.PathLike[str], encoding: str | None) -> Entry:
    text = decode(read_bytes(path, MAX_BYTES), path, encoding)
    text = _ODD_SPACES.sub(_plain, text.replace("\xa0", " "))
    try:
        _measure(yaml.parse(text, _LOADER), path, {})
        root = yaml.compose(text, _LOADER)
    except yaml.YAMLError as reason:
        mark = getattr(reason, "problem_mark", None)
        line = mark.line if mark else 0
        culprit = "".join(text.split("\n")[line : line + 1])
        tab = "; indent with spaces, not tabs" if mark and "\t" in culprit else ""
        cause = getattr(reason, "problem", reason)
        near = f", at {culprit.strip()!r:.80}" if mark and culprit.strip() else ""
        raise FileError(f"{path}, line {line + 1}: not valid YAML: {cause}{near}{tab}") from None
    if root is None:
        raise FileError(f"{path}: the file is empty")
    return Entry(root, str(path))


def _measure(events: Any, path: object, anchors: dict[str, Any], level: int = 0) -> tuple[Any, int]:
    """The size and the depth of the open collection, as its aliases would expand it.

    This refuses a document that is over the limits before any of it is built.
    """
    nodes, deepest = 1, 0
    for event in takewhile(lambda event: not isinstance(event, yaml.CollectionEndEvent), events):
        where = f"{path}, line {event.start_mark.line + 1}"
        tag = getattr(event, "tag", None)
        if tag and tag.rpartition(":")[2] not in ("str", "int", "float", "map", "seq"):
            raise FileError(f"{where}: the tag {tag} is not allowed; quote text that starts with !")
        size, depth = 1, 0
        if isinstance(event, yaml.AliasEvent):
            size, depth = anchors.get(event.anchor or "", (1, 0))
        elif isinstance(event, yaml.CollectionStartEvent) and level <= MAX_DEPTH:
            anchors[event.anchor or ""] = math.inf, 0  # an alias inside its own anchor never ends
            size, depth = anchors[event.anchor or ""] = _measure(events, path, anchors, level + 1)
        nodes, deepest = nodes + size, max(deepest, depth)
        if level + depth > MAX_DEPTH:
            raise FileError(f"{where}: nesting is over the limit of {MAX_DEPTH} levels")
        if nodes > MAX_NODES:
            raise FileError(f"{where}: with its aliases, over the limit of {MAX_NODES:,} values")
    return nodes, deepest + 1
