"""Lovász's theta: maximise the sum of the entries of X, with trace one and a zero on each edge."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import is_traced, matmul, pytree, row_inner
from jaxsdp.linalg.sparse import take
from jaxsdp.model import costs, inputs, memory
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
_SEARCH_WORK, _FEWEST_ROUNDS, _MOST_ROUNDS = 2e7, 8, 200
_TRIES = 16


def lovasz_theta(graph: Any, *, complement: bool = False) -> Problem:
    """The Lovász number, which no stable set's size exceeds. Measurement i is X at the i-th edge.

    Args:
        graph: as for `maxcut`, but not traced. Any weight but zero is an edge, and self-loops are ignored.
        complement: use the complement of the graph, so that the number bounds its cliques.
    """
    if is_traced(graph):
        raise TypeError("graph must not be traced, since its edges decide the number of constraints")
    adjacency, real = adjacency_of(graph), inputs.real_type()
    n = adjacency.shape[0]
    if complement:
        memory.require(
            "The complement", 200 * (n * n - adjacency.nnz) / 2, "leave out vertices of low degree"
        )
        adjacency = (adjacency != 0).toarray() == 0
    rows, columns = (part.astype(np.int64) for part in scipy.sparse.triu(adjacency, 1).tocsr().tocoo().coords)
    edges = Coordinates(np.arange(rows.size), rows, columns, np.full(rows.size, 0.5))
    operator = inputs.with_precision(from_coordinates(rows.size, n, edges), real)
    domain = Semidefinite(costs.all_ones(n, real), operator, jnp.ones((), real))
    domain = structure.with_layout(domain, edges, np.zeros(n, int))
    return Problem(domain, ZeroOnEdges(jnp.zeros(rows.size, real)), jnp.zeros((), real), maximize=True)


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


def round_stable_set(problem: Problem, solution: Solution, *, key: Array | int = 0) -> StableSet:
    """Round a solution of `lovasz_theta` or `lasserre` greedily, and improve it by local search.

    Works under `jit` and `vmap`.
    """
    if not (isinstance(problem, Problem) and isinstance(solution, Solution)):
        raise TypeError("round_stable_set takes a problem from lovasz_theta, and then its solution")
    operator, source, key = problem.matrices.operator, problem.source, random.as_key(key)
    if solution.y.shape != (problem.domain.m,):
        raise ValueError(f"solution must have one multiplier for each of the {problem.domain.m} constraints")
    if isinstance(source, Moments):
        factor = source.factor(lax.stop_gradient(solution))
        size, members = _round(source.heads, source.tails, factor, key)
        return StableSet(size, members, source.bound(problem, solution))
    if not (isinstance(problem.target, ZeroOnEdges) and isinstance(operator, Sparse)):
        raise ValueError("problem must come from lovasz_theta or lasserre")
    if solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with one row for each of the {problem.n} vertices")
    size, members = _round(operator.rows, operator.columns, lax.stop_gradient(solution._factor), key)
    return StableSet(size, members, solution.bound)


@jax.jit
def _round(heads: Array, tails: Array, factor: Array, key: Array) -> tuple[Array, Array]:
    factor = jnp.nan_to_num(factor).astype(jnp.float32)
    n, weights = len(factor), row_inner(factor, factor)
    weights /= jnp.max(weights) + 1e-30
    # X blends many stable sets, and a random direction tells one from another.
    leaning = matmul(factor, random.normal(key, (factor.shape[1], _TRIES), factor.dtype))
    leaning /= jnp.max(jnp.abs(leaning), axis=0) + 1e-30
    scores = weights[:, None] + np.linspace(0, 1, _TRIES, dtype=np.float32) * leaning

    def beside(chosen: Array) -> Array:
        """How many neighbours of each vertex are chosen."""
        counts = chosen.astype(jnp.int32)
        return jnp.zeros_like(counts).at[heads].add(take(counts, tails)).at[tails].add(take(counts, heads))

    def greedy(scores: Array) -> Array:
        """In each column, what taking the vertices in the order of their scores gives."""
        head_wins = take(scores, heads) >= take(scores, tails)

        def settle(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen, open_ = carry
            rivals = take(open_, heads) & take(open_, tails)
            beaten = (
                jnp.zeros_like(open_).at[tails].max(rivals & head_wins).at[heads].max(rivals & ~head_wins)
            )
            chosen |= open_ & ~beaten
            return chosen, open_ & beaten & (beside(chosen) == 0)

        start = jnp.zeros(scores.shape, bool), jnp.ones(scores.shape, bool)
        return lax.while_loop(lambda carry: carry[1].any(), settle, start)[0]

    def improve(index: Array, chosen: Array) -> Array:
        # A vertex with one chosen neighbour may take its place. That never loses, and may free others.
        luck = random.unit_uniform(random.fold_in(key, index), chosen.shape)
        swaps = (beside(chosen) == 1) & (luck < 0.3)
        new = greedy(jnp.where(index == 0, scores, 2 * swaps + chosen + luck))
        return jnp.where(new.sum(axis=0) >= chosen.sum(axis=0), new, chosen)

    rounds = int(np.clip(_SEARCH_WORK / (heads.size + n) / 4, _FEWEST_ROUNDS, _MOST_ROUNDS))
    chosen = lax.fori_loop(0, rounds, improve, jnp.zeros(scores.shape, bool))
    sizes = chosen.sum(axis=0, dtype=jnp.int32)
    return jnp.max(sizes), chosen[:, jnp.argmax(sizes)]
