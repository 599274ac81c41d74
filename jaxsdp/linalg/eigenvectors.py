"""Approximate top eigenvectors of a Hermitian matrix, in memory that does not grow with the accuracy.

Work is counted in *rounds* of `DEPTH` products with each column, and their number may be traced.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import factorisations, lanczos
from jaxsdp.linalg.arrays import divide, length, matmul
from jaxsdp.linalg.lanczos import Product

DEPTH = 16
# A block of k columns is extended this many times before it restarts.
_BLOCK_DEPTH = 8


def restarted_lanczos(product: Product, start: Array, rounds: Array) -> Array:
    """A unit vector (n,). Each round of Lanczos starts from the best vector of the last."""
    depth = min(DEPTH, start.size)
    return lax.fori_loop(0, rounds, lambda _, v: lanczos.largest_eigenpair(product, v, depth)[1], unit(start))


def shifted_power(product: Product, start: Array, rounds: Array, norm: Array) -> Array:
    """A unit vector (n,), by powers of the matrix plus `norm` times the identity. It keeps no basis."""
    shift = jnp.where(norm > 0, norm, 1)
    return lax.fori_loop(0, DEPTH * rounds, lambda _, v: unit(v + product(v) / shift), unit(start))


def estimate_norm(product: Product, start: Array) -> Array:
    """The spectral norm from below, by the power method. From a random start it is seldom off by half."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = product(carry[0])
        size = length(image)
        return image * divide(1, size), size

    return lax.fori_loop(0, 12, step, (unit(start), jnp.zeros((), start.real.dtype)))[1]


def block_lanczos(product: Product, start: Array, rounds: Array) -> tuple[Array, Array]:
    """The k largest Ritz values, descending, and their orthonormal vectors, from a block (n, k)."""
    n, k = start.shape

    def ritz_pairs(basis: Array) -> tuple[Array, Array]:
        values, axes = factorisations.eigh(matmul(basis.conj().T, product(basis)))
        return values[::-1][:k], matmul(basis, axes[:, ::-1][:, :k])

    if n <= max(2 * k * _BLOCK_DEPTH, 64):
        return ritz_pairs(jnp.eye(n, dtype=start.dtype))

    def extend(blocks: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        known, image = jnp.hstack(blocks), product(blocks[1])
        new = factorisations.orthonormal(image - matmul(known, matmul(known.conj().T, image)))
        return (blocks[1], new), blocks[1]

    def restart(_: Array, pairs: tuple[Array, Array]) -> tuple[Array, Array]:
        blocks = lax.scan(extend, (jnp.zeros_like(start), pairs[1]), length=_BLOCK_DEPTH)[1]
        # The recurrence loses orthogonality, and Householder's QR restores it whatever the rank.
        return ritz_pairs(factorisations.orthonormal(blocks.transpose(1, 0, 2).reshape(n, -1)))

    return lax.fori_loop(
        0, rounds, restart, (jnp.zeros(k, start.real.dtype), factorisations.orthonormal(start))
    )


def unit(vector: Array) -> Array:
    return lanczos.begin(vector).vector
