"""A domain whose data may be traced, with each of its matrices M replaced by D M D."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import sparse
from jaxsdp.linalg.arrays import divide
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.model import costs
from jaxsdp.model.blockwise.groups import Bucket, DenseGroup, Group, SparseGroup
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.matrices import DenseMatrix, DiagonalMatrix, Matrix, SparseMatrix
from jaxsdp.model.operators.explicit import Dense, Sparse


def applies(domain: Semidefinite) -> bool:
    operator = domain.operator
    is_plain = isinstance(operator, Dense) or (isinstance(operator, Sparse) and operator.constants is None)
    return is_plain and type(domain.cost) in (DenseMatrix, SparseMatrix, DiagonalMatrix)


def scaled(domain: Semidefinite, sides: Array) -> Semidefinite:
    """For D = Diag(sides)."""
    implied = domain.implied
    if implied is not None:
        implied = implied._replace(diagonal=implied.diagonal * sides**2)
    layout = domain.layout
    if layout is not None:
        layout = dataclasses.replace(layout, groups=tuple(_group(group, sides) for group in layout.groups))
    operator = _operator(domain.operator, sides)
    return dataclasses.replace(
        domain, cost=_cost(domain.cost, sides), operator=operator, implied=implied, layout=layout
    )


def _outer(sides: Array) -> Array:
    return sides[..., :, None] * sides[..., None, :]


def _cost(cost: Matrix, sides: Array) -> Matrix:
    diagonal = cost.diagonal * sides**2
    if isinstance(cost, DenseMatrix):
        return costs.from_dense(diagonal, cost.values * _outer(sides))
    if isinstance(cost, SparseMatrix):
        return costs.from_tiled(cost.tiling, cost.values * sparse.spread_both(cost.tiling, sides), diagonal)
    return costs.from_diagonal(diagonal, cost.dtype)


def _operator(operator: Any, sides: Array) -> Dense | Sparse:
    if isinstance(operator, Dense):
        return Dense(operator.matrices * _outer(sides))
    weights = operator.weights * take(sides, operator.rows) * take(sides, operator.columns)
    m = operator.shape[0]
    which = jnp.arange(m, dtype=jnp.uint32) if operator.which is None else operator.which
    # The old norms keep the squares in range. A weight off the diagonal is twice its entry, and stands for
    # two.
    relative = divide(lax.stop_gradient(jnp.abs(weights)), take(operator.norms, which))
    squares = jnp.where(operator.rows == operator.columns, relative**2, relative**2 / 2)
    return dataclasses.replace(
        operator,
        weights=weights,
        norms=operator.norms * jnp.sqrt(add_at(m, which, squares)),
        tiled_values=operator.tiled_values * sparse.spread_both(operator.tiling, sides),
    )


def _group(group: Group, sides: Array) -> Group:
    by_block = sides.at[group.members].get(mode="fill", fill_value=1)
    if isinstance(group, DenseGroup):
        return dataclasses.replace(group, matrices=group.matrices * _outer(by_block)[:, None])
    assert isinstance(group, SparseGroup)
    return dataclasses.replace(group, buckets=tuple(_bucket(each, by_block) for each in group.buckets))


def _bucket(bucket: Bucket, by_block: Array) -> Bucket:
    along = functools.partial(jnp.take_along_axis, axis=1)
    at_places = along(by_block, bucket.rows) * along(by_block, bucket.columns)
    on_support = by_block[bucket.block[:, None, None], bucket.support]
    return dataclasses.replace(
        bucket,
        pieces=bucket.pieces * _outer(on_support),
        term_weight=bucket.term_weight * along(at_places, bucket.term_place),
    )
