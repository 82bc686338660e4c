"""A table out of a CSV file, a workbook or a DataFrame, with the rows numbered as the user sees."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from nrm_extras.files.text import FileError, clean, decode, read_bytes, some

MAX_BYTES = 512 << 20
MAX_CELLS = 50_000_000
TITLE_ROWS = 100  # how far down the header may be
TITLE_CHARACTERS = 1 << 20  # and how far into the text
HEADER_CHARACTERS = 130_000  # the csv module refuses a longer cell
HEADER_CELLS = 3  # a row with at least this many cells looks like a header, and not like a title
DELIMITERS = ",;\t|"
_NO_HEADER = f"found no header: one of the first {TITLE_ROWS} rows must name the columns"
_OTHER_FORMATS = r"xls\w?|ods|numbers|tsv|jsonl?|ya?ml|xml|html?|pdf|parquet|feather|h5|pkl|pickle"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_ZIP_ARCHIVE = b"PK\x03\x04"

Score = Callable[[list[str]], int]


@dataclass
class Table:
    """The cells of a table, and what the reader has to say about them.

    `cells` has one column for each entry of `header`, and is indexed by the file's row numbers.
    `notes` become warnings. So do `gap_notes`, which are about short and empty periods; the weekly
    routine passes over those, because it has its own rules for such periods. `remedy` has the
    arguments of `read_sales` that would surely settle the last error, for `proposal` to try.
    Steps replace `cells`, and never write into them.
    """

    name: str
    header: list[str]
    cells: pd.DataFrame
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)
    gap_notes: list[str] = field(default_factory=list)
    on_trial: bool = False
    remedy: dict[str, Any] = field(default_factory=dict)

    def set_column(self, spot: int, values: Any) -> None:
        self.cells = self.cells.copy(deep=False)
        self.cells[spot] = values

    def leave_out(self, rows: Any, reason: str) -> None:
        """Remove the flagged rows, and count them in a note."""
        if rows.any():
            self.note(f"left out {reason}: {self.name_rows(np.flatnonzero(rows))}")
            self.cells = self.cells[~rows]

    def note(self, text: str) -> None:
        self.notes.append(text)

    def doubt(self, text: str, **remedy: Any) -> None:
        """Note what may be misread. No call is proposed that leaves such a doubt."""
        if self.on_trial:
            raise self.error(text, **remedy)
        self.note(text)

    def error(self, cause: str, position: int | None = None, **remedy: Any) -> FileError:
        """An error about the table, or about the row at this position."""
        self.remedy = remedy
        row = "" if position is None else f", row {self.cells.index[position]}"
        return FileError(f"{self.name}{row}: {cause}")

    def name_rows(self, positions: Any) -> str:
        """Such as "row 4", or "row 4 and 2 more"."""
        return f"row {some(self.cells.index[positions], 1)}"


def read_table(source: Any, score: Score, sheet: str | None, encoding: str | None) -> Table:
    """`score` says how many of the wanted columns a row names; the best row is the header."""
    if isinstance(source, pd.DataFrame):
        table = _frame(source)
    elif isinstance(source, str | os.PathLike):
        name, data = str(source), read_bytes(source, MAX_BYTES)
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
        raise table.error("there are no rows of data under the header")
    return table


def is_blank(column: pd.Series) -> Any:
    return (column.isna() | (column.astype(str).str.strip() == "")).to_numpy(dtype=bool)


def _frame(frame: pd.DataFrame) -> Table:
    """An index that has a name, or holds dates, counts as a column. Lists in cells become text."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    if named:
        frame = frame.reset_index(named)
    elif dated and not {"period", "date"} & set(frame.columns):
        frame = frame.reset_index(names="date")
    header = [clean(str(name)) for name in frame.columns]
    cells = frame.set_axis(range(len(header)), axis=1)
    lists = [s for s, c in cells.items() if c.dtype == object and not all(map(is_hashable, c))]
    return Table("the DataFrame", header, cells.astype(dict.fromkeys(lists, str)))


def _split(line: str, delimiter: str) -> list[str]:
    rows = csv.reader([line[:HEADER_CHARACTERS]], delimiter=delimiter, skipinitialspace=True)
    return [clean(cell) for cell in next(rows, [])]


def _header_rank(row: list[str], score: Score) -> tuple[int, int]:
    """The header is the first row of the highest rank."""
    return score(row), min(sum(map(bool, row)), HEADER_CELLS)


