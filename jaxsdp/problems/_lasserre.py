"""The second level of Lasserre's hierarchy for stable sets, as a sum of squares.

Let z list the products of at most two of the xᵥ. Minimise t such that t − Σ xᵥ = zᵀ X z wherever x marks a
stable set. There xᵥ² = xᵥ and a product over an edge vanishes, so each stable set of one to four vertices has
a constraint on its coefficient. This is section 6.2 of Guedes-Ayala, Poirion, Schewe and Takeda.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.model import memory
from jaxsdp.model.graph import adjacency_of
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.problems._sdp.builder import from_entries

_MOST_VERTICES = 2000


class Moments(NamedTuple):
    """What rounding needs."""

    heads: Array
    tails: Array
    pairs: Array  # (n, n): the constraint of each vertex and each pair, or m for an edge

    def factor(self, solution: Solution) -> Array:
        """Of the matrix of how often two vertices are chosen together. The multipliers are minus those."""
        values, axes = factorisations.eigh(jnp.append(-solution.y, 0)[self.pairs])
        return axes * jnp.sqrt(jnp.maximum(values, 0))

    def bound(self, problem: Problem, solution: Solution) -> Array:
        """Every product lies between 0 and 1, so a coefficient that is off costs no more than its error."""
        z = solution.measurements
        errors = jnp.abs(z - problem.target.project(z)).sum()
        return (solution.objective + errors) * (1 + 64 * z.size * jnp.finfo(z.dtype).eps)


def lasserre(graph: Any, *, complement: bool = False) -> Problem:
    """The second level for the stable sets of a graph. Its value lies between the largest's size and theta.

    X has order 1 + n(n + 1) / 2. It is a minimum, so the limit on a stable set is the `objective`, and not
    the `bound`; `round_stable_set` gives one that is proved. The arguments are those of `lovasz_theta`.
    """
    if is_traced(graph):
        raise TypeError("graph must not be traced, since its edges decide the number of constraints")
    adjacency = adjacency_of(graph)
    if (n := adjacency.shape[0]) > _MOST_VERTICES:
        raise ValueError(
            f"graph has {n:,} vertices, but the second level takes {_MOST_VERTICES:,}; use lovasz_theta"
        )
    # Vertex n stands for no vertex, and fills up a short product.
    joined = np.pad(((adjacency != 0).toarray() ^ complement) & ~np.eye(n, dtype=bool), (0, 1))
    products = np.vstack(
        [[n, n], np.stack([np.arange(n), np.full(n, n)], axis=1), np.transpose(np.triu_indices(n, 1))]
    )
    alive = np.flatnonzero(~joined[products[:, 0], products[:, 1]])
    memory.require("The second level", 200.0 * alive.size**2, "use lovasz_theta")

    rows, columns = alive[np.array(np.triu_indices(alive.size))[:, 1:]]
    sets = np.sort(np.hstack([products[rows], products[columns]]), axis=1)
    stable = ~np.any([joined[sets[:, i], sets[:, j]] for i, j in itertools.combinations(range(4), 2)], axis=0)
    rows, columns, sets = rows[stable], columns[stable], sets[stable]
    sets[:, 1:][sets[:, 1:] == sets[:, :-1]] = n
    keys, which = np.unique(
        np.ravel_multi_index(tuple(np.sort(sets, axis=1).T), (n + 1,) * 4), return_inverse=True
    )

    first, second, third, _ = np.unravel_index(keys, (n + 1,) * 4)
    short, pairs = np.flatnonzero(third == n), np.full((n, n), keys.size, np.uint32)
    ends = first[short], np.where(second == n, first, second)[short]
    pairs[ends], pairs[ends[::-1]] = short, short
    order = len(products)
    corner = scipy.sparse.csr_array(([1.0], ([0], [0])), (order, order))
    entries = Coordinates(which, rows, columns, np.ones(rows.size))
    problem = from_entries(corner, entries, -1.0 * (second == n), (order,), maximize=False)
    edges = (part.astype(np.uint32) for part in np.nonzero(np.triu(joined)))
    return dataclasses.replace(problem, source=Moments(*jax.device_put((*edges, pairs))))
