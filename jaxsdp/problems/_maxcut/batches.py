"""MaxCut on graphs that differ, in shapes that do not: batches, and lists of edges that may be traced."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsdp.linalg.arrays import check_count, is_traced
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.linalg.sparse import add_at
from jaxsdp.model import costs, inputs
from jaxsdp.model.edge_matrix import EdgeMatrix
from jaxsdp.model.graph import from_edges
from jaxsdp.model.problem import Problem
from jaxsdp.problems._maxcut import relaxation

# Up to this order, or from this many edges over n², a dense matrix is faster than a list of edges.
_DENSE_ORDER = 256
_DENSE_SHARE = 0.015


@standard_promotion()
def maxcut_batch(graphs: Iterable[Any], *, vertices: int | None = None, edges: int | None = None) -> Problem:
    """The relaxations of graphs of any sizes, stacked for `jax.vmap`. Sparse ones stay sparse.

    Each graph is as for `maxcut`, but not traced. It is given isolated vertices at its end, which changes
    neither its value nor its cuts. Batches with the same limits and number of graphs share compiled code.

    Args:
        graphs: one or more.
        vertices: the most that a graph may have. By default as many as the largest has.
        edges: likewise. Up to 256 vertices the shapes do not depend on it.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import maxcut_batch
        >>> maxcut_batch([1 - np.eye(3), 1 - np.eye(5)], vertices=8, edges=10).n
        8
    """
    check_count("vertices", vertices, 1, optional=True)
    check_count("edges", edges, 0, optional=True)
    adjacencies = [relaxation.checked(graph).copy() for graph in graphs]
    if not adjacencies:
        raise ValueError("graphs must hold at least one graph")
    n = _within("vertices", [each.shape[0] for each in adjacencies], vertices)
    count = _within("edges", [each.nnz // 2 for each in adjacencies], edges)
    for adjacency in adjacencies:
        adjacency.resize(n, n)
    diagonals = [adjacency.sum(axis=1) / 4 for adjacency in adjacencies]
    off_diagonals = [adjacency * -0.25 for adjacency in adjacencies]
    negligible = np.array([relaxation.negligible(np, adjacency.data) for adjacency in adjacencies])
    has_limit = vertices is not None or edges is not None
    if not has_limit or _is_dense(n, count):
        return relaxation.problem_of(costs.stack(diagonals, off_diagonals, dense=has_limit), negligible)

    def listed(diagonal: np.ndarray, off_diagonal: scipy.sparse.csr_array) -> EdgeMatrix:
        upper = scipy.sparse.triu(off_diagonal).tocoo()
        heads, tails, values = (np.pad(part, (0, count - upper.nnz)) for part in (*upper.coords, upper.data))
        return EdgeMatrix.of(np, heads, tails, values, diagonal)

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(listed, diagonals, off_diagonals))
    return relaxation.problem_of(jax.device_put(stacked), negligible)


@standard_promotion()
def maxcut_edges(edges: Any, weights: Any, n: int) -> Problem:
    """`maxcut` for a list of edges. Both arrays may be traced, so each member of a batch can have its own.

    Args:
        edges: integers (E, 2), the two ends of each edge, counted from 0. An edge that is listed again, in
            either direction, has the sum of its weights. Self-loops are ignored.
        weights: (E,), in that order, or one number for all. Padding has the weight 0, and any ends.
        n: the number of vertices.

    Example:
        >>> from jaxsdp.problems import maxcut_edges
        >>> maxcut_edges([[0, 1], [1, 2], [0, 0]], [1.0, 2.0, 0.0], 3).n
        3
    """
    check_count("n", n, 1)
    xp = jnp if is_traced((edges, weights)) else np
    edges = xp.asarray(edges)
    if edges.ndim != 2 or edges.shape[1] != 2:
        raise ValueError(f"edges must have shape (E, 2), not {edges.shape}")
    if edges.size and edges.dtype.kind not in "iu":
        raise TypeError(f"edges must be integers, not {edges.dtype.name}")
    with jax.ensure_compile_time_eval():
        weights = inputs.as_real("weights", weights, edges.shape[:1], inputs.real_type(weights))
    weights = xp.asarray(weights)
    is_inside = ((edges >= 0) & (edges < n)).all(axis=1)
    refusal = f"edges has an end that is not from 0 to {n - 1}, and whose weight is not 0"
    weights = inputs.refuse_unless(is_inside | (weights == 0), refusal, weights)
    heads, tails = xp.where(is_inside[:, None], edges, 0).astype(np.int32).T
    if xp is np:
        return relaxation.maxcut(from_edges(n, heads, tails, np.asarray(weights), merge="sum"))

    weights = relaxation.in_range(jnp.where(is_inside & (heads == tails), 0, weights))
    degrees = add_at(n, jnp.append(heads, tails), jnp.tile(weights, 2))
    if _is_dense(n, len(edges)):
        one_way = jnp.zeros((n, n), weights.dtype).at[heads, tails].add(-weights / 4)
        cost = costs.from_dense(degrees / 4, one_way + one_way.T)
    else:
        cost = EdgeMatrix.of(jnp, heads, tails, -weights / 4, degrees / 4)
    return relaxation.problem_of(cost, 2 * relaxation.negligible(jnp, weights))


def _is_dense(n: int, edges: int) -> bool:
    return n <= _DENSE_ORDER or edges >= _DENSE_SHARE * n * n


def _within(what: str, sizes: list[int], limit: int | None) -> int:
    """The limit, or else the largest size."""
    largest = max(sizes)
    if limit is not None and largest > limit:
        raise ValueError(
            f"graph {sizes.index(largest)} has {largest:,} {what}, which is {largest - limit:,} more than "
            f"the limit of {limit:,}"
        )
    return largest if limit is None else int(limit)
