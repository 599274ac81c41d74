"""Operators whose matrices Aᵢ are stored: the diagonal, dense, sparse and low-rank ones."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg import sparse
from jaxsdp.linalg.arrays import (
    STATIC,
    divide,
    inner,
    is_traced,
    matmul,
    pytree,
    row_inner,
    scale_rows,
    unsigned,
)
from jaxsdp.linalg.lanczos import Product
from jaxsdp.linalg.sliced_ell import Tiling, tile
from jaxsdp.model.costs import prevailing
from jaxsdp.model.operators.base import Coordinates, LiftedOperator, Operator

# An Aᵢ with more than this fraction of n² stored entries is examined for a constant that fills most of it.
_CROWDED_FRACTION = 0.25
# `Sparse.longest` is static, and is rounded up to a power of this, so that it takes few values.
_LONGEST_BASE = 4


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
    """The Aᵢ as one dense array."""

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

    def images(self, block: Array) -> Array:
        m, n = self.shape
        return matmul(self.matrices.reshape(m * n, n), block).reshape(m, *block.shape)

    def coordinates(self) -> Coordinates:
        matrices = np.asarray(self.matrices)
        places = np.nonzero(matrices)
        which, rows, columns = places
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
        if self.constants is None:
            return z
        return z + self.constants * inner(first.sum(axis=0), second.sum(axis=0))

    def _adjoint(self, y: Array) -> Product:
        values = self.tiled_values * sparse.take(y, self.tiled_which)
        if self.constants is None:
            return lambda block: sparse.product(self.tiling, values, block)
        constant = inner(y, self.constants)
        return lambda block: sparse.product(self.tiling, values, block) + constant * block.sum(axis=0)

    def adjoint_of_identity(self, y: Array, identity: Array) -> Array:
        """Each entry goes straight to its place, where a product would take one pass for each column."""
        places = jnp.argmax(identity.real, axis=1).astype(self.rows.dtype)
        halves = self.weights * (y if self.which is None else sparse.take(y, self.which)) / 2
        rows = jnp.append(self.rows, self.columns)
        columns = sparse.take(places, jnp.append(self.columns, self.rows))
        image = jnp.zeros_like(identity).at[rows, columns].add(jnp.append(halves, halves.conj()))
        return image if self.constants is None else image + inner(y, self.constants) * identity.sum(axis=0)

    def frobenius_norms(self) -> Array:
        return self.norms

    def adjoint_sizes(self, y: Array) -> Array:
        values = jnp.abs(self.tiled_values * sparse.take(y, self.tiled_which))
        sizes = sparse.product(self.tiling, values, jnp.ones(self.shape[1], y.dtype))
        if self.constants is None:
            return sizes
        return sizes + len(sizes) * jnp.sum(jnp.abs(y * self.constants))

    def coordinates(self) -> Coordinates:
        rows = np.asarray(self.rows, np.int64)
        columns = np.asarray(self.columns, np.int64)
        which = np.arange(rows.size) if self.which is None else np.asarray(self.which, np.int64)
        values = np.where(rows == columns, 1, 0.5) * np.asarray(self.weights)
        entries = Coordinates(which=which, rows=rows, columns=columns, values=values)
        if self.constants is None:
            return entries
        return _plus(*self.shape, entries, np.asarray(self.constants))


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


def _frobenius_norms(m: int, entries: Coordinates) -> Any:
    """The norm of each Aᵢ. The entries are divided by the largest, so that no square overflows."""
    which, rows, columns, values = entries
    multiplicity: Any = np.where(rows == columns, 1, 2).astype(np.int8)
    if is_traced(values):
        sizes = jax.lax.stop_gradient(jnp.abs(values))
        squares = multiplicity * divide(sizes, sizes.max()) ** 2
        return sizes.max() * jnp.sqrt(sparse.add_at(m, jnp.asarray(which), squares))
    largest = np.abs(values).max(initial=0) or 1
    return largest * np.sqrt(np.bincount(which, multiplicity * np.abs(values / largest) ** 2, m))


def _constants(m: int, n: int, entries: Coordinates) -> Any:
    """(m,): the constant that fills nearly all of each Aᵢ, or zero. None if no Aᵢ has one."""
    if is_traced(entries.values):
        return None
    constants = np.zeros(m)
    counts = np.bincount(entries.which, minlength=m)
    for crowded in np.flatnonzero(counts > _CROWDED_FRACTION * n * n):
        constants[crowded] = prevailing(entries.values[entries.which == crowded], n * (n + 1) // 2, n)
    return constants if constants.any() else None


def from_coordinates(m: int, n: int, entries: Coordinates) -> Sparse:
    """The operator with m matrices of order n that have these entries. The values may be traced."""
    norms = _frobenius_norms(m, entries)
    constants = _constants(m, n, entries)
    if constants is not None:
        entries = _plus(m, n, entries, -constants)
    which, rows, columns, values = entries
    xp = jnp if is_traced(values) else np
    above = np.flatnonzero(rows != columns)

    # Lay out a matrix whose values are the terms' numbers, from 1, to find where each goes. 0 is padding.
    all_rows = np.concatenate([rows, columns[above]])
    all_columns = np.concatenate([columns, rows[above]])
    order = np.argsort(all_rows, kind="stable")
    row_starts = np.concatenate([[0], np.cumsum(np.bincount(all_rows, minlength=n))])
    numbered = scipy.sparse.csr_array((order + 1, all_columns[order], row_starts), (n, n))
    tiling, numbers = tile(numbered, for_sweeps=False)
    all_which = np.concatenate([[0], which, which[above]])
    all_values = xp.concatenate([xp.zeros(1, values.dtype), values, values[above].conj()])

    one_term_each = np.array_equal(which, np.arange(m))
    most_terms = np.bincount(which, minlength=1).max()
    operator = Sparse(
        rows=unsigned(rows),
        columns=unsigned(columns),
        weights=xp.where(rows == columns, values, 2 * values),
        which=None if one_term_each else unsigned(which),
        norms=norms,
        tiling=tiling,
        tiled_which=unsigned(all_which)[numbers],
        tiled_values=all_values[numbers],
        longest=_LONGEST_BASE ** int(np.log2(most_terms + 1) / np.log2(_LONGEST_BASE) + 1),
        constants=constants,
    )
    return jax.device_put(operator)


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
