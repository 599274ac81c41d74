"""Choosing the reader for a graph file."""

import dataclasses
import os
import statistics

import numpy as np

from jaxsdp.io import dimacs, edge_list, edges, gset, matlab, matrices, matrix_market, metis
from jaxsdp.io.source import MAX_ITEMS, FormatError, Source, check_choice, opened
from jaxsdp.io.text import Line, Text
from jaxsdp.io.words import count
from jaxsdp.model.graph import MERGES, Graph

FORMATS = ("gset", "edges", "metis", "mtx", "dimacs", "npz", "mat")
_READERS = {"gset": gset.read, "metis": metis.read, "mtx": matrix_market.read, "dimacs": dimacs.read}
_EDGE_LISTS = (".csv", ".tsv", ".edges", ".edgelist", ".el")
_METIS = (".graph", ".metis", ".mgraph")


def read_graph(
    path: str | os.PathLike[str], *, format: str | None = None, merge: str | None = None, limits: bool = True
) -> Graph:
    """Read a weighted undirected graph. Its `labels` say which vertex of the file each row is.

    Args:
        path: a file, which may be compressed, or "-" for standard input.
        format: "gset", "edges", "metis", "mtx", "dimacs", "npz" or "mat". By default the content decides.
        merge: "sum", "max" or "mean" joins the weights of an edge that is listed more than once. By default
            they must be equal, and count once.
        limits: False lifts the limits on size and on how far an archive may expand.

    Raises:
        FormatError: with the file, the line and the cause.
        OSError: if the file cannot be opened.
    """
    check_choice("format", format, FORMATS)
    check_choice("merge", merge, MERGES)
    with opened(path, limits) as source:
        graph, format = _read(source, format, merge)
        if merge == "sum" and not np.isfinite(graph.adjacency.data).all():
            raise source.error(None, "the sum of an edge's weights is not finite")
    return dataclasses.replace(graph, format=format)


def _read(source: Source, format: str | None, merge: str | None) -> tuple[Graph, str]:
    if format == "npz" or (format is None and source.arrays):
        return matrices.to_graph(source, matrices.read_npz(source), merge, first_label=0), "npz"
    if format == "mat" or (format is None and matlab.has_header(source)):
        matrix, notes = matlab.read(source)
        return edges.noted(matrices.to_graph(source, matrix, merge, first_label=1), *notes), "mat"
    text = Text(source).clean()
    found = format or _recognise(text)
    if found == "edges":
        return edge_list.read(text, merge, stated=format is not None), found
    return _READERS[found](text, merge), found


def _recognise(text: Text) -> str:
    if text.source.ending == ".mtx" or matrix_market.banner(text) is not None:
        return "mtx"
    if dimacs.has_header(text):
        return "dimacs"
    head = text.head()
    at = next((k for k, line in enumerate(head) if text.number(line.words[0]) is not None), None)
    if at is None or any(map(edge_list.named_columns, head[:at])):
        return "edges"
    first, rest = head[at], head[at + 1 :]
    if len(first.words) < 2 or None in map(count, first.words[:2]):
        return "edges"
    labelled = sum(None in map(text.number, line.words[:2]) for line in head)
    if (rest and 2 * labelled > len(head) + at) or (
        at > len(rest) + 1 and len(head[0].words) == len(first.words)
    ):
        return "edges"
    return _by_shape(text, first, rest)


def _by_shape(text: Text, first: Line, rest: list[Line]) -> str:
    """Tell Gset, METIS and edge lists apart, when the first line starts with two whole numbers."""
    header, ending = metis.header_of(first), text.source.ending
    width = statistics.mode([len(line.words) for line in rest] or [3])
    is_table = bool(rest) and all(len(line.words) == len(first.words) for line in rest)
    if header is not None and (header.edges or ending in _METIS):
        if ending in _METIS and not is_table and (width != 3 or header.words == text.widths(first).sum()):
            return "metis"
        if header.words == text.widths(first).sum() and _reads_as_metis(text):
            if is_table and ending not in _METIS:
                raise _ambiguous(text, first, "metis")
            return "metis"
        if 2 * sum(len(line.words) != width for line in rest) > len(rest) or width not in (2, 3):
            return "metis"

    if len(first.words) == 2 and width == 2:
        if _could_count(text, first):
            raise _ambiguous(text, first, "gset")
        return "edges"
    if len(first.words) == 2 or text.number(first.words[2]) is None:
        return "gset"
    if (not is_table and rest) or len(first.words) != 3:
        return "gset" if width == 3 else "edges"
    # Three numbers on every line are Gset without its header, if they can be vertices counted from 1.
    start = text.words.before[first.number - 1]
    if not np.isin(text.widths(first), (0, 3)).all() or np.isnan(text.words.values[start:]).any():
        return "edges"
    ends = text.words.values[start:].reshape(-1, 3)[:, :2]
    padded = text.words.chars[text.words.starts[start:].reshape(-1, 3)[:, :2]] == ord("0")
    if gset.is_header(text, first):
        if ending in _EDGE_LISTS or padded.any():
            raise _ambiguous(text, first, "gset")
        return "gset"
    return (
        "edges"
        if ending in _EDGE_LISTS or padded.any() or edges.not_vertices(ends, MAX_ITEMS).any()
        else "gset"
    )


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
    rows, highest = ends.size // 2, float(ends.max())
    if highest > n:
        return rows > 2 and highest < promised == rows
    return promised >= rows or 2 * promised == rows or promised > n + 1


def _ambiguous(text: Text, first: Line, other: str) -> FormatError:
    return text.error(
        first.number, f"this could be a header or an edge; give --format {other} or --format edges"
    )
