"""GraphML, GEXF and GML, through networkx."""

import io
import re
import warnings
from typing import Any

import numpy as np

from jaxsdp.io import edges, labels, matrices
from jaxsdp.io.source import FormatError
from jaxsdp.io.text import HEADER_BYTES, Text, quote
from jaxsdp.model.graph import Graph

NAMES = {"graphml": "GraphML", "gexf": "GEXF", "gml": "GML"}
_XML = re.compile(rb"\s*<(?s:.*?)(?<=<)(?:\w+:)?(graphml|gexf)\b")
_GML = re.compile(rb'(?:\s|#.*\n|(?:Creator|Version|comment)\s+(?:"[^"]*"|\S+))*+graph\s*\[')
_WEIGHTS = ("weight", "value")
_LONGEST_CAUSE = 120


def format_of(text: Text) -> str | None:
    start = text.raw[:HEADER_BYTES]
    if found := _XML.match(start):
        return found[1].decode()
    return "gml" if _GML.match(start) else None


def read(text: Text, format: str, merge: str | None) -> Graph:
    source = text.source
    network = _parse(text, format)
    nodes = list(network)
    names = [str(node) for node in nodes]
    if format == "gml":
        given = [network.nodes[node].get("label") for node in nodes]
        names = (
            list(map(str, given)) if None not in given and len(set(map(str, given))) == len(nodes) else names
        )
    if len(set(names)) < len(names):
        raise source.error(None, "two vertices have the same id")
    found_labels, rows = labels.of_names(source, names)
    row_of = dict(zip(nodes, rows.tolist(), strict=True))

    listed = list(network.edges(data=True))
    defaults = network.graph.get("edge_default")
    defaults = defaults if isinstance(defaults, dict) else {}
    keys = {key for _, _, values in listed for key in values} | defaults.keys()
    name = next(
        (
            key
            for wanted in _WEIGHTS
            for key in sorted(keys, key=str, reverse=True)
            if str(key).lower() == wanted
        ),
        None,
    )
    try:
        weights = np.array([float(values.get(name, defaults.get(name, 1))) for _, _, values in listed])
    except (TypeError, ValueError, OverflowError):
        raise source.error(None, f"an edge's {quote([str(name)])} is not a number") from None
    heads, tails = (np.array([row_of[edge[end]] for edge in listed], np.int32) for end in (0, 1))
    graph = matrices.from_entries(
        source, len(nodes), (heads, tails, weights), merge, found_labels, is_matrix=False
    )

    notes = ["the graph is directed: each arc was read as an edge"] if network.is_directed() else []
    if name not in (None, "weight"):
        notes.append(f"weights are from the attribute {quote([str(name)])}")
    if ignored := sorted(map(str, keys - {name, "id", "networkx_key"})):
        notes.append(f"attributes ignored: {quote(ignored)}")
    return edges.noted(graph, *notes, *labels.notes(found_labels))


def _parse(text: Text, format: str) -> Any:
    source = text.source
    networkx = source.library("networkx", "networkx", NAMES[format])
    try:
        with warnings.catch_warnings(action="ignore"):
            if format == "gml":
                # Without this key networkx refuses an edge that is listed again.
                content = re.sub(
                    rb"\bgraph\s*\[",
                    rb"\g<0> multigraph 1 ",
                    text.raw,
                    count=b"multigraph" not in text.raw or -1,
                )
                return networkx.parse_gml(content.decode(), label=None)
            source.refuse_entities(text.raw)
            # The text is UTF-8 by now, whatever it declares.
            content = re.sub(rb"\A\s*<\?xml[^>]*>", b"", text.raw)
            if len(re.findall(rb"<(?:\w+:)?graph[\s>]", content)) > 1:
                raise source.error(None, f"this {NAMES[format]} file holds several graphs, or nested ones")
            if format == "gexf":
                return networkx.read_gexf(io.BytesIO(content))
            return networkx.read_graphml(io.BytesIO(content), force_multigraph=True)
    except (FormatError, MemoryError):
        raise
    except RecursionError:
        raise source.error(None, f"this {NAMES[format]} file is nested too deeply") from None
    except Exception as error:  # a damaged file can raise nearly anything
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
        raise source.error(None, f"this {NAMES[format]} file cannot be read: {cause}") from None
