"""Dense factorisations that are safe in a batch.

On a CPU, JAX splits a batch of factorisations among XLA's threads, and the thread that called waits for them.
Once every thread is such a caller, the program hangs: on two cores, two independent batches are enough. A
single matrix is never split, so a machine with few cores takes a batch in loops, one matrix at a time.
"""

import functools
import itertools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import platforms

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_FEW_CORES = 8
# From this many operations, a batch goes in two loops, which XLA runs side by side.
_WORTH_SHARING = 1e6


def _batch_safe(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """For a kernel whose first argument is a stack of matrices, and whose others have its leading axes."""

    def looped(*stacks: Array) -> Any:
        *leading, rows, columns = stacks[0].shape
        count = math.prod(leading)
        flat = [stack.reshape(count, *stack.shape[len(leading) :]) for stack in stacks]
        cuts = (0, count // 2, count) if count * rows * columns**2 >= _WORTH_SHARING else (0, count)
        parts = [
            lax.map(lambda one: kernel(*one), [stack[start:end] for stack in flat])
            for start, end in itertools.pairwise(cuts)
        ]
        return jax.tree.map(lambda *a: jnp.concatenate(a).reshape(*leading, *a[0].shape[1:]), *parts)

    @jax.custom_batching.custom_vmap
    def safe(*stacks: Array) -> Any:
        if math.prod(stacks[0].shape[:-2]) <= 1 or not stacks[0].size:
            return kernel(*stacks)
        return platforms.either(looped, kernel, *stacks)

    @safe.def_vmap
    def _(size: int, batched: list[bool], *stacks: Array) -> Any:
        pairs = zip(stacks, batched, strict=True)
        result = safe(*(a if has else jnp.broadcast_to(a, (size, *a.shape)) for a, has in pairs))
        return result, jax.tree.map(lambda _: True, result)

    return functools.wraps(kernel)(lambda *stacks: safe(*stacks)) if _CORES <= _FEW_CORES else kernel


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
