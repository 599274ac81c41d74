"""The Goemans-Williamson relaxation of MaxCut: maximise <L / 4, X> with diag(X) = 1, for the Laplacian L."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg.arrays import is_traced
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import costs, inputs, matrices
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.graph import adjacency_of, check_adjacency, refuse_jax_sparse
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import NEGLIGIBLE
from jaxsdp.model.targets import UnitDiagonal


@standard_promotion()
def maxcut(graph: Any, *, weights: Any = None) -> Problem:
    """The Goemans-Williamson relaxation of the maximum cut, whose value bounds every cut from above.

    Maximise <L / 4, X> over X ⪰ 0 with diag(X) = 1, where L (n, n) is the Laplacian of the graph.

    Args:
        graph: what `io.read_graph` returns, an undirected networkx graph, or a symmetric matrix of
            weights: SciPy sparse, NumPy, or JAX, even traced. Weights may be negative. Self-loops are
            ignored, since no cut contains one. A traced matrix cannot be checked, so its symmetric
            part is used.
        weights: one for each edge, in place of the graph's own. They may be traced, while the graph keeps
            its sparsity. Edges (i, j) with i < j are ordered by i and then by j.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import maxcut
        >>> triangle = 1 - np.eye(3)
        >>> maxcut(triangle).n
        3
    """
    if weights is not None:
        return _problem(*_reweighted_cost(graph, weights))
    if is_traced(graph):
        return _problem(*_traced_cost(graph))
    adjacency = _checked(graph)
    cost = costs.from_scipy(adjacency.sum(axis=1) / 4, adjacency * -0.25, split=False)
    return _problem(cost, _negligible(np, adjacency.data))


@standard_promotion()
def maxcut_batch(graphs: Iterable[Any]) -> Problem:
    """The relaxations of graphs of any sizes, stacked for `jax.vmap`. Sparse ones stay sparse.

    Each graph is as for `maxcut`, but not traced. It is given isolated vertices, at its end, until it has as
    many as the largest. That changes neither its value nor its cuts.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import maxcut_batch
        >>> maxcut_batch([1 - np.eye(3), 1 - np.eye(5)]).n
        5
    """
    adjacencies = [_checked(graph).copy() for graph in graphs]
    if not adjacencies:
        raise ValueError("graphs must hold at least one graph")
    n = max(adjacency.shape[0] for adjacency in adjacencies)
    for adjacency in adjacencies:
        adjacency.resize(n, n)
    diagonals = [adjacency.sum(axis=1) / 4 for adjacency in adjacencies]
    off_diagonals = [adjacency * -0.25 for adjacency in adjacencies]
    negligible = np.array([_negligible(np, adjacency.data) for adjacency in adjacencies])
    return _problem(costs.stack(diagonals, off_diagonals), negligible)


def _problem(cost: matrices.Matrix, negligible: Any) -> Problem:
    shape = cost.diagonal.shape
    ones = np.ones(shape, cost.dtype)
    offset = np.zeros(shape[:-1], cost.dtype)
    return Problem(
        domain=Semidefinite(cost=cost, operator=Diagonal(cost.n)),
        target=UnitDiagonal(jax.device_put(ones)),
        offset=jax.device_put(offset),
        maximize=True,
        negligible=jax.device_put(negligible.astype(cost.dtype)),
    )


def _checked(graph: Any) -> scipy.sparse.csr_array:
    adjacency = adjacency_of(graph)
    dtype = jnp.result_type(float)
    largest = np.abs(adjacency.data).max(initial=0)
    least, most = _weight_range(dtype)
    if largest and not least <= largest <= most:
        raise ValueError(
            f"graph's largest weight is {largest:g}, outside the {least:.0e} to {most:.0e} that "
            f"{dtype} can work with; scale the weights"
        )
    return adjacency


def _traced_cost(graph: Any) -> tuple[matrices.Matrix, Array]:
    refuse_jax_sparse(graph)
    adjacency = jnp.asarray(graph)
    check_adjacency(adjacency.shape, adjacency.dtype)
    is_floating = jnp.issubdtype(adjacency.dtype, jnp.floating)
    dtype = jnp.promote_types(adjacency.dtype, jnp.float32) if is_floating else float
    adjacency = adjacency.astype(dtype)
    is_self_loop = jnp.eye(adjacency.shape[0], dtype=bool)
    adjacency = _in_range(jnp.where(is_self_loop, 0, adjacency))
    adjacency = (adjacency + adjacency.T) / 2
    cost = costs.from_dense(adjacency.sum(axis=1) / 4, adjacency * -0.25)
    return cost, _negligible(jnp, adjacency)


def _reweighted_cost(graph: Any, weights: Any) -> tuple[matrices.Matrix, Array]:
    if is_traced(graph):
        raise TypeError("graph must not be traced when weights are given, since it says where they go")
    upper = scipy.sparse.triu(adjacency_of(graph), 1, format="csr").tocoo()
    rows, columns = upper.coords
    n = upper.shape[0]
    weights = inputs.as_real("weights", weights, rows.shape, inputs.real_type(weights))
    weights = _in_range(weights)
    degrees = jnp.zeros(n, weights.dtype).at[rows].add(weights).at[columns].add(weights)
    cost = costs.from_pattern(n, rows, columns, -weights / 4, degrees / 4)
    return cost, 2 * _negligible(jnp, weights)  # each edge is listed only once here


def _in_range(weights: Array) -> Array:
    """Traced weights cannot raise, so those out of range become NaN, which the solve's status reports."""
    largest = jnp.max(jnp.abs(weights), initial=0)
    least, most = _weight_range(weights.dtype)
    is_in_range = (largest == 0) | ((least <= largest) & (largest <= most))
    return weights + jnp.where(is_in_range, jnp.zeros_like(largest), jnp.nan)


def _weight_range(dtype: jnp.dtype) -> tuple[float, float]:
    """Beyond this range sums overflow, or rounding errors fall below what the type can hold."""
    limits = jnp.finfo(dtype)
    margin = float(limits.eps) ** 2
    return float(limits.tiny) / margin, float(limits.max) * margin


def _negligible(xp: ModuleType, weights: Any) -> Any:
    """From weights listed both ways. With no positive one the optimum is zero, and is known to be."""
    return xp.where(xp.any(weights > 0), 0, -NEGLIGIBLE * weights.sum() / 2)
