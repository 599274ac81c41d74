"""Weighted undirected graphs on the host."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """An undirected graph, as `io.read_graph` returns it.

    Attributes:
        adjacency: the symmetric float64 matrix of weights, as a SciPy CSR array with no diagonal.
        edges: the number of edges, those of weight zero included.
        notes: what was dropped or merged on reading.
    """

    adjacency: scipy.sparse.csr_array
    edges: int
    notes: tuple[str, ...] = ()

    @property
    def vertices(self) -> int:
        return self.adjacency.shape[0]


class ConflictingEdge(ValueError):
    """Two listings of one edge, at these positions, differ in weight."""

    def __init__(self, first: int, second: int) -> None:
        super().__init__(f"entries {first} and {second} give one edge two different weights")
        self.first, self.second = first, second


def from_edges(n: int, heads: np.ndarray, tails: np.ndarray, weights: np.ndarray) -> Graph:
    """A graph from vertex numbers in [0, n). Self-loops are dropped; an edge listed again counts once."""
    keys = np.minimum(heads, tails).astype(np.int64) * n + np.maximum(heads, tails).astype(np.int64)
    order = np.flatnonzero(heads != tails)
    loops = heads.size - order.size
    order = order[np.argsort(keys[order], kind="stable")]
    keys, weights = keys[order], weights[order].astype(np.float64, copy=False)

    again = np.flatnonzero(keys[1:] == keys[:-1]) + 1
    conflicts = again[weights[again] != weights[again - 1]]
    if conflicts.size:
        earliest = conflicts[np.argmin(order[conflicts])]
        raise ConflictingEdge(int(order[earliest - 1]), int(order[earliest]))
    keys, weights = np.delete(keys, again), np.delete(weights, again)

    index = np.int32 if 2 * max(n, keys.size) < 2**31 else np.int64
    low, high = (part.astype(index) for part in np.divmod(keys, n))
    upper = scipy.sparse.csr_array((weights, (low, high)), shape=(n, n))
    counts = {"self-loops dropped": loops, "edges listed again, counted once": again.size}
    notes = tuple(f"{what}: {count:,}" for what, count in counts.items() if count)
    return Graph(upper + upper.T, keys.size, notes)


def random_graph(n: int, edges: int, seed: int) -> Graph:
    """Exactly `edges` distinct edges of weight 1, drawn uniformly."""
    pairs = np.random.default_rng(seed).choice(n * (n - 1) // 2, edges, replace=False)
    # Pair number k joins vertex k mod n to the one that lies k div n + 1 further round a circle.
    distance, heads = np.divmod(pairs, n)
    return from_edges(n, heads, (heads + distance + 1) % n, np.ones(edges))


def adjacency_of(graph: Any) -> scipy.sparse.csr_array:
    """The checked float64 adjacency, without loops, of a Graph, a networkx graph or a concrete matrix."""
    refuse_jax_sparse(graph)
    if isinstance(graph, Graph):
        graph = graph.adjacency
    elif hasattr(graph, "adjacency") and hasattr(graph, "is_directed"):
        graph = _from_networkx(graph)
    elif not scipy.sparse.issparse(graph):
        graph = np.asarray(graph)
    check_adjacency(graph.shape, graph.dtype)
    matrix = scipy.sparse.csr_array(graph.astype(np.float64, copy=False))
    if not np.isfinite(matrix.data).all():
        raise ValueError("graph has a weight that is NaN or infinite")
    if matrix.diagonal().any() or not matrix.has_canonical_format or not matrix.data.all():
        matrix = scipy.sparse.csr_array(scipy.sparse.triu(matrix, 1) + scipy.sparse.tril(matrix, -1))

    skew = (matrix - matrix.T).tocoo()
    if skew.nnz:
        # A matrix that was computed, such as a kernel, may be symmetric only up to rounding.
        eps = np.finfo(np.float32 if graph.dtype == np.float32 else np.float64).eps
        worst = np.argmax(np.abs(skew.data))
        if abs(skew.data[worst]) > 16 * eps * np.abs(matrix.data).max():
            i, j = skew.row[worst], skew.col[worst]
            raise ValueError(
                f"graph must be symmetric, but entry ({i}, {j}) is {matrix[i, j]:g} and ({j}, {i}) is "
                f"{matrix[j, i]:g}; if each edge is stored once, pass A + A.T"
            )
        matrix = (matrix + matrix.T) / 2
    return matrix


def refuse_jax_sparse(graph: Any) -> None:
    if hasattr(graph, "nse"):
        raise TypeError("graph must not be a JAX sparse array; pass a SciPy one, or graph.todense()")


def check_adjacency(shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Raise unless these could be the shape and type of an adjacency matrix."""
    if dtype.kind in "OUSMm":
        raise TypeError(
            "graph must be a matrix of numbers, a networkx graph, or what io.read_graph(path) returns"
        )
    if dtype.kind == "c":
        raise TypeError("graph must have real weights, not complex ones")
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"graph must be a square matrix with at least one row, not of shape {shape}")


def _from_networkx(graph: Any) -> scipy.sparse.csr_array:
    import networkx  # type: ignore[import-untyped]

    if graph.is_directed():
        raise ValueError("graph must be undirected; see networkx's to_undirected")
    if not len(graph):
        raise ValueError("graph has no vertices")
    return networkx.to_scipy_sparse_array(graph, dtype=np.float64)
