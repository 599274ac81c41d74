"""The constraints on a stack of blocks of one order, and their part of the Schur complement.

That matrix has the entries Re tr(Aᵢ X Aⱼ Z⁻¹). If Aⱼ touches only k rows, X Aⱼ Z⁻¹ is a product of two
matrices with k rows, and is needed only where some Aᵢ has an entry (Fujisawa, Kojima and Nakata).
"""

import abc
import functools
import operator
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import STATIC, exactly_summable, matmul, pytree, scale_rows
from jaxsdp.linalg.blocks import dagger, hermitian_part, times
from jaxsdp.linalg.sparse import add_at, take


class Point(NamedTuple):
    """Stacks (count, order, order)."""

    primal: Array  # X
    primal_root: Array  # its Cholesky factor
    dual_inverse: Array  # Z⁻¹
    dual_inverse_root: Array  # the inverse of the Cholesky factor of Z


@pytree
class Group(abc.ABC):
    members: Array  # (count, order): the rows of X in each block, padded with n

    @abc.abstractmethod
    def measure(self, blocks: Array, m: int) -> Array:
        """A(X) for Hermitian blocks."""

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array:
        """The blocks of A*(y)."""

    @abc.abstractmethod
    def add_schur(self, half: Array, point: Point) -> Array:
        """Add to a matrix (m, m) whose sum with its transpose is the Schur complement."""


@pytree
class DenseGroup(Group):
    matrices: Array  # (count, q, order, order)
    which: Array | None  # (count, q): the constraints that touch each block; None for all of them, in order

    def measure(self, blocks: Array, m: int) -> Array:
        terms = jnp.sum((self.matrices.conj() * blocks[:, None]).real, axis=(2, 3))
        return terms.sum(axis=0) if self.which is None else add_at(m, self.which.ravel(), terms.ravel())

    def adjoint(self, y: Array) -> Array:
        count, q, order, _ = self.matrices.shape
        y = jnp.broadcast_to(y, (count, q)) if self.which is None else take(y, self.which)
        rows = self.matrices.reshape(count, q, order * order)
        return matmul(y[:, None].astype(rows.dtype), rows).reshape(count, order, order)

    def add_schur(self, half: Array, point: Point) -> Array:
        # As a Gram matrix it stays semidefinite, however ill-conditioned X and Z are.
        count, q, order, _ = self.matrices.shape
        right = times(self.matrices.reshape(count, q * order, order), point.primal_root)
        left = dagger(right.reshape(self.matrices.shape)).reshape(right.shape)
        rows = times(left, dagger(point.dual_inverse_root)).reshape(count, q, order * order)
        if self.which is None:
            rows = rows.swapaxes(0, 1).reshape(q, count * order * order)
            return half + matmul(rows, dagger(rows)).real / 2
        return half.at[self.which[:, :, None], self.which[:, None]].add(matmul(rows, dagger(rows)).real / 2)


@pytree
class Bucket:
    """Constraints that touch about equally many rows of a block, in chunks that each lie in one block.

    A bucket is paired with itself and with narrower ones, so that a dense constraint slows no other.
    """

    block: Array  # (chunks,)
    which: Array  # (chunks, size)
    support: Array  # (chunks, size, width): the rows touched
    pieces: Array  # (chunks, size, width, width): the constraint on those rows
    # For each block, the places where those constraints have entries, and their terms.
    rows: Array  # (count, places)
    columns: Array
    term_place: Array  # (count, terms)
    term_which: Array
    term_weight: Array
    sampled: bool = field(metadata=STATIC)  # whether X Aⱼ Z⁻¹ is formed only at the places

    def add_schur(self, half: Array, point: Point) -> Array:
        order = point.primal.shape[-1]
        primal, inverse = point.primal.reshape(-1, order), point.dual_inverse.reshape(-1, order)

        def add(half: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
            block, which, support, pieces = chunk
            left = take(primal, block * order + support).conj()
            right = times(pieces, take(inverse, block * order + support))
            values = self._at_places(left, right, self.rows[block], self.columns[block])
            terms = scale_rows(self.term_weight[block].conj(), take(values, self.term_place[block])).real
            sums = add_at(len(half), self.term_which[block], terms)
            if not self.sampled:
                # Where X all but avoids a wide constraint, its own entry cancels. This order is accurate.
                near, far = (jnp.take_along_axis(part, support[:, None], axis=2) for part in (left, right))
                own = jnp.sum((times(pieces, near.conj()) * far.mT).real, axis=(1, 2))
                sums = sums.at[which, jnp.arange(which.size)].set(own / 2)
            return half.at[which].add(sums.T), None

        return lax.scan(add, half, (self.block, self.which, self.support, self.pieces))[0]

    def _at_places(self, left: Array, right: Array, rows: Array, columns: Array) -> Array:
        """Entries of the Hermitian part of leftᵀ · right, with the chunk as the last and fastest axis."""
        size, width, order = left.shape
        if self.sampled:
            left, right = lax.optimization_barrier((left.transpose(1, 2, 0), right.transpose(1, 2, 0)))

            def entries(rows: Array, columns: Array) -> Array:
                terms = (take(left[k], rows) * take(right[k], columns) for k in range(width))
                return functools.reduce(operator.add, terms)
        else:
            whole = matmul(left.mT, right).reshape(size, order * order)

            def entries(rows: Array, columns: Array) -> Array:
                return jax.vmap(take, (0, None), 1)(whole, rows * order + columns)

        return lax.optimization_barrier((entries(rows, columns) + entries(columns, rows).conj()) / 2)


@pytree
class SparseGroup(Group):
    """Each term adds the real part of conj(weight) times one entry of the stack to one measurement."""

    places: Array  # in the ravelled stack, on or above a diagonal
    which: Array
    weights: Array
    buckets: tuple[Bucket, ...]

    def measure(self, blocks: Array, m: int) -> Array:
        # A long constraint may cancel to far below its terms, and an error in it would block the steps.
        terms = (self.weights.conj() * take(blocks.ravel(), self.places)).real
        coarse = exactly_summable(terms)
        return add_at(m, self.which, jnp.stack([coarse, terms - coarse], axis=1)).sum(axis=1)

    def adjoint(self, y: Array) -> Array:
        count, order = self.members.shape
        upper = add_at(count * order * order, self.places, self.weights * take(y, self.which))
        return hermitian_part(upper.reshape(count, order, order))

    def add_schur(self, half: Array, point: Point) -> Array:
        for bucket in self.buckets:
            half = bucket.add_schur(half, point)
        return half
