"""DIMACS graphs: `p edge vertices edges`, then `e i j` for each edge, counted from 1."""

import dataclasses
import re

import numpy as np

from jaxsdp.io import edges
from jaxsdp.io.text import Text, count, quote
from jaxsdp.model.graph import Graph

_HEADER = re.compile(rb"(?im)^[ \t]*p[ \t]+[a-z]")


def has_header(text: Text) -> bool:
    return _HEADER.search(text.data, 0, 2**16) is not None


def read(text: Text) -> Graph:
    text.data, weighted = re.subn(rb"(?im)^[ \t]*n[ \t].*", b"", re.sub(rb"(?im)^[ \t]*c.*", b"", text.data))
    header = next((line for line in text.lines() if line.words[0].lower() in ("p", "e")), None)
    if header is None:
        raise text.error(None, "there is no line 'p edge vertices edges'")
    words = [word.lower() for word in header.words]
    n, promised = (count(word) for word in [*words[2:4], "", ""][:2])
    if words[:2] not in (["p", "edge"], ["p", "edges"], ["p", "col"]) or n is None or promised is None:
        raise text.error(header.number, f"expected 'p edge vertices edges', found {quote(header.words)}")
    text.data = text.data[: header.end] + re.sub(rb"(?im)^[ \t]*e(?=[ \t])", b"", text.data[header.end :])

    first = next(text.lines(header), None)
    fields = ("i", "j", "weight") if first and len(first.words) == 3 and count(first.words[0]) else ("i", "j")
    table = text.table(header, fields, f"the header promises {promised:,} edges")
    graph = edges.to_graph(text, header, table, n)
    # Files that list each edge both ways count either the lines or the edges.
    if promised not in (len(table), graph.edges + np.count_nonzero(table[:, 0] == table[:, 1]), graph.edges):
        edges.counted_table(text, header, fields, promised, "edges")
    notes = (f"vertex weights ignored: {weighted:,}",) if weighted else ()
    return dataclasses.replace(graph, notes=graph.notes + notes)
