"""Minimising a smooth function of one number, from a point where it falls."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide

Curve = Callable[[Array], Array]

_MOST_TRIALS = 60
# An exact search ends when the slope has shrunk by this factor.
_FLAT = 1e-4


class _Search(NamedTuple):
    trial: Array
    low: Array  # the curve is falling here
    high: Array  # and has turned, or stopped being finite, by here
    best: Array
    first_value: Array
    first_slope: Array
    trials: Array


def exact(curve: Curve, guess: Array, limit: Array | float = jnp.inf) -> Array:
    """A step in [0, limit] where the curve is flat, or `limit`, and no higher than at 0 but for rounding.

    This is Newton's method inside a bracket, so the curve need be neither convex nor finite everywhere.
    `guess` is tried first where the curvature at 0 is not positive.
    """
    eps, one = jnp.finfo(guess.dtype).eps, jnp.ones_like(guess)

    def refine(last: _Search) -> _Search:
        step, first = last.trial, last.trials == 0
        (value, slope), (_, curvature) = jax.jvp(lambda t: jax.jvp(curve, (t,), (one,)), (step,), (one,))
        first_value, first_slope = (
            jnp.where(first, value, last.first_value),
            jnp.where(first, slope, last.first_slope),
        )
        good = jnp.isfinite(value + slope) & (value <= first_value + 32 * eps * jnp.abs(first_value))
        falling = good & (slope < 0)
        low, high = jnp.where(falling, step, last.low), jnp.where(falling, last.high, step)

        newton = step - divide(slope, curvature)
        further = jnp.where(first, guess, 4 * step)
        fallback = jnp.where(jnp.isinf(high), further, low + (high - low) * jnp.where(good, 0.5, 0.25))
        trial = jnp.minimum(jnp.where(good & (low < newton) & (newton < high), newton, fallback), limit)
        flat = good & (jnp.abs(slope) <= -_FLAT * first_slope)
        done = flat | (jnp.abs(trial - step) <= 16 * eps * step)
        count = jnp.where(done, _MOST_TRIALS, last.trials + 1)
        return _Search(trial, low, high, jnp.where(good, step, last.best), first_value, first_slope, count)

    zero = jnp.zeros_like(guess)
    start = _Search(zero, zero, zero + jnp.inf, zero, zero, zero, jnp.int32(0))
    return lax.while_loop(lambda search: search.trials < _MOST_TRIALS, refine, start).best


def backtracking(curve: Curve, guess: Array) -> Array:
    """The first of guess, guess / 2, … to gain a quarter of what the slope at 0 promises, or 0."""
    value, slope = jax.jvp(curve, (jnp.zeros_like(guess),), (jnp.ones_like(guess),))

    def too_long(step: Array) -> Array:
        return (step > 0) & ~(curve(step) <= value + step * slope / 4)

    def halve(step: Array) -> Array:
        return jnp.where(step > guess * 2.0**-_MOST_TRIALS, step / 2, 0)

    return lax.while_loop(too_long, halve, jnp.where((slope < 0) & jnp.isfinite(guess), guess, 0))
