"""Hermitian cost matrices, behind the few operations that solvers and rounding need."""

import abc
import dataclasses
import math
from collections.abc import Callable
from dataclasses import field
from typing import Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp.linalg import banded, blocks, factorisations, sparse
from jaxsdp.linalg.arrays import divide, length, matmul, pytree, scale_rows
from jaxsdp.linalg.sliced_ell import Tiling, untile
from jaxsdp.linalg.stacks import Stacks

# Up to this order Cholesky's method is quicker than a Lanczos proof: for any matrix, and for a dense one.
_FACTORISED_ORDER = 256
_FACTORISED_DENSE_ORDER = 2048


@pytree
class Matrix(abc.ABC):
    """A Hermitian matrix of order n.

    The norms of its rows are computed once, at set-up. Every convergence check needs them, and compile
    time on a CPU is roughly proportional to the number of fused kernels.
    """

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
    def off_diagonal_sums(self) -> Array:
        """About `row_sums` without the diagonal."""
        return jnp.maximum(self.row_sums - jnp.abs(self.diagonal), self.field_sizes)

    @property
    @abc.abstractmethod
    def chain(self) -> int | Array:
        """The number of successive roundings to allow for in one entry of a product."""

    @abc.abstractmethod
    def off_diagonal_product(self, block: Array) -> Array:
        """The product with a block (n,) or (n, r), leaving the diagonal out."""

    @abc.abstractmethod
    def sweep(self, block: Array, update: sparse.Update) -> Array:
        """Replace each row of `block` (n, r) in turn, given its row of the current off-diagonal product."""

    def for_sweeps(self) -> Self:
        """With whatever `sweep` needs."""
        return self

    @abc.abstractmethod
    def _spread_rows(self, per_row: Array) -> Array:
        """One value for each row, placed to broadcast against `values`."""

    @abc.abstractmethod
    def host_off_diagonal(self) -> scipy.sparse.csr_array: ...

    @property
    def cholesky_terms(self) -> int | None:
        """The length of the sums in `is_definite`, or None if that costs too much."""
        return self.n if self.n <= _FACTORISED_ORDER else None

    def is_definite(self, sign: int, sides: Array, diagonal: Array) -> Array:
        """Cholesky's test of sign · Diag(sides) M Diag(sides), with this diagonal in place of its own."""
        matrix = scale_rows(sign * sides, self._dense_off_diagonal()) * sides + blocks.from_diagonal(diagonal)
        # The transpose is as definite, and is already in LAPACK's layout.
        return banded.has_succeeded(factorisations.cholesky(matrix.T))

    def _dense_off_diagonal(self) -> Array:
        return self.off_diagonal_product(jnp.eye(self.n, dtype=self.dtype))

    def of_identity(self, stacks: Stacks) -> Array:
        """The product with `stacks.identity_image`."""
        if stacks.is_whole:
            return self._dense_off_diagonal() + blocks.from_diagonal(self.diagonal)
        return self @ stacks.identity_image(self.dtype)

    def to_scipy(self) -> scipy.sparse.csr_array:
        return self.host_off_diagonal() + scipy.sparse.diags_array(np.asarray(self.diagonal), format="csr")

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """A copy with `function` applied off the diagonal, where function(0) = 0.

        The row norms are not updated, so only `off_diagonal_product` is valid on the result.
        """
        return dataclasses.replace(self, values=function(self.values))

    def squares_product(self, unit: Array, vector: Array) -> Array:
        """The product with the matrix of |Mᵢⱼ / unit|², for i ≠ j. It is used only for scaling."""
        squares = self.mapped(lambda values: divide(jnp.abs(values), unit) ** 2)
        return squares.off_diagonal_product(vector)

    def __matmul__(self, block: Array) -> Array:
        return self.off_diagonal_product(block) + scale_rows(self.diagonal, block)

    def frobenius_norm(self) -> Array:
        return length(jnp.hypot(self.field_sizes, self.diagonal))

    def rescaled(self, scale: Array, dtype: jnp.dtype) -> Self:
        """A working copy in `dtype`, times one real scale, or times one for each row and so not Hermitian."""
        real = jnp.finfo(dtype).dtype
        entry_scale = self._spread_rows(scale) if scale.ndim else scale
        return dataclasses.replace(
            self,
            values=(self.values * entry_scale).astype(dtype),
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

    @property
    def cholesky_terms(self) -> int | None:
        return self.n if self.n <= _FACTORISED_DENSE_ORDER else None

    def _dense_off_diagonal(self) -> Array:
        return self.values[: self.n]

    def sweep(self, block: Array, update: sparse.Update) -> Array:
        def update_row(row: Array, block: Array) -> Array:
            row_product = matmul(lax.dynamic_slice_in_dim(self.values, row, 1), block)
            new = update(row[None], lax.dynamic_slice_in_dim(block, row, 1), row_product)
            return lax.dynamic_update_slice_in_dim(block, new, row, 0)

        return lax.fori_loop(jnp.uint32(0), jnp.uint32(self.n), update_row, block)

    def _spread_rows(self, per_row: Array) -> Array:
        return jnp.pad(per_row, (0, len(self.values) - self.n))[:, None]

    def host_off_diagonal(self) -> scipy.sparse.csr_array:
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

    def host_off_diagonal(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.n, self.n), dtype=self.dtype)


@pytree
class SparseMatrix(Matrix):
    """`values` is in the sliced ELLPACK layout, like `tiling.columns`."""

    tiling: Tiling
    band: banded.Band | None = field(default=None, kw_only=True)
    # The same matrix with no colouring, and so with less padding. It cannot be swept.
    compact: "SparseMatrix | None" = field(default=None, kw_only=True)

    def __matmul__(self, block: Array) -> Array:
        return Matrix.__matmul__(self.compact or self, block)

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        return dataclasses.replace(Matrix.mapped(self, function), compact=None)

    def rescaled(self, scale: Array, dtype: jnp.dtype) -> Self:
        return dataclasses.replace(Matrix.rescaled(self, scale, dtype), compact=None)

    @property
    def cholesky_terms(self) -> int | None:
        return super().cholesky_terms if self.band is None else self.band.terms

    def is_definite(self, sign: int, sides: Array, diagonal: Array) -> Array:
        if self.band is None:
            return super().is_definite(sign, sides, diagonal)
        values = sign * self.values * sparse.spread_both(self.tiling, sides)
        return banded.is_definite(self.band, values, diagonal)

    @property
    def chain(self) -> int:
        return max(self.tiling.chain, self.compact.chain if self.compact else 0)

    def off_diagonal_product(self, block: Array) -> Array:
        return sparse.product(self.tiling, self.values, block)

    def sweep(self, block: Array, update: sparse.Update) -> Array:
        return sparse.sweep(self.tiling, self.values, block, update)

    def _spread_rows(self, per_row: Array) -> Array:
        return sparse.spread_rows(self.tiling, per_row)

    def host_off_diagonal(self) -> scipy.sparse.csr_array:
        return untile(self.tiling, np.asarray(self.values))


@pytree
class ConstantPlus(Matrix):
    """Off the diagonal this is `rest` plus a constant. `values` is that one real number."""

    rest: Matrix

    @property
    def chain(self) -> int | Array:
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

    def host_off_diagonal(self) -> scipy.sparse.csr_array:
        constant_part = np.asarray(self.values) * (1 - np.eye(self.n))
        return self.rest.host_off_diagonal() + scipy.sparse.csr_array(constant_part)
