"""The constraints on a stack of blocks of one order, stored densely or by their entries."""

import abc
from dataclasses import field

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import STATIC, exactly_summable, matmul, pytree
from jaxsdp.linalg.blocks import hermitian_part
from jaxsdp.linalg.sparse import add_at, take


@pytree
class Group(abc.ABC):
    members: Array  # (count, order): the rows of X in each block, padded with n

    @abc.abstractmethod
    def measure(self, blocks: Array, m: int) -> Array:
        """A(X) for Hermitian blocks (count, order, order)."""

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array:
        """The blocks of A*(y)."""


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


@pytree
class Bucket:
    """Constraints that touch about equally many rows of a block, in chunks that each lie in one block.

    For products of two constraints, a bucket is paired with itself and with narrower ones, so that a dense
    constraint slows no other.
    """

    block: Array  # (chunks,)
    which: Array  # (chunks, size)
    support: Array  # (chunks, size, width): the rows touched
    pieces: Array  # (chunks, size, width, width): the constraint on those rows
    # For each block, the places where the constraints that it is paired with have entries, and their terms.
    rows: Array  # (count, places)
    columns: Array
    term_place: Array  # (count, terms)
    term_which: Array
    term_weight: Array
    sampled: bool = field(metadata=STATIC)  # whether a product is formed only at the places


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
