"""Bytes to text, and text to numbers, however the file was saved."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What another code page, or damaged UTF-8, looks like when it is read as Windows-1252.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{4,}|Ã[\xa0-\xbf]")
_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|kr\\.?|zł|Kč|Fr\\."
_CURRENCY = re.compile(rf"[A-Z]{{0,2}}[$¢£¤¥\u20a0-\u20c0]|{_CODES}")
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{2,3}})*[{group} ']\d{{3}})"
        rf"(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class FileError(ValueError):
    """A file cannot be read as it stands. The message says where, why, and what would settle it."""


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    with Path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_size <= limit and len(data := file.read(limit + 1)) <= limit:
            return data
    raise FileError(f"{path}: the file is over the limit of {limit >> 20} MiB")


def decode(data: bytes, name: object, encoding: str | None = None) -> str:
    """Text with LF line ends. Unless told: by byte-order mark, else UTF-8, else Windows-1252."""
    head = data[:2000]
    options = [code for mark, code in _MARKS.items() if data.startswith(mark)][:1]
    if not options and head.count(0) > len(head) / 4:
        options = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for code in [encoding] if encoding else options or ["utf-8", "cp1252"]:
        try:
            text = data.decode(code)
        except UnicodeDecodeError:
            continue
        if code == "cp1252" and not encoding and (odd := _NOT_WESTERN.search(text)):
            line = len(text[: odd.end()].splitlines())
            raise FileError(
                f"{name}, line {line}: the file is not UTF-8, and {odd.group()[:20]!r} is unlikely "
                "in Windows-1252; name its code page with encoding="
            )
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise FileError(f"{name}: this is not text in a known encoding; name one with encoding=")


def clean(text: str) -> str:
    """A name without the differences that cannot be seen."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip("\u200b\ufeff ")
    return text.strip()


def split_currency(text: str) -> tuple[str, str]:
    """The digits of an amount, and its currency sign if it has one."""
    if text.isascii() and text[:1].isdigit() and text[-1].isdigit():
        return text, ""
    text = " ".join(text.replace("’", "'").replace("−", "-").split())
    sign = _CURRENCY.search(text)
    if sign and (text[: sign.start()] in ("", "-") or sign.end() == len(text)):
        return text[: sign.start()].strip() + text[sign.end() :].strip(), sign.group()
    return text, ""


def to_number(text: str, decimal: str) -> float:
    """The number that the text spells with this decimal mark, or NaN."""
    return float(text.translate(_PLAIN[decimal]) if _NUMBER[decimal].fullmatch(text) else "nan")
