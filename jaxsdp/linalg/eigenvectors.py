"""Approximate top eigenvectors of a Hermitian matrix, in memory that does not grow with the accuracy.

Work is counted in *rounds* of `DEPTH` products with each column, and their number may be traced.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import factorisations, lanczos, loops, platforms
from jaxsdp.linalg.arrays import divide, length, matmul
from jaxsdp.linalg.lanczos import Product

DEPTH = 16
# As many as SketchyCGAL asks for up to step 4,000 at n = 1e7, and up to step 80,000 at n = 2,000.
_FIXED_ROUNDS = 2
# A block of k columns is extended this many times before it restarts.
_BLOCK_DEPTH = 8
# `block_lanczos` diagonalises a matrix of up to this order directly, whatever the width of the block.
_DIRECT_ORDER = 64
# The steps of the power method in `estimate_norm`.
_POWER_STEPS = 12


def restarted_lanczos(product: Product, start: Array, rounds: Array) -> Array:
    """A unit vector (n,). Each round of Lanczos starts from the best vector of the last.

    An accelerator always takes `_FIXED_ROUNDS`, so that it need not wait to learn their number.
    """
    depth = min(DEPTH, start.size)

    @jax.jit
    def restart(_: Array, vector: Array) -> Array:
        _value, ritz_vector = lanczos.largest_eigenpair(product, vector, depth)
        return ritz_vector

    return platforms.either(
        functools.partial(lax.fori_loop, 0, rounds, restart),
        functools.partial(lax.fori_loop, 0, _FIXED_ROUNDS, restart),
        unit(start),
    )


def shifted_power(product: Product, start: Array, rounds: Array, norm: Array) -> Array:
    """A unit vector (n,), by powers of the matrix plus `norm` times the identity. It keeps no basis."""
    shift = jnp.where(norm > 0, norm, 1)

    def step(vector: Array) -> Array:
        return unit(vector + product(vector) / shift)

    return loops.repeat(DEPTH * rounds, step, unit(start), run=DEPTH)


def estimate_norm(product: Product, start: Array) -> Array:
    """The spectral norm from below, by the power method. From a random start it is seldom off by half."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, _norm = carry
        image = product(vector)
        norm = length(image)
        return image * divide(1, norm), norm

    _, norm = lax.fori_loop(0, _POWER_STEPS, step, (unit(start), jnp.zeros((), start.real.dtype)))
    return norm


def block_lanczos(product: Product, start: Array, rounds: Array) -> tuple[Array, Array]:
    """The k largest Ritz values, descending, and their orthonormal vectors, from a block (n, k)."""
    n, k = start.shape

    def ritz_pairs(basis: Array) -> tuple[Array, Array]:
        values, coefficients = factorisations.eigh(matmul(basis.conj().T, product(basis)))
        return values[::-1][:k], matmul(basis, coefficients[:, ::-1][:, :k])

    if n <= max(2 * k * _BLOCK_DEPTH, _DIRECT_ORDER):
        return ritz_pairs(jnp.eye(n, dtype=start.dtype))

    def extend(blocks: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        _previous, current = blocks
        known = jnp.hstack(blocks)
        image = product(current)
        residual = image - matmul(known, matmul(known.conj().T, image))
        return (current, factorisations.orthonormal(residual)), current

    def restart(_: Array, pairs: tuple[Array, Array]) -> tuple[Array, Array]:
        _values, vectors = pairs
        _last, blocks = lax.scan(extend, (jnp.zeros_like(start), vectors), length=_BLOCK_DEPTH)
        krylov_basis = blocks.transpose(1, 0, 2).reshape(n, -1)
        # The recurrence loses orthogonality, and Householder's QR restores it whatever the rank.
        return ritz_pairs(factorisations.orthonormal(krylov_basis))

    initial = (jnp.zeros(k, start.real.dtype), factorisations.orthonormal(start))
    return lax.fori_loop(0, rounds, restart, initial)


def unit(vector: Array) -> Array:
    return lanczos.begin(vector).vector
