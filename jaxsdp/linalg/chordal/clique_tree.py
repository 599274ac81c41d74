"""A matrix that is known only on the cliques of a chordal graph, as a *table* of entries.

Such a matrix has a positive semidefinite completion exactly when each clique's block is positive semidefinite
(Grone, Johnson, Sá and Wolkowicz). A table holds both triangles, and ends with a zero for padding to read.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import matmul, unsigned
from jaxsdp.linalg.chordal import envelope
from jaxsdp.linalg.chordal.cover import chordal_cover
from jaxsdp.linalg.sparse import add_at, take

# (rows, columns) -> their places in a table
Locate = Callable[[Any, Any], Any]

# Cliques are merged up to at least this order. Smaller blocks cost about as much each, and make the clique
# tree deeper, so that a change needs more iterations to propagate.
_LEAST_WIDTH = 12
# A block's computed eigenvalues are trusted to this many eps, times its order and its norm.
_EIGENVALUE_ROUNDINGS = 4


class CliqueTree(NamedTuple):
    members: Array  # (cliques, width), padded with n
    slots: Array  # (cliques, width, width): places in the table
    overlaps: Array  # for each place, how many cliques hold it
    diagonal: Array  # (n,): places
    parent: Array  # (cliques,): the earlier one that holds all that a clique shares with those before it
    shared: Array  # (cliques, width): where each member is in the parent, or `width`
    owner: Array  # (n,): where each row is first met, in the ravelled `members`

    def cut(self, table: Array) -> Array:
        return take(table, self.slots)

    def joined(self, stack: Array) -> Array:
        """The table of the sum of the blocks."""
        return add_at(self.overlaps.size, self.slots.ravel(), stack.ravel()).at[-1].set(0)

    def deficits(self, stack: Array) -> Array:
        """(n,): additions to the diagonal that make every block positive definite, despite rounding."""
        values, _ = factorisations.eigh(stack)
        norms = jnp.max(jnp.abs(values), axis=1)
        margin = _EIGENVALUE_ROUNDINGS * jnp.finfo(values.dtype).eps * values.shape[1] * norms
        shifts = jnp.maximum(-values[:, 0], 0) + margin + factorisations.eigh_error(stack)
        needed = jnp.broadcast_to(shifts[:, None], self.members.shape)
        return jnp.zeros(self.diagonal.size, values.dtype).at[self.members].max(needed, mode="drop")

    def completion(self, table: Array) -> Array:
        """A factor (n, width) of a completion, once the diagonal has been raised as far as one needs.

        Each block is factored alone. It agrees with its parent on the rows that they share up to a rotation,
        and the rotations are multiplied along the tree by pointer jumping.
        """
        count, width = self.members.shape
        shifted = table.at[self.diagonal].add(self.deficits(self.cut(table)))
        values, vectors = factorisations.eigh(self.cut(shifted))
        factors = vectors * jnp.sqrt(jnp.maximum(values, 0))[:, None]
        if count > 1:
            # The rotation from each factor to its parent's solves an orthogonal Procrustes problem.
            parent_rows = factors.at[self.parent[:, None], self.shared].get(mode="fill", fill_value=0)
            rotations = factorisations.nearest_unitary(matmul(blocks.dagger(factors), parent_rows))
            rotations = rotations.at[0].set(jnp.eye(width, dtype=rotations.dtype))

            def jump(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                rotations, ancestors = carry
                return matmul(rotations, take(rotations, ancestors)), take(ancestors, ancestors)

            rotations, _ = lax.fori_loop(0, count.bit_length(), jump, (rotations, self.parent))
            factors = matmul(factors, rotations)
        return take(factors.reshape(-1, width), self.owner)


def cheapest_cliques(pattern: scipy.sparse.csr_array, limit: int) -> list[np.ndarray]:
    """The cliques of the `envelope` or of a chordal cover, whichever cost less once they are merged."""
    order = envelope.best_order(pattern)
    reaches = envelope.reach(pattern, order)
    widest = int(envelope.block_sizes(reaches).max())
    found = []
    if widest <= limit:
        found.append(merged(envelope.blocks(reaches, order)))
    if widest > _LEAST_WIDTH:
        try:
            found.append(merged(chordal_cover(pattern, max_clique=min(widest, limit)).cliques))
        except ValueError:
            if not found:
                raise ValueError(
                    f"the pattern's blocks are too large: its best structure has one of {widest:,} rows, and "
                    f"no chordal cover stays within max_block = {limit:,}; use LowRank"
                ) from None
    if not found:
        raise ValueError(f"the pattern has a block of {widest} rows, but max_block is {limit}")
    return min(found, key=lambda cliques: len(cliques) * max(map(len, cliques)) ** 3)


def merged(cliques: list[np.ndarray]) -> list[np.ndarray]:
    """Blocks are padded to one width anyway, so each clique is merged into its parent if both fit in it."""
    width = max(*map(len, cliques), _LEAST_WIDTH)
    groups: list[list[int]] = []
    home: dict[int, int] = {}  # the first group that holds each row
    for clique in map(np.ndarray.tolist, cliques):
        new = [row for row in clique if row not in home]
        index = max((home[row] for row in clique if row in home), default=len(groups) - 1)
        if index < 0 or len(groups[index]) + len(new) > width:
            index = len(groups)
            groups.append([row for row in clique if row in home])
        groups[index] += new
        home.update(dict.fromkeys(new, index))
    return [np.sort(group) for group in groups]


def of(cliques: list[np.ndarray], n: int) -> tuple[CliqueTree, Locate]:
    """On the host, from sorted cliques of which each meets those before it inside a single one."""
    sizes = np.array([len(clique) for clique in cliques])
    count = sizes.size
    width = sizes.max()
    members = np.full((count, width), n)
    members[np.arange(width) < sizes[:, None]] = np.concatenate(cliques)
    rows = members[:, :, None]
    columns = members[:, None]
    keys = np.where((rows < n) & (columns < n), rows * n + columns, n * n)
    table, slots, overlaps = np.unique(np.append(keys, [n * n]), return_inverse=True, return_counts=True)

    # A clique's parent is the latest of the earlier cliques in which one of its members first appears.
    owner = np.unique(members, return_index=True)[1][:n]
    index = np.arange(count)[:, None]
    first_clique = np.append(owner // width, [count])[members]
    in_separator = first_clique < index
    parent = np.where(in_separator, first_clique, 0).max(axis=1)
    member_keys = (index * (n + 1) + members).ravel()
    index_in_parent = np.searchsorted(member_keys, parent[:, None] * (n + 1) + members) % width

    def locate(rows: Any, columns: Any) -> np.ndarray:
        return np.searchsorted(table, np.asarray(rows, np.int64) * n + columns).astype(np.uint32)

    tree = CliqueTree(
        members=unsigned(members),
        slots=unsigned(slots[:-1].reshape(keys.shape)),
        overlaps=unsigned(overlaps),
        diagonal=unsigned(locate(np.arange(n), np.arange(n))),
        parent=unsigned(parent),
        shared=unsigned(np.where(in_separator, index_in_parent, width)),
        owner=unsigned(owner),
    )
    return tree, locate


def whole(n: int) -> tuple[CliqueTree, Locate]:
    """One clique, for a pattern that is not known."""
    rows = jnp.arange(n, dtype=jnp.uint32)
    slots = jnp.arange(n * n, dtype=jnp.uint32).reshape(1, n, n)
    ones = jnp.ones(n * n + 1, jnp.uint32)
    tree = CliqueTree(
        members=rows[None],
        slots=slots,
        overlaps=ones,
        diagonal=rows * (n + 1),
        parent=rows[:1],
        shared=n * ones[None, :n],
        owner=rows,
    )
    return tree, lambda rows, columns: rows * n + columns
