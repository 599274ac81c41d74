"""From a table of edges in a file to a graph, with errors that point at the line."""

import numpy as np

from jaxsdp.io.text import Line, Text
from jaxsdp.model.graph import ConflictingEdge, Graph, from_edges

# Vertex numbers are 32-bit, and colouring needs two of them for each vertex.
MAX_VERTICES = 2**30 - 1


def counted_table(text: Text, header: Line, fields: tuple[str, ...], promised: int, what: str) -> np.ndarray:
    """The table after a header, which must have as many rows as that promises."""
    promise = f"the header promises {promised:,} {what}"
    table = text.table(header, fields, promise)
    if len(table) < promised:
        raise text.error(header.number, f"{promise}, but only {len(table):,} follow; is the file cut short?")
    if len(table) > promised:
        raise text.error(text.line_of(promised, header).number, f"{promise}, but there are {len(table):,}")
    return table


def to_graph(text: Text, header: Line, table: np.ndarray, n: int) -> Graph:
    """A graph on `n` vertices from the rows (i, j) or (i, j, weight) that follow `header`, counted from 1."""
    if not 1 <= n <= MAX_VERTICES:
        raise text.error(header.number or None, f"a graph needs 1 to {MAX_VERTICES:,} vertices, not {n:,}")
    ends = table[:, :2]
    wrong = (ends < 1) | (ends > n) | (ends != np.floor(ends))
    if wrong.any():
        row, column = np.unravel_index(np.argmax(wrong), wrong.shape)
        line = text.line_of(int(row), header)
        hint = "; this format counts from 1" if ends[row, column] == 0 else ""
        raise text.error(
            line.number, f"vertex {line.words[column]} is not a whole number from 1 to {n:,}{hint}"
        )
    heads, tails = (ends[:, column].astype(np.int32) - 1 for column in range(2))
    try:
        return from_edges(n, heads, tails, table[:, 2] if table.shape[1] > 2 else np.ones(len(table)))
    except ConflictingEdge as conflict:
        first, second = text.line_of(conflict.first, header), text.line_of(conflict.second, header)
        raise text.error(
            second.number,
            f"the edge {second.words[0]} {second.words[1]} has weight {second.words[2]} here, "
            f"but {first.words[2]} on line {first.number}; an undirected edge needs a single weight",
        ) from None
