"""GML: pairs of a key and a value, where a value is a number, a string or a list of pairs in brackets."""

import html
import re
from collections.abc import Iterator

from jaxsdp.io.graphs.network import Network
from jaxsdp.io.text import Text, quote

_TOKEN = re.compile(r'#.*|("[^"]*"?|[][]|[^][\s"]+)')
_KEY = re.compile(r"[A-Za-z_][\w.-]*")
_INTEGER = re.compile(r"[-+]?\d{1,18}")


def parse(text: Text) -> Network:
    network = Network()
    graphs = 0
    for path, values in _lists(text):
        try:
            if path == ["graph", "node"]:
                name = _id(values["id"])
                if name in network.vertices:
                    raise text.error(None, f"two vertices have the id {quote([name])}")
                network.vertices[name] = values.get("label", [None])[0]
            elif path == ["graph", "edge"]:
                network.edges.append((_id(values.pop("source")), _id(values.pop("target")), values))
            elif path == ["graph", "edge_default"]:  # as networkx writes it
                network.defaults = values
            elif path == ["graph"]:
                graphs += 1
                network.is_directed = values.get("directed") == ["1"]
        except KeyError as error:
            raise text.error(None, f"in this GML file, one {path[-1]} lacks its {error}") from None
    if graphs != 1:
        raise text.error(None, f"this GML file holds {graphs} graphs")
    for end in (end for edge in network.edges for end in edge[:2] if end not in network.vertices):
        raise text.error(None, f"an edge ends at {quote([end])}, which is the id of no node")
    return network


def _id(values: list[str]) -> str:
    return str(int(values[0])) if _INTEGER.fullmatch(values[0]) else values[0]


def _lists(text: Text) -> Iterator[tuple[list[str], dict[str, list[str]]]]:
    """Each list once it is closed: the keys that lead to it, and its values by their keys."""
    content = text.raw.decode()
    path: list[str] = []
    opened: list[dict[str, list[str]]] = [{}]
    key = None
    for found in _TOKEN.finditer(content):
        if (token := found[1]) is None:
            continue
        if key is None and token == "]" and path:
            yield path, opened.pop()
            path.pop()
        elif key is None and _KEY.fullmatch(token):
            key = token
        elif key is None or token == "]":
            line = content.count("\n", 0, found.start()) + 1
            raise text.error(line, f"expected a {'value' if key else 'key'} of GML, found {quote([token])}")
        else:
            opened[-1].setdefault(key, []).append(html.unescape(token[1:-1]) if token[0] == '"' else token)
            if token == "[":
                path.append(key.lower())
                opened.append({})
            key = None
    if path or key:
        raise text.error(None, "this GML file is cut short")
