"""Reading and writing problems."""

from jaxsdp.io.graphs import read_graph
from jaxsdp.io.sdpa import read_sdpa
from jaxsdp.io.sdpa_writer import write_sdpa
from jaxsdp.io.text import FormatError
from jaxsdp.model.graph import Graph

__all__ = ["FormatError", "Graph", "read_graph", "read_sdpa", "write_sdpa"]
