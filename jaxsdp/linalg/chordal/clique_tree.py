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
from jaxsdp.linalg.arrays import matmul
from jaxsdp.linalg.chordal import envelope
from jaxsdp.linalg.chordal.cover import chordal_cover
from jaxsdp.linalg.sparse import add_at, take

# (rows, columns) -> their places in a table
Locate = Callable[[Any, Any], Any]

# Smaller blocks cost about as much each, and make a longer chain for news to travel along.
_LEAST_WIDTH = 12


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
        """(n,): what added to the diagonal makes every block definite, by more than rounding."""
        values = factorisations.eigh(stack)[0]
        margin = 4 * jnp.finfo(values.dtype).eps * values.shape[1] * jnp.max(jnp.abs(values), axis=1)
        needed = jnp.broadcast_to((jnp.maximum(-values[:, 0], 0) + margin)[:, None], self.members.shape)
        return jnp.zeros(self.diagonal.size, values.dtype).at[self.members].max(needed, mode="drop")

    def completion(self, table: Array) -> Array:
        """A factor (n, width) of a completion, once the diagonal has been raised as far as one needs.

        Each block is factored alone. It agrees with its parent on the rows that they share up to a rotation,
        and the rotations are multiplied along the tree by doubling.
        """
        values, axes = factorisations.eigh(
            self.cut(table.at[self.diagonal].add(self.deficits(self.cut(table))))
        )
        roots, (count, width) = axes * jnp.sqrt(jnp.maximum(values, 0))[:, None], self.members.shape
        if count > 1:
            above = roots.at[self.parent[:, None], self.shared].get(mode="fill", fill_value=0)
            turns = factorisations.nearest_unitary(matmul(blocks.dagger(roots), above))

            def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                return matmul(carry[0], take(*carry)), take(carry[1], carry[1])

            start = turns.at[0].set(jnp.eye(width, dtype=turns.dtype)), self.parent
            roots = matmul(roots, lax.fori_loop(0, count.bit_length(), double, start)[0])
        return take(roots.reshape(-1, width), self.owner)


def cheapest_cliques(pattern: scipy.sparse.csr_array, limit: int) -> list[np.ndarray]:
    """Those of the paper's structure or of a chordal cover, whichever cost less once they are merged."""
    order = envelope.best_order(pattern)
    reaches = envelope.reach(pattern, order)
    widest, found = int(envelope.block_sizes(reaches).max()), []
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
    """Blocks are padded to one width anyway, so each clique joins its parent if there is room."""
    width, groups, home = max(*map(len, cliques), _LEAST_WIDTH), list[list[int]](), dict[int, int]()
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
    count, width = sizes.size, sizes.max()
    members = np.full((count, width), n)
    members[np.arange(width) < sizes[:, None]] = np.concatenate(cliques)
    rows, columns = members[:, :, None], members[:, None]
    keys = np.where((rows < n) & (columns < n), rows * n + columns, n * n)
    table, slots, overlaps = np.unique(np.append(keys, n * n), return_inverse=True, return_counts=True)

    owner, index = np.unique(members, return_index=True)[1][:n], np.arange(count)[:, None]
    homes = np.append(owner // width, count)[members]
    parent = np.where(homes < index, homes, 0).max(axis=1)
    seats = np.searchsorted((index * (n + 1) + members).ravel(), parent[:, None] * (n + 1) + members) % width

    def locate(rows: Any, columns: Any) -> np.ndarray:
        return np.searchsorted(table, np.asarray(rows, np.int64) * n + columns).astype(np.uint32)

    diagonal, shared = locate(np.arange(n), np.arange(n)), np.where(homes < index, seats, width)
    parts = (members, slots[:-1].reshape(keys.shape), overlaps, diagonal, parent, shared, owner)
    return CliqueTree._make(part.astype(np.uint32) for part in parts), locate


def whole(n: int) -> tuple[CliqueTree, Locate]:
    """One clique, for a pattern that is not known."""
    rows, slots = jnp.arange(n, dtype=jnp.uint32), jnp.arange(n * n, dtype=jnp.uint32).reshape(1, n, n)
    ones = jnp.ones(n * n + 1, jnp.uint32)
    tree = CliqueTree(rows[None], slots, ones, rows * (n + 1), rows[:1], n * ones[None, :n], rows)
    return tree, lambda rows, columns: rows * n + columns
