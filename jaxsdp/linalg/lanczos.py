"""The Lanczos recurrence, and the largest eigenpair of a Hermitian matrix from it.

From a unit vector v₁ the recurrence is βⱼ vⱼ₊₁ = M vⱼ − αⱼ vⱼ − βⱼ₋₁ vⱼ₋₁. The α and β form a tridiagonal
matrix whose eigenvalues, the Ritz values, approach those of M from inside. This is Algorithm 4.2 of
Yurtsever, Tropp, Fercoq, Udell and Cevher, "Scalable semidefinite programming", with βⱼ set to the
residual's norm. Nothing is reorthogonalised, so a step costs one product and O(n).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import divide, inner, matmul

Product = Callable[[Array], Array]

_LONG = 2**18


class Recurrence(NamedTuple):
    """The latest Lanczos vector, and the α and β of the step that gave it."""

    behind: Array  # β times the vector before; carrying that vector itself would cost a copy
    vector: Array
    alpha: Array
    beta: Array


def begin(start: Array) -> Recurrence:
    """Start at a nonzero vector."""
    length = jnp.sqrt(inner(start, start))
    zero = jnp.zeros_like(length)
    return Recurrence(jnp.zeros_like(start), start * divide(1, length), zero, zero)


def extend(product: Product, last: Recurrence, least_beta: Array | float = 0.0) -> Recurrence:
    """One step. β is raised to `least_beta`, which shortens the next vector and keeps the recurrence."""
    residual = product(last.vector) - last.behind
    alpha = inner(last.vector, residual)
    residual = residual - alpha * last.vector
    beta = jnp.maximum(jnp.sqrt(inner(residual, residual)), least_beta)
    return Recurrence(beta * last.vector, residual * divide(1, beta), alpha, beta)


def largest_eigenpair(
    product: Product, start: Array, steps: int, *, store_basis: bool = True
) -> tuple[Array, Array]:
    """The largest Ritz value after `steps` steps from `start` (n,), and its unit vector (n,).

    The value is a lower estimate and never a bound: see `spectrum.bracket_largest` for that.
    Without `store_basis` the recurrence runs twice, in O(n) memory instead of O(steps · n).
    The squares of the matrix's eigenvalues must fit the number type.
    """
    first = begin(start)
    # A long basis is most of the memory, and rounding it moves the vector's Rayleigh quotient by only eps².
    kept = start.dtype if start.size < _LONG else jnp.complex64 if jnp.iscomplexobj(start) else jnp.float32

    def forward(last: Recurrence, _: None) -> tuple[Recurrence, tuple[Array, Array, Array | None]]:
        new = extend(product, last)
        return new, (new.alpha, new.beta, last.vector.astype(kept) if store_basis else None)

    _, (alphas, betas, basis) = lax.scan(forward, first, length=steps)
    value, coefficients = _largest_ritz_pair(alphas, betas)

    if basis is not None:
        vector = matmul(coefficients.astype(basis.dtype), basis).astype(start.dtype)
    else:
        # The recorded α and β are replayed, so the second pass needs no inner products.
        def replay(carry: tuple[Array, Array, Array], row: Array) -> tuple[tuple[Array, Array, Array], None]:
            (behind, current, total), (alpha, beta, coefficient) = carry, row
            residual = product(current) - behind - alpha * current
            return (beta * current, residual * divide(1, beta), total + coefficient * current), None

        rows = jnp.stack([alphas, betas, coefficients], axis=1)
        (_, _, vector), _ = lax.scan(replay, (first.behind, first.vector, first.behind), rows)
    return value, begin(vector).vector


def _largest_ritz_pair(alphas: Array, betas: Array) -> tuple[Array, Array]:
    """The top eigenpair of the tridiagonal matrix, cut off at the first breakdown."""
    size = jnp.max(jnp.abs(alphas) + betas)
    noise = 8 * jnp.finfo(alphas.dtype).eps * size
    coupled = jnp.cumsum(betas[:-1] <= noise) == 0
    alive = jnp.concatenate([jnp.ones(1, bool), coupled])
    below = jnp.diag(jnp.where(coupled, betas[:-1], 0), -1)
    values, vectors = factorisations.eigh(jnp.diag(jnp.where(alive, alphas, -2 * size)) + below + below.T)
    # Rounding breeds copies of a converged Ritz value, and an arbitrary mix of them can cancel.
    # Projecting the start onto all of them cannot.
    share = jnp.where(values >= values[-1] - 4 * noise, vectors[0], 0)
    return values[-1], jnp.where(alive, matmul(vectors, share), 0)
