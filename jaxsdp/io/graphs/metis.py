"""METIS graphs: a header `vertices edges [format [weights]]`, then a line of neighbours for each vertex.

The format's three digits say whether a line starts with a size, whether vertex weights come next, and whether
each neighbour is followed by the weight of its edge.
"""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp.io.graphs import edges
from jaxsdp.io.text import COMMENT_LINE, Line, Text
from jaxsdp.io.words import NEWLINE, count
from jaxsdp.model.graph import Graph

_HEADER = "vertices edges [format [weights]]"


class Header(NamedTuple):
    vertices: int
    edges: int
    leading: int  # numbers before the neighbours
    step: int  # numbers for each neighbour

    @property
    def words(self) -> int:
        """How many must follow."""
        return self.vertices * self.leading + 2 * self.edges * self.step


def header_of(line: Line) -> Header | None:
    sizes = [size for size in map(count, line.words[:5]) if size is not None]
    if not 2 <= len(sizes) == len(line.words) <= 4:
        return None
    n, m, code, weights = [*sizes, 0, 0][:4]
    if not re.fullmatch("[01]{1,3}", str(code)):
        return None
    has_size, has_vertex_weights, has_edge_weights = map(int, f"{code:03}")
    leading = has_size + has_vertex_weights * max(weights, 1)
    return Header(vertices=n, edges=m, leading=leading, step=1 + has_edge_weights)


def read(text: Text, merge: str | None) -> Graph:
    line = text.first_numbers(_HEADER)
    if (header := header_of(line)) is None:
        raise text.unexpected(line, _HEADER)
    n, promised, leading, step = header
    edges.check_vertices(text, line, n)
    text.source.check_size(line.number, leading, "weights for a vertex")
    values, first = text.numbers(line, "the entry")
    widths = _vertex_lines(text, line, n)
    starts = np.cumsum(widths) - widths
    if (wrong := (widths < leading) | ((widths - leading) % step != 0)).any():
        at = text.line_at(first + min(starts[np.argmax(wrong)], values.size - 1))
        raise text.error(at.number, f"this line does not suit the header's format {line.words[2]}")
    leading_places = (starts[:, None] + np.arange(leading)).ravel()
    places = np.delete(np.arange(values.size), leading_places)[::step]
    degrees = (widths - leading) // step
    tails = values[places]
    text.refuse(edges.not_vertices(tails, n), first + places, f"vertex {{}} is not from 1 to {n:,}")
    text.check_count(line, 2 * promised, tails.size, "neighbours, two for each edge")

    heads = np.repeat(np.arange(n, dtype=np.int32), degrees)
    tails = tails.astype(np.int32) - 1
    weights = values[places + 1] if step == 2 else np.ones(tails.size)
    notes = (f"vertex weights ignored: {n * leading:,}",) if leading else ()
    matrix = scipy.sparse.csr_array((weights, (heads, tails)), (n, n))
    transpose = matrix.T.tocsr()
    if not np.array_equal(matrix.indptr, transpose.indptr) or not np.array_equal(
        matrix.indices, transpose.indices
    ):
        one_way = ~np.isin(heads.astype(np.int64) * n + tails, tails.astype(np.int64) * n + heads)
        text.refuse(one_way, first + places, "vertex {} does not list this one in return")
    if matrix.nnz == tails.size and np.array_equal(matrix.data, transpose.data) and (heads != tails).all():
        matrix.eliminate_zeros()
        return Graph(matrix, promised, notes)
    graph = edges.join(text, n, (heads, tails, weights), merge, lambda k: text.line_at(first + places[k]))
    return dataclasses.replace(graph, notes=notes + graph.notes)


def _vertex_lines(text: Text, header: Line, n: int) -> np.ndarray:
    """The number of words for each vertex. A blank line is a vertex too, unless there are enough without."""
    widths = text.widths(header)
    if np.count_nonzero(widths) == n:
        return widths[widths > 0]
    if text.data.find(COMMENT_LINE, header.end) >= 0:
        chars = text.words.chars[header.end :]
        line_ends = np.flatnonzero(chars == NEWLINE)
        comments = np.searchsorted(line_ends, np.flatnonzero(chars == COMMENT_LINE[0]))
        widths = np.delete(widths, comments[widths[comments] == 0])
    if widths.size == n - 1 and text.data.endswith(b"\n"):  # the last line is blank, and has no line end
        widths = np.append(widths, [0])
    found = widths.size if widths[n:].any() else min(widths.size, n)  # blank lines at the end do not count
    text.check_count(header, n, found, "vertex lines")
    return widths[:n]
