"""DIMACS graphs: `p edge vertices edges`, then `e i j` for each edge, counted from 1.

A road network has `p sp`, and `a i j length` for each arc.
"""

import re

import numpy as np

from jaxsdp.io.graphs import edges
from jaxsdp.io.text import HEADER_BYTES, Text
from jaxsdp.io.words import count
from jaxsdp.model.graph import Graph

# Narrow enough that an edge from a vertex called p is not taken for it.
_HEADER = re.compile(rb"(?im)^[ \t]*p[ \t]+([a-z]+[ \t]+\d+[ \t]+\d|edges?\b)")


def has_header(text: Text) -> bool:
    return _HEADER.search(text.data, 0, HEADER_BYTES) is not None


def read(text: Text, merge: str | None) -> Graph:
    text.clean(initials=b"cC")
    vertex_weights = text.drop(b"n", rest=b".*")
    text.drop(b"[dvx]", rest=b".*")  # the dimension, the points and the parameters of a generated graph
    header = next((line for line in text.head() if line.words[0].lower() in ("p", "e")), None)
    if header is None:
        raise text.error(None, "there is no line 'p edge vertices edges'")
    words = [word.lower() for word in header.words]
    n, promised = (count(word) for word in [*words[2:4], "", ""][:2])
    if (
        words[:2] not in (["p", "edge"], ["p", "edges"], ["p", "col"], ["p", "sp"])
        or n is None
        or promised is None
    ):
        raise text.unexpected(header, "p edge vertices edges")
    edges.check_vertices(text, header, n)
    text.drop(b"a" if words[1] == "sp" else b"e")

    first = next(text.lines(header), None)
    has_weights = first and len(first.words) == 3 and count(first.words[0])
    fields = ("i", "j", "weight") if has_weights else ("i", "j")
    table = text.table(header, fields, f"the header promises {promised:,} edges")
    graph = edges.to_graph(text, header, table, n, merge)
    # Files that list each edge both ways count either the lines or the edges.
    self_loops = np.count_nonzero(table[:, 0] == table[:, 1])
    if promised not in (graph.edges + self_loops, graph.edges):
        text.counted_table(header, fields, promised, "edges")
    return edges.noted(graph, f"vertex weights ignored: {vertex_weights:,}") if vertex_weights else graph
