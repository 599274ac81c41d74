"""The slack S = C − A*(y) on its dense blocks, with a limit on the rounding error in each row.

Near a solution the terms of S cancel to a small part of their size. In float32 their plain rounding error
would then take more than the usual tolerance. So A and y are split into leading parts, whose products add
up exactly, and into remainders that are a thousand times smaller.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate import rounding_error
from jaxsdp.linalg.sparse import take
from jaxsdp.linalg.splitting import power_of_two_above, truncated
from jaxsdp.linalg.stacks import Stacks
from jaxsdp.model.domains.semidefinite import MatrixSlack
from jaxsdp.model.matrices import DenseMatrix, DiagonalMatrix, SparseMatrix
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.explicit import Dense, Sparse
from jaxsdp.model.problem import Problem

# The leading part of Aᵢ is a multiple of this share of its norm, which leaves half of float32's bits to y.
_LEADING_SHARE = 2.0**-12


class FormedSlack(NamedTuple):
    matrix: Array  # S, as a vector of `Stacks`
    errors: Array  # (n,): S is within ±Diag(errors) of what was formed


def form(problem: Problem, slack: MatrixSlack, stacks: Stacks) -> FormedSlack:
    operator = problem.matrices.operator
    identity = stacks.identity_image(problem.domain.dtype)
    eps = jnp.finfo(problem.real).eps
    share = eps * rounding_error.forming_roundings(problem)
    cost = slack.sign * problem.cost.of_identity(stacks)
    if not can_split(problem):
        image = cost - operator.adjoint_of_identity(slack.y, identity)
        return FormedSlack(matrix=stacks.from_image(image), errors=share * slack.row_sizes)

    grids = _LEADING_SHARE * power_of_two_above(operator.frobenius_norms())
    leading, remainder = _split(operator, grids)
    # No partial sum of leading products exceeds the largest row's terms, so each is exact on this grid.
    common_grid = eps * power_of_two_above(jnp.max(slack.row_sizes))
    leading_y = truncated(slack.y, common_grid / grids)
    remaining_y = slack.y - leading_y

    nearly = cost - leading.adjoint(leading_y)(identity)
    image = nearly - (operator.adjoint(remaining_y)(identity) + remainder.adjoint(leading_y)(identity))
    remaining_terms = operator.adjoint_sizes(remaining_y) + remainder.adjoint_sizes(leading_y)
    # The two subtractions round by eps / 2 of their results.
    errors = eps * jnp.abs(image).sum(axis=1) + (share + eps) * remaining_terms
    return FormedSlack(matrix=stacks.from_image(image), errors=errors)


def can_split(problem: Problem) -> bool:
    """float64 has no need of it. The products with an identity must have no rounding of their own."""
    operator = problem.matrices.operator
    is_stored = isinstance(operator, Dense) or (isinstance(operator, Sparse) and operator.constants is None)
    has_stored_cost = type(problem.cost) in (DenseMatrix, SparseMatrix, DiagonalMatrix)
    return problem.real == jnp.float32 and is_stored and has_stored_cost and problem.domain.m > 0


def _split(operator: Operator, grids: Array) -> tuple[Operator, Operator]:
    """Two operators whose adjoints add up to this one's. The first has Aᵢ on the grid grids[i]."""
    if isinstance(operator, Dense):
        leading = truncated(operator.matrices, grids[:, None, None])
        return Dense(leading), Dense(operator.matrices - leading)
    assert isinstance(operator, Sparse)
    leading = truncated(operator.tiled_values, take(grids, operator.tiled_which))
    remainder = operator.tiled_values - leading
    return dataclasses.replace(operator, tiled_values=leading), dataclasses.replace(
        operator, tiled_values=remainder
    )
