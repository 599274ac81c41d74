"""Dense factorisations that are safe in a batch.

On a CPU, JAX splits a batch of factorisations among XLA's threads, and the thread that called waits for them.
Once every thread is such a caller, the program hangs: on two cores, two independent batches are enough. A
single matrix is never split, so a machine with few cores takes a batch in loops, one matrix at a time.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import platforms

# From this many operations, a batch goes in two loops.
_WORTH_SHARING = 1e6
# From this many matrices, an eigenvalue is found by cutting an interval into this many parts.
_MANY, _PARTS = 32, 8


def _batch_safe(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """For a kernel whose first argument is a stack of matrices, and whose others have its leading axes."""

    def looped(*stacks: Array) -> Any:
        *leading, rows, columns = stacks[0].shape
        count = math.prod(leading)
        flat = [stack.reshape(count, *stack.shape[len(leading) :]) for stack in stacks]
        loops = 2 if count * rows * columns**2 >= _WORTH_SHARING else 1
        results = platforms.in_loops(lambda one: kernel(*one), flat, loops)
        return jax.tree.map(lambda part: part.reshape(*leading, *part.shape[1:]), results)

    @_whole_batch
    def safe(*stacks: Array) -> Any:
        if math.prod(stacks[0].shape[:-2]) <= 1 or not stacks[0].size:
            return kernel(*stacks)
        return platforms.either(looped, kernel, *stacks)

    return safe if platforms.FEW_CORES else kernel


def _whole_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, the function sees the batch as one more leading axis, and so knows its size."""
    seeing = jax.custom_batching.custom_vmap(function)

    @seeing.def_vmap
    def _(size: int, batched: list[bool], *stacks: Array) -> Any:
        pairs = zip(stacks, batched, strict=True)
        result = seeing(*(a if has else jnp.broadcast_to(a, (size, *a.shape)) for a, has in pairs))
        return result, jax.tree.map(lambda _: True, result)

    return seeing


@_batch_safe
def cholesky(matrices: Array) -> Array:
    """The lower factors, from the lower triangles; NaN for a matrix that is not positive definite."""
    return lax.linalg.cholesky(matrices, symmetrize_input=False)


@_batch_safe
def solve_lower(roots: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(roots, right, left_side=True, lower=True)


@_batch_safe
def solve_cholesky(roots: Array, right: Array) -> Array:
    """(L Lᵀ)⁻¹ times matrices."""
    half = lax.linalg.triangular_solve(roots, right, left_side=True, lower=True)
    return lax.linalg.triangular_solve(roots, half, left_side=True, lower=True, transpose_a=True)


@_batch_safe
def eigh(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors, from the lower triangles."""
    vectors, values = lax.linalg.eigh(matrices, symmetrize_input=False)
    return values, vectors


@_whole_batch
def largest_eigenvalue(matrices: Array) -> Array:
    """JAX always computes the eigenvectors too, which for many matrices on a CPU is worth avoiding."""

    def plainly(matrices: Array) -> Array:
        return eigh(matrices)[0][..., -1]

    if math.prod(matrices.shape[:-2]) < _MANY:
        return plainly(matrices)
    return platforms.either(lambda matrices: _bisected(*_tridiagonal(matrices)), plainly, matrices)


@_batch_safe
def _tridiagonal(matrices: Array) -> tuple[Array, Array]:
    return lax.linalg.tridiagonal(matrices)[1:3]


def _bisected(diagonal: Array, beside: Array) -> Array:
    """From above, to rounding. t is above every eigenvalue exactly when the pivots of t − T are positive."""
    unit = jnp.max(jnp.abs(diagonal), axis=-1) + 2 * jnp.max(jnp.abs(beside), axis=-1, initial=0)
    diagonal, beside = (
        jnp.moveaxis(part, -1, 0) / jnp.where(unit > 0, unit, 1) for part in (diagonal, beside)
    )
    rungs = jnp.arange(1, _PARTS, dtype=unit.dtype).reshape(-1, *[1] * unit.ndim)

    def narrow(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        top, width = carry[0], carry[1] / _PARTS
        trials = top - width * rungs

        def eliminate(pivots: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return jnp.where(pivots > 0, trials - row[0] - row[1] / pivots, 0), None

        pivots = lax.scan(eliminate, trials - diagonal[0], (diagonal[1:], beside**2))[0]
        return (top - width * jnp.sum(pivots > 0, axis=0, dtype=unit.dtype), width), None

    rounds = math.ceil(math.log(4 / jnp.finfo(unit.dtype).eps, _PARTS))
    return unit * lax.scan(narrow, (jnp.ones_like(unit), jnp.full((), 2, unit.dtype)), length=rounds)[0][0]


@_batch_safe
def orthonormal(blocks: Array) -> Array:
    """The Q of a thin QR factorisation."""
    return jnp.linalg.qr(blocks)[0]


@_batch_safe
def nearest_unitary(matrices: Array) -> Array:
    left, _, right = jnp.linalg.svd(matrices)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


@_batch_safe
def lu(matrices: Array) -> tuple[Array, Array]:
    """Both factors in one matrix, and the order of the rows."""
    return lax.linalg.lu(matrices)[::2]


def solve_lu(product: Callable[[Array], Array], factors: tuple[Array, Array], vector: Array) -> Array:
    """The inverse of a real matrix, given by its product and its `lu`, times a vector. It transposes."""
    both, rows = factors
    return lax.custom_linear_solve(
        product,
        vector,
        solve=lambda _, v: _solve_lu(both, v[rows, None])[:, 0],
        transpose_solve=lambda _, v: jnp.zeros_like(v).at[rows].set(_solve_ul(both.T, v[:, None])[:, 0]),
    )


@_batch_safe
def _solve_lu(both: Array, right: Array) -> Array:
    half = lax.linalg.triangular_solve(both, right, left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(both, half, left_side=True)


@_batch_safe
def _solve_ul(both: Array, right: Array) -> Array:
    half = lax.linalg.triangular_solve(both, right, left_side=True, lower=True)
    return lax.linalg.triangular_solve(both, half, left_side=True, unit_diagonal=True)