def _check_header(name: str, header: list[str], score: Score, rows: int) -> None:
    """Refuse a table that is too large, or whose best header is a title or a row of data."""
    filled = list(filter(None, header))
    has_data = any(re.fullmatch(r"[\W\d]*\d[\W\d]*", cell) for cell in filled)
    if not score(header) and (has_data or len(filled) == 1):
        raise FileError(f"{name}: {_NO_HEADER}. The likeliest row is {filled!r:.200}")
    if len(header) * rows > MAX_CELLS:
        raise FileError(f"{name}: the table is over the limit of {MAX_CELLS:,} cells")


def _delimited(text: str, name: str, score: Score) -> Table:
    lines = text[:TITLE_CHARACTERS].split("\n")[:TITLE_ROWS]
    rows = [(_split(line, mark), at, mark) for at, line in enumerate(lines) for mark in DELIMITERS]
    header, at, delimiter = max(rows, key=lambda row: _header_rank(row[0], score))
    _check_header(name, header, score, text.count("\n", 0, -1) - at)
    width = len(header) + 1  # the spare column shows a row that is too long
    body = io.BytesIO(text[sum(len(line) + 1 for line in lines[:at]) :].encode())
    dialect = {"delimiter": delimiter, "skipinitialspace": True, "skip_blank_lines": False}
    doubt = "" if score(header) > 1 else f". If row {at + 1} is a title, then we {_NO_HEADER}"
    advice = f"quote any value that holds {delimiter!r}{doubt}"
    too_long = f"more cells than the {width - 1} of row {at + 1}; {advice}"
    try:
        cells = pd.read_csv(body, names=range(width), dtype=object, na_filter=False, **dialect)
    except pd.errors.ParserError as error:  # pandas gives the row only in its message
        found = re.search(r"fields in line (\d+)|starting at row (\d+)", str(error))
        if not found:
            raise FileError(f"{name}: {error}") from None
        row = at + (int(found[1]) if found[1] else int(found[2]) + 1)
        cause = too_long if found[1] else "a quote is never closed"
        raise FileError(f"{name}, row {row}: {cause}") from None
    cells.index += at + 1
    spare = cells.pop(width - 1)[1:]
    table = Table(name, header, cells[1:], delimiter)
    if (extra := ~is_blank(spare)).any():
        raise table.error(too_long, extra.argmax())
    return table


def _workbook(data: bytes, name: str, score: Score, sheet: str | None) -> Table:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise FileError(f"{name}: unpacked, it is over the limit of {MAX_BYTES >> 20} MiB")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        found = {page.title: _sheet_header(page, score) for page in book.worksheets}
        best = max(entry[0] for entry in found.values())
        titles = [t for t in found if (found[t][0] == best if sheet is None else t == sheet)]
        if not titles or (len(titles) > 1 and best):
            raise FileError(f"{name}: choose one of the sheets {list(found)} with sheet=")
        _, header, at = found[titles[0]]
        # Counting the tags of the longest sheet is quick, and parsing its rows is not.
        tags = max(archive.read(part).count(b"<row ") for part in archive.namelist())
        _check_header(name, header, score, tags - at)
        rows = book[titles[0]].iter_rows(at + 1, max_col=len(header) or 1, values_only=True)
        body = list(islice(rows, MAX_CELLS // (len(header) or 1) + 1))  # empty rows have no tag
        _check_header(name, header, score, len(body))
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
    rows = [["" if cell is None else clean(str(cell)) for cell in row] for row in top] or [[]]
    header = max(rows, key=lambda row: _header_rank(row, score))
    return score(header), header, rows.index(header) + 1


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write CSV in which text stays text: what a spreadsheet would run gets an apostrophe.

    Parameters
    ----------
    table : DataFrame
        What to write. Its index becomes the first columns, unless it only counts the rows.
    path : str or path
        The file, which is replaced. It is UTF-8 with a byte-order mark, as Excel expects. A suffix
        that promises another format, such as .xlsx, is refused.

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

    if re.search(rf"\.({_OTHER_FORMATS})(\.(gz|bz2|xz|zip))?$", str(path).lower()):
        raise ValueError(f"{path}: tables are written as CSV, so end the file's name in .csv")
    if not isinstance(table.index, pd.RangeIndex):
        table = table.reset_index(allow_duplicates=True)
    table = table.map(guard).rename(columns=guard)
    table.to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\n")
