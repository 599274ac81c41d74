"""From a factor with unit rows to signs s that make sᵀ C s large: hyperplanes, then annealing."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide, matmul
from jaxsdp.linalg.sparse import take
from jaxsdp.model.matrices import Matrix

# Temperatures, as multiples of the typical field on a spin. Spin glasses freeze between the two.
_HOT, _COLD = 1.0, 0.12
_MAX_DESCENT_SWEEPS = 1000


def values(cost: Matrix, spins: Array) -> Array:
    """sᵀ C s without C's diagonal, for each column of `spins` (n, k)."""
    return jnp.sum(spins * cost.off_diagonal_product(spins), axis=0)


def working_copy(cost: Matrix) -> Matrix:
    """The off-diagonal part in float32, scaled so that a typical row has length one."""
    lengths = cost.without_diagonal().row_norms()
    typical = divide(jnp.sum(lengths), jnp.sum(lengths > 0).astype(lengths.dtype))
    return cost.rescaled(jnp.full_like(lengths, divide(1, typical)), jnp.dtype(jnp.float32))


def hyperplanes(cost: Matrix, factor: Array, key: Array, rounds: int, width: int) -> Array:
    """Goemans-Williamson rounding: (n, width) signs, each column the best of `rounds` random hyperplanes."""
    factor = factor.astype(jnp.float32)
    normals = jax.random.normal(key, (rounds, factor.shape[1], width), jnp.float32)

    def attempt(best: tuple[Array, Array], normal: Array) -> tuple[tuple[Array, Array], None]:
        score = values(cost, _signs(matmul(factor, normal)))
        better = score > best[0]
        return (jnp.where(better, score, best[0]), jnp.where(better, normal, best[1])), None

    (_, normal), _ = lax.scan(attempt, (jnp.full(width, -jnp.inf, jnp.float32), normals[0]), normals)
    return _signs(matmul(factor, normal))


def anneal(cost: Matrix, spins: Array, key: Array, sweeps: Array) -> Array:
    """Metropolis sweeps on each column of `spins` (n, k) as it cools, then flips until none helps.

    `cost` is a `working_copy`. Random numbers would cost more than the sweeps, so one table is drawn, and
    each sweep reads it from a new offset. The columns start at different temperatures, so that some keep
    what the rounding found and others forget it.
    """
    n, width = spins.shape
    size = max(n, 2**14)
    uniform = jax.random.uniform(key, (2 * size,), jnp.float32, 1e-7)
    barriers = jnp.log(uniform) / 2
    hot = jnp.linspace(0.5 * _HOT, _HOT, width, dtype=jnp.float32)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, spins, _ = carry
        cooled = index.astype(jnp.float32) / jnp.maximum(sweeps, 1).astype(jnp.float32)
        temperature = jnp.where(index < sweeps, hot + (_COLD - hot) * cooled, 0)
        offset = (take(uniform, (index % size).astype(jnp.uint32)) * size).astype(jnp.uint32)

        def update(rows: Array, current: Array, field: Array) -> Array:
            loss = current * field
            return jnp.where(loss < -temperature * take(barriers, rows + offset)[:, None], -current, current)

        new = cost.sweep(spins, update)
        return index + 1, new, (index < sweeps) | jnp.any(new != spins)

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        return carry[2] & (carry[0] < sweeps + _MAX_DESCENT_SWEEPS)

    return lax.while_loop(unsettled, sweep, (jnp.int32(0), spins, jnp.bool_(True)))[1]


def _signs(block: Array) -> Array:
    return jnp.where(block < 0, jnp.float32(-1), jnp.float32(1))
