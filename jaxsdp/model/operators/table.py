"""Real matrices Aᵢ that are dense on one pattern, such as the blocks of X, and whose values may be traced."""

from dataclasses import field

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import sparse
from jaxsdp.linalg.arrays import STATIC, matmul, pytree, scale_rows
from jaxsdp.linalg.lanczos import Product
from jaxsdp.model.operators.base import Operator


@pytree
class Table(Operator):
    values: Array  # (m, places): the entries on and above the diagonal
    rows: Array
    columns: Array
    n: int = field(metadata=STATIC)

    has_entries = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.n

    @property
    def _counts(self) -> Array:
        """How many entries of a matrix each place stands for."""
        return jnp.where(self.rows == self.columns, 1, 2).astype(self.values.dtype)

    def _measure(self, factor: Array) -> Array:
        return matmul(self.values, self._counts * sparse.sampled(factor, factor, self.rows, self.columns))

    def _adjoint(self, y: Array) -> Product:
        return self._product(matmul(y, self.values))

    def frobenius_norms(self) -> Array:
        return jnp.sqrt(matmul(self.values**2, self._counts))

    def adjoint_sizes(self, y: Array) -> Array:
        return self._product(matmul(jnp.abs(y), jnp.abs(self.values)))(jnp.ones(self.n, y.dtype))

    def _product(self, entries: Array) -> Product:
        halves = jnp.tile(entries * self._counts / 2, 2)
        rows = jnp.append(self.rows, self.columns)
        columns = jnp.append(self.columns, self.rows)
        return lambda block: sparse.add_at(self.n, rows, scale_rows(halves, sparse.take(block, columns)))
