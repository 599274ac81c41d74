"""Correcting the positions of a scan whose probe is fitted.

A stage is often off by some tenths of a pixel, which can be most of the misfit of bright frames.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide
from jaxsdp.model.problem import Problem
from jaxsdp.phase import weighting as weightings
from jaxsdp.phase.stack import Group, Stack, Unknowns, frame_sums
from jaxsdp.phase.weighting import Weighting

# The windows are moved if that should remove this share of the loss, and is by more than so many pixels in
# the root mean square. Anything less is as likely to come from a picture that has not converged.
_LEAST_GAIN = 0.1
_LEAST_MOVE = 0.05
# The longest step, in pixels. The model is linear in the position over no more than this.
_LONGEST = 1.0


def step(problem: Problem, point: Unknowns, weighting: Weighting) -> Array:
    """A Gauss-Newton step (frames, 2) for each window; or zeros, if they are right as far as can be seen."""
    stack = Stack.of(problem, point)
    planes = stack.setup.to_planes(point.factor)

    def visit(_: None, group: Group) -> tuple[None, Array]:
        def residuals(move: Array) -> Array:
            found = weightings.residuals(stack, group, weighting, group.setup.moved(move).intensities(planes))
            return jnp.where(found.used, found.values, 0)

        def along(axis: Array) -> Array:
            r, slope = jax.jvp(residuals, (jnp.zeros_like(axis),), (axis,))
            return jnp.stack(frame_sums(r * slope, slope * slope, r * r), axis=1)

        return None, lax.map(along, jnp.eye(2, dtype=stack.real)[:, None]).transpose(1, 0, 2)

    gradient, curvature, loss = jnp.unstack(stack.scan(visit, None, len(planes))[1], axis=2)
    moves = jnp.clip(-divide(gradient, curvature), -_LONGEST, _LONGEST)
    gain = -jnp.sum(moves * (2 * gradient + curvature * moves))
    is_large = jnp.sum(curvature * moves**2) > _LEAST_MOVE**2 * jnp.sum(curvature)
    return jnp.where(is_large & (gain > _LEAST_GAIN * jnp.sum(loss[:, 0])), moves, 0)
