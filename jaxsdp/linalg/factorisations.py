"""Dense factorisations that are safe in a batch.

On a CPU, JAX splits a batch of factorisations among XLA's threads, and the thread that called waits for them.
Once every thread is such a caller, the program hangs: on two cores, two independent batches are enough. A
single matrix is never split, so a machine with few cores takes a batch in loops, one matrix at a time.
Nor is a small batch. All dense factorisations of batches should therefore go through this module.

Even many tiny matrices go to LAPACK one at a time: the same factorisations in plain JAX, vectorised across
the batch, are slower. Order 1 needs no library call.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import platforms
from jaxsdp.linalg.arrays import matmul
from jaxsdp.linalg.promotion import standard_promotion

# From this many floating-point operations, a batch is divided between two loops that run in parallel.
_PARALLEL_FLOPS = 1e6
# JAX splits a batch of Cholesky factorisations or triangular solves only well above this many operations.
_UNSPLIT_FLOPS = 1.5e5
# From this many rows in all, a CPU finds largest eigenvalues by multisection, which needs no eigenvectors.
_MULTISECTION_ROWS = 20
# Each round of multisection cuts the interval into this many parts.
_PARTS = 8


def _batch_safe(kernel: Callable[..., Any], unsplit_flops: float = 0) -> Callable[..., Any]:
    """For a kernel whose first argument is a stack of matrices, and whose others have its leading axes."""

    def looped(*stacks: Array) -> Any:
        *leading, rows, columns = stacks[0].shape
        count = math.prod(leading)
        flat = [stack.reshape(count, *stack.shape[len(leading) :]) for stack in stacks]
        loops = 2 if count * rows * columns**2 >= _PARALLEL_FLOPS else 1
        results = platforms.in_loops(lambda one: kernel(*one), flat, loops)
        return jax.tree.map(lambda part: part.reshape(*leading, *part.shape[1:]), results)

    @_whole_batch
    def safe(*stacks: Array) -> Any:
        flops = stacks[0].size * stacks[-1].shape[-1] * (3 if jnp.iscomplexobj(stacks[0]) else 1)
        if math.prod(stacks[0].shape[:-2]) <= 1 or stacks[0].shape[-2] <= 1 or flops <= unsplit_flops:
            return kernel(*stacks)
        return platforms.either(looped, kernel, *stacks)

    return safe if platforms.FEW_CORES else kernel


_triangular = functools.partial(_batch_safe, unsplit_flops=_UNSPLIT_FLOPS)


def _whole_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, the function sees the batch as one more leading axis, and so knows its size."""
    batch_aware = jax.custom_batching.custom_vmap(function)

    @batch_aware.def_vmap
    @standard_promotion()
    def _(size: int, batched: list[bool], *stacks: Array) -> Any:
        broadcast = [
            stack if is_batched else jnp.broadcast_to(stack, (size, *stack.shape))
            for stack, is_batched in zip(stacks, batched, strict=True)
        ]
        result = batch_aware(*broadcast)
        return result, jax.tree.map(lambda _: True, result)

    return batch_aware


@_triangular
def cholesky(matrices: Array) -> Array:
    """The lower factors, from the lower triangles; NaN for a matrix that is not positive definite."""
    if matrices.shape[-1] == 1:
        return jnp.sqrt(jnp.where(matrices.real > 0, matrices.real, jnp.nan)).astype(matrices.dtype)
    return lax.linalg.cholesky(matrices, symmetrize_input=False)


@_triangular
def solve_lower(factors: Array, right: Array) -> Array:
    if factors.shape[-1] == 1:
        return right / factors
    return lax.linalg.triangular_solve(factors, right, left_side=True, lower=True)


@_triangular
def solve_cholesky(factors: Array, right: Array) -> Array:
    """(L Lᵀ)⁻¹ times matrices."""
    if factors.shape[-1] == 1:
        return right / factors / factors
    half = lax.linalg.triangular_solve(factors, right, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factors, half, left_side=True, lower=True, transpose_a=True)


