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

from jaxsdp.linalg import factorisations, memory
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model.graph import adjacency_of
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.problems._sdp.builder import from_entries

# Larger graphs are refused before the table of their n² / 2 monomials is built.
_MOST_VERTICES = 2000
# What the memory check allows for each pair of monomials.
_BYTES_PER_PAIR = 200.0
# The bound is raised by this many rounding errors for each constraint.
_BOUND_ROUNDINGS = 64
# A product of two monomials has up to this many variables.
_DEGREE = 4


class Moments(NamedTuple):
    """What rounding needs."""

    heads: Array
    tails: Array
    pairs: Array  # (n, n): the constraint of each vertex and each pair, or m for an edge

    def factor(self, solution: Solution) -> Array:
        """A factor of the matrix of second moments E[xᵤ xᵥ], which are minus the multipliers."""
        moments = jnp.append(-solution.y, 0)[self.pairs]
        values, axes = factorisations.eigh(moments)
        return axes * jnp.sqrt(jnp.maximum(values, 0))

    def bound(self, problem: Problem, solution: Solution) -> Array:
        """Every product lies between 0 and 1, so a coefficient that is off costs no more than its error."""
        z = solution.measurements
        errors = jnp.abs(z - problem.target.project(z)).sum()
        allowance = _BOUND_ROUNDINGS * z.size * jnp.finfo(z.dtype).eps
        return (solution.objective + errors) * (1 + allowance)


@standard_promotion()
def lasserre(graph: Any, *, complement: bool = False) -> Problem:
    """The second level for the stable sets of a graph. Its value lies between the largest's size and theta.

    X has order 1 + n(n + 1) / 2. It is a minimum, so the limit on a stable set is the `objective`, and not
    the `bound`; `round_stable_set` gives one that is proved. The arguments are those of `lovasz_theta`.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import lasserre
        >>> lasserre(1 - np.eye(3)).n
        7
    """
    if is_traced(graph):
        raise TypeError("graph must not be traced, since its edges decide the number of constraints")
    adjacency = adjacency_of(graph)
    n = adjacency.shape[0]
    if n > _MOST_VERTICES:
        raise ValueError(
            f"graph has {n:,} vertices, but the second level takes {_MOST_VERTICES:,}; use lovasz_theta"
        )
    # A monomial is a row of vertices. The dummy vertex n has no edges, and pads those of lower degree.
    is_edge = ((adjacency != 0).toarray() ^ complement) & ~np.eye(n, dtype=bool)
    is_edge = np.pad(is_edge, (0, 1))
    linear = np.stack([np.arange(n), np.full(n, n)], axis=1)
    quadratic = np.transpose(np.triu_indices(n, 1))
    monomials = np.vstack([[n, n], linear, quadratic])
    entries, stable_sets = _constraints(monomials, is_edge)

    order = len(monomials)
    corner = scipy.sparse.csr_array(([1.0], ([0], [0])), (order, order))
    is_single_vertex = stable_sets[:, 1] == n
    problem = from_entries(corner, entries, -1.0 * is_single_vertex, (order,), maximize=False)
    heads, tails = np.nonzero(np.triu(is_edge))
    source = Moments(
        heads=jax.device_put(heads.astype(np.uint32)),
        tails=jax.device_put(tails.astype(np.uint32)),
        pairs=jax.device_put(_pair_constraints(stable_sets, n)),
    )
    return dataclasses.replace(problem, source=source)


def _constraints(monomials: np.ndarray, is_edge: np.ndarray) -> tuple[Coordinates, np.ndarray]:
    """The entries of A, and (m, 4): the stable set whose coefficient each constraint adds up."""
    n = len(is_edge) - 1
    nonzero = np.flatnonzero(~is_edge[monomials[:, 0], monomials[:, 1]])
    memory.require("The second level", _BYTES_PER_PAIR * nonzero.size**2, "use lovasz_theta")

    # Entry (0, 0) is the objective. Each other entry of the upper triangle is a product of two monomials.
    upper = np.array(np.triu_indices(nonzero.size))[:, 1:]
    rows, columns = nonzero[upper]
    products = np.sort(np.hstack([monomials[rows], monomials[columns]]), axis=1)
    pairs = itertools.combinations(range(_DEGREE), 2)
    is_stable = ~np.any([is_edge[products[:, i], products[:, j]] for i, j in pairs], axis=0)
    rows = rows[is_stable]
    columns = columns[is_stable]
    products = products[is_stable]

    # Since xᵥ² = xᵥ, a repeated vertex is dropped. Equal products then share one constraint.
    is_repeat = products[:, 1:] == products[:, :-1]
    products[:, 1:][is_repeat] = n
    products = np.sort(products, axis=1)
    shape = (n + 1,) * _DEGREE
    keys, which = np.unique(np.ravel_multi_index(tuple(products.T), shape), return_inverse=True)
    stable_sets = np.transpose(np.unravel_index(keys, shape))
    return Coordinates(which, rows, columns, np.ones(rows.size)), stable_sets


def _pair_constraints(stable_sets: np.ndarray, n: int) -> np.ndarray:
    """The table `Moments.pairs`."""
    small = np.flatnonzero(stable_sets[:, 2] == n)  # the sets of one or two vertices
    first = stable_sets[small, 0]
    second = stable_sets[small, 1]
    second = np.where(second == n, first, second)
    pairs = np.full((n, n), len(stable_sets), np.uint32)
    pairs[first, second] = small
    pairs[second, first] = small
    return pairs
