"""Choosing the reader for a graph file."""

import os

from jaxsdp.io import dimacs, gset, matrix_market
from jaxsdp.io.text import Text
from jaxsdp.model.graph import Graph

_READERS = {"gset": gset.read, "mtx": matrix_market.read, "dimacs": dimacs.read}


def read_graph(path: str | os.PathLike[str], *, format: str | None = None) -> Graph:
    """Read a weighted undirected graph. Vertex 1 of the file is row 0 of the result.

    Args:
        path: a Gset, Matrix Market or DIMACS file.
        format: "gset", "mtx" or "dimacs". By default the header decides, or the ending .mtx.

    Raises:
        FormatError: with the file, the line and the cause.
        OSError: if the file cannot be opened.
    """
    if format is not None and format not in _READERS:
        raise ValueError(f"format must be one of {', '.join(_READERS)}, not {format!r}")
    text = Text(path)
    if format is None:
        is_mtx = text.name.lower().endswith(".mtx") or matrix_market.banner(text) is not None
        format = "mtx" if is_mtx else "dimacs" if dimacs.has_header(text) else "gset"
    return _READERS[format](text)
