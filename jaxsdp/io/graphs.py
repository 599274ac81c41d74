"""Choosing the reader for a graph file."""

import dataclasses
import os
import statistics

import numpy as np

from jaxsdp.io import dimacs, edge_list, edges, gset, matlab, matrices, matrix_market, metis
from jaxsdp.io.source import FormatError, Source, check_choice, opened
from jaxsdp.io.text import Line, Text
from jaxsdp.io.words import count
from jaxsdp.model.graph import MERGES, Graph

FORMATS = ("gset", "edges", "metis", "mtx", "dimacs", "npz", "mat")
_READERS = {"gset": gset.read, "metis": metis.read, "mtx": matrix_market.read, "dimacs": dimacs.read}
_EDGE_LISTS = (".csv", ".tsv", ".edges", ".edgelist", ".el")
_METIS = (".graph", ".metis", ".mgraph")
# In a file with no header, numbers above ratio · edges + allowance are ids, whose gaps are not vertices.
_ID_RATIO = 10
_ID_ALLOWANCE = 10_000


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

    Returns:
        A `Graph`, whose `adjacency` is a symmetric SciPy sparse matrix (vertices, vertices).

    Raises:
        FormatError: with the file, the line and the cause.
        OSError: if the file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> from jaxsdp.io import read_graph
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "graph.csv")
        ...     _ = path.write_text("source,target,weight\\na,b,1\\nb,c,2\\n")
        ...     graph = read_graph(path)
        >>> graph.labels.tolist(), int(graph.edges)
        (['a', 'b', 'c'], 2)
    """
    check_choice("format", format, FORMATS)
    check_choice("merge", merge, MERGES)
    with opened(path, limits) as source:
        graph, format = _read(source, format, merge)
        if merge and not np.isfinite(graph.adjacency.data).all():
            raise source.error(None, "the sum of an edge's weights is not finite")
    return dataclasses.replace(graph, format=format)


def _read(source: Source, format: str | None, merge: str | None) -> tuple[Graph, str]:
    if format == "npz" or (format is None and source.arrays):
        matrix = matrices.read_npz(source)
        return matrices.to_graph(source, matrix, merge, first_label=0), "npz"
    if format == "mat" or (format is None and matlab.has_header(source)):
        matrix, notes = matlab.read(source)
        graph = matrices.to_graph(source, matrix, merge, first_label=1)
        return edges.noted(graph, *notes), "mat"
    text = Text(source).clean()
    found = format or _recognise(text)
    if found == "edges":
        return edge_list.read(text, merge, stated=format is not None), found
    return _READERS[found](text, merge), found


def _recognise(text: Text) -> str:
    """The format of a text file, from its banner or header, or else from the widths of its first lines."""
    if text.source.ending == ".mtx" or matrix_market.banner(text) is not None:
        return "mtx"
    if dimacs.has_header(text):
        return "dimacs"
    head = text.head()
    at = next((k for k, line in enumerate(head) if text.number(line.words[0]) is not None), None)
    if at is None or any(map(edge_list.named_columns, head[:at])):
        return "edges"
    first = head[at]
    rest = head[at + 1 :]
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
    return "gset" if width == 3 or len(first.words) == 2 else "edges"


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
    if gset.is_header(text, first):
        if is_list:
            raise _ambiguous(text, first, "gset")
        return True
    ends = words.values[start:].reshape(-1, 3)[:, :2]
    initials = words.chars[words.starts[start:].reshape(-1, 3)[:, :2]]
    is_padded = (initials == ord("0")).any()
    highest_vertex = _ID_RATIO * len(ends) + _ID_ALLOWANCE
    return not (is_list or is_padded or edges.not_vertices(ends, highest_vertex).any())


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
