"""A table out of a CSV file, a workbook or a DataFrame, with the rows numbered as the user sees."""

from __future__ import annotations

import csv
import io
import os
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nrm_extras.files.text import FileError, clean, decode, read_bytes

MAX_BYTES = 512 << 20
MAX_CELLS = 50_000_000
TITLE_ROWS = 100  # how far down the header may be
TITLE_CHARACTERS = 1 << 20  # and how far into the text
HEADER_CHARACTERS = 130_000  # the csv module refuses a longer cell
TITLE_CELLS = 2  # a row with more cells than this looks like a header, and not like a title
DELIMITERS = ",;\t|"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_ZIP_ARCHIVE = b"PK\x03\x04"

Score = Callable[[list[str]], int]


@dataclass
class Table:
    """`cells` has one column per entry of `header`, and is indexed by row number."""

    name: str
    header: list[str]
    cells: pd.DataFrame
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)  # what the reader did, for it to warn of

    def note(self, text: str) -> None:
        self.notes.append(f"{self.name}: {text}")

    def name_rows(self, positions: Any) -> str:
        """Such as "row 4", or "row 4 and 2 more"."""
        more = f" and {len(positions) - 1:,} more" if len(positions) > 1 else ""
        return f"row {self.cells.index[positions[0]]}{more}"

    def error(self, position: int, cause: str) -> FileError:
        return FileError(f"{self.name}, row {self.cells.index[position]}: {cause}")


def read_table(source: Any, score: Score, sheet: str | None, encoding: str | None) -> Table:
    """`score` says how many of the wanted columns a row names; the best row is the header."""
    if isinstance(source, pd.DataFrame):
        table = _frame(source)
    elif isinstance(source, str | os.PathLike):
        name = str(source)
        data = read_bytes(source, MAX_BYTES)
        if data.startswith(_OLD_WORKBOOK):
            raise FileError(f"{name}: an .xls or password-protected workbook; save it as .xlsx")
        if data.startswith(_ZIP_ARCHIVE):
            table = _workbook(data, name, score, sheet)
        else:
            table = _delimited(decode(data, name, encoding), name, score)
    else:
        raise TypeError(f"source must be a path or a DataFrame, got {type(source).__name__}")
    blank = np.ones(len(table.cells), dtype=bool)
    for column in table.cells:
        blank[blank] = is_blank(table.cells[column][blank])
    table.cells = table.cells[~blank]
    if table.cells.empty:
        raise FileError(f"{table.name}: there are no rows of data under the header")
    return table


def is_blank(column: pd.Series) -> Any:
    return (column.isna() | (column.astype(str).str.strip() == "")).to_numpy(dtype=bool)


