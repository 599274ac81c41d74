"""The bound on the optimal value, by weak duality.

For any multipliers y, let S = C − A*(y) be the slack and h* the conjugate of h. Every feasible X has

    <C, X> − h(A(X))  ≤  h*(y) + <S, X>  ≤  h*(y) + λ · total.

The domain supplies `total`, such as the trace, and λ is an upper limit on the top eigenvalue of S. If nothing
bounds X, then h*(y) is a bound only where λ ≤ 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate import rounding_error
from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg.arrays import divide, inner
from jaxsdp.model.domains.base import Slack
from jaxsdp.model.problem import Problem


class Proof(NamedTuple):
    """A bound and the multipliers behind it, in the user's sign."""

    bound: Array
    y: Array


class DualPoint(NamedTuple):
    """Multipliers and what follows from them without an eigenvalue, in the sign of the maximum."""

    y: Array
    z: Array  # A(X) at the solver's X
    conjugate: Array  # h*(y)
    value: Array  # h*(y) + offset
    allowance: Array  # for the rounding in that value
    slack: Slack
    slack_value: Array  # <S, X> at the solver's X
    mean_eigenvalue: Array  # <S, X> / total, which λ cannot be below
    is_bounded: bool  # whether `total` limits X, so that any λ gives a bound


def dual_point(problem: Problem, point: Iterate) -> DualPoint:
    """At the multipliers nearest to the solver's for which h* is finite and known."""
    assert point.y is not None
    domain = problem.domain
    admissible = domain.admissible(problem.target, problem.sign * point.y)
    y, conjugate = problem.target.conjugate(admissible, point.z)
    slack = domain.slack(problem.target, problem.sign, y, point.z)
    slack_value = problem.sign * point.cost_value - inner(y, point.z)
    mean_eigenvalue = divide(slack_value, slack.total)
    return DualPoint(
        y=y,
        z=point.z,
        conjugate=conjugate,
        value=conjugate + problem.sign * problem.offset,
        allowance=rounding_error.in_dual_value(problem, y, point.z),
        slack=slack,
        slack_value=slack_value,
        mean_eigenvalue=effective_eigenvalue(problem, mean_eigenvalue),
        is_bounded=domain.radius(problem.target) is not None or slack.fold is not None,
    )


def effective_eigenvalue(problem: Problem, eigenvalue: Array) -> Array:
    """Where tr X may be less than its limit, X = 0 is in the domain, and a negative λ counts as zero."""
    return jnp.maximum(eigenvalue, 0) if problem.domain.shrinks else eigenvalue


def proof(problem: Problem, dual: DualPoint, eigenvalue: Array) -> Proof:
    """The bound h*(y) + offset + λ · total, for an upper limit λ that includes its rounding allowance."""
    slack = dual.slack
    allowance = dual.allowance
    if dual.is_bounded:
        last_term = jnp.where(slack.total == 0, 0, eigenvalue * slack.total)
        bound = dual.value + last_term
        allowance += rounding_error.in_last_term(last_term)
    else:
        bound = jnp.where(eigenvalue <= 0, dual.value, jnp.inf)
    bound += allowance

    y = dual.y
    if slack.fold is not None:
        # An infinite λ proves nothing, and leaves y as it is.
        is_finite = jnp.isfinite(eigenvalue)
        y, folded_bound = _folded(problem, dual, jnp.where(is_finite, eigenvalue, 0))
        bound = jnp.where(is_finite, folded_bound, eigenvalue if problem.target.has_loss else bound)
    return Proof(bound=problem.sign * bound, y=problem.sign * y)


def _folded(problem: Problem, dual: DualPoint, eigenvalue: Array) -> tuple[Array, Array]:
    """Where the constraints imply the total: y with λ moved into it, and the bound h*(y) + offset of that y.

    The bound is summed from the new y. In h*(y) + λ · total the two terms may cancel, and their rounding
    would part the bound from the multipliers that are to prove it.
    """
    fold = dual.slack.fold
    assert fold is not None
    if problem.target.has_loss:
        y = dual.y + eigenvalue * fold
        conjugate = problem.target.conjugate_at(y)
        allowance = dual.allowance
    else:
        shift = eigenvalue + rounding_error.in_last_term(eigenvalue)
        y, conjugate = problem.target.conjugate(dual.y + shift * fold, dual.z)
        allowance = rounding_error.in_dual_value(problem, y, dual.z)
    return y, conjugate + problem.sign * problem.offset + allowance


def zero_multipliers_apply(problem: Problem) -> Array | bool:
    """Whether h ≥ 0 and the cost never helps. Then y = 0 proves the offset to be a bound, with no search."""
    return problem.target.is_nonnegative and problem.domain.cost_never_helps(problem.sign)


def zero_proof(problem: Problem) -> Proof:
    """That proof. It is the tight one for a perfect fit."""
    return Proof(bound=problem.offset + jnp.zeros((), problem.real), y=problem.domain.zeros())


def no_proof(problem: Problem) -> Proof:
    return Proof(bound=jnp.full((), problem.sign * jnp.inf, problem.real), y=problem.domain.zeros())
