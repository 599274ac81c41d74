"""Permutations p that make Σ A[i, j] · B[p[i], p[j]] small: the Hungarian method, and iterated local search.

An assignment moves by pairwise swaps, and is perturbed by a random cycle. A tour moves by 2-opt, and is
perturbed by a double bridge.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import inner, is_traced, matmul, select
from jaxsdp.linalg.sparse import take

# Entries of the table of moves that the default search works out in all; and the most moves.
_SEARCH_WORK = 2e8
_MOST_MOVES = 10_000
# However large the problem, a search gets this many moves for each facility.
_FEWEST_MOVES_PER_FACILITY = 8
# Searches that run side by side. A move costs at least n², so larger problems get fewer.
_SMALL_SIZE = 64
_SMALL_SEARCHES = 16
_LARGE_SEARCHES = 8
# A move must gain more than this many rounding errors, or noise could keep a search from its perturbation.
_NOISE_ROUNDINGS = 16
# The probability of accepting a worse local minimum, which lets a search leave a basin.
_ACCEPT_WORSE = 0.03
# The longest segment of a double bridge, which keeps the perturbation local.
_LONGEST_SEGMENT = 30
# Each step draws n uniform numbers and this many more. The last decides on accepting a worse minimum.
_EXTRA_DRAWS = 4


class _Candidate(NamedTuple):
    cost: Array
    permutation: Array


class _Search(NamedTuple):
    current: Array  # (n,)
    accepted: _Candidate  # the local minimum that the next perturbation starts from
    best: _Candidate


class _Neighbourhood(NamedTuple):
    """`move` and `perturb` return the indices by which to reorder a permutation."""

    changes: Callable[[Array, Array], Array]  # (n, n): what each move adds to the cost
    move: Callable[[Array, Array, Array], Array]
    perturb: Callable[[Array, Array], Array]


def best_matchings(scores: Array) -> Array:
    """For each matrix (n, n), the permutation whose entries add up to most."""
    if is_traced(scores):
        from optax.assignment import hungarian_algorithm

        rows, columns = jax.vmap(hungarian_algorithm)(-scores)
        return jnp.take_along_axis(columns, jnp.argsort(rows, axis=1), axis=1).astype(jnp.int32)
    from scipy.optimize import linear_sum_assignment  # the same, and far faster where it can be used

    matchings = [linear_sum_assignment(matrix, maximize=True)[1] for matrix in np.asarray(scores)]
    return jnp.asarray(np.array(matchings, np.int32))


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
    searches = _SMALL_SEARCHES if n <= _SMALL_SIZE else _LARGE_SEARCHES
    starts = starts[:searches]
    if moves is None:
        affordable = _SEARCH_WORK / starts.size / n
        moves = int(np.clip(affordable, _FEWEST_MOVES_PER_FACILITY * n, min(_MOST_MOVES, n**4)))
    return _search(A, B, starts, key, np.int32(moves), is_tour)


@jax.jit(static_argnums=5)
def _search(
    A: Array, B: Array, starts: Array, key: Array, moves: Array, is_tour: bool
) -> tuple[Array, Array]:
    """Iterated local search from each start: take the best move, or at a local minimum, perturb."""
    n = len(A)
    places = jnp.arange(n, dtype=jnp.int32)
    if is_tour:
        neighbourhood = _Neighbourhood(changes=_two_opt_changes, move=_two_opt, perturb=_double_bridge)
    else:
        neighbourhood = _Neighbourhood(changes=_swap_changes, move=_swap, perturb=_random_cycle)
    least_gain = _NOISE_ROUNDINGS * jnp.finfo(A.dtype).eps * jnp.sum(jnp.abs(A)) * jnp.max(jnp.abs(B)) / n

    def step(search: _Search, uniform: Array) -> _Search:
        permuted = _permuted(B, search.current)
        here = _Candidate(cost=inner(A, permuted), permutation=search.current)
        changes = jnp.where(places[:, None] < places, neighbourhood.changes(A, permuted), 0)
        row = jnp.argmin(changes.min(axis=1))
        column = jnp.argmin(changes[row])

        is_local_minimum = changes[row, column] >= -least_gain
        is_acceptable = (here.cost <= search.accepted.cost) | (uniform[-1] < _ACCEPT_WORSE)
        accepted = select(is_local_minimum & is_acceptable, here, search.accepted)
        perturbed = accepted.permutation[neighbourhood.perturb(places, uniform[:-1])]
        moved = search.current[neighbourhood.move(places, row, column)]
        return _Search(
            current=jnp.where(is_local_minimum, perturbed, moved),
            accepted=accepted,
            best=select(here.cost < search.best.cost, here, search.best),
        )

    def step_all(index: Array, searches: _Search) -> _Search:
        uniform = random.unit_uniform(random.fold_in(key, index), (len(starts), n + _EXTRA_DRAWS))
        return jax.vmap(step)(searches, uniform)

    unscored = _Candidate(cost=jnp.full(len(starts), jnp.inf, A.dtype), permutation=starts)
    start = _Search(current=starts, accepted=unscored, best=unscored)
    best = lax.fori_loop(0, moves + 1, step_all, start).best
    return jnp.min(best.cost), best.permutation[jnp.argmin(best.cost)]


def _swap_changes(A: Array, B: Array) -> Array:
    """What exchanging i and j adds to the cost, for B already permuted."""

    def second_difference(matrix: Array) -> Array:
        """Mᵢᵢ + Mⱼⱼ − Mᵢⱼ − Mⱼᵢ."""
        return jnp.diagonal(matrix)[:, None] + jnp.diagonal(matrix) - matrix - matrix.T

    products = matmul(B, A.T) + matmul(B.T, A)
    return second_difference(A) * second_difference(B) - second_difference(products)


def _swap(places: Array, i: Array, j: Array) -> Array:
    return jnp.where(places == i, j, jnp.where(places == j, i, places))


def _random_cycle(places: Array, uniform: Array) -> Array:
    """A random cycle through up to half of the places."""
    n = places.size
    order = jnp.argsort(uniform[:n]).astype(places.dtype)
    length = 3 + (uniform[-1] * n / 2).astype(places.dtype)
    length = jnp.minimum(length, n)
    successors = jnp.where(places < length, (places + 1) % length, places)
    return places.at[order].set(order[successors])


def _two_opt_changes(A: Array, B: Array) -> Array:
    """What reversing the cities after i, up to j, adds to the tour's length. B need not be symmetric."""
    between_successors = jnp.roll(B, (-1, -1), (0, 1))  # B[i + 1, j + 1]
    forward = jnp.diagonal(jnp.roll(B, -1, 1))  # B[i, i + 1]
    backward = jnp.diagonal(jnp.roll(B, -1, 0))  # B[i + 1, i]
    asymmetry = backward - forward
    cumulative = jnp.cumsum(asymmetry)
    exchange = B + between_successors - forward[:, None] - forward
    # The legs from i + 1 to j − 1 are now travelled backwards.
    return exchange + (cumulative - asymmetry) - cumulative[:, None]


def _two_opt(places: Array, i: Array, j: Array) -> Array:
    return jnp.where((places > i) & (places <= j), i + 1 + j - places, places)


def _double_bridge(places: Array, uniform: Array) -> Array:
    """Put three short adjacent segments in the opposite order, which 2-opt cannot easily undo."""
    n = places.size
    longest = min((n - 1) // 3, _LONGEST_SEGMENT)
    first, second, third = 1 + (uniform[:3] * longest).astype(places.dtype)
    shift = jnp.where(places < third + second, first - third, -second - third)
    shift = jnp.where(places < third, first + second, shift)
    shift = jnp.where(places < first + second + third, shift, 0)
    rotation = (uniform[3] * n).astype(places.dtype)
    return (places + shift + rotation) % n
