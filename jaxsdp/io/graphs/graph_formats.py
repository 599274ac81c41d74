"""Telling the formats of graphs apart that are only lines of numbers and labels."""

import statistics

import numpy as np

from jaxsdp.io import columns
from jaxsdp.io.graphs import attributes, dimacs, edges, gset, matrix_market, metis, table
from jaxsdp.io.source import FormatError
from jaxsdp.io.text import Line, Text
from jaxsdp.io.words import count

_EDGE_LISTS = (".csv", ".tsv", ".edges", ".edgelist", ".el")
_METIS = (".graph", ".metis", ".mgraph")


def recognise(text: Text) -> str:
    """The format of a text file, from its banner or header, or else from the widths of its first lines."""
    if text.source.ending == ".mtx" or matrix_market.banner(text) is not None:
        return "mtx"
    if dimacs.has_header(text):
        return "dimacs"
    if any(table.konect_kinds(text)) or attributes.has_dictionaries(text):
        return "edges"
    head = text.head()
    at = next((k for k, line in enumerate(head) if text.number(line.words[0]) is not None), None)
    if at is None or any(_could_name_columns(line, head[at]) for line in head[:at]):
        return "edges"
    first = head[at]
    rest = head[at + 1 :]
    if len(first.words) == 1 and rest and [len(line.words) for line in rest] == [1] + [2] * (len(rest) - 1):
        return "csdp"
    if text.raw_line(first).startswith(
        tuple(sign + b"0" + sign for sign in (b",", b";", b"\t"))
    ) and first.words[:2] == ["0", "1"]:
        return "edges"  # pandas's numbers for the columns, after the empty name of its index
    if len(first.words) < 2 or None in map(count, first.words[:2]):
        return "edges"
    # Among text labels, a line of numbers is just another edge.
    labelled = sum(None in map(text.number, line.words[:2]) for line in rest)
    is_table = all(len(line.words) == len(first.words) for line in head[max(at - 1, 0) :])
    if 2 * labelled > len(rest) or (at and is_table and len(first.words) == 3):
        return "edges"
    if _is_metis(text, first, rest):
        return "metis"
    width = statistics.mode([len(line.words) for line in rest] or [3])
    if len(first.words) == width == 2:
        if _could_count(text, first):
            raise _ambiguous(text, first, "gset")
        return "edges"
    if len(first.words) == width == 3 and text.number(first.words[2]) is not None:
        return "gset" if _is_bare_gset(text, first) else "edges"
    if len(first.words) == width and _is_list(text):  # its third cell is a bad weight, and no stray word
        return "edges"
    if _lacks_a_cell(text, first):
        return "edges"
    return "gset" if width == 3 or len(first.words) == 2 else "edges"


def _could_name_columns(line: Line, first: Line) -> bool:
    """The name of an index may be empty or left out."""
    fits = len(first.words) - len(line.words) in (0, 1) and len(first.words) > 2
    return columns.is_named(line.words) or (fits and bool(columns.pairs(line.words)))


def _lacks_a_cell(text: Text, first: Line) -> bool:
    """Whether two numbers and an empty cell are an edge. A spreadsheet pads a true header in the same way."""
    if len(first.words) != 2 or not text.raw_line(first).rstrip(b' "').endswith((b",", b";", b"\t")):
        return False
    return count(first.words[1]) != np.count_nonzero(text.widths(first)) and _is_list(text)


def _is_list(text: Text) -> bool:
    return text.source.ending in _EDGE_LISTS or text.separator in b",;"


def _is_metis(text: Text, first: Line, rest: list[Line]) -> bool:
    """Whether the file is METIS, whole or damaged."""
    header = metis.header_of(first)
    is_named = text.source.ending in _METIS
    if header is None or not (header.edges or is_named):
        return False
    widths = [len(line.words) for line in rest] or [3]
    fits = header.words == text.widths(first).sum()
    width = statistics.mode(widths)
    if fits and not is_named and set(widths) == {len(first.words)} and _reads_as_metis(text):
        raise _ambiguous(text, first, "metis")
    if fits and (is_named or len(set(widths)) > 1 or _reads_as_metis(text)):
        return True
    if width == len(first.words) and set(widths) == {width}:
        return False
    return width not in (2, 3) or 2 * widths.count(width) < len(widths) or (is_named and width != 3)


def _is_bare_gset(text: Text, first: Line) -> bool:
    """Whether rows of three numbers are Gset, with no header or a stray number in it."""
    words = text.words
    start = words.before[first.number - 1]
    if not np.isin(text.widths(first), (0, 3)).all() or np.isnan(words.values[start:]).any():
        return False
    is_list = _is_list(text)
    rows = words.values[start:].reshape(-1, 3)
    if table.looks_like_index(rows) or table.looks_like_times(rows[:, 2]):
        return False
    if gset.is_header(text, first):
        if is_list:
            raise _ambiguous(text, first, "gset")
        return True
    ends = rows[:, :2]
    initials = words.chars[words.starts[start:].reshape(-1, 3)[:, :2]]
    is_padded = (initials == ord("0")).any()
    if is_list or is_padded or edges.not_vertices(ends, ends.size).any():
        return False
    # With no header, a number that does not occur is no vertex.
    return bool(np.bincount(ends.astype(np.int64).ravel())[1:].all())


def _reads_as_metis(text: Text) -> bool:
    try:
        metis.read(text, "max")
    except FormatError:
        return False
    return True


def _could_count(text: Text, first: Line) -> bool:
    """Whether the first of many pairs could be 'vertices edges', of a file that is whole or cut short."""
    n, promised = (count(word) or 0 for word in first.words)
    ends = text.words.values[text.words.before[first.number] :]
    rows = ends.size // 2
    highest = float(np.nanmax(ends))
    if highest > n:
        return rows > 2 and highest < promised == rows
    return promised >= rows or 2 * promised == rows or promised > n + 1


def _ambiguous(text: Text, first: Line, other: str) -> FormatError:
    return text.error(
        first.number, f"this could be a header or an edge; give --format {other} or --format edges"
    )
