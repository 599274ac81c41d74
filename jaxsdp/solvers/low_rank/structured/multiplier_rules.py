"""After each step: whether the solver has converged, and how its multipliers and penalties move."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate import feasibility
from jaxsdp.linalg.arrays import divide, inner, select
from jaxsdp.solvers.low_rank.structured import lagrangian
from jaxsdp.solvers.low_rank.structured.lagrangian import Structured
from jaxsdp.solvers.low_rank.structured.state import StructuredState

# The steps have converged once what is left to gain is this share of the tolerance. Each failed check
# multiplies it by the next number.
_FIRST_ACCURACY = 0.01
_TIGHTENING = 0.03
# The violation may take the first share of the tolerance, and its price the second.
_FEASIBLE_SHARE = 0.9
_VIOLATION_SHARE = 0.15
# The multipliers move once a step leaves this share of what their move is worth; and unless the cost is flat,
# after so many steps in any case.
_INNER_SHARE = 0.3
_EPOCH = 6
# If the violation has then not fallen to this share, the penalty grows by the next factor, and in all by at
# most the third.
_ENOUGH = 0.5
_PENALTY_GROWTH = 2.0
_MOST_PENALTY = 1e6
# The weight of a linear constraint grows to this multiple of what seems needed, by at most the next factor.
_WEIGHT_MARGIN = 1.3
_MOST_WEIGHT_GROWTH = 30


class _Standing(NamedTuple):
    """How far a point is from meeting the constraints."""

    residual: Array  # relative, in norm
    worst: Array  # that, or any one constraint's own
    is_feasible: Array
    held: Array  # what the penalty on the linear constraints adds to f
    most_held: Array


def after_step(problem: Structured, state: StructuredState, remaining: Array) -> StructuredState:
    """`remaining` is what the step's model left to gain."""
    point = state.point
    allowed = state.tol * jnp.abs(lagrangian.objective(problem, point))
    allowed += 0 if problem.atol is None else problem.atol
    strictness = _TIGHTENING ** state.failures.astype(allowed.dtype)
    rounding = lagrangian.rounding(problem, point)
    has_converged = remaining <= jnp.maximum(_FIRST_ACCURACY * strictness * allowed, rounding)
    if point.z is None:
        return state._replace(wants_check=has_converged)

    excess = point.z - problem.target.project(point.z)
    priced = jnp.abs(jnp.sum(lagrangian.next_y(problem, state.multipliers, point) * excess))
    trace = inner(point.factor, point.factor)
    residual = feasibility.primal_residual(problem, point.z, trace)
    worst = jnp.maximum(residual, feasibility.worst_constraint(problem, point.z, trace, point.factor))
    is_cheap = priced <= _VIOLATION_SHARE * strictness**0.25 * allowed + rounding
    standing = _Standing(
        residual=residual,
        worst=worst,
        is_feasible=(worst <= _FEASIBLE_SHARE * state.tol) & is_cheap,
        held=jnp.sum(lagrangian.weights(problem, state.multipliers) * excess),
        most_held=_VIOLATION_SHARE * allowed + rounding,
    )
    is_done = standing.is_feasible & (standing.held <= standing.most_held) & (has_converged | (allowed == 0))
    state = state._replace(wants_check=is_done)
    if problem.structure.semidefinite is not None:
        state = _with_heavier_weight(problem, state, standing, remaining)
    return state if state.multipliers.y is None else _with_moved_y(problem, state, standing, remaining)


def _with_heavier_weight(
    problem: Structured, state: StructuredState, standing: _Standing, remaining: Array
) -> StructuredState:
    """What the penalty holds falls in inverse proportion to its weight, and the violation as its square."""
    multipliers = state.multipliers
    is_light = (standing.held > standing.most_held) | (~standing.is_feasible & (multipliers.y is None))
    is_light &= remaining <= _INNER_SHARE * standing.held
    needed = jnp.maximum(divide(standing.held, standing.most_held), jnp.sqrt(standing.worst / state.tol))
    growth = jnp.clip(_WEIGHT_MARGIN * needed, _PENALTY_GROWTH, _MOST_WEIGHT_GROWTH)
    most = _MOST_PENALTY * lagrangian.first_multipliers(problem).weight
    weight = jnp.where(is_light, jnp.minimum(growth * multipliers.weight, most), multipliers.weight)
    return state._replace(multipliers=multipliers._replace(weight=weight))


def _with_moved_y(
    problem: Structured, state: StructuredState, standing: _Standing, remaining: Array
) -> StructuredState:
    multipliers = state.multipliers
    assert multipliers.y is not None
    y = lagrangian.next_y(problem, multipliers, state.point)
    worth = jnp.sum(divide((y - multipliers.y) ** 2, 2 * lagrangian.penalties(problem, multipliers)))
    is_minimised = remaining <= jnp.maximum(_INNER_SHARE * worth, lagrangian.rounding(problem, state.point))
    is_due = (state.steps - state.moved >= _EPOCH) & ~lagrangian.is_flat(problem)
    moves = (is_minimised | is_due) & ~state.wants_check

    violation = jnp.sqrt(worth / multipliers.penalty)
    growth = jnp.where((violation > _ENOUGH * state.violation) & ~standing.is_feasible, _PENALTY_GROWTH, 1)
    # A penalty that the steps cannot keep up with is too stiff.
    growth = jnp.where(is_minimised, growth, _PENALTY_GROWTH**-0.5)
    first = lagrangian.first_multipliers(problem).penalty
    penalty = jnp.clip(growth * multipliers.penalty, first, _MOST_PENALTY * first)
    has_halved = (standing.residual < state.record / 2) & ~standing.is_feasible
    return state._replace(
        multipliers=select(moves, multipliers._replace(y=jnp.asarray(y), penalty=penalty), multipliers),
        radius=jnp.where(moves, jnp.maximum(state.radius, jnp.sqrt(worth)), state.radius),
        violation=jnp.where(moves, violation, state.violation),
        moved=jnp.where(moves, state.steps, state.moved),
        record=jnp.where(has_halved, standing.residual, state.record),
        age=jnp.where(has_halved, 0, state.age),
    )
