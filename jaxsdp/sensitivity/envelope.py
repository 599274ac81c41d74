"""The derivative of the optimal value, by the envelope theorem: the Lagrangian's, at a fixed solution."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxsdp.linalg.arrays import inner
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model.problem import Problem


class Optimum(NamedTuple):
    """A solution of the problem as a maximum. Its slack Z = A*(y) + t · I − sign · C has Z U = 0."""

    factor: Array  # U
    y: Array | None  # of the constraints alone, or None if there are none
    trace_multiplier: Array | None  # t; None with no trace


def _lagrangian(problem: Problem, at: Optimum) -> Array:
    domain = problem.matrices
    z = domain.operator.measure(at.factor)
    value = problem.objective(inner(at.factor, problem.cost @ at.factor), z)
    if at.y is not None:
        value += problem.sign * (problem.target.without_loss().conjugate(at.y, z)[1] - inner(at.y, z))
    if at.trace_multiplier is not None and domain.trace is not None:
        value += problem.sign * at.trace_multiplier * domain.trace
    return value


@jax.custom_jvp
def value(problem: Problem, at: Optimum) -> Array:
    """It stands for the optimal value in derivatives. Only the second of them needs that of the solution."""
    return _lagrangian(problem, at)


@value.defjvp
@standard_promotion()
def _value_jvp(primals: tuple[Problem, Optimum], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    problem, at = primals
    _, change = jax.jvp(lambda problem: _lagrangian(problem, at), (problem,), (tangents[0],))
    return value(problem, at), change


def value_fields(problem: Problem, at: Optimum) -> dict[str, Array]:
    return dict.fromkeys(("objective", "bound"), value(problem, at))


def optimum_near(problem: Problem, factor: Array, y: Array) -> Optimum:
    """From a solver's factor and the multipliers (m,) of its solution. t makes <Z, X> zero."""
    domain = problem.matrices
    y = problem.sign * y
    trace_multiplier = None
    if domain.trace is not None:
        slack_value = problem.sign * inner(factor, problem.cost @ factor)
        trace_multiplier = (slack_value - inner(y, domain.operator.measure(factor))) / domain.trace
    return Optimum(
        factor, problem.target.constrained(y) if problem.target.has_constraint else None, trace_multiplier
    )
