"""The two ways to prove an upper limit λ on the slack's eigenvalues. A solver says which it can afford."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate import infeasibility, kkt_residuals, rounding_error
from jaxsdp.certificate.infeasibility import Rays
from jaxsdp.linalg import eigenvalue_bounds
from jaxsdp.linalg.arrays import pytree
from jaxsdp.model.domains.base import EigenvalueBound, EigenvalueQuery, Slack
from jaxsdp.model.domains.semidefinite import MatrixSlack
from jaxsdp.model.problem import Problem

# A proof is refused if the rounding in its slack exceeds this share of n times the size of C. Its y would be
# so large that nobody could check it.
_CHECKABLE = 1e-3


class Verifier(abc.ABC):
    # Whether `eigenvalue_allowance` is all that this verifier can achieve, so that it limits the tolerance.
    allowance_is_final: ClassVar[bool]
    can_confirm: ClassVar[bool] = False

    @abc.abstractmethod
    def eigenvalue_allowance(self, problem: Problem, slack: Slack) -> Array:
        """The rounding error of what `search` finds."""

    @abc.abstractmethod
    def search(self, slack: Slack, query: EigenvalueQuery) -> EigenvalueBound:
        """Limits on λ, before rounding is allowed for."""

    def sharpened(self, problem: Problem, slack: Slack, limit: Array, aim: Array, is_bounded: bool) -> Array:
        """The limit on λ, or a lower one if a second test proves it."""
        return limit

    def meets_each_constraint(self, problem: Problem, z: Array, tol: Array) -> Array | bool:
        return True

    def confirm(self, problem: Problem, rays: Rays, z: Array, factor: Array | None) -> Rays:
        """The rays of a problem with no limit on its trace that pass a second test, if there is one."""
        return rays


@pytree
class MatrixFree(Verifier):
    """The domain's own search, which for a large matrix is Lanczos on products with the slack."""

    allowance_is_final = True

    def eigenvalue_allowance(self, problem: Problem, slack: Slack) -> Array:
        return rounding_error.in_products(slack)

    def search(self, slack: Slack, query: EigenvalueQuery) -> EigenvalueBound:
        return slack.search(query)


@pytree
class DenseBlocks(Verifier):
    """The slack is formed, block by block. No chance is involved."""

    members: tuple[Array, ...]  # the rows of the blocks, as arrays (count, order) padded with n
    terms: Array  # (m,): the summed magnitudes of the terms in A(X)

    allowance_is_final = False
    can_confirm = True

    def eigenvalue_allowance(self, problem: Problem, slack: Slack) -> Array:
        return rounding_error.in_formed_slack(problem, slack)

    def search(self, slack: Slack, query: EigenvalueQuery) -> EigenvalueBound:
        assert isinstance(slack, MatrixSlack)
        product = slack.hermitian(query.centre)
        largest = eigenvalue_bounds.largest_on_blocks(
            product, slack.domain.n, slack.domain.dtype, self.members
        )
        return EigenvalueBound.exactly(largest, forecast=jnp.zeros_like(largest))

    def sharpened(self, problem: Problem, slack: Slack, limit: Array, aim: Array, is_bounded: bool) -> Array:
        """Cholesky's method tests λ ≤ 0 and λ ≤ aim, with an allowance for each row that suits its size.

        Where the rows differ greatly, that proves more than one allowance for the whole slack can.
        """
        assert isinstance(slack, MatrixSlack)
        eps = jnp.finfo(aim.dtype).eps
        levels = jnp.stack([jnp.zeros_like(aim), aim])
        # If nothing bounds X, a positive level is only a residual, and no bound rests on it.
        roundings = jnp.where(is_bounded | (levels <= 0), rounding_error.forming_roundings(problem), 1)
        shares = eps * roundings.astype(aim.dtype)
        holds = lax.map(lambda test: slack.is_below(test[0], test[1], self.members), (levels, shares))

        rounding = rounding_error.in_formed_slack(problem, slack) * jnp.max(slack.weights)
        is_checkable = (rounding <= _CHECKABLE * problem.n * slack.cost_size) | (slack.cost_size == 0)
        return jnp.minimum(limit, jnp.min(jnp.where(is_checkable & holds, levels, jnp.inf)))

    def meets_each_constraint(self, problem: Problem, z: Array, tol: Array) -> Array:
        violations = jnp.abs(z - problem.target.project(z))
        return jnp.all(violations <= tol * kkt_residuals.row_sizes(problem, z, self.terms, tol))

    def confirm(self, problem: Problem, rays: Rays, z: Array, factor: Array | None) -> Rays:
        assert factor is not None
        return infeasibility.confirmed(problem, rays, z, factor, self.members)
