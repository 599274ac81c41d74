"""Choosing the reader for a graph file."""

import dataclasses
import os
from collections.abc import Sequence

import numpy as np

from jaxsdp.formats import GRAPH_FORMATS
from jaxsdp.io import columns as column_names
from jaxsdp.io import foreign, matlab, workbook
from jaxsdp.io.graphs import (
    dense,
    dimacs,
    edge_list,
    edges,
    graph_formats,
    gset,
    matrices,
    matrix_market,
    metis,
    networks,
    pajek,
)
from jaxsdp.io.graphs.table import Choice
from jaxsdp.io.source import Source, check_choice, opened
from jaxsdp.io.text import Text
from jaxsdp.model.graph import MERGES, Graph

FORMATS = GRAPH_FORMATS
_READERS = {
    "gset": gset.read,
    "csdp": gset.read_csdp,
    "metis": metis.read,
    "mtx": matrix_market.read,
    "dimacs": dimacs.read,
}


def read_graph(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    merge: str | None = None,
    limits: bool = True,
    columns: str | Sequence[str | int] | None = None,
) -> Graph:
    """Read a weighted undirected graph. Its `labels` say which vertex of the file each row is.

    Args:
        path: a file, which may be compressed, or "-" for standard input.
        format: "gset", "edges", "metis", "mtx", "dimacs", "npz", "mat", "dense", "npy", "csdp", "graphml",
            "gml", "gexf" or "pajek". By default the content decides.
        merge: "sum", "max" or "mean" joins the weights of an edge that is listed more than once. By default
            they must be equal, and count once.
        limits: False lifts the limits on size and on how far an archive may expand.
        columns: of a table, the two ends and perhaps the weight, by name or by position from 1.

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
    choice = None if columns is None else column_names.parse(columns)
    with opened(path, limits) as source:
        source.is_stated = format is not None
        foreign.refuse(source)
        notes = workbook.to_csv(source) if source.is_workbook else []
        graph, format = _read(source, format, merge, choice)
        graph = edges.noted(graph, *notes)
        if merge and not np.isfinite(graph.adjacency.data).all():
            raise source.error(None, "the sum of an edge's weights is not finite")
    return dataclasses.replace(graph, format=format)


def _read(source: Source, format: str | None, merge: str | None, choice: Choice) -> tuple[Graph, str]:
    format = format or binary_format(source)
    may_be_gset = format == "gset" or (format is None and source.ending != ".mtx")
    if may_be_gset and choice is None and (graph := gset.read_in_pieces(source, merge)) is not None:
        return graph, "gset"
    text = None
    if format not in ("npz", "npy", "mat"):
        text = Text(source)
        format = format or networks.format_of(text) or ("pajek" if pajek.has_header(text) else None)
    if choice is not None and format not in (None, "edges"):
        raise source.error(None, f"--columns applies to a table of edges, and this is read as {format}")
    if text is None:
        assert format is not None
        return _read_binary(source, format, merge), format
    graph, format = _read_text(text, format, merge, choice)
    if text.assumed_code_page and graph.names is not None and graph.names.dtype.kind == "U":
        graph = edges.noted(graph, "the file is not UTF-8: its labels were read as Windows-1252")
    return graph, format


def _read_text(text: Text, format: str | None, merge: str | None, choice: Choice) -> tuple[Graph, str]:
    if format in networks.NAMES:
        return networks.read(text, format, merge), format
    if format == "pajek":
        return pajek.read(text, merge), format

    if choice is None and format in (None, "dense"):
        if (matrix := dense.find(text)) is not None:
            return dense.read(matrix, merge), "dense"
        if format == "dense":
            raise text.error(None, "expected a square matrix of numbers, with or without labels")
    if format == "edges" or choice is not None:
        return edge_list.read(text, merge, choice), "edges"
    text.clean()
    format = format or graph_formats.recognise(text)
    return (edge_list.read if format == "edges" else _READERS[format])(text, merge), format


def binary_format(source: Source) -> str | None:
    if source.arrays:
        return "npz"
    if source.data.startswith(np.lib.format.MAGIC_PREFIX):
        return "npy"
    return "mat" if matlab.has_header(source) else None


def _read_binary(source: Source, format: str, merge: str | None) -> Graph:
    """MATLAB counts from 1, and NumPy from 0."""
    if format == "mat":
        matrix, notes = matlab.read(source)
        return edges.noted(matrices.to_graph(source, matrix, merge, None), *notes)
    matrix = matrices.read_npz(source) if format == "npz" else matrices.read_npy(source)
    return matrices.to_graph(source, matrix, merge, np.arange(matrix.shape[0]))
