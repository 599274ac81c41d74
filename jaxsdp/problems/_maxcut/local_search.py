"""Signs s that make sᵀ C s large: Goemans-Williamson hyperplane rounding, and simulated annealing.

The signs are called spins, as in the Ising model. The local field on spin i is Σⱼ Cᵢⱼ sⱼ over j ≠ i.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import factorisations, loops, random
from jaxsdp.linalg.arrays import divide, matmul, scale_rows
from jaxsdp.linalg.sparse import take
from jaxsdp.model.edge_matrix import EdgeMatrix
from jaxsdp.model.matrices import Matrix

# Temperatures, as multiples of the typical field on a spin. Spin glasses freeze within this range.
_HOT = 1.0
_WARM = 0.2
_COLD = 0.12
# A limit on the greedy sweeps that follow the annealing, so that the loop always ends.
_MAX_DESCENT_SWEEPS = 1000
_STEPS_PER_WAIT = 16  # on an accelerator: see `loops`
# Rows in the table of random acceptance thresholds. A short table would repeat itself.
_TABLE_ROWS = 2**14
# With fewer chains than this the graph is usually one of a batch, whose full tables would fill the memory.
_FULL_TABLE_CHAINS = 8
# Larger graphs get fewer (hyperplanes, annealing chains), since each costs a product with C.
SMALL_ORDER = 256
_MEDIUM_ORDER = 100_000
_SMALL_COUNTS = (1024, 64)
_MEDIUM_COUNTS = (128, 8)
_LARGE_COUNTS = (8, 8)
# In the estimate of a sweep's work, this many entries of C count as one spin update.
_ENTRIES_PER_UPDATE = 8
# The same for a list of entries, which is multiplied in full for each colour.
_LISTED_PER_UPDATE = 0.25


class _Annealing(NamedTuple):
    sweep: Array
    spins: Array  # (n, chains)
    is_active: Array  # the chains are still cooling, or the last sweep flipped a spin


def counts(n: int) -> tuple[int, int]:
    """How many roundings to try, and how many of them to anneal."""
    if n <= SMALL_ORDER:
        return _SMALL_COUNTS
    return _MEDIUM_COUNTS if n <= _MEDIUM_ORDER else _LARGE_COUNTS


def sweep_work(cost: Matrix) -> float:
    """The work of one sweep, in spin updates."""
    return (
        cost.values.size / (_LISTED_PER_UPDATE if isinstance(cost, EdgeMatrix) else _ENTRIES_PER_UPDATE)
        + cost.n
    )


def typical_field(cost: Matrix) -> Array:
    """The geometric mean of the sizes of the local fields, which a few very heavy edges hardly move."""
    present = cost.field_sizes > 0
    logs = jnp.log(jnp.where(present, cost.field_sizes, 1))
    return jnp.exp(divide(jnp.sum(logs), jnp.sum(present, dtype=logs.dtype)))


def working_copy(cost: Matrix, scale: Array) -> Matrix:
    """The matrix in float32, times a scale that is ±1 over its `typical_field`."""
    return cost.rescaled(scale, jnp.dtype(jnp.float32))


def from_hyperplanes(factor: Array, key: Array, tries: int) -> Array:
    """Goemans-Williamson rounding, as (n, tries) signs."""
    uniform = random.unit_uniform(key, (factor.shape[1], tries))
    normals = lax.erf_inv(2 * uniform - 1)  # Gaussian, up to a scale that no sign depends on
    return _signs(matmul(factor.astype(jnp.float32), normals))


def from_eigenvectors(factor: Array) -> Array:
    """The signs of each eigenvector of U Uᵀ: section 7.2.1 of Yurtsever, Tropp, Fercoq, Udell and Cevher."""
    _, rotation = factorisations.eigh(matmul(factor.T, factor))
    return _signs(matmul(factor, rotation))


def from_samples(samples: Array, diagonal: Array, key: Array) -> Array:
    """Goemans-Williamson rounding of columns drawn from N(0, X), where diag(X) is only near one.

    Independent noise tops every variance up to the largest, which makes the covariance a multiple of a
    feasible matrix: Algorithm 3 of Shinde, Narayanan and Saunderson.
    """
    deviations = jnp.sqrt(jnp.max(diagonal) - diagonal)
    noise = random.normal(key, samples.shape, samples.dtype)
    return _signs(samples + scale_rows(deviations, noise))


def _signs(values: Array) -> Array:
    return jnp.where(values < 0, jnp.float32(-1), jnp.float32(1))


def best(cost: Matrix, spins: Array, keep: int) -> Array:
    """The `keep` best columns, or all if there are no more."""
    if spins.shape[1] <= keep:
        return spins
    values = jnp.sum(spins * cost.off_diagonal_product(spins), axis=0)
    _, columns = lax.top_k(values, keep)
    return spins[:, columns]


def anneal(cost: Matrix, spins: Array, key: Array, sweeps: Array) -> Array:
    """Simulated annealing: Metropolis sweeps on each column of `spins` (n, chains), then greedy descent.

    `cost` is a `working_copy`. Random numbers would cost more than the sweeps, so one table is drawn, and
    each sweep reads it from a new offset. The columns start at different temperatures, so that some keep
    what the rounding found and others forget it.
    """
    n, chains = spins.shape
    table_rows = _TABLE_ROWS
    if chains < _FULL_TABLE_CHAINS:
        table_rows = min(2 ** (2 * n).bit_length(), _TABLE_ROWS)
    # The Metropolis rule flips a spin if spin · field < −T log(u) / 2, for a uniform u.
    thresholds = -jnp.log(random.unit_uniform(key, (table_rows, chains))) / 2
    initial = np.linspace(_WARM, _HOT, chains, dtype=np.float32)

    def sweep(state: _Annealing) -> _Annealing:
        is_cooling = state.sweep < sweeps
        progress = state.sweep.astype(jnp.float32) / jnp.maximum(sweeps, 1).astype(jnp.float32)
        temperature = jnp.where(is_cooling, initial + (_COLD - initial) * progress, 0)
        offset = random.scramble(state.sweep.astype(jnp.uint32))

        def update(rows: Array, current: Array, field: Array) -> Array:
            threshold = take(thresholds, (rows + offset) % table_rows)
            flip = current * field < temperature * threshold
            return jnp.where(flip, -current, current)

        new = cost.sweep(state.spins, update)
        has_flipped = jnp.any(new != state.spins)
        return _Annealing(sweep=state.sweep + 1, spins=new, is_active=is_cooling | has_flipped)

    def goes_on(state: _Annealing) -> Array:
        return state.is_active & (state.sweep < sweeps + _MAX_DESCENT_SWEEPS)

    start = _Annealing(sweep=jnp.int32(0), spins=spins, is_active=jnp.bool_(True))
    return loops.while_loop(goes_on, sweep, start, run=_STEPS_PER_WAIT).spins
