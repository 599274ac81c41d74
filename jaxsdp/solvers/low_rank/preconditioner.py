"""L-BFGS's first estimate of the inverse Hessian in a factor U: G ↦ G (U* U + δ)⁻¹, times a scale.

Without it, a factor that has more columns than the solution's rank converges sublinearly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import divide, matmul, scale_rows

# Too small a δ is unstable, so in one step it falls to no less than this share of itself.
_DAMPING_DECAY = 0.85
# In units of eps and of the longest column: the least δ, and the length below which a column is rounding.
_LEAST_DAMPING = 64
_NEGLIGIBLE_COLUMN = 8


class Unknowns(NamedTuple):
    """U and s in X = s² X₀ + U U*, or a direction in them."""

    factor: Array
    scale: Array


class Preconditioner(NamedTuple):
    apply: Callable[[Unknowns], Unknowns]
    scale: Array
    damping: Array  # δ, as a share of the largest eigenvalue of U* U


def preconditioner(
    point: Unknowns,
    gradient: Unknowns,
    *,
    row_curvature: Array | None,
    last_scale: Array,
    last_damping: Array,
) -> Preconditioner:
    weights = jnp.ones((), point.scale.dtype) if row_curvature is None else row_curvature
    root = jnp.sqrt(weights / jnp.mean(weights))
    factor = scale_rows(root, point.factor)
    axes = factorisations.eigh(matmul(factor.conj().T, factor))[1]

    def lengths_along_axes(block: Array, scale: Array) -> Array:
        """s counts as one more column."""
        unit = jnp.max(jnp.abs(block))  # so that the squares stay in range
        turned = _times(block, axes * divide(1, unit))
        return jnp.append(unit * jnp.sqrt(jnp.sum((turned.conj() * turned).real, axis=0)), jnp.abs(scale))

    columns = lengths_along_axes(factor, point.scale)
    slopes = lengths_along_axes(scale_rows(1 / root, gradient.factor), gradient.scale)
    longest = jnp.max(columns)
    eps = jnp.finfo(root.dtype).eps
    scale = jnp.where(last_scale > 0, last_scale, divide(1, longest * jnp.max(slopes)))
    step_size = scale * longest * longest

    # δ is the size of a column at which the loss's own curvature overtakes that of the slack.
    damping = 2 * step_size * jnp.max(divide(slopes, columns + _NEGLIGIBLE_COLUMN * eps * longest))
    damping = jnp.clip(jnp.maximum(damping, _DAMPING_DECAY * last_damping), _LEAST_DAMPING * eps, 1)
    gains = step_size / (divide(columns, longest) ** 2 + damping)
    inverse = matmul(axes * gains[:-1], axes.conj().T)

    def apply(vector: Unknowns) -> Unknowns:
        for_factor = scale_rows(root**-2, _times(vector.factor, inverse))
        return Unknowns(factor=for_factor, scale=gains[-1] * vector.scale)

    return Preconditioner(apply=apply, scale=scale, damping=damping)


def _times(block: Array, small: Array) -> Array:
    return block * small if small.size == 1 else matmul(block, small)  # the first form fuses
