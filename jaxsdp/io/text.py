"""The text layer under every reader: encodings, line endings, comments, and tables of numbers."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import os
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

# UTF-32 first: its little-endian mark begins like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKERS = ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma))
_MAX_UNPACKED = 2**29


class FormatError(ValueError):
    """A file cannot be read as it stands. The message gives the file, the line and the cause."""


class Line(NamedTuple):
    number: int  # from 1
    words: list[str]
    end: int  # the offset of the next line


TOP = Line(0, [], 0)


class Text:
    """A file's content as UTF-8 with plain line ends. From `#` or `%` on, a line is a comment."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = os.fspath(path)
        data = self._to_utf8(self._unpacked(Path(path).read_bytes())).rstrip(b"\x1a")
        if b"\0" in data:
            raise self.error(None, "this is not a text file, nor one packed by gzip, bzip2 or xz")
        self.data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").replace(b"\xc2\xa0", b" ")
        if not self.data or self.data.isspace():
            raise self.error(None, "the file is empty")

    def _unpacked(self, data: bytes) -> bytes:
        module = next((module for mark, module in _PACKERS if data.startswith(mark)), None)
        if module is None:
            return data
        try:
            with module.open(io.BytesIO(data)) as file:
                data = file.read(_MAX_UNPACKED + 1)
        except (OSError, EOFError, lzma.LZMAError, zlib.error):
            raise self.error(None, f"this {module.__name__} archive is damaged or cut short") from None
        if len(data) > _MAX_UNPACKED:
            raise self.error(None, f"the archive holds over {_MAX_UNPACKED:,} bytes; unpack it first")
        return data

    def _to_utf8(self, data: bytes) -> bytes:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
        # Without a mark, UTF-16 shows in the zero half of each of the first characters.
        for half, name in ((data[1:16:2], "utf-16-le"), (data[0:16:2], "utf-16-be")):
            if encoding is None and half and not any(half):
                encoding = name
        if encoding is None:
            # Numbers are the same in every legacy code page, and the rest is comment.
            return data.removeprefix(codecs.BOM_UTF8)
        try:
            return data.decode(encoding).encode()
        except UnicodeError:
            raise self.error(None, f"the file starts as {encoding.upper()} text, but is damaged") from None

    def error(self, line: int | None, cause: str) -> FormatError:
        return FormatError(f"{self.name}: {cause}" if line is None else f"{self.name}, line {line}: {cause}")

    def lines(self, after: Line = TOP) -> Iterator[Line]:
        """The lines that hold something, one at a time. For headers and for locating errors."""
        stream = io.BytesIO(self.data)
        stream.seek(after.end)
        for number, line in enumerate(stream, after.number + 1):
            words = line.replace(b"%", b"#").partition(b"#")[0].decode(errors="replace").split()
            if words:
                yield Line(number, words, stream.tell())

    def line_of(self, row: int, after: Line) -> Line:
        """The line that became this row of `table(after, ...)`."""
        return next(itertools.islice(self.lines(after), row, None))

    def table(self, after: Line, fields: tuple[str, ...], promise: str = "") -> np.ndarray:
        """The rest of the file as finite numbers, one line to a row and one column to a field.

        `promise` is what the header says, for the message if the file breaks off.
        """
        stream = io.BytesIO(self.data[after.end :].replace(b"%", b"#"))
        try:
            with warnings.catch_warnings(action="ignore"):  # NumPy warns of an empty table
                table = np.loadtxt(stream, ndmin=2, encoding="latin-1")
        except ValueError:
            raise self._first_fault(after, fields, promise) from None
        if table.size and (table.shape[1] != len(fields) or not np.isfinite(table).all()):
            raise self._first_fault(after, fields, promise)
        return table.reshape(-1, len(fields))

    def _first_fault(self, after: Line, fields: tuple[str, ...], promise: str) -> FormatError:
        for row, line in enumerate(self.lines(after)):
            if promise and row and len(line.words) < len(fields) and next(self.lines(line), None) is None:
                return self.error(line.number, f"{promise}, but the file breaks off mid-line after {row:,}")
            if len(line.words) != len(fields):
                return self.error(line.number, f"expected '{' '.join(fields)}', found {quote(line.words)}")
            for field, word in zip(fields, line.words, strict=True):
                value = number(word)
                if value is None or not np.isfinite(value):
                    hint = "; write decimals with a point" if "," in word else ""
                    return self.error(line.number, f"{field} {quote([word])} is not a finite number{hint}")
        return self.error(None, "the numbers are separated by something other than spaces or tabs")


def number(word: str) -> float | None:
    """The word's value, if `table` would take it for a number."""
    try:
        return float(word) if word.isascii() and "_" not in word else None
    except ValueError:
        return None


def count(word: str) -> int | None:
    """The word's value, if it is a whole number and not negative."""
    value = number(word)
    return int(value) if value is not None and value >= 0 and value.is_integer() else None


def quote(words: list[str]) -> str:
    """Some words, short and safe enough for a one-line message."""
    text = " ".join(words)
    return repr(text if len(text) <= 40 else text[:40] + "…")
