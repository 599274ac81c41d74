"""The Goemans-Williamson relaxation of MaxCut: maximise <L / 4, X> with diag(X) = 1, for the Laplacian L."""

import warnings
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
from jaxsdp.model.graph import adjacency_of, check_adjacency, has_own_order, refuse_jax_sparse
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import NEGLIGIBLE
from jaxsdp.model.targets import UnitDiagonal

_OTHER_ORDER = (
    "weights are taken in the order of jaxsdp.graphs.edge_list(graph), and this graph's own edges are in "
    "another. For that order, use problems.maxcut_edges. To avoid this warning, pass the adjacency matrix"
)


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
            its sparsity. They are in the order of `graphs.edge_list(graph)`, which is not
            always that of networkx's `graph.edges`. `maxcut_edges` takes any order.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import maxcut
        >>> triangle = 1 - np.eye(3)
        >>> maxcut(triangle).n
        3
    """
    if weights is not None:
        return problem_of(*_reweighted_cost(graph, weights))
    if is_traced(graph):
        return problem_of(*_traced_cost(graph))
    adjacency = checked(graph)
    entries = adjacency.data.astype(jnp.result_type(float))
    entries *= -0.25
    off_diagonal = scipy.sparse.csr_array((entries, adjacency.indices, adjacency.indptr), adjacency.shape)
    cost = costs.from_scipy(adjacency.sum(axis=1) / 4, off_diagonal, split=False)
    return problem_of(cost, negligible(np, adjacency.data))


def problem_of(cost: matrices.Matrix, scale: Any) -> Problem:
    shape = cost.diagonal.shape
    ones = np.ones(shape, cost.dtype)
    offset = np.zeros(shape[:-1], cost.dtype)
    return Problem(
        domain=Semidefinite(cost=cost, operator=Diagonal(cost.n)),
        target=UnitDiagonal(jax.device_put(ones)),
        offset=jax.device_put(offset),
        maximize=True,
        negligible=jax.device_put(scale.astype(cost.dtype)),
    )


def checked(graph: Any) -> scipy.sparse.csr_array:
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
    adjacency = in_range(jnp.where(is_self_loop, 0, adjacency))
    adjacency = (adjacency + adjacency.T) / 2
    cost = costs.from_dense(adjacency.sum(axis=1) / 4, adjacency * -0.25)
    return cost, negligible(jnp, adjacency)


def _reweighted_cost(graph: Any, weights: Any) -> tuple[matrices.Matrix, Array]:
    if is_traced(graph):
        raise TypeError("graph must not be traced when weights are given, since it says where they go")
    upper = scipy.sparse.triu(adjacency_of(graph), 1, format="csr").tocoo()
    rows, columns = upper.coords
    n = upper.shape[0]
    if np.ndim(weights) and has_own_order(graph, rows, columns):
        warnings.warn(_OTHER_ORDER, stacklevel=4)
    weights = inputs.as_real("weights", weights, rows.shape, inputs.real_type(weights))
    weights = in_range(weights)
    degrees = jnp.zeros(n, weights.dtype).at[rows].add(weights).at[columns].add(weights)
    cost = costs.from_pattern(n, rows, columns, -weights / 4, degrees / 4)
    return cost, 2 * negligible(jnp, weights)  # each edge is listed only once here


def in_range(weights: Array) -> Array:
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


def negligible(xp: ModuleType, weights: Any) -> Any:
    """From weights listed both ways. With no positive one the optimum is zero, and is known to be."""
    return xp.where(xp.any(weights > 0), 0, -NEGLIGIBLE * weights.sum() / 2)
