"""Constraints on one block that are short sums of outer products, as sparse ones are once projected."""

from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg.arrays import pytree, unsigned
from jaxsdp.model.blockwise.groups import DenseGroup, Group
from jaxsdp.model.blockwise.layout import Layout, rounded_cost
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.subspace import Subspace

# A step holds a few square matrices of this order.
_MOST_TERMS = 10_000
# What the Schur complement costs for each pair of terms beside the matrix products, in operations.
_PAIR_COST = 200


@pytree
class OuterGroup(Group):
    """Aᵢ is the sum of leftᵀ · right over its terms."""

    left: Array  # (terms, order)
    right: Array
    which: Array


def lay_out(
    m: int, n: int, entries: Coordinates, subspace: Subspace, slackened: bool, with_trace: bool
) -> Layout | None:
    """For the constraints Qᵀ Aᵢ Q, with a term for each row that an Aᵢ touches; None for too many."""
    which, rows, columns, values = entries.mirrored()
    keys, term = np.unique(which * n + rows, return_inverse=True)
    if keys.size > _MOST_TERMS:
        return None
    right: Any = subspace.times_basis(scipy.sparse.csr_array((values, (term, columns)), (keys.size, n)))
    left: Any = subspace.times_basis(scipy.sparse.eye_array(n, format="csr")[keys % n])
    k = left.shape[1]
    which = keys // n
    if with_trace:
        left = np.vstack([left, np.eye(k)])
        right = np.vstack([right, np.eye(k)])
        which = np.append(which, np.full(k, m))
    members = unsigned(np.arange(k)[None])
    groups: list[Group] = [OuterGroup(members=members, left=left, right=right, which=unsigned(which))]
    if slackened:
        # Blocks of order 1: m slacks with the sign +, and then m with the sign −.
        slacks = np.arange(2 * m)[:, None]
        signs: Any = np.where(slacks < m, 1.0, -1.0)[:, :, None, None]
        groups.append(DenseGroup(members=unsigned(k + slacks), matrices=signs, which=unsigned(slacks % m)))
    cost = which.size**2 * (4 * k + _PAIR_COST)
    return Layout(groups=tuple(groups), schur_cost=rounded_cost(cost))
