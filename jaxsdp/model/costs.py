"""Building a cost matrix from data, in the form that is fastest for them."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp.linalg import sparse
from jaxsdp.linalg.arrays import divide
from jaxsdp.linalg.sliced_ell import Tiling, stacked, tile
from jaxsdp.model.matrices import ConstantPlus, DenseMatrix, DiagonalMatrix, Matrix, SparseMatrix

# Up to this order, or from this share of nonzeros, dense products beat gathers.
_DENSE_ORDER, _DENSE_SHARE = 128, 0.2


def prevailing(values: np.ndarray, places: int, n: int) -> float:
    """The real number that fills nearly all the places of a large matrix with these entries, or else 0."""
    if n <= _DENSE_ORDER or values.size < (1 - _DENSE_SHARE) * places:
        return 0.0
    middle = float(np.partition(values.real, values.size // 2)[values.size // 2])
    return middle if np.count_nonzero(values == middle) >= (1 - _DENSE_SHARE) * places else 0.0


def all_ones(n: int, real: jnp.dtype) -> Matrix:
    parts = (np.ones((), real), *(np.full(n, value, real) for value in (1, n, (n - 1) ** 0.5)))
    one, diagonal, sums, lengths = jax.device_put(parts)
    return ConstantPlus(one, diagonal, sums, lengths, from_diagonal(jnp.zeros(n, real), real))


@jax.jit
def from_dense(diagonal: Array, off_diagonal: Array) -> Matrix:
    """The matrix with these parts, which may be traced."""
    sizes = lax.stop_gradient(jnp.abs(off_diagonal))
    unit = jnp.max(sizes)  # so that the squares neither overflow nor vanish
    lengths = unit * jnp.sqrt(jnp.sum(divide(sizes, unit) ** 2, axis=1))
    return DenseMatrix(
        off_diagonal, diagonal, sizes.sum(axis=1) + lax.stop_gradient(jnp.abs(diagonal)), lengths
    )


def from_pattern(n: int, rows: np.ndarray, columns: np.ndarray, values: Array, diagonal: Array) -> Matrix:
    """The matrix with these values, which may be traced, at distinct places above the diagonal."""
    if _is_dense(n, 2 * rows.size):
        upper = jnp.zeros((n, n), values.dtype).at[rows, columns].set(values)
        return from_dense(diagonal, upper + upper.conj().T)
    # Tiling the numbers of the entries tells where each one goes. Number 0 is padding.
    places = np.append(rows, columns), np.append(columns, rows)
    with jax.ensure_compile_time_eval():
        tiling, numbers = tile(scipy.sparse.csr_array((np.arange(1, 2 * rows.size + 1), places), (n, n)))
    # Without the barrier XLA would try to fold these constants, which can take minutes.
    return _tiled(*lax.optimization_barrier((tiling, numbers.astype(np.uint32))), values, diagonal)


@jax.jit
def _tiled(tiling: Tiling, numbers: Array, values: Array, diagonal: Array) -> Matrix:
    values = sparse.take(jnp.concatenate([jnp.zeros(1, values.dtype), values, values.conj()]), numbers)
    sizes, ones = lax.stop_gradient(jnp.abs(values)), jnp.ones_like(diagonal)
    sums = sparse.product(tiling, sizes, ones) + lax.stop_gradient(jnp.abs(diagonal))
    lengths = jnp.max(sizes) * jnp.sqrt(sparse.product(tiling, divide(sizes, jnp.max(sizes)) ** 2, ones))
    return SparseMatrix(values, diagonal, sums, lengths, tiling)


def from_diagonal(diagonal: Array, dtype: jnp.dtype) -> Matrix:
    sizes = lax.stop_gradient(jnp.abs(diagonal))
    return DiagonalMatrix(jnp.zeros(0, dtype), diagonal, sizes, jnp.zeros_like(sizes))


def from_scipy(diagonal: np.ndarray, off_diagonal: scipy.sparse.csr_array, split: bool = True) -> Matrix:
    """The fastest form of a Hermitian matrix on the host, in the widest type that JAX allows.

    With `split` a constant may be taken out of it, which rules out sweeps.
    """
    n = diagonal.size
    on_diagonal, sums, lengths = jax.device_put(_row_figures(diagonal, off_diagonal))
    if split and (constant := prevailing(off_diagonal.data, n * (n - 1), n)):
        rest = scipy.sparse.csr_array(off_diagonal.toarray() - constant * (1 - np.eye(n)))
        parts = jax.device_put(np.array(constant, off_diagonal.dtype)), on_diagonal, sums, lengths
        return ConstantPlus(*parts, from_scipy(np.zeros(n), rest))
    if _is_dense(n, off_diagonal.nnz):
        return DenseMatrix(jax.device_put(off_diagonal.toarray()), on_diagonal, sums, lengths)
    tiling, values = tile(off_diagonal)
    return SparseMatrix(jax.device_put(values), on_diagonal, sums, lengths, tiling)


def stack(diagonals: Sequence[np.ndarray], off_diagonals: Sequence[scipy.sparse.csr_array]) -> Matrix:
    """A batch of matrices of one order, from the host."""
    figures = jax.device_put(
        [np.stack(part) for part in zip(*map(_row_figures, diagonals, off_diagonals), strict=True)]
    )
    if _is_dense(diagonals[0].size, max(matrix.nnz for matrix in off_diagonals)):
        return DenseMatrix(jax.device_put(np.stack([matrix.toarray() for matrix in off_diagonals])), *figures)
    tiling, values = jax.device_put(stacked(off_diagonals))
    return SparseMatrix(values, figures[0], figures[1], figures[2], tiling)


def _is_dense(n: int, entries: int) -> bool:
    return n <= _DENSE_ORDER or entries >= _DENSE_SHARE * n * n


def _row_figures(diagonal: np.ndarray, off_diagonal: scipy.sparse.csr_array) -> tuple[np.ndarray, ...]:
    def sum_rows(entries: np.ndarray) -> np.ndarray:
        pattern = (entries, off_diagonal.indices, off_diagonal.indptr)
        return scipy.sparse.csr_array(pattern, shape=off_diagonal.shape) @ np.ones(diagonal.size)

    unit = np.abs(off_diagonal.data).max(initial=0) or 1
    sums = sum_rows(np.abs(off_diagonal.data)) + np.abs(diagonal)
    return diagonal, sums, unit * np.sqrt(sum_rows(np.abs(off_diagonal.data / unit) ** 2))
