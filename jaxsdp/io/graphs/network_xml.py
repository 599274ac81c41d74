"""GraphML and GEXF, element by element and in any namespace. No tree is built."""

import re
from xml.parsers import expat

from jaxsdp.io.graphs.network import Network
from jaxsdp.io.text import Text

_BOOLEANS = {"true": "1", "false": "0"}
# What an edge's tag says besides its attributes.
_STRUCTURAL = {"source", "target", "id", "type", "directed", "sourceport", "targetport"}


def parse(text: Text) -> Network:
    text.source.refuse_entities(text.raw)
    parser = expat.ParserCreate()
    parser.buffer_text = True
    handler = _Handler()
    parser.StartElementHandler = handler.start
    parser.EndElementHandler = handler.end
    parser.CharacterDataHandler = handler.characters
    try:
        # The text is UTF-8 by now, whatever it declares.
        parser.Parse(re.sub(rb"\A\s*<\?xml[^>]*>", b"", text.raw), True)
    except expat.ExpatError as error:
        raise text.error(error.lineno, f"this XML is damaged: {expat.ErrorString(error.code)}") from None
    except KeyError as error:
        raise text.error(parser.CurrentLineNumber, f"an element lacks its {error}") from None
    except ValueError as error:
        raise text.error(parser.CurrentLineNumber, str(error)) from None
    return handler.network


class _Handler:
    """The two formats share no tag that they use differently."""

    def __init__(self) -> None:
        self.network = Network()
        self._graphs = 0
        self._names: dict[str, str | None] = {}  # of the edges' attributes, by their ids; None for a drawing
        self._booleans: set[str] = set()
        self._declares_edges = False
        self._declared: str | None = None  # the id of the edges' attribute that is being declared
        self._edge: dict[str, list[str]] | None = None
        self._key = ""  # of the open <data>
        self._text: list[str] = []
        self._depth_in_data = 0

    def start(self, tag: str, given: dict[str, str]) -> None:
        if self._depth_in_data:
            self._depth_in_data += 1
            return
        self._text.clear()
        match tag.rpartition(":")[2]:
            case "node":
                self.network.vertices.setdefault(given["id"])
            case "edge":
                self._edge = {name: [value] for name, value in given.items() if name not in _STRUCTURAL}
                self.network.edges.append((given["source"], given["target"], self._edge))
                self.network.is_directed |= given.get("directed") == "true" or given.get("type") == "directed"
            case "data":
                self._key = given["key"]
                self._depth_in_data = 1
            case "attvalue":
                self._set(given.get("for") or given["id"], given["value"])
            case "key":
                self._declare(given, "attr.name", "attr.type", given.get("for", "all") in ("edge", "all"))
            case "attributes":
                self._declares_edges = given.get("class") == "edge"
            case "attribute":
                self._declare(given, "title", "type", self._declares_edges)
            case "graph":
                self._graphs += 1
                if self._graphs > 1:
                    raise ValueError("this file holds several graphs, or nested ones")
                self.network.is_directed = (
                    given.get("edgedefault", given.get("defaultedgetype")) == "directed"
                )
                self.network.is_dynamic = given.get("mode") == "dynamic"
            case "hyperedge":
                raise ValueError("this file holds a hyperedge, and an edge must have two ends")

    def characters(self, text: str) -> None:
        self._text.append(text)

    def end(self, tag: str) -> None:
        if self._depth_in_data:
            self._depth_in_data -= 1
            if not self._depth_in_data:
                self._set(self._key, "".join(self._text))
            return
        match tag.rpartition(":")[2]:
            case "edge":
                self._edge = None
            case "default" if self._declared is not None and (name := self._names[self._declared]):
                self.network.defaults[name] = [self._value(self._declared, "".join(self._text))]

    def _declare(self, given: dict[str, str], name: str, kind: str, is_of_edges: bool) -> None:
        self._declared = given["id"] if is_of_edges else None
        if is_of_edges:
            self._names[given["id"]] = None if "yfiles.type" in given else given.get(name, given["id"])
            self._booleans.update([given["id"]] if given.get(kind) == "boolean" else [])

    def _set(self, key: str, value: str) -> None:
        if self._edge is not None and (name := self._names.get(key, key)):
            self._edge.setdefault(name, []).append(self._value(key, value))

    def _value(self, key: str, text: str) -> str:
        return _BOOLEANS.get(text.strip().lower(), text) if key in self._booleans else text
