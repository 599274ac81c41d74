"""The other solvers: how to find each one, hand it a MaxCut problem, and read its answer.

Each is set to reach about the given accuracy in the objective, as fast as it can. None proves a bound
in the process, apart from CSDP.
"""

import importlib.util
import math
import os
import re
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bench.graphs import write_gset
from jaxsdp.io import Graph


class Peer(NamedTuple):
    name: str
    find: Callable[[], str | None]
    arguments: Callable[[Graph, float, Path], list[object]]  # writes its input into the folder
    value: str  # the last match in the output is the objective, up to its sign
    max_vertices: float = math.inf  # beyond this a dense method cannot finish within minutes
    accept: tuple[int, ...] = (0,)

    def objective(self, output: str) -> float:
        found = re.findall(self.value, output)
        return abs(float(found[-1])) if found else math.nan


def find_lorads() -> str | None:
    """Its program carries its version in its name."""
    names = (
        path for folder in os.get_exec_path() for path in sorted(Path(folder).glob("[Ll]o[Rr][Aa][Dd][Ss]*"))
    )
    return next((str(path) for path in names if path.is_file() and os.access(path, os.X_OK)), None)


def _gset(graph: Graph, folder: Path) -> Path:
    write_gset(graph, folder / "graph")
    return folder / "graph"


def _sdpa(graph: Graph, folder: Path) -> Path:
    n, path = graph.vertices, folder / "graph.dat-s"
    cost = scipy.sparse.triu(scipy.sparse.diags_array(graph.adjacency.sum(axis=1)) - graph.adjacency).tocoo()
    with path.open("w") as file:
        file.write(f"{n}\n1\n{n}\n{' '.join(['1.0'] * n)}\n")
        file.writelines(
            f"0 1 {i + 1} {j + 1} {v / 4}\n" for i, j, v in zip(*cost.coords, cost.data, strict=True)
        )
        file.writelines(f"{i} 1 {i} {i} 1.0\n" for i in range(1, n + 1))
    return path


def _mixing(graph: Graph, tol: float, folder: Path) -> list[object]:
    return [
        "-s",
        "maxcut",
        "-k",
        min(24, math.isqrt(2 * graph.vertices) + 1),  # it crashes at a rank above the order
        "-e",
        "1e-3" if tol >= 1e-4 else "1e-6",
        "-t",
        "max",
        _gset(graph, folder),
    ]


def sdplr_start(n: int, m: int, folder: Path) -> Path:
    """SDPLR's default rank, √(2m), is much slower than 20, and only a starting point can set another."""
    start = folder / "sdplr.start"
    most = min(math.isqrt(2 * m) + 1, n)
    rank = min(20, most)
    counters = "".join(
        f"special {name} 0\n" for name in ("majiter", "iter", "lambdaupdate", "CG", "curr_CG", "totaltime")
    )
    with start.open("w") as file:
        file.write(f"dual variable {m}\n" + "0\n" * m + f"primal variable 1 s {n} {most} {rank}\n")
        np.savetxt(file, np.random.default_rng(0).triangular(-1, 0, 1, n * rank), "%.4f")
        file.write(f"{counters}special sigma {1 / n}\nspecial scale 1\n")
    return start


def _sdplr(graph: Graph, tol: float, folder: Path) -> list[object]:
    settings = folder / "sdplr.params"
    settings.write_text(f"Feasibility tolerance : {100 * tol:g}\n")
    return [_sdpa(graph, folder), settings, sdplr_start(graph.vertices, graph.vertices, folder)]


def _lorads(graph: Graph, tol: float, folder: Path) -> list[object]:
    return [_sdpa(graph, folder), "--phase2Tol", tol]


def _scs(graph: Graph, tol: float, folder: Path) -> list[object]:
    return ["-m", "bench.run_scs", _gset(graph, folder), tol]


PEERS = (
    Peer("mixing", lambda: shutil.which("mixing"), _mixing, r"fval (\S+)"),
    Peer("SDPLR", lambda: shutil.which("sdplr"), _sdplr, r"(?m)^ *\d+ +\d+ +(\S+) +\S+ +\d+$"),
    Peer("LoRADS", find_lorads, _lorads, r"Primal Objective: +: (\S+)"),
    Peer(
        "CSDP",
        lambda: shutil.which("csdp"),
        lambda graph, _, folder: [_sdpa(graph, folder)],
        r"Primal objective value: (\S+)",
        2000,
        accept=(0, 3),
    ),
    Peer(
        "SCS", lambda: sys.executable if importlib.util.find_spec("scs") else None, _scs, r"value (\S+)", 1000
    ),
)
