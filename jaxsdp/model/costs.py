"""Building a cost matrix from data, in the form that is fastest for them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp.linalg import sparse
from jaxsdp.linalg.arrays import divide
from jaxsdp.linalg.sliced_ell import Tiling, stacked, tile
from jaxsdp.model.inputs import with_precision
from jaxsdp.model.matrices import ConstantPlus, DenseMatrix, DiagonalMatrix, Matrix, SparseMatrix

# Up to this order, or from this share of nonzeros, dense products beat gathers.
_DENSE_ORDER = 128
_DENSE_SHARE = 0.2
# The norms of so many rows are found at a time, so that a large matrix is never copied whole.
_ROWS_AT_ONCE = 2**16


def prevailing(values: np.ndarray, places: int, n: int) -> float:
    """The real number that fills nearly all the places of a large matrix with these entries, or else 0."""
    if n <= _DENSE_ORDER or values.size < (1 - _DENSE_SHARE) * places:
        return 0.0
    # A value that fills more than half of the entries is their median.
    median = float(np.partition(values.real, values.size // 2)[values.size // 2])
    return median if np.count_nonzero(values == median) >= (1 - _DENSE_SHARE) * places else 0.0


def all_ones(n: int, real: jnp.dtype) -> Matrix:
    """The matrix J = 1 1ᵀ, in O(n) memory."""
    return ConstantPlus(
        values=jax.device_put(np.ones((), real)),
        diagonal=jax.device_put(np.ones(n, real)),
        row_sums=jax.device_put(np.full(n, n, real)),
        field_sizes=jax.device_put(np.full(n, (n - 1) ** 0.5, real)),
        rest=from_diagonal(jnp.zeros(n, real), real),
    )


@jax.jit
def from_dense(diagonal: Array, off_diagonal: Array) -> Matrix:
    """The matrix with these parts, which may be traced."""
    sizes = lax.stop_gradient(jnp.abs(off_diagonal))
    unit = jnp.max(sizes)  # so that the squares neither overflow nor vanish
    lengths = unit * jnp.sqrt(jnp.sum(divide(sizes, unit) ** 2, axis=1))
    sums = sizes.sum(axis=1) + lax.stop_gradient(jnp.abs(diagonal))
    return DenseMatrix(values=off_diagonal, diagonal=diagonal, row_sums=sums, field_sizes=lengths)


def from_pattern(n: int, rows: np.ndarray, columns: np.ndarray, values: Array, diagonal: Array) -> Matrix:
    """The matrix with these values, which may be traced, at distinct places above the diagonal."""
    if _is_dense(n, 2 * rows.size):
        upper = jnp.zeros((n, n), values.dtype).at[rows, columns].set(values)
        return from_dense(diagonal, upper + upper.conj().T)
    # Lay out a matrix whose values are the entries' numbers, from 1, to find where each goes. 0 is padding.
    places = np.append(rows, columns), np.append(columns, rows)
    numbered = scipy.sparse.csr_array((np.arange(1, 2 * rows.size + 1), places), (n, n))
    with jax.ensure_compile_time_eval():
        tiling, numbers = tile(numbered)
    # Without the barrier XLA would try to fold these constants, which can take minutes.
    layout = lax.optimization_barrier((tiling, numbers.astype(np.uint32)))
    return _tiled(*layout, values, diagonal)


@jax.jit
def _tiled(tiling: Tiling, numbers: Array, values: Array, diagonal: Array) -> Matrix:
    values = sparse.take(jnp.concatenate([jnp.zeros(1, values.dtype), values, values.conj()]), numbers)
    return from_tiled(tiling, values, diagonal)


def from_tiled(tiling: Tiling, values: Array, diagonal: Array) -> Matrix:
    """The matrix with these parts, which may be traced."""
    sizes = lax.stop_gradient(jnp.abs(values))
    ones = jnp.ones_like(diagonal)
    sums = sparse.product(tiling, sizes, ones) + lax.stop_gradient(jnp.abs(diagonal))
    unit = jnp.max(sizes)
    lengths = unit * jnp.sqrt(sparse.product(tiling, divide(sizes, unit) ** 2, ones))
    return SparseMatrix(values=values, diagonal=diagonal, row_sums=sums, field_sizes=lengths, tiling=tiling)


def from_diagonal(diagonal: Any, dtype: jnp.dtype) -> Matrix:
    """One from NumPy compiles nothing."""
    xp = np if isinstance(diagonal, np.ndarray) else jnp
    sizes = np.abs(diagonal) if xp is np else lax.stop_gradient(jnp.abs(diagonal))
    parts = xp.zeros(0, dtype), diagonal, sizes, xp.zeros_like(sizes)
    return DiagonalMatrix(*(jax.device_put(parts) if xp is np else parts))


def from_host_dense(matrix: np.ndarray) -> Matrix:
    """A Hermitian matrix in the dense form, whatever its entries are."""
    diagonal = matrix.diagonal().real
    off_diagonal: Any = matrix - np.diag(matrix.diagonal())
    fields: dict[str, Any] = _row_fields(diagonal, scipy.sparse.csr_array(off_diagonal))
    return DenseMatrix(values=off_diagonal, **fields)


def from_host(matrix: scipy.sparse.csr_array, dtype: np.dtype) -> Matrix:
    """A Hermitian matrix in the type `dtype`, and in the form that suits it: diagonal, sparse or dense."""
    real = np.finfo(dtype).dtype
    matrix = matrix.astype(np.result_type(dtype, np.float64))
    off_diagonal = scipy.sparse.csr_array(scipy.sparse.triu(matrix, 1) + scipy.sparse.tril(matrix, -1))
    if not off_diagonal.nnz:
        return from_diagonal(matrix.diagonal().real.astype(real), dtype)
    return with_precision(from_scipy(matrix.diagonal().real, off_diagonal), real)


def from_scipy(diagonal: np.ndarray, off_diagonal: scipy.sparse.csr_array, split: bool = True) -> Matrix:
    """The fastest form of a Hermitian matrix on the host, in the widest type that JAX allows.

    With `split` a constant may be taken out of it, which rules out sweeps.
    """
    n = diagonal.size
    row_fields = jax.device_put(_row_fields(diagonal, off_diagonal))
    constant = prevailing(off_diagonal.data, n * (n - 1), n) if split else 0.0
    if constant:
        rest = scipy.sparse.csr_array(off_diagonal.toarray() - constant * (1 - np.eye(n)))
        value = jax.device_put(np.array(constant, off_diagonal.dtype))
        return ConstantPlus(values=value, rest=from_scipy(np.zeros(n), rest), **row_fields)
    if _is_dense(n, off_diagonal.nnz):
        return DenseMatrix(values=jax.device_put(off_diagonal.toarray()), **row_fields)
    tiling, values = tile(off_diagonal)
    return SparseMatrix(values=jax.device_put(values), tiling=tiling, **row_fields)


def stack(
    diagonals: Sequence[np.ndarray], off_diagonals: Sequence[scipy.sparse.csr_array], dense: bool = False
) -> Matrix:
    """A batch of matrices of one order, from the host."""
    members = map(_row_fields, diagonals, off_diagonals)
    row_fields = jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *members))
    if dense or _is_dense(diagonals[0].size, max(matrix.nnz for matrix in off_diagonals)):
        whole = np.stack([matrix.toarray() for matrix in off_diagonals])
        return DenseMatrix(values=jax.device_put(whole), **row_fields)
    tiling, values = jax.device_put(stacked(off_diagonals))
    return SparseMatrix(values=values, tiling=tiling, **row_fields)


def _is_dense(n: int, entries: int) -> bool:
    return n <= _DENSE_ORDER or entries >= _DENSE_SHARE * n * n


def _row_fields(diagonal: np.ndarray, off_diagonal: scipy.sparse.csr_array) -> dict[str, np.ndarray]:
    """The fields of a `Matrix` that have one number for each row."""
    sums = np.abs(diagonal).astype(np.float64)
    lengths = np.zeros(diagonal.size)
    pointers = off_diagonal.indptr
    for first in range(0, diagonal.size, _ROWS_AT_ONCE):
        ends = pointers[first : first + _ROWS_AT_ONCE + 1]
        sizes = np.abs(off_diagonal.data[ends[0] : ends[-1]]).astype(np.float64, copy=False)
        count = ends.size - 1
        rows = np.repeat(np.arange(count), np.diff(ends))
        unit = sizes.max(initial=0) or 1  # so that the squares neither overflow nor vanish
        sums[first : first + count] += np.bincount(rows, sizes, count)
        lengths[first : first + count] = unit * np.sqrt(np.bincount(rows, (sizes / unit) ** 2, count))
    return {"diagonal": diagonal, "row_sums": sums, "field_sizes": lengths}