@_batch_safe
def eigh(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors, from the lower triangles."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0].real, jnp.ones_like(matrices)
    vectors, values = lax.linalg.eigh(matrices, symmetrize_input=False)
    return values, vectors


def eigh_error(matrices: Array) -> Array:
    """How far each matrix's eigenvalues from `eigh` may be off, beyond the backward error of LAPACK's.

    By Weyl's and Ostrowski's theorems that is at most ‖M − V Λ V*‖ + ‖Λ‖ ‖V* V − I‖, whatever found V and Λ.
    """

    def by_residuals(matrices: Array) -> Array:
        values, vectors = eigh(matrices)
        adjoint = vectors.conj().mT
        residual = matrices - matmul(vectors * values[..., None, :], adjoint)
        defect = matmul(adjoint, vectors) - jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
        norm = jnp.max(jnp.abs(values), axis=-1)
        relative = residual / jnp.where(norm > 0, norm, 1)[..., None, None]
        return norm * (jnp.linalg.matrix_norm(relative) + jnp.linalg.matrix_norm(defect))

    return platforms.by_eigh(lambda each: jnp.zeros(each.shape[:-2], each.real.dtype), by_residuals, matrices)


@_whole_batch
def largest_eigenvalue(matrices: Array) -> Array:
    """JAX always computes the eigenvectors too, which on a CPU is most of the work."""

    def by_eigh(matrices: Array) -> Array:
        values, _ = eigh(matrices)
        return values[..., -1]

    def by_multisection(matrices: Array) -> Array:
        return _multisection(*_tridiagonal(matrices))

    if math.prod(matrices.shape[:-1]) < _MULTISECTION_ROWS:
        return by_eigh(matrices)
    return platforms.either(by_multisection, by_eigh, matrices)


@_batch_safe
def _tridiagonal(matrices: Array) -> tuple[Array, Array]:
    _, diagonal, off_diagonal, _ = lax.linalg.tridiagonal(matrices)
    return diagonal, off_diagonal


def _multisection(diagonal: Array, off_diagonal: Array) -> Array:
    """The largest eigenvalue of each tridiagonal T, from above and to within rounding.

    This is Sturm's test: t exceeds every eigenvalue exactly when all LDLᵀ pivots of t I − T are positive.
    """
    # Dividing by Gershgorin's bound puts the spectrum in [−1, 1].
    scale = jnp.max(jnp.abs(diagonal), axis=-1) + 2 * jnp.max(jnp.abs(off_diagonal), axis=-1, initial=0)
    divisor = jnp.where(scale > 0, scale, 1)
    diagonal = jnp.moveaxis(diagonal, -1, 0) / divisor
    off_diagonal = jnp.moveaxis(off_diagonal, -1, 0) / divisor
    offsets = jnp.arange(1, _PARTS, dtype=scale.dtype).reshape(-1, *[1] * scale.ndim)

    def narrow(interval: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        upper, width = interval
        width = width / _PARTS
        trials = upper - width * offsets

        def eliminate(pivots: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            alpha, beta_squared = row
            return jnp.where(pivots > 0, trials - alpha - beta_squared / pivots, 0), None

        pivots, _none = lax.scan(eliminate, trials - diagonal[0], (diagonal[1:], off_diagonal**2))
        trials_above = jnp.sum(pivots > 0, axis=0, dtype=scale.dtype)
        return (upper - width * trials_above, width), None

    # Enough rounds to shrink the width from 2 to eps / 2.
    rounds = math.ceil(math.log(4 / jnp.finfo(scale.dtype).eps, _PARTS))
    (upper, _), _ = lax.scan(narrow, (jnp.ones_like(scale), jnp.full((), 2, scale.dtype)), length=rounds)
    return scale * upper


@_batch_safe
def orthonormal(blocks: Array) -> Array:
    """The Q of a thin QR factorisation."""
    return jnp.linalg.qr(blocks)[0]


@_batch_safe
def left_singular(matrices: Array) -> tuple[Array, Array]:
    """All the left singular vectors, and the singular values."""
    left, values, _ = jnp.linalg.svd(matrices, full_matrices=matrices.shape[-2] > matrices.shape[-1])
    return left, values


@_batch_safe
def nearest_unitary(matrices: Array) -> Array:
    left, _, right = jnp.linalg.svd(matrices)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
