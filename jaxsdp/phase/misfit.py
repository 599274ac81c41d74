"""The misfit that `phase_retrieval` documents, a group of frames at a time."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide
from jaxsdp.phase import recovery
from jaxsdp.phase import weighting as weightings
from jaxsdp.phase.stack import Group, Stack
from jaxsdp.phase.weighting import Weighting


def by_frame(stack: Stack, factor: Array, weighting: Weighting | None = None) -> Array:
    """Each frame's share: of the readings that a weighting does not reject, or else of all the valid ones."""
    statistics = stack.recovery.statistics
    noise = stack.recovery.options.noise
    planes = stack.setup.to_planes(factor)
    unit = jnp.max(statistics.level)  # keeps squares within the range of float32

    def visit(_: None, group: Group) -> tuple[None, tuple[Array, Array]]:
        z = group.setup.intensities(planes)
        used = group.usable
        if weighting is not None:
            residuals = weightings.residuals(stack, group, weighting, z)
            used = residuals.is_sound & ~residuals.is_far

        def of_frame(z: Array, b: Array, background: Array, brightness: Array, used: Array) -> Array:
            return recovery.misfit(noise, b, background, brightness, used.astype(z.dtype) / unit).loss_at(z)

        b = jnp.where(used, group.b, 0)
        background = jnp.zeros_like(b) if group.background is None else group.raw - group.b
        losses = jax.vmap(of_frame)(z, b, background, group.of(statistics.brightness), used)
        return None, (losses, jnp.sum((b / unit) ** 2 if noise == "gaussian" else b / unit, axis=1))

    losses, sizes = stack.scan(visit, None, factor.shape[1])[1]
    return divide(losses, jnp.sum(sizes))
