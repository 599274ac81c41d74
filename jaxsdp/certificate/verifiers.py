"""The two ways to prove an upper limit λ on the slack's eigenvalues. A solver says which it can afford."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate import formed_slack, infeasibility, rounding_error
from jaxsdp.certificate.formed_slack import FormedSlack
from jaxsdp.certificate.infeasibility import Rays
from jaxsdp.linalg import eigenvalue_bounds
from jaxsdp.linalg.arrays import pytree
from jaxsdp.linalg.stacks import Stacks
from jaxsdp.model.domains.base import EigenvalueBound, EigenvalueQuery, Slack
from jaxsdp.model.domains.semidefinite import MatrixSlack, Semidefinite
from jaxsdp.model.domains.top_eigenvalue import DENSE_ORDER
from jaxsdp.model.problem import Problem

# Multipliers are refused if the rounding in their slack exceeds this share of n times the size of C. They
# would be so large that nobody could check them.
_CHECKABLE = 1e-3


class Eigenvalue(NamedTuple):
    """The slack's largest."""

    limit: Array  # proved, with every allowance for rounding
    residual: Array  # for the dual residual, on which no bound rests; at most `limit`
    search: EigenvalueBound


class Verifier(abc.ABC):
    # Whether `allowance` is all that this verifier can achieve, so that it limits the tolerance.
    allowance_is_final: ClassVar[bool]
    can_confirm: ClassVar[bool] = False

    @abc.abstractmethod
    def allowance(self, problem: Problem, slack: Slack, is_bounded: bool) -> Array:
        """The rounding error in λ that the tolerance has to leave room for."""

    @abc.abstractmethod
    def eigenvalue(
        self, problem: Problem, slack: Slack, query: EigenvalueQuery, allowance: Array, is_bounded: bool
    ) -> Eigenvalue: ...

    def confirm(self, problem: Problem, rays: Rays, z: Array, factor: Array | None) -> Rays:
        """The rays of a problem with no limit on its trace that pass a second test, if it `can_confirm`."""
        raise NotImplementedError


@pytree
class MatrixFree(Verifier):
    """The domain's own search, which for a large matrix is Lanczos on products with the slack."""

    allowance_is_final = True

    def allowance(self, problem: Problem, slack: Slack, is_bounded: bool) -> Array:
        needs_eigensolver = is_bounded and not _adds_cholesky(problem, is_bounded)
        return rounding_error.in_products(slack) + needs_eigensolver * rounding_error.in_eigensolver(slack)

    def eigenvalue(
        self, problem: Problem, slack: Slack, query: EigenvalueQuery, allowance: Array, is_bounded: bool
    ) -> Eigenvalue:
        search = slack.search(query)
        found = _above_centre(query, search, is_bounded) + allowance
        if _adds_cholesky(problem, is_bounded):
            assert isinstance(slack, MatrixSlack)
            stacks = Stacks.whole(problem.n)
            tested = _by_cholesky(slack, formed_slack.form(problem, slack, stacks), query, stacks)
            found = jnp.minimum(found + rounding_error.in_eigensolver(slack), tested)
        limit = found if is_bounded else found + rounding_error.in_eigensolver(slack)
        return Eigenvalue(limit=limit, residual=found, search=search)


@pytree
class DenseBlocks(Verifier):
    """The slack is formed, block by block. No chance is involved."""

    stacks: Stacks

    allowance_is_final = False
    can_confirm = True

    def allowance(self, problem: Problem, slack: Slack, is_bounded: bool) -> Array:
        return rounding_error.in_formed_slack(problem, slack)

    def eigenvalue(
        self, problem: Problem, slack: Slack, query: EigenvalueQuery, allowance: Array, is_bounded: bool
    ) -> Eigenvalue:
        """The better of two limits: a dense eigenvalue, and Cholesky's test of λ ≤ 0 and of λ ≤ the aim.

        That test has an allowance for each row, which proves more where the rows differ in size.
        """
        assert isinstance(slack, MatrixSlack)
        stacks = self.stacks
        formed = formed_slack.form(problem, slack, stacks)
        weights = stacks.from_diagonal(slack.weights)
        if (operator := problem.matrices.operator).face_dimension < problem.n:
            weights = stacks.from_image(operator.onto_face(stacks.to_image(weights)))
        shifted = formed.matrix - query.centre * weights
        bracket = eigenvalue_bounds.largest_on_blocks(stacks, shifted, slack.weights)
        search = EigenvalueBound(
            forecast=jnp.zeros_like(allowance), bracket=bracket, searched=jnp.bool_(True)
        )
        limit = _above_centre(query, search, is_bounded) + allowance

        rounding = allowance * jnp.max(slack.weights)
        is_checkable = (rounding <= _CHECKABLE * problem.matrices.order * slack.cost_size) | (
            slack.cost_size == 0
        )
        tested = _by_cholesky(slack, formed, query, stacks)
        limit = jnp.minimum(limit, jnp.where(is_checkable, tested, jnp.inf))
        computed = jnp.where(is_checkable, query.centre + bracket.lower, jnp.inf)
        return Eigenvalue(limit=limit, residual=jnp.minimum(limit, computed), search=search)

    def confirm(self, problem: Problem, rays: Rays, z: Array, factor: Array | None) -> Rays:
        assert factor is not None
        return infeasibility.confirmed(problem, rays, z, factor, self.stacks)


def _by_cholesky(slack: MatrixSlack, formed: FormedSlack, query: EigenvalueQuery, stacks: Stacks) -> Array:
    """The lower of 0 and the aim that Cholesky's test proves to limit λ, or else infinity."""
    levels = jnp.stack([jnp.zeros_like(query.aim), query.centre + query.aim])

    def lowered(level: Array) -> Array:
        shift = level * slack.weights
        margins = formed.errors + 2 * jnp.finfo(shift.dtype).eps * jnp.abs(shift) - shift
        return formed.matrix + stacks.from_diagonal(margins)

    is_below = eigenvalue_bounds.is_negative(stacks, jax.vmap(lowered)(levels))
    return jnp.minimum(*jnp.where(is_below, levels, jnp.inf))


def _adds_cholesky(problem: Problem, is_bounded: bool) -> bool:
    """In float32 an eigensolver's error may take the whole tolerance. Cholesky's test has far less."""
    is_small = type(problem.domain) is Semidefinite and problem.n <= DENSE_ORDER
    return is_bounded and is_small and formed_slack.can_split(problem)


def _above_centre(query: EigenvalueQuery, search: EigenvalueBound, is_bounded: bool) -> Array:
    # λ is at least its mean under X, so in a bounded domain a negative excess is only rounding.
    return query.centre + (jnp.maximum(search.bracket.upper, 0) if is_bounded else search.bracket.upper)
