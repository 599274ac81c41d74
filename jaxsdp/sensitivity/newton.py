"""Refinement: an inexact Newton method in a trust region, from a solver's point until F is mere rounding.

A solve to a gap of `tol` leaves an error of √tol in X, and far more where the slack has small eigenvalues.
Those are the directions with the largest derivatives, so a derivative at the solver's point can be all wrong.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import platforms
from jaxsdp.linalg.arrays import divide, select
from jaxsdp.linalg.minres import minres
from jaxsdp.linalg.tree import add, dot
from jaxsdp.model.problem import Problem
from jaxsdp.sensitivity.conditions import Conditions

# The error is the length of F over that of U. Newton's method stops when it is the first share of the
# accuracy that is wanted. At the second the point counts as a solution, and the method stops after
# `_PATIENCE` steps that do not halve the error.
_AIM = 4e-3
_SETTLED = 0.2
_PATIENCE = 2
# A sharp residual lets the method go on below eps, which still moves U where K is nearly singular.
_SHARP_AIM = 4e-4
# The value's first derivative is X itself, and solves no system. It needs only this error.
_NEAR = 1e-4
_MOST_STEPS = 100
# The most products with K, in all the steps together, and again in the linear system of a derivative.
MOST_PRODUCTS = 20_000
# A step's linear system is solved to √error, to at least this residual, and no further than the aim needs.
_LOOSEST_SOLVE = 0.1
_AIM_SHARE = 0.3
# The trust radius starts at this share of the length of U. It doubles after a good step that reached it, and
# a bad one leaves it the next share of the distance that was gone.
_FIRST_RADIUS = 0.1
_RADIUS_CUT = 0.25
# A long step leaves the floor of a curved valley, and the next returns to it. So a point is judged only after
# up to this many steps (the watchdog technique of Chamberlain, Powell, Lemaréchal and Pedersen).
_WATCHDOG_STEPS = 3
# From this order a small CPU takes the members of a batch in turn, since their step counts differ widely.
_IN_TURN_ORDER = 8

T = TypeVar("T")


class Refined(NamedTuple):
    point: Any  # the solver's own, unless it `is_near`
    is_near: Array  # enough for the first derivative of the value
    error: Array  # at least eps; infinite unless it is settled
    accuracy: Array  # the relative residual to which a derivative's linear system is to be solved

    @property
    def is_settled(self) -> Array:
        return jnp.isfinite(self.error)


class _Visit(NamedTuple):
    point: Any
    residual: Any
    error: Array


class _State(NamedTuple):
    current: _Visit
    anchor: _Visit  # the last point that was judged good
    unjudged: Array  # steps since then
    radius: Array
    idle: Array
    steps: Array
    products: Array


def for_batches(problem: Problem, function: Callable[..., T]) -> Callable[..., T]:
    return platforms.for_batches(function, in_turn=problem.n >= _IN_TURN_ORDER)


def refine(conditions: Conditions, problem: Problem, start: Any, accuracy: Array, usable: Array) -> Refined:
    """No step is taken from a start that is not `usable`."""
    aim = (_SHARP_AIM if conditions.has_sharp_residual else _AIM) * accuracy
    settled = _SETTLED * accuracy

    def step(state: _State) -> _State:
        current = state.current
        forcing = jnp.maximum(jnp.sqrt(current.error), _AIM_SHARE * aim / current.error)
        jacobian = conditions.fixed_jacobian(problem, current.point)
        proximity = jnp.sqrt(jnp.minimum(current.error, 1))
        newton = minres(
            lambda direction: conditions.stabilised(jacobian(direction), direction, proximity),
            current.residual,
            conditions.preconditioner(problem, current.point),
            tol=jnp.minimum(forcing, _LOOSEST_SOLVE),
            max_steps=MOST_PRODUCTS - state.products,
            is_too_long=lambda x: conditions.length(x) > state.radius,
            needs_curvature=conditions.is_minimum,
        )
        step_length = conditions.length(newton.x)
        step_size = jnp.minimum(divide(state.radius, step_length), 1)
        point = conditions.retracted(problem, add(current.point, -step_size, newton.x))
        residual = conditions.residual(problem, point)
        trial = _Visit(point, residual, error=divide(conditions.residual_length(residual), conditions.size))

        anchor = state.anchor
        change = add(point, -1, anchor.point)
        is_good = trial.error < anchor.error
        if conditions.is_minimum:
            # The trapezoidal rule gives the change in the function. A difference of values would be rounding.
            has_fallen = dot(add(anchor.residual, 1, residual), change) < 0
            is_good = (trial.error < anchor.error / 2) | has_fallen
        is_bad = ~is_good & (state.unjudged + 1 >= _WATCHDOG_STEPS)
        distance = jnp.minimum(conditions.length(change), state.radius)
        radius = jnp.where(is_good & (2 * distance > state.radius), 2 * state.radius, state.radius)
        return _State(
            current=select(is_bad, anchor, trial),
            anchor=select(is_good, trial, anchor),
            unjudged=jnp.where(is_good | is_bad, 0, state.unjudged + 1),
            radius=jnp.where(is_bad, _RADIUS_CUT * distance, radius),
            idle=jnp.where((trial.error < anchor.error / 2) | (trial.error > settled), 0, state.idle + 1),
            steps=state.steps + 1,
            products=state.products + newton.steps,
        )

    def goes_on(state: _State) -> Array:
        has_time = (state.steps < _MOST_STEPS) & (state.products < MOST_PRODUCTS)
        return usable & (state.anchor.error > aim) & (state.idle < _PATIENCE) & has_time

    # The first pass has a residual of zero. It only evaluates F, which is then compiled once.
    infinity = jnp.full((), jnp.inf, problem.real)
    unknown = _Visit(start, residual=jax.tree.map(jnp.zeros_like, start), error=infinity)
    zero = jnp.int32(0)
    first = _State(
        current=unknown,
        anchor=unknown,
        unjudged=zero,
        radius=_FIRST_RADIUS * conditions.size,
        idle=zero,
        steps=zero,
        products=zero,
    )
    last = lax.while_loop(goes_on, step, first)
    error = jnp.maximum(last.anchor.error, jnp.finfo(problem.real).eps)
    # One test of the slack serves both: it is the stricter if the point has settled.
    tested_error = jnp.where(error <= settled, error, _NEAR)
    is_near = (error <= _NEAR) & conditions.is_optimal(problem, last.anchor.point, tested_error)
    is_settled = is_near & (error <= settled)
    return Refined(
        point=select(is_near, last.anchor.point, start),
        is_near=is_near,
        error=jnp.where(is_settled, error, jnp.inf),
        accuracy=accuracy,
    )
