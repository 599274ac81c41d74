"""A graph whose edges have named attributes, as GraphML, GEXF and GML state one."""

import dataclasses

import numpy as np

from jaxsdp.io.graphs import edges, labels, matrices
from jaxsdp.io.source import Source
from jaxsdp.io.text import quote
from jaxsdp.io.words import number
from jaxsdp.model.graph import Graph

_WEIGHTS = ("weight", "value")
# networkx writes these to tell parallel edges apart.
_BOOKKEEPING = {"id", "key", "networkx_key"}


@dataclasses.dataclass
class Network:
    """An attribute has a list of values, since a file may give it several times."""

    vertices: dict[str, str | None] = dataclasses.field(default_factory=dict)  # any label, by the id
    edges: list[tuple[str, str, dict[str, list[str]]]] = dataclasses.field(default_factory=list)
    defaults: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    is_directed: bool = False
    is_dynamic: bool = False


def to_graph(source: Source, network: Network, merge: str | None) -> Graph:
    vertices = network.vertices
    for head, tail, _ in network.edges:
        vertices.setdefault(head)
        vertices.setdefault(tail)
    given = [label for label in vertices.values() if label is not None]
    found_labels, rows = labels.of_names(
        source, given if len(set(given)) == len(vertices) else list(vertices)
    )
    row_of = dict(zip(vertices, rows.tolist(), strict=True))
    heads = np.array([row_of[head] for head, _, _ in network.edges], np.int32)
    tails = np.array([row_of[tail] for _, tail, _ in network.edges], np.int32)

    keys = sorted({key for _, _, values in network.edges for key in values} | network.defaults.keys())
    name = next((key for wanted in _WEIGHTS for key in reversed(keys) if key.lower() == wanted), "weight")
    default = network.defaults.get(name, ["1"])
    weights = np.array([_weight(source, name, values.get(name, default)) for _, _, values in network.edges])
    entries = heads, tails, weights
    graph = matrices.from_entries(source, len(vertices), entries, merge, found_labels, is_matrix=False)

    notes = ["the graph is directed: each arc was read as an edge"] if network.is_directed else []
    if network.is_dynamic:
        notes.append("the graph changes with time: the edges of all times were read")
    if name != "weight":
        notes.append(f"weights are from the attribute {quote([name])}")
    if name in keys and name not in network.defaults:
        bare = sum(name not in values for _, _, values in network.edges)
        notes += [f"edges with no {quote([name])} were given the weight 1: {bare:,}"] if bare else []
    if ignored := [key for key in keys if key != name and key not in _BOOKKEEPING]:
        notes.append(f"attributes ignored: {quote(ignored)}")
    return edges.noted(graph, *notes, *labels.notes(found_labels))


def _weight(source: Source, name: str, spellings: list[str]) -> float:
    weight, *others = map(number, spellings)
    if weight is None:
        raise source.error(None, f"an edge's {quote([name])} is not a number, but {quote(spellings)}")
    if any(other != weight for other in others):
        raise source.error(None, f"an edge has several values of {quote([name])}: {quote(spellings)}")
    return weight
