"""Constraints on one block that are short sums of outer products, as sparse ones are once projected."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg.arrays import matmul, pytree, scale_rows
from jaxsdp.linalg.blocks import hermitian_part
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.model.blockwise.groups import DenseGroup, Group
from jaxsdp.model.blockwise.layout import Layout
from jaxsdp.model.operators.base import Coordinates

# A step holds a few square matrices of this order.
_MOST_TERMS = 10_000


@pytree
class OuterGroup(Group):
    """Aᵢ is the sum of leftᵀ · right over its terms."""

    left: Array  # (terms, order)
    right: Array
    which: Array

    def measure(self, blocks: Array, m: int) -> Array:
        return add_at(m, self.which, (matmul(self.right, blocks[0]) * self.left).real.sum(axis=1))

    def adjoint(self, y: Array) -> Array:
        return hermitian_part(matmul(self.left.T, scale_rows(take(y, self.which), self.right)))[None]


def lay_out(
    m: int, entries: Coordinates, basis: np.ndarray, slackened: bool, with_trace: bool
) -> Layout | None:
    """For the constraints Qᵀ Aᵢ Q, with a term for each row that an Aᵢ touches; None for too many."""
    (n, k), mirror = basis.shape, entries.where(entries.rows != entries.columns)
    which, rows, columns, values = Coordinates.joined(
        [entries, Coordinates(mirror.which, mirror.columns, mirror.rows, mirror.values.conj())]
    )
    keys, term = np.unique(which * n + rows, return_inverse=True)
    if keys.size > _MOST_TERMS:
        return None
    right = scipy.sparse.csr_array((values, (term, columns)), (keys.size, n)) @ basis
    left, which = basis[keys % n], keys // n
    if with_trace:
        left, right, which = (
            np.vstack([left, np.eye(k)]),
            np.vstack([right, np.eye(k)]),
            np.append(which, np.full(k, m)),
        )
    parts: tuple[Any, ...] = np.arange(k, dtype=np.uint32)[None], left, right, which.astype(np.uint32)
    groups: tuple[Group, ...] = (OuterGroup(*parts),)
    if slackened:
        scalars = np.arange(2 * m, dtype=np.uint32)[:, None]
        others: tuple[Any, ...] = k + scalars, np.where(scalars < m, 1.0, -1.0)[:, :, None, None], scalars % m
        groups += (DenseGroup(*others),)
    return Layout(groups, 2.0 ** math.ceil(math.log2(which.size**2 * (4 * k + 200) + 2**26)))
