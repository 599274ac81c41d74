"""Telling GraphML, GEXF and GML from other text, and reading them."""

import re

from jaxsdp.io.graphs import gml, network, network_xml
from jaxsdp.io.text import HEADER_BYTES, Text
from jaxsdp.model.graph import Graph

NAMES = ("graphml", "gexf", "gml")
_XML = re.compile(rb"\s*<(?s:.*?)(?<=<)(?:\w+:)?(graphml|gexf)\b")
_GML = re.compile(rb'(?i)(?:\s|#.*\n|(?:Creator|Version|comment)\s+(?:"[^"]*"|\S+))*+graph\s*\[')


def format_of(text: Text) -> str | None:
    start = text.raw[:HEADER_BYTES]
    if found := _XML.match(start):
        return found[1].decode()
    return "gml" if _GML.match(start) else None


def read(text: Text, format: str, merge: str | None) -> Graph:
    text.source.count_elements(text.raw.count(b"[" if format == "gml" else b"<"))
    parse = gml.parse if format == "gml" else network_xml.parse
    return network.to_graph(text.source, parse(text), merge)
