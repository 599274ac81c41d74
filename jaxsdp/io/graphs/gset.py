"""The Gset and Biq Mac format: a header `vertices edges`, then one `i j weight` to a line, counted from 1."""

import re

import numpy as np

from jaxsdp.io.graphs import edges
from jaxsdp.io.source import Source
from jaxsdp.io.text import Line, Text
from jaxsdp.io.words import Words, count, pieces
from jaxsdp.model.graph import ConflictingEdge, Graph, from_edges

_FIELDS = ("i", "j", "weight")
_PLAIN_HEADER = re.compile(rb"([1-9]\d{0,8}) ([1-9]\d{0,9}) *\r?\n")
_SHORTEST_LINE = len("1 2 1\n")
# A smaller file costs little to split into words all at once.
_LEAST_BYTES_IN_PIECES = 2**20


def read_in_pieces(source: Source, merge: str | None) -> Graph | None:
    """A large file that is nothing but a header and its edges, with no table of all its words.

    None for any other. `read` then takes it, and finds the line of a fault.
    """
    header = _PLAIN_HEADER.match(source.data)
    if header is None or len(source.data) < _LEAST_BYTES_IN_PIECES:
        return None
    n, promised = map(int, header.groups())
    source.check_text_size()
    if promised * _SHORTEST_LINE > len(source.data):
        return None
    heads, tails, weights = np.empty(promised, np.int32), np.empty(promised, np.int32), np.empty(promised)
    done = 0
    for _, chars in pieces(source.data, header.end()):
        words = Words(chars.tobytes(), ".")
        if not (np.isin(np.diff(words.before), (0, len(_FIELDS))).all() and np.isfinite(words.values).all()):
            return None
        table = words.values.reshape(-1, len(_FIELDS))
        if done + len(table) > promised or edges.not_vertices(table[:, :2], n).any():
            return None
        part = slice(done, done + len(table))
        heads[part], tails[part], weights[part] = table[:, 0] - 1, table[:, 1] - 1, table[:, 2]
        done = part.stop
    if done < promised:
        return None
    source.check_size(1, n, "vertices")
    try:
        graph = from_edges(n, heads, tails, weights, merge)
    except ConflictingEdge:
        return None
    return edges.noted(graph, *edges.check_diagonal(source, n, (heads, tails, weights), is_matrix=True))


def read(text: Text, merge: str | None) -> Graph:
    first = text.first_numbers("vertices edges")
    n, promised = (count(word) for word in [*first.words, ""][:2])
    if n is None or promised is None:
        raise text.unexpected(first, "vertices edges")
    if len(first.words) > 2 and text.number(first.words[2]) is not None and not is_header(text, first):
        top = text.above(first)
        table = text.table(top, _FIELDS)
        highest = max(int(table[:, :2].max()), 1)
        graph = edges.to_graph(text, top, table, highest, merge)
        note = "no header: the vertices are counted up to the highest number, and the edges cannot be checked"
        return edges.noted(graph, note)
    edges.check_vertices(text, first, n)
    unweighted = text.widths(first).max(initial=0) == 2
    fields = _FIELDS[:2] if unweighted else _FIELDS
    table = text.counted_table(first, fields, promised, "edges")
    return edges.to_graph(text, first, table, n, merge)


def read_csdp(text: Text, merge: str | None) -> Graph:
    """CSDP's graphs have the two counts on lines of their own, and no weights."""
    first = text.first_numbers("vertices")
    second = next(text.lines(first), first)
    sizes = [count(line.words[0]) if len(line.words) == 1 else None for line in (first, second)]
    if second is first or sizes[0] is None or sizes[1] is None:
        raise text.error(first.number, "expected the number of vertices, and on the next line that of edges")
    edges.check_vertices(text, first, sizes[0])
    return edges.to_graph(
        text, second, text.counted_table(second, _FIELDS[:2], sizes[1], "edges"), sizes[0], merge
    )


def is_header(text: Text, first: Line) -> bool:
    """Whether a first line of three numbers is a header with a stray number, and not an edge."""
    n, promised = (count(word) or 0 for word in first.words[:2])
    rest = text.table(first, _FIELDS)
    if not len(rest):
        return False
    highest = float(rest[:, :2].max())
    # As an edge, the line would end at a lone vertex far beyond all the others.
    is_far = highest <= n and promised > n + 1
    if is_far and promised == len(rest):
        return True
    # It fits as a header, of a file that may be cut short or hold a wrong vertex.
    if is_far or (highest <= n and promised >= len(rest)) or highest < promised == len(rest):
        remedy = "give --format edges, or start the file with just two numbers, 'vertices edges'"
        raise text.error(first.number, f"this could be a header or an edge; {remedy}")
    return False
