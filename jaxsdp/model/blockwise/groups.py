"""The constraints on a stack of blocks of one order, in the forms from which a Schur complement is made."""

from dataclasses import field

from jax import Array

from jaxsdp.linalg.arrays import STATIC, pytree


@pytree
class Group:
    members: Array  # (count, order): the rows of X in each block, padded with n


@pytree
class DenseGroup(Group):
    matrices: Array  # (count, q, order, order)
    which: Array | None  # (count, q): the constraints that touch each block; None for all of them, in order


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
    buckets: tuple[Bucket, ...]
