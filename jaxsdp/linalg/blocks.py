"""Dense Hermitian blocks of one order, stacked along the leading axes. Order 1 needs no library call."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import factorisations, platforms, random
from jaxsdp.linalg.arrays import divide, matmul, sums
from jaxsdp.linalg.lanczos import largest_eigenpair

# The step to the boundary of the cone is exact for a stack with up to this many rows. Up to the next order it
# comes from repeated squaring, and above that from this many Lanczos steps.
_EXACT_ROWS = 12
_SQUARED_ORDER = 64
_LANCZOS_STEPS = 20
# Pairs of squarings: for a rough estimate, and as many as the range of each type allows.
_ROUGH_PAIRS = 2
_PAIRS = {"float32": 3, "float64": 4}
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
    order = blocks.shape[-1]
    return blocks.reshape(*blocks.shape[:-2], order * order)[..., :: order + 1].real


def from_diagonal(values: Array) -> Array:
    return values[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype)


def invert_lower(factors: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
    return factorisations.solve_lower(factors, identity)


def largest_eigenvalues(blocks: Array) -> Array:
    if blocks.shape[-1] == 1:
        return blocks[..., 0, 0].real
    return factorisations.largest_eigenvalue(hermitian_part(blocks))


def shrink_rates(inverse_factors: Array, changes: Array, is_rough: Array | bool = False) -> Array:
    """λmax(−L⁻¹ Δ L⁻*) for each block, from the inverse Cholesky factors L⁻¹ and the changes Δ.

    This is 1 / t for the step t at which L L* + t Δ becomes singular, and at most about 0 if it never does.
    It is an estimate, which may be rough if that will do.
    """
    order = changes.shape[-1]
    if order <= _SQUARED_ORDER:
        scaled = -times(times(inverse_factors, changes), dagger(inverse_factors))
        if order == 1 or scaled.size <= _EXACT_ROWS * order:
            return largest_eigenvalues(scaled)
        pairs = jnp.where(is_rough, _ROUGH_PAIRS, _PAIRS[jnp.finfo(scaled.dtype).dtype.name])
        return _largest_by_squaring(scaled, pairs)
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


def _largest_by_squaring(blocks: Array, pairs: Array) -> Array:
    """The mean of the eigenvalues λ of M under the weights (1 + λ / ‖M‖)^p, plus its likely error ‖M‖ / p.

    p is 4 to the number of `pairs`. Two products in a trip need no copy between them.
    """

    def fourth_power(_: Array, power: Array) -> Array:
        square = matmul(power, power)
        return matmul(square, square)

    (squares,) = sums(jnp.abs(blocks) ** 2, axes=2)
    norms = jnp.sqrt(squares)
    identity = jnp.eye(blocks.shape[-1], dtype=norms.dtype)
    power = lax.fori_loop(0, pairs, fourth_power, identity + divide(blocks, norms[..., None, None]))
    weighted, total = sums((power.conj() * blocks).real, power.real * identity, axes=2)
    return divide(weighted, total) + norms / (1 << 2 * pairs)
