"""The Lanczos recurrence, and the largest eigenpair of a Hermitian matrix from it.

From a unit vector v₁ the recurrence is βⱼ vⱼ₊₁ = M vⱼ − αⱼ vⱼ − βⱼ₋₁ vⱼ₋₁. The α and β form a tridiagonal
matrix whose eigenvalues, the Ritz values, approach those of M from inside. This is Algorithm 4.2 of
Yurtsever, Tropp, Fercoq, Udell and Cevher, "Scalable semidefinite programming", with βⱼ set to the
residual's norm. Nothing is reorthogonalised, so a step costs one product and O(n).

With a sparse matrix that product is limited by one scalar gather for each entry. A block of start vectors
would need fewer steps, but under XLA it costs more than it saves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import factorisations, memory
from jaxsdp.linalg.arrays import divide, inner, matmul

Product = Callable[[Array], Array]

# A β below this many eps times the norm of the tridiagonal matrix is a breakdown.
_BREAKDOWN_ROUNDINGS = 8
# Ritz values within this many breakdown thresholds of the largest count as copies of it.
_COPY_DISTANCE = 4


class Recurrence(NamedTuple):
    """The latest Lanczos vector, and the α and β of the step that gave it."""

    behind: Array  # β times the vector before; carrying that vector itself would cost a copy
    vector: Array
    alpha: Array
    beta: Array


class _Replay(NamedTuple):
    """The state of the second pass, which rebuilds the basis and sums the Ritz vector."""

    behind: Array
    vector: Array
    ritz_vector: Array


def begin(start: Array) -> Recurrence:
    """Start at a nonzero vector."""
    length = jnp.sqrt(inner(start, start))
    zero = jnp.zeros_like(length)
    return Recurrence(behind=jnp.zeros_like(start), vector=start * divide(1, length), alpha=zero, beta=zero)


def extend(product: Product, last: Recurrence, least_beta: Array | float = 0.0) -> Recurrence:
    """One step. β is raised to `least_beta`, which shortens the next vector and keeps the recurrence."""
    residual = product(last.vector) - last.behind
    alpha = inner(last.vector, residual)
    residual = residual - alpha * last.vector
    beta = jnp.maximum(jnp.sqrt(inner(residual, residual)), least_beta)
    return Recurrence(behind=beta * last.vector, vector=residual * divide(1, beta), alpha=alpha, beta=beta)


def largest_eigenpair(
    product: Product, start: Array, steps: int, *, store_basis: bool = True
) -> tuple[Array, Array]:
    """The largest Ritz value after `steps` steps from `start` (n,), and its unit vector (n,).

    The value is a lower estimate. For an upper bound, see `eigenvalue_bounds`.
    Without `store_basis` the recurrence runs twice, in O(n) memory instead of O(steps · n).
    The squares of the matrix's eigenvalues must fit the number type.
    """
    first = begin(start)
    basis_dtype = start.dtype
    if start.size >= memory.MANY_ROWS:
        # The basis is then most of the memory in use. Rounding it moves the Ritz vector's Rayleigh quotient
        # by only eps², or 3e-6 of the matrix's norm.
        basis_dtype = jnp.dtype(jnp.complex64 if jnp.iscomplexobj(start) else jnp.bfloat16)

    def forward(last: Recurrence, _: None) -> tuple[Recurrence, tuple[Array, Array, Array | None]]:
        new = extend(product, last)
        stored = last.vector.astype(basis_dtype) if store_basis else None
        return new, (new.alpha, new.beta, stored)

    _, (alphas, betas, basis) = lax.scan(forward, first, length=steps)
    value, coefficients = _largest_ritz_pair(alphas, betas)

    if basis is not None and basis.dtype == start.dtype:
        vector = matmul(coefficients.astype(basis.dtype), basis)
    elif basis is not None:
        # A matrix product would first widen the whole basis.
        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            coefficient, stored = row
            return total + coefficient * stored.astype(total.dtype), None

        vector, _ = lax.scan(add, first.behind, (coefficients, basis))
    else:
        # The recorded α and β are replayed, so the second pass needs no inner products.
        def replay(last: _Replay, row: Array) -> tuple[_Replay, None]:
            alpha, beta, coefficient = row
            residual = product(last.vector) - last.behind - alpha * last.vector
            new = _Replay(
                behind=beta * last.vector,
                vector=residual * divide(1, beta),
                ritz_vector=last.ritz_vector + coefficient * last.vector,
            )
            return new, None

        rows = jnp.stack([alphas, betas, coefficients], axis=1)
        zero = first.behind
        final, _ = lax.scan(replay, _Replay(behind=zero, vector=first.vector, ritz_vector=zero), rows)
        vector = final.ritz_vector
    return value, begin(vector).vector


def _largest_ritz_pair(alphas: Array, betas: Array) -> tuple[Array, Array]:
    """The top eigenpair of the tridiagonal matrix, cut off at the first breakdown."""
    size = jnp.max(jnp.abs(alphas) + betas)
    breakdown = _BREAKDOWN_ROUNDINGS * jnp.finfo(alphas.dtype).eps * size
    coupled = jnp.cumsum(betas[:-1] <= breakdown) == 0
    valid = jnp.concatenate([jnp.ones(1, bool), coupled])
    # Rows after a breakdown are decoupled, and get an eigenvalue below all the others.
    diagonal = jnp.diag(jnp.where(valid, alphas, -2 * size))
    below = jnp.diag(jnp.where(coupled, betas[:-1], 0), -1)
    values, vectors = factorisations.eigh(diagonal + below + below.T)
    # Loss of orthogonality creates ghost copies of a converged Ritz value, and an arbitrary combination of
    # their vectors can cancel. The projection of the start vector onto all of them cannot.
    is_copy = values >= values[-1] - _COPY_DISTANCE * breakdown
    projection = matmul(vectors, jnp.where(is_copy, vectors[0], 0))
    return values[-1], jnp.where(valid, projection, 0)