def _frame(frame: pd.DataFrame) -> Table:
    """An index that has a name, or holds dates, counts as a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    if named:
        frame = frame.reset_index(named)
    elif dated and not {"period", "date"} & set(frame.columns):
        frame = frame.reset_index(names="date")
    header = [clean(str(name)) for name in frame.columns]
    return Table("the DataFrame", header, frame.set_axis(range(len(header)), axis=1))


def _split(line: str, delimiter: str) -> list[str]:
    rows = csv.reader([line[:HEADER_CHARACTERS]], delimiter=delimiter, skipinitialspace=True)
    return [clean(cell) for cell in next(rows, [])]


def _delimited(text: str, name: str, score: Score) -> Table:
    lines = text[:TITLE_CHARACTERS].split("\n")[:TITLE_ROWS]
    rows = [(_split(line, mark), at, mark) for at, line in enumerate(lines) for mark in DELIMITERS]
    header, at, delimiter = max(
        rows, key=lambda row: (score(row[0]), min(len(row[0]), TITLE_CELLS + 1))
    )
    width = len(header) + 1  # the spare column shows a row that is too long
    if width * text.count("\n") > 2 * MAX_CELLS:
        raise FileError(f"{name}: the table is over the limit of {MAX_CELLS:,} cells")
    start = sum(len(line) + 1 for line in lines[:at])
    body = io.BytesIO(text[start:].encode())
    options = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "header": None}
    too_long = (
        f"more cells than the header's {len(header)}; quote any value that holds {delimiter!r}"
    )
    try:
        cells = pd.read_csv(
            body, sep=delimiter, names=range(width), skipinitialspace=True, **options
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as reason:
        if long := re.search(r"in line (\d+)", str(reason)):
            raise FileError(f"{name}, row {at + int(long[1])}: {too_long}") from None
        if quote := re.search(r"starting at row (\d+)", str(reason)):
            raise FileError(
                f"{name}, row {at + int(quote[1]) + 1}: a quote is never closed"
            ) from None
        raise FileError(f"{name}: not a readable table ({reason})") from None
    cells.index += at + 1
    spare = cells.pop(width - 1)[1:]
    table = Table(name, header, cells[1:], delimiter)
    if (extra := ~is_blank(spare)).any():
        raise table.error(extra.argmax(), too_long)
    return table


def _workbook(data: bytes, name: str, score: Score, sheet: str | None) -> Table:
    import openpyxl

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if size > MAX_BYTES:
            raise FileError(f"{name}: unpacked, it is over the limit of {MAX_BYTES >> 20} MiB")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        found = {page.title: _sheet_header(page, score) for page in book.worksheets}
        best = max(entry[0] for entry in found.values())
        titles = [t for t in found if (found[t][0] == best if sheet is None else t == sheet)]
        if not titles or (len(titles) > 1 and best):
            raise FileError(f"{name}: choose one of the sheets {list(found)} with sheet=")
        _, header, at = found[titles[0]]
        last = at + MAX_CELLS // max(len(header), 1)
        body = []
        for row in book[titles[0]].iter_rows(at + 1, max_col=len(header) or 1, values_only=True):
            body.append(row)
            if at + len(body) > last:
                raise FileError(f"{name}: the table is over the limit of {MAX_CELLS:,} cells")
    except FileError:
        raise
    except Exception as reason:  # a damaged workbook fails in many ways
        raise FileError(f"{name}: not a readable .xlsx workbook ({reason})") from None
    cells = pd.DataFrame(body, range(at + 1, at + 1 + len(body)), dtype=object)
    return Table(f"{name}, sheet {titles[0]!r}", header, cells)


def _sheet_header(page: Any, score: Score) -> tuple[int, list[str], int]:
    """The score, the cells and the number of the row that looks most like a header."""
    page.reset_dimensions()  # some programs record a wrong size
    top = page.iter_rows(max_row=TITLE_ROWS, values_only=True)
    rows = [["" if cell is None else clean(str(cell)) for cell in row] for row in top]
    if not rows:
        return 0, [], 1
    header = max(rows, key=lambda row: (score(row), min(sum(map(bool, row)), TITLE_CELLS + 1)))
    return score(header), header, rows.index(header) + 1


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write CSV in which text stays text: what a spreadsheet would run gets an apostrophe.

    Parameters
    ----------
    table : DataFrame
        What to write. Its index becomes the first columns, unless it only counts the rows.
    path : str or path
        The file, which is replaced. It is UTF-8 with a byte-order mark, as Excel expects.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import nrm
    >>> import pandas as pd
    >>> prices = pd.DataFrame({"product": ["tea", "=1+1"], "price": [2.5, 4.0]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "prices.csv")
    ...     nrm.write_table(prices, path)
    ...     path.read_text("utf-8-sig").split()
    ['product,price', 'tea,2.5', "'=1+1,4.0"]
    """

    def guard(cell: Any) -> Any:
        return "'" + cell if isinstance(cell, str) and re.match(r"\s*[=+@-]", cell) else cell

    if not isinstance(table.index, pd.RangeIndex):
        table = table.reset_index(allow_duplicates=True)
    table = table.map(guard).rename(columns=guard)
    table.to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\n")
