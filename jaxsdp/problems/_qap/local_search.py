"""Permutations p that make Σ A[i, j] · B[p[i], p[j]] small: matching, and iterated local search."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import inner, is_traced, matmul, select
from jaxsdp.linalg.sparse import take

# Entries of the table of moves that the default search works out in all; and the most moves.
_SEARCH_WORK, _MOST_MOVES = 2e8, 10_000


def best_matchings(scores: Array) -> Array:
    """For each matrix (n, n), the permutation whose entries add up to most."""
    if is_traced(scores):
        from optax.assignment import hungarian_algorithm

        rows, columns = jax.vmap(hungarian_algorithm)(-scores)
        return jnp.take_along_axis(columns, jnp.argsort(rows, axis=1), axis=1).astype(jnp.int32)
    from scipy.optimize import linear_sum_assignment  # the same, and far faster where it can be used

    return jnp.asarray(
        np.array([linear_sum_assignment(matrix, True)[1] for matrix in np.asarray(scores)], np.int32)
    )


def cost_of(A: Array, B: Array, p: Array) -> Array:
    return inner(A, _permuted(B, p))


def _permuted(B: Array, p: Array) -> Array:
    p = p.astype(jnp.uint32)
    return take(B.ravel(), p[:, None] * len(p) + p)


def polish(
    A: Array, B: Array, is_tour: bool, starts: Array, key: Array, moves: int | None
) -> tuple[Array, Array]:
    """The least cost that searches from the first few starts find, and its permutation."""
    n = len(A)
    starts = starts[: 16 if n <= 64 else 8]
    if moves is None:
        moves = int(np.clip(_SEARCH_WORK / starts.size / n, 8 * n, min(_MOST_MOVES, n**4)))
    return _search(A, B, starts, key, np.int32(moves), is_tour)


@jax.jit(static_argnums=5)
def _search(
    A: Array, B: Array, starts: Array, key: Array, moves: Array, is_tour: bool
) -> tuple[Array, Array]:
    """Each takes the best move. Where none helps, it is kicked from the best place it has lately been."""
    n, places = len(A), jnp.arange(len(A), dtype=jnp.int32)
    changes_of, moved, kicked = (_reversals, _reversed, _bridged) if is_tour else (_swaps, _swapped, _cycled)
    least = 16 * jnp.finfo(A.dtype).eps * jnp.sum(jnp.abs(A)) * jnp.max(jnp.abs(B)) / n

    def step(
        p: Array, anchor: tuple[Array, Array], best: tuple[Array, Array], luck: Array
    ) -> tuple[Any, ...]:
        permuted = _permuted(B, p)
        here, changes = (
            (inner(A, permuted), p),
            jnp.where(places[:, None] < places, changes_of(A, permuted), 0),
        )
        row = jnp.argmin(changes.min(axis=1))
        column = jnp.argmin(changes[row])
        stuck = changes[row, column] >= -least
        anchor = select(stuck & ((here[0] <= anchor[0]) | (luck[-1] < 0.03)), here, anchor)
        p = jnp.where(stuck, anchor[1][kicked(places, luck[:-1])], p[moved(places, row, column)])
        return p, anchor, select(here[0] < best[0], here, best)

    def step_all(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        luck = random.unit_uniform(random.fold_in(key, index), (len(starts), n + 4))
        return jax.vmap(step)(carry[0], carry[1], carry[2], luck)

    none = jnp.full(len(starts), jnp.inf, A.dtype), starts
    costs, found = lax.fori_loop(0, moves + 1, step_all, (starts, none, none))[2]
    return jnp.min(costs), found[jnp.argmin(costs)]


def _swaps(A: Array, B: Array) -> Array:
    """What exchanging i and j adds to the cost, for B already permuted."""

    def spread(matrix: Array) -> Array:
        return jnp.diagonal(matrix)[:, None] + jnp.diagonal(matrix) - matrix - matrix.T

    return spread(A) * spread(B) - spread(matmul(B, A.T) + matmul(B.T, A))


def _swapped(places: Array, i: Array, j: Array) -> Array:
    return jnp.where(places == i, j, jnp.where(places == j, i, places))


def _cycled(places: Array, luck: Array) -> Array:
    """A random cycle through up to half of the places."""
    order, size = (
        jnp.argsort(luck[: places.size]).astype(places.dtype),
        3 + (luck[-1] * places.size / 2).astype(places.dtype),
    )
    size = jnp.minimum(size, places.size)
    return places.at[order].set(order[jnp.where(places < size, (places + 1) % size, places)])


def _reversals(A: Array, B: Array) -> Array:
    """What reversing the cities after i, up to j, adds to the tour's length. One-way legs count too."""
    following = jnp.roll(B, (-1, -1), (0, 1))
    forth, back = jnp.diagonal(jnp.roll(B, -1, 1)), jnp.diagonal(jnp.roll(B, -1, 0))
    turned = jnp.cumsum(back - forth)
    return B + following - forth[:, None] - forth + (turned - (back - forth)) - turned[:, None]


def _reversed(places: Array, i: Array, j: Array) -> Array:
    return jnp.where((places > i) & (places <= j), i + 1 + j - places, places)


def _bridged(places: Array, luck: Array) -> Array:
    """Three short stretches in the opposite order, a double bridge, which no few reversals undo."""
    n = places.size
    first, second, third = 1 + (luck[:3] * min((n - 1) // 3, 30)).astype(places.dtype)
    shift = jnp.where(
        places < third, first + second, jnp.where(places < third + second, first - third, -second - third)
    )
    return (
        places + jnp.where(places < first + second + third, shift, 0) + (luck[3] * n).astype(places.dtype)
    ) % n
