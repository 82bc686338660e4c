"""Bytes to text, and text to numbers, however the file was saved."""

import math
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

SNIFFED_BYTES = 2000  # enough to tell UTF-16 that has no byte-order mark
UTF16_ZEROS = 0.25  # about half of the bytes of such text are zero, and none of any other text

# What another code page, or damaged UTF-8, looks like when it is read as Windows-1252.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{4,}|Ã[\xa0-\xbf]")
_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|kr\\.?|zł|Kč|Fr\\."
_CURRENCY = re.compile(rf"[A-Z]{{0,2}}[$¢£¤¥\u20a0-\u20c0]|{_CODES}")
_REFUND = re.compile(r"\((.+)\)|(.*\d)-")  # how accounts write a negative amount
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{2,3}})*[{group} ']\d{{3}})"
        rf"(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_AS_ASCII = str.maketrans("’−０１２３４５６７８９．，－", "'-0123456789.,-")
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class FileError(ValueError):
    """A file cannot be read as it stands. The message says where, why, and what would settle it.

    Examples
    --------
    >>> import nrm
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"week": [1], "product": ["tea"], "price": [2], "units": ["lots"]})
    >>> try:
    ...     nrm.read_sales(rows)
    ... except nrm.FileError as error:
    ...     print(error)
    the DataFrame, row 0: 'lots' in column 'units' is not a number
    """


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """The file's content, unless it has more than `limit` bytes."""
    with Path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_size <= limit:
            data = file.read(limit + 1)  # a pipe does not know its size
            if len(data) <= limit:
                return data
    raise FileError(f"{path}: the file is over the limit of {limit >> 20} MiB")


def decode(data: bytes, name: object, encoding: str | None = None) -> str:
    """Text with LF line ends. Unless told: by byte-order mark, else UTF-8, else Windows-1252."""
    for code in [encoding] if encoding else _likely_encodings(data):
        try:
            text = data.decode(code)
        except UnicodeDecodeError:
            continue
        if code == "cp1252" and not encoding and (odd := _NOT_WESTERN.search(text)):
            line = len(text[: odd.end()].splitlines())
            cause = f"the file is not UTF-8, and {odd.group()[:20]!r} is unlikely in Windows-1252"
            raise FileError(f"{name}, line {line}: {cause}; save it as UTF-8, or pass encoding=")
        if "\0" in text:
            line = len(text[: text.index("\0") + 1].splitlines())
            raise FileError(f"{name}, line {line}: a NUL character; remove it, or pass encoding=")
        text = text.lstrip("\ufeff").rstrip("\x1a")  # the marks of its start and its end
        return text.replace("\r\n", "\n").replace("\r", "\n")
    raise FileError(f"{name}: this is not text in a known encoding; use UTF-8, or encoding=")


def _likely_encodings(data: bytes) -> list[str]:
    for code in "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8":
        if data.startswith("\ufeff".encode(code)):  # UTF-32 goes first: its mark starts as UTF-16's
            return [code]
    head = data[:SNIFFED_BYTES]
    if head.count(0) > UTF16_ZEROS * len(head):
        zeros_come_second = head[1::2].count(0) > head[::2].count(0)
        return ["utf-16-le" if zeros_come_second else "utf-16-be"]
    return ["utf-8", "cp1252"]


def clean(text: str) -> str:
    """A name without the differences that cannot be seen."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip("\u200b\ufeff ")
    return text.strip()


def counted(number: int, noun: str) -> str:
    """Such as "1 period", or "1,200 periods"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(items: Any, shown: int = 4) -> str:
    """The first few items of a list, such as "a, b, c, d and 12 more"."""
    more = f" and {len(items) - shown:,} more" if len(items) > shown else ""
    return ", ".join(map(str, items[:shown])) + more


def split_currency(text: str) -> tuple[str, str]:
    """The digits of an amount, and its currency sign if it has one."""
    if text.isascii() and text[:1].isdigit() and text[-1].isdigit():
        return text, ""
    text = " ".join(text.translate(_AS_ASCII).split())
    if refund := _REFUND.fullmatch(text):
        text = "-" + (refund[1] or refund[2]).strip()
    sign = _CURRENCY.search(text)
    if sign and (text[: sign.start()] in ("", "-") or sign.end() == len(text)):
        return text[: sign.start()].strip() + text[sign.end() :].strip(), sign.group()
    return text, ""


def to_number(text: str, decimal: str) -> float:
    """The number that the text spells with this decimal mark, or NaN."""
    if not _NUMBER[decimal].fullmatch(text):
        return math.nan
    return float(text.translate(_PLAIN[decimal]))
