"""From a factor or samples of X to signs s that make sᵀ C s large: rounding, then annealing."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import factorisations, random
from jaxsdp.linalg.arrays import divide, matmul, scale_rows
from jaxsdp.linalg.sparse import take
from jaxsdp.model.matrices import Matrix

# Temperatures, as multiples of the typical field on a spin. Spin glasses freeze within this range.
_HOT, _WARM, _COLD = 1.0, 0.2, 0.12
_MAX_DESCENT_SWEEPS = 1000
_TABLE_ROWS = 2**14


def counts(n: int) -> tuple[int, int]:
    """How many roundings to try, and how many of them to polish."""
    return (1024, 64) if n <= 256 else (128, 8) if n <= 100_000 else (8, 8)


def typical_field(cost: Matrix) -> Array:
    """On a spin: the geometric mean, which a few very heavy edges hardly move."""
    present = cost.field_sizes > 0
    logs = jnp.log(jnp.where(present, cost.field_sizes, 1))
    return jnp.exp(divide(jnp.sum(logs), jnp.sum(present, dtype=logs.dtype)))


def working_copy(cost: Matrix) -> Matrix:
    """The matrix in float32, scaled so that the typical field has size one."""
    return cost.rescaled(divide(1, typical_field(cost)), jnp.dtype(jnp.float32))


def from_hyperplanes(factor: Array, key: Array, tries: int) -> Array:
    """Goemans-Williamson rounding, as (n, tries) signs."""
    normals = lax.erf_inv(2 * random.unit_uniform(key, (factor.shape[1], tries)) - 1)
    return _signs(matmul(factor.astype(jnp.float32), normals))


def from_eigenvectors(factor: Array) -> Array:
    """The signs of each eigenvector of U Uᵀ: section 7.2.1 of Yurtsever, Tropp, Fercoq, Udell and Cevher."""
    return _signs(matmul(factor, factorisations.eigh(matmul(factor.T, factor))[1]))


def from_samples(samples: Array, diagonal: Array, key: Array) -> Array:
    """Goemans-Williamson rounding of columns drawn from N(0, X), where diag(X) is only near one.

    Independent noise tops every variance up to the largest, which makes the covariance a multiple of a
    feasible matrix: Algorithm 3 of Shinde, Narayanan and Saunderson.
    """
    spread = jnp.sqrt(jnp.max(diagonal) - diagonal)
    return _signs(samples + scale_rows(spread, random.normal(key, samples.shape, samples.dtype)))


def _signs(values: Array) -> Array:
    return jnp.where(values < 0, jnp.float32(-1), jnp.float32(1))


def best(cost: Matrix, spins: Array, keep: int) -> Array:
    """The `keep` best columns, or all if there are no more."""
    if spins.shape[1] <= keep:
        return spins
    return spins[:, lax.top_k(jnp.sum(spins * cost.off_diagonal_product(spins), axis=0), keep)[1]]


def anneal(cost: Matrix, spins: Array, key: Array, sweeps: Array) -> Array:
    """Metropolis sweeps on each column of `spins` (n, k) as it cools, then flips until none helps.

    `cost` is a `working_copy`. Random numbers would cost more than the sweeps, so one table is drawn, and
    each sweep reads it from a new offset. The columns start at different temperatures, so that some keep
    what the rounding found and others forget it.
    """
    # A small table would repeat itself, but a large one for each member of a batch would fill the memory.
    width = spins.shape[1]
    size = _TABLE_ROWS if width >= 8 else min(2 ** (2 * len(spins)).bit_length(), _TABLE_ROWS)
    barriers = -jnp.log(random.unit_uniform(key, (size, width))) / 2
    hot = np.linspace(_WARM, _HOT, width, dtype=np.float32)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, spins, _ = carry
        cooled = index.astype(jnp.float32) / jnp.maximum(sweeps, 1).astype(jnp.float32)
        temperature = jnp.where(index < sweeps, hot + (_COLD - hot) * cooled, 0)
        offset = random.scramble(index.astype(jnp.uint32))

        def update(rows: Array, current: Array, field: Array) -> Array:
            flip = current * field < temperature * take(barriers, (rows + offset) % size)
            return jnp.where(flip, -current, current)

        new = cost.sweep(spins, update)
        return index + 1, new, (index < sweeps) | jnp.any(new != spins)

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        return carry[2] & (carry[0] < sweeps + _MAX_DESCENT_SWEEPS)

    return lax.while_loop(unsettled, sweep, (jnp.int32(0), spins, jnp.bool_(True)))[1]
