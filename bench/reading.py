"""Reading large graphs, in each plain-text form."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

from bench import process
from bench.report import Report
from jaxsdp.io import Graph, read_graph
from jaxsdp.model.graph import random_graph

_EDGES, _SECONDS = 10**7, 10
_ROWS = {"Gset": "{} {} 1\n", "integer ids": "{}\t{}\n", "text labels": "user{},user{}\n"}


def _lines(graph: Graph, form: str) -> Iterator[str]:
    yield f"{graph.vertices} {graph.edges}\n" if form in ("Gset", "METIS") else "# a random graph\n"
    if form == "METIS":
        neighbours, ends = graph.adjacency.indices + 1, graph.adjacency.indptr
        for row in range(graph.vertices):
            yield " ".join(map(str, neighbours[ends[row] : ends[row + 1]].tolist())) + "\n"
        return
    upper = scipy.sparse.triu(graph.adjacency).tocoo()
    # Sorted edges would flatter the reader.
    order = np.random.default_rng(0).permutation(upper.nnz)
    for part in np.array_split(order, 100):
        yield "".join(map(_ROWS[form].format, (upper.row[part] + 1).tolist(), (upper.col[part] + 1).tolist()))


def run_file(path: str) -> tuple[int, float]:
    began = time.perf_counter()
    return read_graph(path).edges, time.perf_counter() - began


def graphs(options: argparse.Namespace, report: Report, edges: int = _EDGES) -> None:
    graph, slowest = random_graph(edges // 10, edges, 0), 0.0
    report.table(
        f"Reading {edges:,} edges on {graph.vertices:,} vertices", "form", "file MB", "seconds", "peak GB"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graph")
        for form in (*_ROWS, "METIS"):
            with path.open("w") as file:
                file.writelines(_lines(graph, form))
            (found, seconds), run = process.call(run_file, str(path))
            slowest = max(slowest, seconds if found == edges else np.inf)
            report.row(
                form, f"{path.stat().st_size / 1e6:.0f}", f"{seconds:.1f}", f"{run.megabytes / 1000:.2f}"
            )
    report.target(slowest <= _SECONDS, f"every edge is read, in each form within {_SECONDS} s")


PARTS = {"graphs": graphs}
QUICK = ["graphs"]
