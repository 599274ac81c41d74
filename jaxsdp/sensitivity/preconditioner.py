"""The inverse of the first block of the augmented Lagrangian's Jacobian, by Woodbury's formula.

That block is H Δ = Z Δ + 2 Σ gᵢ <Aᵢ U, Δ> Aᵢ U. With H⁻¹ for U and the penalties for y, the eigenvalues of
the preconditioned Jacobian gather at 1 and −1, even if the constraints are dependent (Greif and Schötzau).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import matmul
from jaxsdp.linalg.minres import Linear
from jaxsdp.model.problem import Problem

# The most numbers in the m blocks Aᵢ U, and the most measurements.
_MOST_ENTRIES = 2**24
_MOST_MEASUREMENTS = 2**12
# Z is factorised up to this order, and beyond it if the factor has the next share of n² entries anyway.
_DENSE_ORDER = 256
_DENSE_SHARE = 0.25
# Z is singular, so this share of the metric is added. It is multiplied by the next number while Cholesky's
# method fails, as it may after a loose solve. It changes the number of steps, and never the derivative.
SHIFT = 1e-3
_SHIFT_GROWTH = 8
_LARGEST_SHIFT = 1e3
# This many eps of the identity keep the inverse positive in spite of rounding.
_MARGIN = 64


class DenseInverse(NamedTuple):
    """H⁻¹ = W* (I − E Eᵀ) W, where W is the inverse Cholesky factor of Z."""

    whitening: Array  # W, (n, n)
    basis: Array  # E: its columns are real vectors that stand for blocks (n, r)

    def __call__(self, block: Array) -> Array:
        whitened = _as_real(matmul(self.whitening, block).ravel())
        margin = _MARGIN * jnp.finfo(whitened.dtype).eps
        rest = (1 + margin) * whitened - matmul(self.basis, matmul(whitened, self.basis))
        if jnp.iscomplexobj(block):
            rest = lax.complex(*jnp.split(rest, 2))
        return matmul(blocks.dagger(self.whitening), rest.reshape(block.shape))


def is_affordable(problem: Problem, rank: int) -> bool:
    m = problem.domain.m
    n = problem.n
    fits = m <= _MOST_MEASUREMENTS and m * n * rank <= _MOST_ENTRIES
    return fits and (n <= _DENSE_ORDER or rank >= _DENSE_SHARE * n)


def inverse(slack: Linear, row_sizes: Array, normals: Array, weights: Array) -> DenseInverse:
    """From the product with Z, the metric (n, 1), the Aᵢ U as (m, n, r), and the gᵢ."""
    m, n, rank = normals.shape
    identity = jnp.eye(n, dtype=normals.dtype)
    matrix = slack(identity)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = carry[0]
        return _SHIFT_GROWTH * shift, factorisations.cholesky(matrix + shift * row_sizes * identity)

    def has_failed(carry: tuple[Array, Array]) -> Array:
        return jnp.isnan(jnp.trace(carry[1])) & (carry[0] < _LARGEST_SHIFT)

    first = jnp.asarray(SHIFT, weights.dtype), jnp.full_like(matrix, jnp.nan)
    whitening = blocks.invert_lower(lax.while_loop(has_failed, attempt, first)[1])

    whitened = matmul(normals.mT.reshape(m * rank, n), whitening.T).reshape(m, rank, n).mT
    rows = jnp.sqrt(2 * jnp.maximum(weights, 0))[:, None] * _as_real(whitened.reshape(m, n * rank))
    # With these rows B, E = Bᵀ (I + B Bᵀ)^(−1/2). A QR factorisation finds it without squaring B.
    basis = factorisations.orthonormal(jnp.hstack([rows, jnp.eye(m, dtype=rows.dtype)]).T)
    return DenseInverse(whitening=whitening, basis=basis[: rows.shape[1]])


def _as_real(vectors: Array) -> Array:
    return jnp.concatenate([vectors.real, vectors.imag], axis=-1) if jnp.iscomplexobj(vectors) else vectors
