"""Line searches on a smooth function of the step size, whose slope at 0 is negative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import loops
from jaxsdp.linalg.arrays import divide

Curve = Callable[[Array], Array]

# The most evaluations in one search.
_MAX_TRIALS = 60
_STEPS_PER_WAIT = 6  # on an accelerator: see `loops`
# An exact search ends when the slope has shrunk by this factor: the strong Wolfe curvature condition.
_CURVATURE_TOLERANCE = 1e-4
# A value may exceed the one at 0 by this many eps, relatively, and still count as no increase.
_VALUE_ROUNDINGS = 32
# A search also ends when the step changes by less than this many eps, relatively.
_STEP_ROUNDINGS = 16
# Until the minimum is bracketed, a step without a usable Newton step grows by this factor.
_EXPANSION = 4
# After an increase or a value that is not finite, the next trial lies this far into the bracket.
_CONTRACTION = 0.25
# The Armijo condition asks for the decrease that the slope at 0 predicts, divided by this.
_ARMIJO_DIVISOR = 4


class _Search(NamedTuple):
    trial: Array
    low: Array  # the lower end of the bracket, where the slope is negative
    high: Array  # the upper end, where the curve has turned upwards or is not finite
    best: Array
    first_value: Array
    first_slope: Array
    trials: Array


def exact(curve: Curve, guess: Array, limit: Array | float = jnp.inf, *, is_quadratic: bool = False) -> Array:
    """A step in [0, limit] where the curve is flat, or `limit`, and no higher than at 0 but for rounding.

    This is Newton's method inside a bracket, so the curve need be neither convex nor finite everywhere.
    `guess` is tried first where the curvature at 0 is not positive. If the curve `is_quadratic`, at least
    piecewise, an accelerator makes a fixed number of trials.
    """
    eps = jnp.finfo(guess.dtype).eps
    one = jnp.ones_like(guess)

    def value_and_slope(step: Array) -> tuple[Array, Array]:
        return jax.jvp(curve, (step,), (one,))

    def refine(last: _Search) -> _Search:
        step = last.trial
        is_first = last.trials == 0
        (value, slope), (_, curvature) = jax.jvp(value_and_slope, (step,), (one,))
        first_value = jnp.where(is_first, value, last.first_value)
        first_slope = jnp.where(is_first, slope, last.first_slope)

        # Update the bracket.
        highest_value = first_value + _VALUE_ROUNDINGS * eps * jnp.abs(first_value)
        acceptable = jnp.isfinite(value + slope) & (value <= highest_value)
        descending = acceptable & (slope < 0)
        low = jnp.where(descending, step, last.low)
        high = jnp.where(descending, last.high, step)

        # Take the Newton step if it stays inside. Otherwise expand the bracket, or bisect it.
        newton = step - divide(slope, curvature)
        use_newton = acceptable & (low < newton) & (newton < high)
        expanded = jnp.where(is_first, guess, _EXPANSION * step)
        bisected = low + (high - low) * jnp.where(acceptable, 0.5, _CONTRACTION)
        fallback = jnp.where(jnp.isinf(high), expanded, bisected)
        trial = jnp.minimum(jnp.where(use_newton, newton, fallback), limit)

        flat = acceptable & (jnp.abs(slope) <= -_CURVATURE_TOLERANCE * first_slope)
        stalled = jnp.abs(trial - step) <= _STEP_ROUNDINGS * eps * step
        return _Search(
            trial=trial,
            low=low,
            high=high,
            best=jnp.where(acceptable, step, last.best),
            first_value=first_value,
            first_slope=first_slope,
            trials=jnp.where(flat | stalled, _MAX_TRIALS, last.trials + 1),
        )

    zero = jnp.zeros_like(guess)
    start = _Search(
        trial=zero,
        low=zero,
        high=zero + jnp.inf,
        best=zero,
        first_value=zero,
        first_slope=zero,
        trials=jnp.int32(0),
    )
    loop = loops.short_loop if is_quadratic else loops.while_loop
    return loop(lambda search: search.trials < _MAX_TRIALS, refine, start, run=_STEPS_PER_WAIT).best


def backtracking(curve: Curve, guess: Array) -> Array:
    """The first t of guess, guess / 2, … with f(t) ≤ f(0) + t f′(0) / 4 (Armijo's condition), or 0."""
    value, slope = jax.jvp(curve, (jnp.zeros_like(guess),), (jnp.ones_like(guess),))

    def too_long(step: Array) -> Array:
        decreases_enough = curve(step) <= value + step * slope / _ARMIJO_DIVISOR
        return (step > 0) & ~decreases_enough

    def halve(step: Array) -> Array:
        return jnp.where(step > guess * 2.0**-_MAX_TRIALS, step / 2, 0)

    first_step = jnp.where((slope < 0) & jnp.isfinite(guess), guess, 0)
    return loops.while_loop(too_long, halve, first_step, run=_STEPS_PER_WAIT)
