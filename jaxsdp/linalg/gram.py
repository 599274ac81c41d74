"""Tall blocks by way of their Gram matrices.

LAPACK's QR, and its solves and eigenvectors from order 32, start OpenBLAS's threads. Those then spin for a
tenth of a second, and on a small CPU halve the speed of what follows. Nothing here is large enough for that.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import matmul
from jaxsdp.linalg.blocks import dagger

# A triangular solve with this many entries on the right starts the threads.
_THREADED_ENTRIES = 1024
# Up to this order it is done in parts instead.
_MOST_SPLIT_ORDER = 44
# A shift of this many eps of its trace keeps a computed Gram matrix definite.
_SHIFT_ROUNDINGS = 64


def inverse_root(matrix: Array, shift: float = 0) -> Array:
    """L⁻¹, where L L* is the matrix plus this share of its trace times I. NaN if that is not definite."""
    order = len(matrix)
    identity = jnp.eye(order, dtype=matrix.dtype)
    root = factorisations.cholesky(matrix + shift * jnp.trace(matrix) * identity)
    is_split = order**2 >= _THREADED_ENTRIES and order <= _MOST_SPLIT_ORDER
    parts = jnp.array_split(identity, 1 + is_split, axis=1)
    return jnp.hstack([factorisations.solve_lower(root, part) for part in parts])


def orthonormal(block: Array) -> Array:
    """Shifted Cholesky QR, for a condition number of up to about eps^(−1/2)."""
    shift = _SHIFT_ROUNDINGS * float(jnp.finfo(block.dtype).eps)

    def improve(_: Array, block: Array) -> Array:
        return matmul(block, dagger(inverse_root(matmul(dagger(block), block), shift)))

    return lax.fori_loop(0, 3, improve, block)
