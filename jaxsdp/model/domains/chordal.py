"""Positive semidefinite matrices that are zero outside a chordal graph.

Such a matrix is a sum of PSD matrices on the maximal cliques (Agler, Helton, McCullough and Rodman). So
an extreme point has rank one and lives on one clique, and the oracle is a batch of small eigenproblems.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg import factorisations, random, sparse
from jaxsdp.linalg.arrays import divide, pytree, unsigned
from jaxsdp.linalg.eigenvalue_bounds import Bracket, dense_roundings
from jaxsdp.model.domains.base import Atom, EigenvalueBound, EigenvalueQuery, Search
from jaxsdp.model.domains.semidefinite import MatrixSlack, Semidefinite
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.targets import Target


class Cliques(NamedTuple):
    """C and A on the cliques, through a table of the entries on and above the diagonal."""

    members: Array  # (cliques, width), padded with n
    slots: Array  # (cliques, width, width): places in the table; the last place is always zero
    places: Array  # each term of A adds value · y[which] to one place
    which: Array
    cost: Array  # the table for C
    values: Array


def lay_out(cliques: list[np.ndarray], cost: scipy.sparse.csr_array, terms: Coordinates) -> Cliques:
    n = cost.shape[0]
    width = max(map(len, cliques))
    members = np.full((len(cliques), width), n, np.int64)
    for row, clique in zip(members, cliques, strict=True):
        row[: clique.size] = clique
    rows = members[:, :, None]
    columns = members[:, None, :]
    low = np.minimum(rows, columns)
    high = np.maximum(rows, columns)
    keys = np.where(high < n, low * n + high, n * n)
    table = np.unique(np.append(keys, [n * n]))
    entries: Any = np.append(cost[np.divmod(table[:-1], n)], [0])

    # Terms outside the graph meet only zeros of X.
    wanted = terms.rows * n + terms.columns
    places = np.searchsorted(table, wanted)
    inside = table[places] == wanted
    values: Any = terms.values[inside]
    on_host = Cliques(
        members=unsigned(members),
        slots=unsigned(np.searchsorted(table, keys)),
        places=unsigned(places[inside]),
        which=unsigned(terms.which[inside]),
        cost=entries,
        values=values,
    )
    return jax.device_put(on_host)


@pytree
class Chordal(Semidefinite):
    cliques: Cliques | None = None

    def start(self, target: Target, key: Array) -> Atom:
        vertex = jnp.argmax(random.unit_uniform(key, (self.n, 1)))
        factor = jnp.zeros((self.n, 1), self.dtype).at[vertex].set(jnp.sqrt(self.reach(target)))
        return self.atom(factor)

    def best(self, target: Target, sign: int, y: Array, search: Search) -> tuple[Atom, Array | None]:
        members, blocks = self._blocks(sign, y, jnp.ones(self.n, y.dtype))
        values, _ = factorisations.eigh(blocks)
        best_clique = jnp.argmax(values[:, -1])
        _, vectors = factorisations.eigh(blocks[best_clique])
        vector = jnp.zeros(self.n, self.dtype).at[members[best_clique]].set(vectors[:, -1], mode="drop")
        return self.along(target, sign, y, vector), vector[:, None]

    def _eigensolver_roundings(self, diagonal_share: Array) -> float:
        assert self.cliques is not None
        return dense_roundings(self.cliques.members.shape[-1], self.dtype)

    def search(self, slack: MatrixSlack, query: EigenvalueQuery) -> EigenvalueBound:
        _, blocks = self._blocks(slack.sign, slack.y, slack.weights)
        largest = jnp.max(factorisations.eigh(blocks)[0][:, -1] + factorisations.eigh_error(blocks))
        above = jnp.maximum(largest - query.centre, 0)
        return EigenvalueBound(above, Bracket(above, above), jnp.bool_(True))

    def _blocks(self, sign: int, y: Array, weights: Array) -> tuple[Array, Array]:
        """The cliques, and the slack on each with its rows and columns divided by √weights."""
        assert self.cliques is not None
        members, slots, places, which, cost, values = self.cliques
        table = sign * cost - sparse.add_at(cost.size, places, values * sparse.take(y, which))
        scales = jnp.append(divide(1, jnp.sqrt(weights)), 0)[members]
        blocks = sparse.take(table, slots).astype(self.dtype) * scales[:, :, None] * scales[:, None, :]
        blocks = jnp.where(members[:, :, None] > members[:, None, :], blocks.conj(), blocks)
        # Padding gets an eigenvalue below all the real ones.
        lowest = -2 * jnp.max(jnp.abs(blocks).sum(axis=2)) - jnp.finfo(y.dtype).tiny
        is_padding = jnp.eye(members.shape[1], dtype=bool) & (members == self.n)[:, None]
        return members, jnp.where(is_padding, lowest, blocks)
