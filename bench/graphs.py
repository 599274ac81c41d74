"""Large generated graphs, written as Gset files."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay

from jaxsdp.model.graph import Graph, from_edges, random_graph


def torus(side: int, seed: int = 0) -> Graph:
    """A side × side grid that wraps around, with weights ±1."""
    grid = np.arange(side * side).reshape(side, side)
    tails = np.concatenate([np.roll(grid, -1, axis).ravel() for axis in (0, 1)])
    weights = np.random.default_rng(seed).choice([-1.0, 1.0], tails.size)
    return from_edges(grid.size, np.tile(grid.ravel(), 2), tails, weights)


def triangulation(n: int, seed: int = 0) -> Graph:
    """The Delaunay triangulation of random points, numbered in the order in which they were drawn."""
    triangles = Delaunay(np.random.default_rng(seed).random((n, 2))).simplices
    return from_edges(n, triangles.ravel(), np.roll(triangles, 1, axis=1).ravel(), np.ones(triangles.size))


LARGE: dict[str, Callable[[], Graph]] = {
    "random": lambda: random_graph(1_000_000, 3_000_000, seed=0),
    "torus": lambda: torus(1000),
    "triangulation": lambda: triangulation(8_000_000),
}


def write_gset(graph: Graph, path: Path) -> None:
    upper = scipy.sparse.triu(graph.adjacency).tocoo()
    with path.open("w") as file:
        file.write(f"{graph.vertices} {upper.nnz}\n")
        for start in range(0, upper.nnz, 2**20):
            part = slice(start, start + 2**20)
            columns = (
                (upper.row[part] + 1).tolist(),
                (upper.col[part] + 1).tolist(),
                upper.data[part].tolist(),
            )
            file.writelines(f"{i} {j} {weight:.17g}\n" for i, j, weight in zip(*columns, strict=True))
