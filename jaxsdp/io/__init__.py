"""Reading and writing problems."""

from jaxsdp.io.cnf import read_formula
from jaxsdp.io.frames import read_frames
from jaxsdp.io.graphs import read_graph
from jaxsdp.io.qaplib import read_qap
from jaxsdp.io.results import Result, read_result, write_result
from jaxsdp.io.sdpa import read_sdpa
from jaxsdp.io.sdpa_writer import write_sdpa
from jaxsdp.io.sedumi import read_sedumi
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
