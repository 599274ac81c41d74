"""Hermitian cost matrices, behind the few operations that solvers and rounding need."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp.linalg import sparse
from jaxsdp.linalg.arrays import divide, length, matmul, pytree, scale_rows
from jaxsdp.linalg.tiling import Tiling, stacked, tile, untile

# Up to this order, or from this share of nonzeros, dense products beat gathers.
_DENSE_ORDER, _DENSE_SHARE = 128, 0.2


@pytree
class Matrix(abc.ABC):
    """A Hermitian matrix of order n. The sizes of its rows are kept, since every check needs them."""

    values: Array  # the entries off the diagonal, in a layout of the subclass's choosing
    diagonal: Array  # (n,), real
    row_sums: Array  # (n,): the sum of the magnitudes in each row
    field_sizes: Array  # (n,): the Euclidean length of each row, leaving the diagonal out

    @property
    def n(self) -> int:
        return self.diagonal.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    @property
    @abc.abstractmethod
    def chain(self) -> int:
        """The number of successive roundings to allow for in one entry of a product."""

    @abc.abstractmethod
    def off_diagonal_product(self, block: Array) -> Array:
        """The product with a block (n,) or (n, r), leaving the diagonal out."""

    @abc.abstractmethod
    def sweep(self, block: Array, update: sparse.Update) -> Array:
        """Replace each row of `block` (n, r) in turn, given its row of the current off-diagonal product."""

    @abc.abstractmethod
    def _spread_rows(self, per_row: Array) -> Array:
        """One value for each row, placed to broadcast against `values`."""

    @abc.abstractmethod
    def _host_off_diagonal(self) -> scipy.sparse.csr_array: ...

    def to_scipy(self) -> scipy.sparse.csr_array:
        return self._host_off_diagonal() + scipy.sparse.diags_array(np.asarray(self.diagonal), format="csr")

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """With a function that keeps zeros applied off the diagonal. Only `off_diagonal_product` is right."""
        return dataclasses.replace(self, values=function(self.values))

    def squares_product(self, unit: Array, vector: Array) -> Array:
        """With the squared magnitudes of the entries off the diagonal, in this unit. It only sets a scale."""
        return self.mapped(lambda values: divide(jnp.abs(values), unit) ** 2).off_diagonal_product(vector)

    def __matmul__(self, block: Array) -> Array:
        return self.off_diagonal_product(block) + scale_rows(self.diagonal, block)

    def frobenius_norm(self) -> Array:
        return length(jnp.hypot(self.field_sizes, self.diagonal))

    def rescaled(self, scale: Array, dtype: jnp.dtype) -> Self:
        """A working copy in `dtype`, times one real scale, or times one for each row and so not Hermitian."""
        real = jnp.finfo(dtype).dtype
        return dataclasses.replace(
            self,
            values=(self.values * (self._spread_rows(scale) if scale.ndim else scale)).astype(dtype),
            diagonal=(self.diagonal * scale).astype(real),
            row_sums=(self.row_sums * jnp.abs(scale)).astype(real),
            field_sizes=(self.field_sizes * jnp.abs(scale)).astype(real),
        )


@pytree
class DenseMatrix(Matrix):
    """`values` is (n, n), and zero on the diagonal. Split among devices, it may end with rows of zeros."""

    @property
    def chain(self) -> int:
        # Product kernels add in blocks, and their errors grow like a random walk.
        return 2 * math.isqrt(self.n)

    def off_diagonal_product(self, block: Array) -> Array:
        return matmul(self.values, block)[: self.n]

    def sweep(self, block: Array, update: sparse.Update) -> Array:
        def update_row(row: Array, block: Array) -> Array:
            field = matmul(lax.dynamic_slice_in_dim(self.values, row, 1), block)
            new = update(row[None], lax.dynamic_slice_in_dim(block, row, 1), field)
            return lax.dynamic_update_slice_in_dim(block, new, row, 0)

        return lax.fori_loop(jnp.uint32(0), jnp.uint32(self.n), update_row, block)

    def _spread_rows(self, per_row: Array) -> Array:
        return jnp.pad(per_row, (0, len(self.values) - self.n))[:, None]

    def _host_off_diagonal(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(np.asarray(self.values)[: self.n])


@pytree
class DiagonalMatrix(Matrix):
    """`values` is empty, and only says whether X is complex."""

    @property
    def chain(self) -> int:
        return 0

    def off_diagonal_product(self, block: Array) -> Array:
        return jnp.zeros_like(block)

    def sweep(self, block: Array, update: sparse.Update) -> Array:
        return update(jnp.arange(self.n, dtype=jnp.uint32), block, jnp.zeros_like(block))

    def _spread_rows(self, per_row: Array) -> Array:
        return per_row[:0]

    def _host_off_diagonal(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.n, self.n), dtype=self.dtype)


@pytree
class SparseMatrix(Matrix):
    """`values` is laid out as `tiling.columns`."""

    tiling: Tiling

    @property
    def chain(self) -> int:
        return self.tiling.chain

    def off_diagonal_product(self, block: Array) -> Array:
        return sparse.product(self.tiling, self.values, block)

    def sweep(self, block: Array, update: sparse.Update) -> Array:
        return sparse.sweep(self.tiling, self.values, block, update)

    def _spread_rows(self, per_row: Array) -> Array:
        return sparse.spread_rows(self.tiling, per_row)

    def _host_off_diagonal(self) -> scipy.sparse.csr_array:
        return untile(self.tiling, np.asarray(self.values))


@pytree
class ConstantPlus(Matrix):
    """`values` is one real number, which every entry off the diagonal has beside that of `rest`."""

    rest: Matrix

    @property
    def chain(self) -> int:
        return self.rest.chain + 2 * math.isqrt(self.n)

    def off_diagonal_product(self, block: Array) -> Array:
        return self.rest.off_diagonal_product(block) + self.values * (block.sum(axis=0) - block)

    def sweep(self, block: Array, update: sparse.Update) -> Array:
        raise ValueError("a matrix that is constant but for a few entries cannot be swept row by row")

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        constant = function(self.values)
        rest = self.rest.mapped(lambda values: function(values + self.values) - constant)
        return dataclasses.replace(self, values=constant, rest=rest)

    def rescaled(self, scale: Array, dtype: jnp.dtype) -> Self:
        return dataclasses.replace(Matrix.rescaled(self, scale, dtype), rest=self.rest.rescaled(scale, dtype))

    def _spread_rows(self, per_row: Array) -> Array:
        raise NotImplementedError

    def _host_off_diagonal(self) -> scipy.sparse.csr_array:
        return self.rest._host_off_diagonal() + scipy.sparse.csr_array(
            np.asarray(self.values) * (1 - np.eye(self.n))
        )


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
