"""Lovász's theta: maximise the sum of the entries of X, with trace one and a zero on each edge."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp.linalg import memory, random
from jaxsdp.linalg.arrays import is_traced, matmul, pytree, row_inner
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.linalg.sparse import take
from jaxsdp.model import costs, inputs
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.graph import adjacency_of
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.operators.explicit import Sparse, from_coordinates
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import ZeroOnEdges
from jaxsdp.presolve import structure
from jaxsdp.problems._lasserre import Moments

# Edges that the search for a stable set visits in all, roughly; and the limits on its rounds.
_SEARCH_WORK = 2e7
_FEWEST_ROUNDS = 8
_MOST_ROUNDS = 200
# The estimate of the work counts this many passes over the edges for each round.
_PASSES_PER_ROUND = 4
# Searches that run side by side, each from its own random direction.
_TRIES = 16
# The probability that a vertex which could swap into the set is given priority in a round.
_SWAP_PROBABILITY = 0.3
# Keeps a division by the largest entry finite when the factor is zero.
_TINY = 1e-30
# What the memory check allows for each edge of the complement.
_BYTES_PER_EDGE = 200


@standard_promotion()
def lovasz_theta(graph: Any, *, complement: bool = False) -> Problem:
    """The Lovász number, which no stable set's size exceeds. Measurement i is X at the i-th edge.

    Maximise Σᵢⱼ Xᵢⱼ over X ⪰ 0 of order n, with tr X = 1 and Xᵢⱼ = 0 on every edge.

    Args:
        graph: as for `maxcut`, but not traced. Any weight but zero is an edge, and self-loops are ignored.
        complement: use the complement of the graph, so that the number bounds its cliques.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import lovasz_theta
        >>> pentagon = np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0)
        >>> lovasz_theta(pentagon).n
        5
    """
    if is_traced(graph):
        raise TypeError("graph must not be traced, since its edges decide the number of constraints")
    adjacency = adjacency_of(graph)
    real = inputs.real_type()
    n = adjacency.shape[0]
    if complement:
        edge_count = (n * n - adjacency.nnz) / 2
        memory.require("The complement", _BYTES_PER_EDGE * edge_count, "leave out vertices of low degree")
        adjacency = (adjacency != 0).toarray() == 0
    upper = scipy.sparse.triu(adjacency, 1).tocsr().tocoo()
    rows = upper.row.astype(np.int64)
    columns = upper.col.astype(np.int64)
    edges = Coordinates(np.arange(rows.size), rows, columns, np.full(rows.size, 0.5))
    operator = inputs.with_precision(from_coordinates(rows.size, n, edges), real)
    domain = Semidefinite(cost=costs.all_ones(n, real), operator=operator, trace=jnp.ones((), real))
    return Problem(
        domain=structure.with_layout(domain, edges, np.zeros(n, int)),
        target=ZeroOnEdges(jnp.zeros(rows.size, real)),
        offset=jnp.zeros((), real),
        maximize=True,
    )


@pytree
class StableSet:
    """Vertices of which no two are joined; or with `complement`, a clique. It is a pytree.

    Attributes:
        size: how many there are.
        members: a boolean for each vertex.
        bound: no such set is larger.
    """

    size: Array
    members: Array
    bound: Array


@standard_promotion()
def round_stable_set(problem: Problem, solution: Solution, *, key: Array | int = 0) -> StableSet:
    """Round a solution of `lovasz_theta` or `lasserre` greedily, and improve it by local search.

    Works under `jit` and `vmap`.

    Args:
        problem: from `lovasz_theta` or `lasserre`.
        solution: of that problem; it need not be solved.
        key: a JAX random key, or a seed.

    Example:
        >>> import jaxsdp
        >>> import numpy as np
        >>> from jaxsdp.problems import lovasz_theta, round_stable_set
        >>> pentagon = np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0)
        >>> problem = lovasz_theta(pentagon)
        >>> found = round_stable_set(problem, jaxsdp.solve(problem))
        >>> int(found.size), round(float(found.bound), 1)
        (2, 2.2)
    """
    if not (isinstance(problem, Problem) and isinstance(solution, Solution)):
        raise TypeError("round_stable_set takes a problem from lovasz_theta, and then its solution")
    operator = problem.matrices.operator
    source = problem.source
    key = random.as_key(key)
    if solution.y.shape != (problem.domain.m,):
        raise ValueError(f"solution must have one multiplier for each of the {problem.domain.m} constraints")
    if isinstance(source, Moments):
        factor = source.factor(lax.stop_gradient(solution))
        size, members = _round(source.heads, source.tails, factor, key)
        return StableSet(size=size, members=members, bound=source.bound(problem, solution))
    if not (isinstance(problem.target, ZeroOnEdges) and isinstance(operator, Sparse)):
        raise ValueError("problem must come from lovasz_theta or lasserre")
    if solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with one row for each of the {problem.n} vertices")
    size, members = _round(operator.rows, operator.columns, lax.stop_gradient(solution._factor), key)
    return StableSet(size=size, members=members, bound=solution.bound)


@jax.jit
def _round(heads: Array, tails: Array, factor: Array, key: Array) -> tuple[Array, Array]:
    """The size and the members of the largest stable set that randomised greedy search finds."""
    factor = jnp.nan_to_num(factor).astype(jnp.float32)
    n = len(factor)
    weights = row_inner(factor, factor)  # diag(X)
    weights /= jnp.max(weights) + _TINY
    # X blends many stable sets, and a random direction tells one from another.
    projections = matmul(factor, random.normal(key, (factor.shape[1], _TRIES), factor.dtype))
    projections /= jnp.max(jnp.abs(projections), axis=0) + _TINY
    scores = weights[:, None] + np.linspace(0, 1, _TRIES, dtype=np.float32) * projections

    def chosen_neighbours(chosen: Array) -> Array:
        """How many neighbours of each vertex are chosen."""
        counts = chosen.astype(jnp.int32)
        return jnp.zeros_like(counts).at[heads].add(take(counts, tails)).at[tails].add(take(counts, heads))

    def greedy(scores: Array) -> Array:
        """In each column, what taking the vertices in the order of their scores gives."""
        head_wins = take(scores, heads) >= take(scores, tails)

        def settle(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen, undecided = carry
            rivals = take(undecided, heads) & take(undecided, tails)
            beaten = jnp.zeros_like(undecided).at[tails].max(rivals & head_wins)
            beaten = beaten.at[heads].max(rivals & ~head_wins)
            chosen |= undecided & ~beaten
            return chosen, undecided & beaten & (chosen_neighbours(chosen) == 0)

        def any_undecided(carry: tuple[Array, Array]) -> Array:
            _, undecided = carry
            return undecided.any()

        start = (jnp.zeros(scores.shape, bool), jnp.ones(scores.shape, bool))
        chosen, _ = lax.while_loop(any_undecided, settle, start)
        return chosen

    def improve(index: Array, chosen: Array) -> Array:
        # A vertex with one chosen neighbour may take its place. That never loses, and may free others.
        uniform = random.unit_uniform(random.fold_in(key, index), chosen.shape)
        swaps = (chosen_neighbours(chosen) == 1) & (uniform < _SWAP_PROBABILITY)
        priorities = 2 * swaps + chosen + uniform  # swaps, then members, then the rest; ties at random
        new = greedy(jnp.where(index == 0, scores, priorities))
        return jnp.where(new.sum(axis=0) >= chosen.sum(axis=0), new, chosen)

    affordable = _SEARCH_WORK / (heads.size + n) / _PASSES_PER_ROUND
    rounds = int(np.clip(affordable, _FEWEST_ROUNDS, _MOST_ROUNDS))
    chosen = lax.fori_loop(0, rounds, improve, jnp.zeros(scores.shape, bool))
    sizes = chosen.sum(axis=0, dtype=jnp.int32)
    return jnp.max(sizes), chosen[:, jnp.argmax(sizes)]
