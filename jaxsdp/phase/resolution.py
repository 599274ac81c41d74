"""The finest detail of a picture that the held-out readings confirm.

The picture is cut off at each of some spatial frequencies, and made to predict readings that it has not seen.
A band of frequencies helps if it holds more signal than error, which is where the Fourier ring correlation
of two independent pictures is above one half.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.model.problem import Problem
from jaxsdp.phase import weighting as weightings
from jaxsdp.phase.flow.state import Fit
from jaxsdp.phase.stack import Stack

# The half periods that are tried, in pixels. The first stands for the whole picture.
_HALF_PERIODS = 2 ** (np.arange(12) / 3)
# The test takes evenly spaced frames with about this many readings.
_READINGS = 2**18
_FEWEST_FRAMES = 16


def of(problem: Problem, fit: Fit) -> Array:
    """The half period in pixels, to within a quarter."""
    stack = Stack.of(problem, fit.tested)
    setup = stack.setup
    # Each of the frames behind masks sees the whole picture, while those of ptychography see a part each.
    count = max(_READINGS // setup.frame_size, _FEWEST_FRAMES if setup.habits.is_uneven else 1)
    indices = np.linspace(0, setup.frame_count - 1, min(count, setup.frame_count)).round().astype(np.int32)
    group = stack.group(jnp.asarray(indices))
    is_tested = group.held & group.is_plausible(stack.recovery.statistics.level)

    axes = tuple(range(-len(setup.signal_shape), 0))
    spectra = jnp.fft.fftn(jax.vmap(setup.to_signal)(fit.tested.factor.T), axes=axes)
    frequencies = jnp.meshgrid(*map(jnp.fft.fftfreq, setup.signal_shape), indexing="ij", sparse=True)
    squares = sum(each.astype(stack.real) ** 2 for each in frequencies)

    def loss(half_period: Array) -> Array:
        is_passed = (4 * half_period**2 * squares <= 1) | (half_period == 1)
        signals = jnp.fft.ifftn(jnp.where(is_passed[None], spectra, 0), axes=axes)
        factor = jax.vmap(setup.from_signal)(signals if setup.is_complex else signals.real).T
        z = group.setup.intensities(setup.to_planes(factor))
        residuals = weightings.residuals(stack, group, fit.weighting, z)
        return jnp.sum(jnp.where(is_tested & residuals.is_sound, residuals.values**2, 0))

    half_periods = jnp.asarray(_HALF_PERIODS, stack.real)
    losses = lax.map(loss, half_periods)
    # Detail that changes the loss by less than its own standard error is not confirmed.
    error = jnp.sqrt(2 / jnp.sum(is_tested).astype(stack.real))
    return jnp.max(jnp.where(losses <= (1 + error) * jnp.min(losses), half_periods, 0))
