"""Reading problems from files."""

from jaxsdp.io.graphs import read_graph
from jaxsdp.io.text import FormatError
from jaxsdp.model.graph import Graph

__all__ = ["FormatError", "Graph", "read_graph"]
