"""Operators whose matrices Aᵢ are stored: the diagonal, dense, sparse and low-rank ones."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg import sparse
from jaxsdp.linalg.arrays import STATIC, divide, inner, is_traced, matmul, pytree, row_inner, scale_rows
from jaxsdp.linalg.lanczos import Product
from jaxsdp.linalg.sliced_ell import Tiling, tile
from jaxsdp.model.costs import prevailing
from jaxsdp.model.operators.base import Coordinates, LiftedOperator, Operator


@pytree
class Diagonal(Operator):
    """X -> diag(X)."""

    n: int = field(metadata=STATIC)

    has_entries = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    @property
    def rounding_chain(self) -> int:
        return 0

    def _measure(self, factor: Array) -> Array:
        return row_inner(factor, factor)

    def _adjoint(self, y: Array) -> Product:
        return lambda block: scale_rows(y, block)

    def frobenius_norms(self) -> float:
        return 1.0

    def adjoint_sizes(self, y: Array) -> Array:
        return jnp.abs(y)

    def diagonal_preimage(self, weights: Array) -> tuple[Array, Array]:
        return weights, weights

    def coordinates(self) -> Coordinates:
        places = np.arange(self.n)
        return Coordinates(places, places, places, np.ones(self.n))


@pytree
class Dense(Operator):
    matrices: Array  # (m, n, n)

    has_entries = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices.shape[-3], self.matrices.shape[-1]

    def _measure(self, factor: Array) -> Array:
        return matmul(self._rows(), matmul(factor.conj(), factor.T).ravel()).real

    def _adjoint(self, y: Array) -> Product:
        matrix = matmul(y, self._rows()).reshape(self.matrices.shape[1:])
        return lambda block: matmul(matrix, block)

    def frobenius_norms(self) -> Array:
        return jnp.linalg.norm(self._rows(), axis=1)

    def adjoint_sizes(self, y: Array) -> Array:
        return matmul(jnp.abs(y), jnp.abs(self.matrices).sum(axis=2))

    def coordinates(self) -> Coordinates:
        matrices = np.asarray(self.matrices)
        which, rows, columns = places = np.nonzero(matrices)
        return Coordinates(which, rows, columns, matrices[places]).where(rows <= columns)

    def _rows(self) -> Array:
        return self.matrices.reshape(self.shape[0], self.shape[1] ** 2)


@pytree
class Sparse(Operator):
    """Each term adds the real part of conj(weight) · X[row, column] to one measurement."""

    rows: Array
    columns: Array
    weights: Array
    which: Array | None  # None if there is one term for each measurement, in order
    norms: Array
    # The same terms and their mirror images, laid out for products.
    tiling: Tiling
    tiled_which: Array
    tiled_values: Array
    longest: int = field(metadata=STATIC)  # the most terms in one measurement, rounded up
    constants: Array | None  # added to every entry of each Aᵢ

    has_entries = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.norms.shape[-1], self.tiling.n

    @property
    def rounding_chain(self) -> int:
        return self.tiling.chain + 2 * int(self.longest**0.5)

    def _measure(self, factor: Array) -> Array:
        return self.measure_pair(factor, factor)

    def measure_pair(self, first: Array, second: Array) -> Array:
        terms = (self.weights.conj() * sparse.sampled(first, second, self.rows, self.columns)).real
        z = terms if self.which is None else sparse.add_at(self.shape[0], self.which, terms)
        return (
            z if self.constants is None else z + self.constants * inner(first.sum(axis=0), second.sum(axis=0))
        )

    def _adjoint(self, y: Array) -> Product:
        values = self.tiled_values * sparse.take(y, self.tiled_which)
        if self.constants is None:
            return lambda block: sparse.product(self.tiling, values, block)
        constant = inner(y, self.constants)
        return lambda block: sparse.product(self.tiling, values, block) + constant * block.sum(axis=0)

    def frobenius_norms(self) -> Array:
        return self.norms

    def adjoint_sizes(self, y: Array) -> Array:
        values = jnp.abs(self.tiled_values * sparse.take(y, self.tiled_which))
        sizes = sparse.product(self.tiling, values, jnp.ones(self.shape[1], y.dtype))
        return sizes if self.constants is None else sizes + len(sizes) * jnp.sum(jnp.abs(y * self.constants))

    def coordinates(self) -> Coordinates:
        rows, columns = np.asarray(self.rows, np.int64), np.asarray(self.columns, np.int64)
        which = np.arange(rows.size) if self.which is None else np.asarray(self.which, np.int64)
        entries = Coordinates(
            which, rows, columns, np.where(rows == columns, 1, 0.5) * np.asarray(self.weights)
        )
        return entries if self.constants is None else _plus(*self.shape, entries, np.asarray(self.constants))


def _plus(m: int, n: int, entries: Coordinates, constants: np.ndarray) -> Coordinates:
    """With constants[i] added to every entry of Aᵢ."""
    upper = np.triu_indices(n)
    filled = (
        Coordinates(np.full_like(upper[0], i), *upper, np.full(upper[0].size, constants[i]))
        for i in np.flatnonzero(constants)
    )
    which, rows, columns, values = Coordinates.joined([entries, *filled])
    table = scipy.sparse.csr_array((values, (which, rows * n + columns)), (m, n * n))
    table.eliminate_zeros()
    which, places = (part.astype(np.int64) for part in table.tocoo().coords)
    return Coordinates(which, places // n, places % n, table.data)


def from_coordinates(m: int, n: int, entries: Coordinates) -> Sparse:
    """The values may be traced."""
    (which, rows, columns, values), constants = entries, np.zeros(m)
    norms: Any
    twice: Any = np.where(rows == columns, 1, 2).astype(np.int8)
    if is_traced(values):
        sizes = jax.lax.stop_gradient(jnp.abs(values))
        norms = sizes.max() * jnp.sqrt(
            sparse.add_at(m, jnp.asarray(which), twice * divide(sizes, sizes.max()) ** 2)
        )
    else:
        unit = np.abs(values).max(initial=0) or 1
        norms = unit * np.sqrt(np.bincount(which, twice * np.abs(values / unit) ** 2, m))
        for crowded in np.flatnonzero(np.bincount(which, minlength=m) > n * n / 4):
            constants[crowded] = prevailing(values[which == crowded], n * (n + 1) // 2, n)
    if constants.any():
        which, rows, columns, values = _plus(m, n, entries, -constants)
    xp = jnp if is_traced(values) else np
    above = np.flatnonzero(rows != columns)
    weights = xp.where(rows == columns, values, 2 * values)

    # Tiling the numbers of the terms tells where each one goes. Number 0 is padding.
    heads, tails = np.concatenate([rows, columns[above]]), np.concatenate([columns, rows[above]])
    order = np.argsort(heads, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(heads, minlength=n))])
    tiling, numbers = tile(
        scipy.sparse.csr_array((order + 1, tails[order], starts), (n, n)), for_sweeps=False
    )
    tiled_which = np.concatenate([[0], which, which[above]]).astype(np.uint32)[numbers]
    tiled_values = xp.concatenate([xp.zeros(1, values.dtype), values, values[above].conj()])[numbers]

    owners = None if np.array_equal(which, np.arange(m)) else which.astype(np.uint32)
    longest = 4 ** int(np.log2(np.bincount(which, minlength=1).max() + 1) / 2 + 1)
    arrays = (rows.astype(np.uint32), columns.astype(np.uint32), weights, owners, norms)
    parts: tuple[Any, ...] = (
        *arrays,
        tiling,
        tiled_which,
        tiled_values,
        longest,
        constants if constants.any() else None,
    )
    return jax.device_put(Sparse(*parts))


@pytree
class LowRankTerms(LiftedOperator):
    """Aᵢ = Σₖ weights[i, k] · a a*, with a = vectors[i, k]."""

    vectors: Array  # (m, k, n)
    weights: Array  # (m, k), real

    @property
    def shape(self) -> tuple[int, int]:
        return self.vectors.shape[-3], self.vectors.shape[-1]

    def lift(self, factor: Array) -> Array:
        return matmul(self.vectors.reshape(-1, self.shape[1]), factor.conj()).conj()

    def measure_pair(self, first: Array, second: Array) -> Array:
        return jnp.sum(self.weights * row_inner(first, second).reshape(self.weights.shape), axis=1)

    def adjoint_of_lifted(self, y: Array, lifted: Array) -> Array:
        weighted = scale_rows(scale_rows(y, self.weights).ravel(), lifted)
        return matmul(weighted.T, self.vectors.reshape(-1, self.shape[1])).T

    def frobenius_norms(self) -> Array:
        terms = jnp.abs(self.weights) * row_inner(self.vectors, self.vectors)
        return jnp.linalg.norm(terms, axis=1)
