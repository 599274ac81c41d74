"""Weighted undirected graphs on the host."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse

MERGES = ("sum", "max", "mean")
# Weights count as symmetric if max |A − Aᵀ| is at most this many eps times the largest.
_SYMMETRY_ROUNDINGS = 16
# Counts below this fit SciPy's 32-bit indices.
_INT32_LIMIT = 2**31
# The low bits of a 64-bit sort key, which hold an edge's position in the input.
_POSITION_BITS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """An undirected graph, as `io.read_graph` returns it.

    Attributes:
        adjacency: the symmetric float64 matrix of weights, as a SciPy CSR array with no diagonal.
        edges: the number of edges, those of weight zero included.
        notes: what was dropped or merged on reading.
        format: that of the file, or None.
        names: what `labels` returns, or None if the vertices count from 1.
        reading: for a table, which columns were used and what the first edge is; otherwise None.
    """

    adjacency: scipy.sparse.csr_array
    edges: int
    notes: tuple[str, ...] = ()
    format: str | None = None
    names: np.ndarray | None = dataclasses.field(default=None, repr=False)
    reading: str | None = dataclasses.field(default=None, repr=False)

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """(n,), the file's own name for each row: integers, or strings if any is not a plain integer."""
        return np.arange(1, self.vertices + 1) if self.names is None else self.names

    @property
    def vertices(self) -> int:
        return self.adjacency.shape[0]


class ConflictingEdge(ValueError):
    """Two listings of one edge, at these positions, differ in weight."""

    def __init__(self, first: int, second: int) -> None:
        super().__init__(f"entries {first} and {second} give one edge two different weights")
        self.first = first
        self.second = second


def from_edges(
    n: int, heads: np.ndarray, tails: np.ndarray, weights: np.ndarray, merge: str | None = None
) -> Graph:
    """A graph from vertex numbers in [0, n), without self-loops.

    An edge that is listed again counts once, unless `merge`, one of MERGES, says how to join its weights.
    """
    low, high, order = _sorted_edges(n, heads, tails)
    loops = heads.size - order.size
    weights = weights[order].astype(np.float64, copy=False)

    is_new = np.ones(order.size, bool)
    is_new[1:] = (low[1:] != low[:-1]) | (high[1:] != high[:-1])
    repeats = order.size - np.count_nonzero(is_new)
    if repeats:
        starts = np.flatnonzero(is_new)
        listings = np.diff(starts, append=order.size)
        if merge is None:
            _refuse_conflicts(order, weights, starts, listings)
        reduction = np.add if merge in ("sum", "mean") else np.maximum
        with np.errstate(over="ignore", invalid="ignore"):
            weights = reduction.reduceat(weights, starts)
        if merge == "mean":
            weights = weights / listings
        low = low[starts]
        high = high[starts]

    index = np.int32 if 2 * max(n, low.size) < _INT32_LIMIT else np.int64
    pointers = np.searchsorted(low, np.arange(n + 1, dtype=low.dtype)).astype(index)
    del order, is_new, low  # the sum below is the peak of memory
    upper = scipy.sparse.csr_array((weights, high.astype(index, copy=False), pointers), shape=(n, n))
    joined = f"merged by their {merge}" if merge else "counted once"
    counts = {"self-loops dropped": loops, f"edges listed again, {joined}": repeats}
    notes = tuple(f"{what}: {count:,}" for what, count in counts.items() if count)
    return Graph(adjacency=upper + upper.T, edges=high.size, notes=notes)


def _sorted_edges(n: int, heads: np.ndarray, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower and higher end of each edge that is no loop, in sorted order, and where each was."""
    # NumPy's sort is several times faster than argsort, so each position is packed into its sort key.
    packed = np.minimum(heads, tails).astype(np.int64)
    packed <<= _POSITION_BITS
    packed |= np.arange(heads.size, dtype=np.uint32)
    packed = packed[heads != tails]
    packed.sort()
    low = (packed >> _POSITION_BITS).astype(np.int32)
    packed &= 2**_POSITION_BITS - 1
    pointers = np.searchsorted(low, np.arange(n + 1, dtype=np.int32))
    pointers = pointers.astype(np.int32 if low.size < _INT32_LIMIT else np.int64)
    # SciPy sorts the higher ends within each row, and carries the positions along as the values.
    high = np.maximum(heads, tails).astype(np.int32)[packed]
    rows = scipy.sparse.csr_array((packed, high, pointers), (n, n))
    rows.sort_indices()
    return low, rows.indices, rows.data


def _refuse_conflicts(
    order: np.ndarray, weights: np.ndarray, starts: np.ndarray, listings: np.ndarray
) -> None:
    """Each edge has `listings` weights from its start, which were at the positions `order`."""
    if np.array_equal(weights, np.repeat(weights[starts], listings)):
        return
    firsts = np.repeat(np.minimum.reduceat(order, starts), listings)
    first_weights = np.repeat(weights[order == firsts], listings)
    # Weights that were computed, perhaps in float32, may differ by rounding. Whole numbers may not.
    rounding = _SYMMETRY_ROUNDINGS * np.maximum(
        np.finfo(np.float64).eps * np.abs(weights).max(), np.finfo(np.float32).eps * np.abs(weights) / 4
    )
    is_whole = (weights % 1 == 0) & (first_weights % 1 == 0)
    with np.errstate(over="ignore"):
        conflicts = np.flatnonzero(np.abs(weights - first_weights) > np.where(is_whole, 0, rounding))
    if not conflicts.size:
        return
    earliest = conflicts[np.argmin(order[conflicts])]
    raise ConflictingEdge(int(firsts[earliest]), int(order[earliest]))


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
        if abs(skew.data[worst]) > _SYMMETRY_ROUNDINGS * eps * np.abs(matrix.data).max():
            i = skew.row[worst]
            j = skew.col[worst]
            raise ValueError(
                f"graph must be symmetric, but entry ({i}, {j}) is {matrix[i, j]:g} and ({j}, {i}) is "
                f"{matrix[j, i]:g}; if each edge is stored once, pass A + A.T"
            )
        matrix = (matrix + matrix.T) / 2
    return matrix


def has_own_order(graph: Any, heads: np.ndarray, tails: np.ndarray) -> bool:
    """Whether this is a networkx graph that lists its edges otherwise than these rows and columns do."""
    if not hasattr(graph, "is_directed"):
        return False
    row_of = {vertex: row for row, vertex in enumerate(graph)}
    listed = [sorted((row_of[head], row_of[tail])) for head, tail in graph.edges() if head != tail]
    return listed != np.stack([heads, tails], axis=1).tolist()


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
