"""Dense Hermitian blocks of one order, stacked along the leading axes. Order 1 needs no library call."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import factorisations, platforms, random
from jaxsdp.linalg.arrays import matmul
from jaxsdp.linalg.lanczos import largest_eigenpair

# Up to this order the step to the boundary of the cone comes from a full eigendecomposition.
_EXACT_ORDER = 32
# Above it, the step is estimated from this many Lanczos steps.
_LANCZOS_STEPS = 20
# `plus_transpose` adds strips of this many rows, which fit a CPU's cache, in matrices above the next order.
_STRIP = 128
_MAX_ORDER_AT_ONCE = 16 * _STRIP


def dagger(blocks: Array) -> Array:
    return blocks.conj().mT


def hermitian_part(blocks: Array) -> Array:
    return (blocks + dagger(blocks)) / 2


def plus_transpose(matrix: Array) -> Array:
    """M + Mᵀ.

    On a CPU, XLA (as of JAX 0.10) can take ten times as long if it reads down the whole columns of a large
    matrix. So a large one is added in strips that fit the cache.
    """

    def add_strip(index: Array, total: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(matrix, index * _STRIP, _STRIP, axis=0)
        columns = lax.dynamic_slice_in_dim(matrix, index * _STRIP, _STRIP, axis=1)
        return lax.dynamic_update_slice_in_dim(total, rows + columns.T, index * _STRIP, 0)

    def in_strips() -> Array:
        strips = math.ceil(len(matrix) / _STRIP)
        return lax.fori_loop(0, strips, add_strip, jnp.zeros_like(matrix))

    def at_once() -> Array:
        return matrix + matrix.T

    if len(matrix) <= _MAX_ORDER_AT_ONCE:
        return at_once()
    return platforms.either(in_strips, at_once)


def times(first: Array, second: Array) -> Array:
    return first * second if first.shape[-1] == 1 else matmul(first, second)


def diagonal(blocks: Array) -> Array:
    return jnp.diagonal(blocks, axis1=-2, axis2=-1).real


def from_diagonal(values: Array) -> Array:
    return values[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype)


def invert_lower(factors: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
    return factorisations.solve_lower(factors, identity)


def largest_eigenvalues(blocks: Array) -> Array:
    if blocks.shape[-1] == 1:
        return blocks[..., 0, 0].real
    return factorisations.largest_eigenvalue(hermitian_part(blocks))


def shrink_rates(inverse_factors: Array, changes: Array) -> Array:
    """λmax(−L⁻¹ Δ L⁻*) for each block, from the inverse Cholesky factors L⁻¹ and the changes Δ.

    This is 1 / t for the step t at which L L* + t Δ becomes singular, and negative if it never does.
    For large blocks it is a Lanczos estimate, from below.
    """
    order = changes.shape[-1]
    if order <= _EXACT_ORDER:
        scaled = times(times(inverse_factors, changes), dagger(inverse_factors))
        return largest_eigenvalues(-scaled)
    start = random.uniform(jax.random.key(0), (order,), changes.dtype)

    def rate(inverse: Array, change: Array) -> Array:
        def product(vector: Array) -> Array:
            adjoint_image = matmul(vector.conj(), inverse).conj()
            return -matmul(inverse, matmul(change, adjoint_image))

        value, _ = largest_eigenpair(product, start, _LANCZOS_STEPS)
        return value

    def one_at_a_time(*stacks: Array) -> Array:
        return lax.map(lambda pair: rate(*pair), stacks)

    stacks = (inverse_factors.reshape(-1, order, order), changes.reshape(-1, order, order))
    rates = platforms.either(one_at_a_time, jax.vmap(rate), *stacks)
    return rates.reshape(changes.shape[:-2])


def stacked_identity(members: tuple[Array, ...], n: int, dtype: jnp.dtype) -> Array:
    """(n, largest order). The product of a block diagonal matrix with this holds all of its blocks.

    `members` lists the rows of each block, as arrays (count, order) that are padded with n.
    """
    index_in_block = jnp.zeros(n, jnp.int32)
    for rows in members:
        index_in_block = index_in_block.at[rows].set(np.arange(rows.shape[1], dtype=np.int32), mode="drop")
    largest_order = max(rows.shape[1] for rows in members)
    return (index_in_block[:, None] == np.arange(largest_order)).astype(dtype)


def cut(image: Array, rows: Array) -> Array:
    """Blocks (count, order, order) from a product with `stacked_identity`. Padding is zero."""
    return image[:, : rows.shape[1]].at[rows].get(mode="fill", fill_value=0)
