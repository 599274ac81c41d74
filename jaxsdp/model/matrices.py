"""Hermitian cost matrices, behind the few operations that solvers and rounding need."""

import abc
import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp.linalg import sparse
from jaxsdp.linalg.arrays import divide, matmul, pytree, scale_rows
from jaxsdp.linalg.tiling import Tiling, tile

# Up to this order, or from this share of nonzeros, dense products beat gathers.
_DENSE_ORDER, _DENSE_SHARE = 128, 0.2


class Matrix(abc.ABC):
    """A Hermitian matrix: a real `diagonal` (n,), and the other entries in `values`."""

    diagonal: Array
    values: Array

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

    @property
    @abc.abstractmethod
    def stages(self) -> int:
        """The number of updates that follow one another in a sweep."""

    @abc.abstractmethod
    def off_diagonal_product(self, block: Array) -> Array:
        """The product with a block (n,) or (n, r), leaving the diagonal out."""

    @abc.abstractmethod
    def sweep(self, block: Array, update: sparse.Update) -> Array:
        """Replace each row of `block` (n, r) in turn, given its row of the current off-diagonal product."""

    @abc.abstractmethod
    def _sum_rows(self, entries: Array) -> Array:
        """Row sums (n,) of an array shaped like `values`."""

    @abc.abstractmethod
    def _spread_rows(self, per_row: Array) -> Array:
        """One value for each row, placed to broadcast against `values`."""

    def __matmul__(self, block: Array) -> Array:
        return self.off_diagonal_product(block) + scale_rows(self.diagonal, block)

    def row_sums(self) -> Array:
        """The sum of the magnitudes in each row."""
        return self._sum_rows(jnp.abs(self.values)) + jnp.abs(self.diagonal)

    def row_norms(self) -> Array:
        """The Euclidean length of each row."""
        unit = jnp.maximum(jnp.max(jnp.abs(self.values)), jnp.max(jnp.abs(self.diagonal)))
        inverse = divide(1, unit)  # so that the squares neither overflow nor vanish
        squares = self._sum_rows(jnp.abs(self.values * inverse) ** 2) + (self.diagonal * inverse) ** 2
        return unit * jnp.sqrt(squares)

    def without_diagonal(self) -> Self:
        return dataclasses.replace(self, diagonal=jnp.zeros_like(self.diagonal))  # type: ignore[type-var]

    def rescaled(self, scale: Array, dtype: jnp.dtype) -> Self:
        """A working copy in `dtype`, with row i times `scale[i]`: Hermitian only if the scales agree."""
        return dataclasses.replace(  # type: ignore[type-var]
            self,
            values=(self.values * self._spread_rows(scale)).astype(dtype),
            diagonal=(self.diagonal * scale).astype(jnp.finfo(dtype).dtype),
        )


@pytree
class DenseMatrix(Matrix):
    diagonal: Array
    values: Array  # (n, n), zero on the diagonal

    @property
    def chain(self) -> int:
        # Product kernels add in blocks, and their errors grow like a random walk.
        return 2 * math.isqrt(self.n)

    @property
    def stages(self) -> int:
        return self.n

    def off_diagonal_product(self, block: Array) -> Array:
        return matmul(self.values, block)

    def sweep(self, block: Array, update: sparse.Update) -> Array:
        def update_row(row: Array, block: Array) -> Array:
            field = matmul(lax.dynamic_slice_in_dim(self.values, row, 1), block)
            new = update(row[None], lax.dynamic_slice_in_dim(block, row, 1), field)
            return lax.dynamic_update_slice_in_dim(block, new, row, 0)

        return lax.fori_loop(jnp.uint32(0), jnp.uint32(self.n), update_row, block)

    def _sum_rows(self, entries: Array) -> Array:
        return entries.sum(axis=1)

    def _spread_rows(self, per_row: Array) -> Array:
        return per_row[:, None]


@pytree
class SparseMatrix(Matrix):
    diagonal: Array
    values: Array  # as `tiling.columns`
    tiling: Tiling

    @property
    def chain(self) -> int:
        return self.tiling.chain

    @property
    def stages(self) -> int:
        return self.tiling.rows.shape[-2]

    def off_diagonal_product(self, block: Array) -> Array:
        return sparse.product(self.tiling, self.values, block)

    def sweep(self, block: Array, update: sparse.Update) -> Array:
        return sparse.sweep(self.tiling, self.values, block, update)

    def _sum_rows(self, entries: Array) -> Array:
        return sparse.sum_lanes(self.tiling, entries.sum(axis=1))

    def _spread_rows(self, per_row: Array) -> Array:
        return sparse.spread_rows(self.tiling, per_row)


def from_scipy(diagonal: np.ndarray, off_diagonal: scipy.sparse.csr_array) -> Matrix:
    """The faster form of a Hermitian matrix on the host, in the widest type that JAX allows."""
    n = diagonal.size
    if n <= _DENSE_ORDER or off_diagonal.nnz >= _DENSE_SHARE * n * n:
        return DenseMatrix(*jax.device_put((diagonal, off_diagonal.toarray())))
    tiling, values = tile(off_diagonal.astype(jax.dtypes.canonicalize_dtype(off_diagonal.dtype), copy=False))
    return SparseMatrix(jax.device_put(diagonal), jax.device_put(values), tiling)
