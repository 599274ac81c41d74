"""MaxCut: maximise <L / 4, X> with diag(X) = 1, where L is the Laplacian, and round X to a cut."""

import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import accurate_sum, is_number, is_traced, pytree
from jaxsdp.model import costs, inputs, matrices
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.graph import adjacency_of, check_adjacency, refuse_jax_sparse
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.presolve import padding
from jaxsdp.problems._maxcut import local_search

# Spins that the default polishing updates in all, roughly; and the limits on its sweeps.
_POLISH_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS = 3e7, 10, 500
# Traced graphs come by the hundred, so a small one gets less: tries, how many are polished, and sweeps.
_LIGHT = 64, 4, 10


def maxcut(graph: Any, *, weights: Any = None) -> Problem:
    """The Goemans-Williamson relaxation of the maximum cut, whose value bounds every cut from above.

    Args:
        graph: what `io.read_graph` returns, an undirected networkx graph, or a symmetric matrix of
            weights: SciPy sparse, NumPy, or JAX, even traced. Weights may be negative. Self-loops are
            ignored, since no cut contains one. A traced matrix cannot be checked, so its symmetric
            part is used.
        weights: one for each edge, in place of the graph's own. They may be traced, while the graph keeps
            its sparsity. Edges (i, j) with i < j are ordered by i and then by j.
    """
    if weights is not None:
        return _problem(*_reweighted_cost(graph, weights))
    if is_traced(graph):
        return _problem(*_traced_cost(graph))
    adjacency = _checked(graph)
    cost = costs.from_scipy(adjacency.sum(axis=1) / 4, adjacency * -0.25, split=False)
    return _problem(cost, _size_cap(np, adjacency.data))


def maxcut_batch(graphs: Iterable[Any]) -> Problem:
    """The relaxations of graphs of any sizes, stacked for `jax.vmap`. Sparse ones stay sparse.

    Each graph is as for `maxcut`, but not traced. It is given isolated vertices, at its end, until it has as
    many as the largest. That changes neither its value nor its cuts.
    """
    adjacencies = [_checked(graph).copy() for graph in graphs]
    if not adjacencies:
        raise ValueError("graphs must hold at least one graph")
    n = max(adjacency.shape[0] for adjacency in adjacencies)
    for adjacency in adjacencies:
        adjacency.resize(n, n)
    cost = costs.stack([a.sum(axis=1) / 4 for a in adjacencies], [a * -0.25 for a in adjacencies])
    return _problem(cost, np.array([_size_cap(np, adjacency.data) for adjacency in adjacencies]))


def _problem(cost: matrices.Matrix, cap: Any) -> Problem:
    shape = cost.diagonal.shape
    ones, zero, cap = jax.device_put((np.ones(shape, cost.dtype), np.zeros(shape[:-1], cost.dtype), cap))
    return Problem(
        Semidefinite(cost, Diagonal(cost.n)), UnitDiagonal(ones), zero, maximize=True, size_cap=cap
    )


def _checked(graph: Any) -> scipy.sparse.csr_array:
    adjacency, dtype = adjacency_of(graph), jnp.result_type(float)
    largest, (least, most) = np.abs(adjacency.data).max(initial=0), _weight_range(dtype)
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
    floating = jnp.issubdtype(adjacency.dtype, jnp.floating)
    adjacency = adjacency.astype(jnp.promote_types(adjacency.dtype, jnp.float32) if floating else float)
    adjacency = _in_range(jnp.where(jnp.eye(adjacency.shape[0], dtype=bool), 0, adjacency))
    adjacency = (adjacency + adjacency.T) / 2
    return costs.from_dense(adjacency.sum(axis=1) / 4, adjacency * -0.25), _size_cap(jnp, adjacency)


def _reweighted_cost(graph: Any, weights: Any) -> tuple[matrices.Matrix, Array]:
    if is_traced(graph):
        raise TypeError("graph must not be traced when weights are given, since it says where they go")
    upper = scipy.sparse.triu(adjacency_of(graph), 1, format="csr").tocoo()
    (rows, columns), n = upper.coords, upper.shape[0]
    weights = _in_range(inputs.as_real("weights", weights, rows.shape, inputs.real_type(weights)))
    degrees = jnp.zeros(n, weights.dtype).at[rows].add(weights).at[columns].add(weights)
    return costs.from_pattern(n, rows, columns, -weights / 4, degrees / 4), 2 * _size_cap(jnp, weights)


def _in_range(weights: Array) -> Array:
    """Weights that are traced cannot raise. A NaN makes the solve end with a status that names them."""
    largest, (least, most) = jnp.max(jnp.abs(weights), initial=0), _weight_range(weights.dtype)
    return weights + jnp.where((largest == 0) | ((least <= largest) & (largest <= most)), 0, jnp.nan)


def _weight_range(dtype: jnp.dtype) -> tuple[float, float]:
    """Beyond this range sums overflow, or rounding errors fall below what the type can hold."""
    limits = jnp.finfo(dtype)
    return float(limits.tiny) / float(limits.eps) ** 2, float(limits.max) * float(limits.eps) ** 2


