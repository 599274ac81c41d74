"""How a file was saved: its encoding, its line ends, what separates its cells, and its quotes."""

import codecs
import csv
import io
import re

import numpy as np

from jaxsdp.io import columns
from jaxsdp.io.source import Source
from jaxsdp.io.words import NEWLINE, QUOTE, pieces

# No UTF-8 holds these bytes. They stand for a space or a line break within a cell, and an empty cell.
SPACE = b"\xff"
EMPTY = b"\xfe"
BREAK = b"\xfd"
_CELL_END = b"\x1f"
_LAST_LINE = "end"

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
    sample = re.sub(
        rb'"[^"]*"' if sample.count(b'"') % 2 == 0 else rb'"[^"\n]*"',
        lambda cell: b"0" if _NUMERIC.match(cell[0], 1) else b"x",
        sample,
    )
    lines = [line for line in map(bytes.strip, sample.split(b"\n")) if line][:_SAMPLE_LINES]
    numeric = [line for line in lines if not line.translate(None, b"+-.,;0123456789eEdD \t")]
    lines = numeric if 3 * len(numeric) > len(lines) else lines

    def most(pattern: bytes) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in lines) >= max(len(lines), 1)

    # A header that names its columns shows the separator, whatever signs the labels hold.
    header, row, *_ = [*filter(bytes.strip, sample.split(b"\n", _SAMPLE_LINES)), b"", b""]
    names = header.decode("latin-1").split()
    is_spaced = not re.search(rb"[,;\t]", header) and not re.search(rb"\t|[,;] ", row)
    if is_spaced and len(row.split()) - len(names) in (0, 1) and columns.is_named(names):
        return b" "
    if most(b";"):
        return b";"
    if most(rb"[^,\s] *\t\s*[^,\s]"):
        # Tabs may only align numbers. In a table every row has as many, and no cell holds two numbers.
        rows = [line for line in sample.split(b"\n")[:_SAMPLE_LINES][:-1] if line.strip() in lines]
        is_table = len({row.count(b"\t") for row in rows}) == 1 and not most(rb"\d +[-+.\d]")
        return b" " if lines is numeric and not is_table else b"\t"
    # In "a b 1,5" the comma is a decimal or a thousands mark, and does not end the cell "a b 1".
    comma_in_number = rb"^[^\s,]+\s+[^,]*?(?<!\S)[-+]?\d+,\d+\s*$"
    return b"," if most(b",") and not most(comma_in_number) else b" "


def cells_to_words(source: Source, data: bytes, between: bytes) -> bytes:
    """Make each cell one word: trimmed, without its quotes, and with SPACE, BREAK and EMPTY where needed."""
    data = data.replace(_CELL_END, b" ")
    if between == b" ":
        data = data.replace(b"\t", b" ")
    if _has_plain_quotes(data, between):
        # By pieces, which stay in the processor's cache.
        parts = (chars.tobytes().replace(b'"', b"") for _, chars in pieces(data))
        if between == b" ":
            return b"".join(parts)
        return b"".join(_as_words(part, between, True) for part in parts)
    return _as_words(_parsed(source, data, between) + b"\n", _CELL_END, between != b" ")


def _as_words(lines: bytes, end: bytes, marks_empty: bool) -> bytes:
    """Whole lines, in which `end` separates the cells."""
    data = b"\n" + (lines if end == b"\t" else lines.replace(b"\t", b" "))
    if b" " in data:
        data = re.sub(rb"  +", b" ", data)
        for edge in (end, b"\n"):
            data = data.replace(b" " + edge, edge).replace(edge + b" ", edge)
        data = data.replace(b" ", SPACE)
    chars = np.frombuffer(data, np.uint8)
    is_end = chars == end[0]
    is_edge = is_end | (chars == NEWLINE)
    if marks_empty and np.any((is_end[1:] & is_edge[:-1]) | (is_end[:-1] & is_edge[1:])):
        data = re.sub(rb"\n%b+(?=\n)" % end, b"\n", data)  # a spreadsheet's blank row
        for before, after in ((end, end), (end, end), (b"\n", end), (end, b"\n")):
            data = data.replace(before + after, before + EMPTY + after)
    return data[1:].replace(end, b" ")


def _has_plain_quotes(data: bytes, between: bytes) -> bool:
    """Whether quotes only enclose whole cells that have no need of them. Deleting them is then the parse."""
    for _, chars in pieces(data) if b'"' in data else ():
        is_quote = chars == QUOTE
        ends_cell = (chars == between[0]) | (chars == NEWLINE)
        is_inside = np.logical_xor.accumulate(is_quote)
        is_at_edge = np.where(is_inside, np.roll(ends_cell, 1), np.roll(ends_cell, -1))
        is_doubled = is_quote & np.roll(is_quote, 1)
        if np.any((is_inside & ends_cell) | (is_quote & ~is_at_edge) | is_doubled):
            return False
    return True


def _parsed(source: Source, data: bytes, between: bytes) -> bytes:
    """By the csv module. A row stays on the line where it began, so that messages have the file's numbers."""
    # Latin-1 passes the bytes of UTF-8 through. The last line shows a quote that is still open.
    text = data.decode("latin-1") + "\n" + _LAST_LINE
    reader = csv.reader(io.StringIO(text), delimiter=between.decode(), skipinitialspace=True)
    rows = []
    lines = 0
    try:
        for cells in reader:
            row = _CELL_END.decode().join(cells)
            if between == b" " and "" in cells[:-1]:
                row = _CELL_END.decode().join(
                    [*(cell or EMPTY.decode("latin-1") for cell in cells[:-1]), cells[-1]]
                )
            began, lines = lines + 1, reader.line_num
            rows.append(row.replace("\n", BREAK.decode("latin-1")) + "\n" * (lines - began))
    except csv.Error:  # a cell beyond the module's limit on size
        raise source.error(lines + 1, "a quote is not closed, or a cell is too long") from None
    if rows.pop() != _LAST_LINE:
        raise source.error(began, "a quote is not closed")
    return "\n".join(rows).encode("latin-1")


def restore(word: bytes) -> str:
    """A word as the user wrote it."""
    return word.replace(SPACE, b" ").replace(BREAK, b"\n").replace(EMPTY, b"").decode(errors="replace")
