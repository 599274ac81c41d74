"""How a file was saved: its encoding, its line ends, what separates its cells, and its quotes."""

import codecs
import io
import re

import numpy as np

from jaxsdp.io.source import Source
from jaxsdp.io.words import BLANK, NEWLINE, QUOTE, TAB, pieces

# No UTF-8 holds these bytes, so they can stand for a space within a cell and for an empty cell.
SPACE = b"\xff"
EMPTY = b"\xfe"

# UTF-32 first: its little-endian mark begins like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# For bytes that are not UTF-8. Latin-1 fills the gaps of Windows-1252, so different labels stay different.
_CODE_PAGE = {0xDC00 + k: bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(128, 256)}
_NUMERIC = re.compile(rb"[-+.,;\d\s]*\d[-+.,;\deEdD\s]*")
# UTF-16 without a byte-order mark is recognised from this many bytes.
_ENCODING_BYTES = 16
# The separator is chosen from the start of the file, up to this many bytes and lines.
_SAMPLE_BYTES = 2**14
_SAMPLE_LINES = 200


def decode(source: Source) -> tuple[bytes, bool]:
    """The content as UTF-8 with plain line ends, and whether a code page had to be assumed."""
    data = source.data
    assumed = False
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    # Without a mark, UTF-16 shows in the zero half of each of the first characters.
    start = data[:_ENCODING_BYTES]
    for half, name in ((start[1::2], "utf-16-le"), (start[0::2], "utf-16-be")):
        if encoding is None and half and not any(half):
            encoding = name
    if encoding is not None:
        with source.decoding(f"{encoding.upper()} text"):
            data = data.decode(encoding).encode()
    if b"\0" in data:
        raise source.error(None, "this is not a text file, nor one packed by gzip, bzip2, xz or zip")
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")
        text = data.decode(errors="surrogateescape")
        text, strays = re.subn("[\udc80-\udcff]+", lambda run: run[0].translate(_CODE_PAGE), text)
        data = text.encode()
        assumed = strays > 0
        data = data.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    data = data.rstrip(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data or data.isspace():
        raise source.error(None, "the file is empty")
    return data, assumed


def separator(data: bytes) -> bytes:
    """A semicolon, tab, comma or space, as most of the first lines have it. Comments must be gone."""
    # A quoted cell may hold any separator, so it is replaced by a plain number or word.
    sample = data[:_SAMPLE_BYTES]
    sample = re.sub(rb'"[^"\n]*"', lambda cell: b"0" if _NUMERIC.match(cell[0], 1) else b"x", sample)
    lines = [line for line in map(bytes.strip, sample.split(b"\n")) if line][:_SAMPLE_LINES]
    numeric = [line for line in lines if not line.translate(None, b"+-.,;0123456789eEdD \t")]
    lines = numeric if 3 * len(numeric) > len(lines) else lines

    def most(pattern: bytes) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in lines) >= max(len(lines), 1)

    if most(b";"):
        return b";"
    if most(rb"[^,\s] *\t\s*[^,\s]"):
        return b" " if lines is numeric else b"\t"
    # In "a b 1,5" the comma is a decimal or a thousands mark, and does not end the cell "a b 1".
    comma_in_number = rb"^[^\s,]+\s+[^,]*?(?<!\S)[-+]?\d+,\d+\s*$"
    return b"," if most(b",") and not most(comma_in_number) else b" "


def cells_to_words(source: Source, data: bytes, between: bytes) -> bytes:
    """Make each cell one word: trimmed, without its quotes, and with SPACE and EMPTY where needed."""
    whole = io.BytesIO()
    for start, chars in pieces(data):
        ends_line = chars == NEWLINE
        quote = chars == QUOTE
        blank = (chars == BLANK) | (chars == TAB)
        quoted = np.logical_xor.accumulate(quote) if quote.any() else quote
        if (unclosed := quoted & ends_line).any():
            line = data.count(b"\n", 0, start + int(np.argmax(unclosed))) + 1
            raise source.error(line, "a quote is not closed on its line")
        is_separator = blank if between == b" " else chars == between[0]
        ends_cell = (is_separator & ~quoted) | ends_line
        chars = chars.copy()
        if quote.any():
            keep = ~quote
            keep[1:] |= quote[1:] & quote[:-1] & quoted[1:]  # two quotes within a cell stand for one
            ends_cell = ends_cell[keep]
            blank = blank[keep]
            chars = chars[keep]
        is_text = ~(blank | ends_cell)
        if (spaces := blank & ~ends_cell).any():
            # What lies on either side of a run of spaces tells padding from a space within a cell.
            others = np.flatnonzero(~spaces)
            at = np.flatnonzero(spaces)
            following = at - np.arange(at.size)
            inner = is_text[others[following]] & is_text[others[following - 1]]
            chars[at[inner]] = SPACE[0]
            keep = np.ones(chars.size, bool)
            keep[at[~inner]] = False
            chars = chars[keep]
            is_text = is_text[keep]
            ends_cell = ends_cell[keep]
        separators = ends_cell & (chars != NEWLINE)
        np.putmask(chars, separators, BLANK)
        empty = np.flatnonzero(separators & np.roll(ends_cell, 1))
        if between != b" " and empty.size:
            # Spreadsheets pad short rows, so only an empty cell before a full one counts.
            stops = np.flatnonzero(is_text | (chars == NEWLINE))
            next_stop = stops[np.searchsorted(stops, empty)]
            chars = np.insert(chars, empty[is_text[next_stop]], EMPTY[0])
        whole.write(chars.data)
    return whole.getvalue()


def restore(word: bytes) -> str:
    """A word as the user wrote it."""
    return word.replace(SPACE, b" ").replace(EMPTY, b"").decode(errors="replace")
