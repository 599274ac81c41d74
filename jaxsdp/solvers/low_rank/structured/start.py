"""A first factor for a cost that is like a connection Laplacian."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import banded, factorisations
from jaxsdp.linalg.arrays import matmul, scale_rows
from jaxsdp.solvers.low_rank.structured.lagrangian import Structured

_INVERSE_ITERATIONS = 4
# The other columns start at this share of the length of the rows.
_FAINT = 1e-3


def synchronised(problem: Structured, noise: Array) -> Array:
    """A start for blocks that the cost ties together, as it does rotations.

    The first block is spread to the others by least squares. Inverse iterations follow, each from the nearest
    orthogonal blocks. Plain eigenvectors would not do: in a flat pose graph the lowest are all vertical.
    """
    manifold = problem.structure.manifold
    size = manifold.block_size
    is_fixed = (manifold.squares > 0).astype(noise.dtype)
    anchor = manifold.partners[jnp.argmax(manifold.is_tied[:, -1])]

    def iterate(_: Array, vectors: Array) -> Array:
        assert problem.cost_factor is not None
        vectors = scale_rows(is_fixed, banded.solve(problem.cost_factor, vectors))
        values, axes = factorisations.eigh(matmul(vectors.T, vectors))
        stretches = lax.rsqrt(jnp.maximum(values, jnp.finfo(values.dtype).eps * values[-1]))
        return manifold.nearest(matmul(vectors, axes) * stretches)

    # The noise reaches any blocks that are not connected to the first.
    first = (jnp.finfo(noise.dtype).eps * noise[:, :size]).at[anchor].set(jnp.eye(size, dtype=noise.dtype))
    vectors = lax.fori_loop(0, _INVERSE_ITERATIONS, iterate, first)
    return jnp.hstack([vectors, _FAINT * noise[:, size:]])