def _size_cap(xp: ModuleType, weights: Any) -> Any:
    """Four times the positive weight, from weights listed both ways.

    No value of the relaxation exceeds the positive weight, so a heavy negative edge that ties two
    vertices together must not loosen the tolerance. With no positive weight the optimum is zero.
    """
    positive = xp.maximum(weights, 0).sum()
    return xp.where(positive > 0, 2 * positive, xp.inf)


@pytree
class Cut:
    """A cut, before and after polishing. It is a pytree.

    Attributes:
        value: the weight of the edges that `assignment` cuts. Never less than `rounded_value`.
        assignment: the side of each vertex, ±1 as int8, shape (n,).
        rounded_value: the weight of the best cut that the rounding gave.
        rounded_assignment: that cut.
    """

    value: Array
    assignment: Array
    rounded_value: Array
    rounded_assignment: Array


def round_cut(
    problem: Problem,
    solution: Solution,
    *,
    key: Array | int = 0,
    sweeps: int | Array | None = None,
    method: str | None = None,
) -> Cut:
    """Round a solution of `maxcut`, then polish by simulated annealing.

    Works under `jit` and `vmap`. No cut weighs more than `solution.bound`.

    Args:
        problem: from `maxcut`.
        solution: of that problem; it need not be solved.
        key: a JAX random key, or a seed.
        sweeps: passes of annealing over the vertices. By default 500, and fewer on large graphs.
            A small traced graph gets a few, on fewer cuts, unless this is given.
            Greedy flips follow until none helps, so 0 is plain local search.
        method: random "hyperplanes" through the factor, the signs of its "eigenvectors", or the signs of
            Gaussian "samples". By default the first, or the last if there is no factor.
    """
    if not (isinstance(problem, Problem) and isinstance(solution, Solution)):
        raise TypeError("round_cut takes a problem from maxcut, and then its solution")
    if method is None:
        method = "samples" if solution._factor is None and solution.samples is not None else "hyperplanes"
    if method not in ("hyperplanes", "eigenvectors", "samples"):
        raise ValueError(f"method must be 'hyperplanes', 'eigenvectors' or 'samples', not {method!r}")
    if method == "samples":
        if np.shape(solution.samples)[1:] != (problem.n,):
            raise ValueError(
                f"solution must have samples with one entry for each of the {problem.n} vertices"
            )
        vectors, diagonal = solution.samples.T, solution.measurements
    elif solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with one row for each of the {problem.n} vertices")
    else:
        vectors, diagonal = solution._factor, None
    tries, keep = local_search.counts(problem.n)
    if sweeps is None and problem.n <= 256 and is_traced(problem):
        tries, keep, sweeps = _LIGHT
    elif sweeps is None:
        work = problem.cost.values.size / 8 + problem.n
        sweeps = int(np.clip(_POLISH_WORK / work, _FEWEST_SWEEPS, _MOST_SWEEPS))
    elif not is_traced(sweeps) and not (is_number(sweeps, numbers.Integral) and 0 <= sweeps < 2**30):
        raise ValueError(f"sweeps must be an integer, 0 or more, not {sweeps!r}")
    key = random.as_key(key)
    cost = problem.cost if is_traced((vectors, key, sweeps)) else padding.padded(problem).cost
    vectors, diagonal = (padding.resized(part, problem.n, cost.n, axes=1) for part in (vectors, diagonal))
    return padding.resized(
        _round(method, tries, keep, cost, vectors, diagonal, key, sweeps), cost.n, problem.n
    )


def compile_rounding(problem: Problem, rank: int) -> None:
    """Compile `round_cut` for a factor of this rank, so that a spare core can do it during the solve."""
    cost = padding.padded(problem).cost
    factor = jax.ShapeDtypeStruct((cost.n, rank), cost.dtype)
    _round.lower(
        "hyperplanes", *local_search.counts(problem.n), cost, factor, None, random.as_key(0), 0
    ).compile()


@jax.jit(static_argnums=(0, 1, 2))
def _round(
    method: str,
    tries: int,
    keep: int,
    cost: matrices.Matrix,
    vectors: Array,
    diagonal: Array | None,
    key: Array,
    sweeps: Array,
) -> Cut:
    working, vectors, diagonal = jax.lax.stop_gradient((cost, vectors, diagonal))
    working = local_search.working_copy(working)
    if diagonal is not None:
        candidates = local_search.from_samples(vectors, diagonal, random.fold_in(key, 0))
    elif method == "eigenvectors":
        candidates = local_search.from_eigenvectors(vectors)
    else:
        candidates = local_search.from_hyperplanes(vectors, random.fold_in(key, 0), tries)
    rounded = local_search.best(working, candidates, keep)
    keep = rounded.shape[1]
    polished = local_search.anneal(working, rounded, random.fold_in(key, 1), sweeps)

    # Only the cut edges are added up: sᵀ C s would lose a light cut among heavy edges that are not in it.
    inside = jnp.hstack([rounded, polished]) > 0
    weights = accurate_sum(
        jnp.where(inside, cost.off_diagonal_product(jnp.where(inside, jnp.int8(0), jnp.int8(-4))), 0)
    )
    signs = jnp.where(inside, jnp.int8(1), jnp.int8(-1))
    first, best = jnp.argmax(weights[:keep]), jnp.argmax(weights)
    return Cut(weights[best], signs[:, best], weights[first], signs[:, first])
