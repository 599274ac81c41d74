"""The Gset and Biq Mac format: a header `vertices edges`, then one `i j weight` to a line, counted from 1."""

import dataclasses

from jaxsdp.io import edges
from jaxsdp.io.text import TOP, Line, Text, count, number, quote
from jaxsdp.model.graph import Graph

_FIELDS = ("i", "j", "weight")


def read(text: Text) -> Graph:
    first = next(text.lines(), None)
    if first is None:
        raise text.error(None, "the file holds nothing but comments")
    n, promised = (count(word) for word in [*first.words, ""][:2])
    if n is None or promised is None:
        raise text.error(first.number, f"expected 'vertices edges', found {quote(first.words)}")
    if len(first.words) > 2 and number(first.words[2]) is not None and not _is_header(text, first):
        table = text.table(TOP, _FIELDS)
        graph = edges.to_graph(text, TOP, table, max(int(table[:, :2].max()), 1))
        note = "no header: the vertices are counted up to the highest number, and the edges cannot be checked"
        return dataclasses.replace(graph, notes=(note, *graph.notes))
    return edges.to_graph(text, first, edges.counted_table(text, first, _FIELDS, promised, "edges"), n)


def _is_header(text: Text, first: Line) -> bool:
    """Whether a first line of three numbers is a header with a stray number, and not an edge."""
    n, promised = (float(word) for word in first.words[:2])
    rest = text.table(first, _FIELDS)
    if not len(rest):
        return False
    highest = rest[:, :2].max()
    # As an edge, the line would end at a lone vertex far beyond all the others.
    if highest <= n and promised > n + 1:
        return True
    # It fits as a header, of a file that may be cut short or hold a wrong vertex.
    if (highest <= n and promised >= len(rest)) or highest < promised == len(rest):
        cause = "this could be a header or an edge; start the file with just two numbers, 'vertices edges'"
        raise text.error(first.number, cause)
    return False
