"""Reading and writing problems."""

from jaxsdp.io.cnf import read_formula
from jaxsdp.io.conic.sdpa import read_sdpa
from jaxsdp.io.conic.sdpa_writer import write_sdpa
from jaxsdp.io.conic.sedumi import read_sedumi
from jaxsdp.io.frames.reader import read_frames
from jaxsdp.io.graphs.reader import read_graph
from jaxsdp.io.qaplib import read_qap
from jaxsdp.io.results import Result, read_result, write_result
from jaxsdp.io.source import FormatError
from jaxsdp.model.assignment import Assignment
from jaxsdp.model.formula import Formula
from jaxsdp.model.graph import Graph

__all__ = [
    "Assignment",
    "FormatError",
    "Formula",
    "Graph",
    "Result",
    "read_formula",
    "read_frames",
    "read_graph",
    "read_qap",
    "read_result",
    "read_sdpa",
    "read_sedumi",
    "write_result",
    "write_sdpa",
]
