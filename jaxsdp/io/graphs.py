"""Choosing the reader for a graph file."""

import os

from jaxsdp.io import gset, matrix_market
from jaxsdp.io.text import Text
from jaxsdp.model.graph import Graph

_READERS = {"gset": gset.read, "mtx": matrix_market.read}


def read_graph(path: str | os.PathLike[str], *, format: str | None = None) -> Graph:
    """Read a weighted undirected graph. Vertex 1 of the file is row 0 of the result.

    Args:
        path: a Gset or Matrix Market file.
        format: "gset" or "mtx". By default a Matrix Market banner or the ending .mtx decides.

    Raises:
        FormatError: with the file, the line and the cause.
        OSError: if the file cannot be opened.
    """
    if format is not None and format not in _READERS:
        raise ValueError(f"format must be one of {', '.join(_READERS)}, not {format!r}")
    text = Text(path)
    if not text.data or text.data.isspace():
        raise text.error(None, "the file is empty")
    if format is None:
        format = (
            "mtx" if text.name.lower().endswith(".mtx") or matrix_market.banner(text) is not None else "gset"
        )
    return _READERS[format](text)
