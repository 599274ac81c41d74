"""Dense Hermitian blocks of one order, stacked along the leading axes. Order 1 needs no library call."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import factorisations, platforms, random
from jaxsdp.linalg.arrays import matmul
from jaxsdp.linalg.lanczos import largest_eigenpair

# Above this order, a step to the boundary comes from this many Lanczos steps.
_EXACT_ORDER, _LANCZOS_STEPS = 32, 20
_STRIP = 128


def dagger(blocks: Array) -> Array:
    return blocks.conj().mT


def hermitian_part(blocks: Array) -> Array:
    return (blocks + dagger(blocks)) / 2


def plus_transpose(matrix: Array) -> Array:
    """On a CPU a large matrix goes in strips. Read down whole columns, it can take ten times as long."""

    def strip(index: Array, total: Array) -> Array:
        rows, columns = (lax.dynamic_slice_in_dim(matrix, index * _STRIP, _STRIP, axis) for axis in (0, 1))
        return lax.dynamic_update_slice_in_dim(total, rows + columns.T, index * _STRIP, 0)

    def in_strips() -> Array:
        return lax.fori_loop(0, -(-len(matrix) // _STRIP), strip, jnp.zeros_like(matrix))

    def at_once() -> Array:
        return matrix + matrix.T

    return at_once() if len(matrix) <= 16 * _STRIP else platforms.either(in_strips, at_once)


def times(first: Array, second: Array) -> Array:
    return first * second if first.shape[-1] == 1 else matmul(first, second)


def diagonal(blocks: Array) -> Array:
    return jnp.diagonal(blocks, axis1=-2, axis2=-1).real


def from_diagonal(values: Array) -> Array:
    return values[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype)


def cholesky(blocks: Array) -> Array:
    """The lower factors. A block that is not positive definite gives NaN."""
    if blocks.shape[-1] == 1:
        return jnp.sqrt(jnp.where(blocks.real > 0, blocks.real, jnp.nan)).astype(blocks.dtype)
    return factorisations.cholesky(blocks)


def invert_lower(roots: Array) -> Array:
    if roots.shape[-1] == 1:
        return 1 / roots
    identity = jnp.broadcast_to(jnp.eye(roots.shape[-1], dtype=roots.dtype), roots.shape)
    return factorisations.solve_lower(roots, identity)


def largest_eigenvalues(blocks: Array) -> Array:
    if blocks.shape[-1] == 1:
        return blocks[..., 0, 0].real
    return factorisations.largest_eigenvalue(hermitian_part(blocks))


def shrink_rates(inverse_roots: Array, changes: Array) -> Array:
    """One over the t at which L L* + t · change turns singular; negative if it never does.

    For large blocks this is an estimate from below.
    """
    order = changes.shape[-1]
    if order <= _EXACT_ORDER:
        return largest_eigenvalues(-times(times(inverse_roots, changes), dagger(inverse_roots)))
    start = random.uniform(jax.random.key(0), (order,), changes.dtype)

    def rate(inverse: Array, change: Array) -> Array:
        def product(vector: Array) -> Array:
            return -matmul(inverse, matmul(change, matmul(vector.conj(), inverse).conj()))

        return largest_eigenpair(product, start, _LANCZOS_STEPS)[0]

    stacks = tuple(part.reshape(-1, order, order) for part in (inverse_roots, changes))
    rates = platforms.either(
        lambda *stacks: lax.map(lambda pair: rate(*pair), stacks), jax.vmap(rate), *stacks
    )
    return rates.reshape(changes.shape[:-2])


def stacked_identity(members: tuple[Array, ...], n: int, dtype: jnp.dtype) -> Array:
    """(n, largest order). The product of a block diagonal matrix with this holds all of its blocks.

    `members` lists the rows of each block, as arrays (count, order) that are padded with n.
    """
    place = jnp.zeros(n, jnp.int32)
    for rows in members:
        place = place.at[rows].set(np.arange(rows.shape[1], dtype=np.int32), mode="drop")
    return (place[:, None] == np.arange(max(rows.shape[1] for rows in members))).astype(dtype)


def cut(image: Array, rows: Array) -> Array:
    """Blocks (count, order, order) from a product with `stacked_identity`. Padding is zero."""
    return image[:, : rows.shape[1]].at[rows].get(mode="fill", fill_value=0)
