"""The first guess at a signal. From a random one, descent spends most of its steps on a plateau."""

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import divide, inner
from jaxsdp.linalg.lanczos import largest_eigenpair
from jaxsdp.model.noise_model import Weighting
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.ptychography import Ptychography
from jaxsdp.model.recovery import Recovery, frame_sums

# The spectral start is the top eigenvector of A*(T), for T = (y − 1) / (y + a) and y = b / mean(b). A small a
# extracts more from few measurements (Luo, Alghamdi and Lu), but widens the spectrum, so Lanczos takes
# longer. With 12 masks the first pair gives an error of 0.3. With 3, the second led to the signal in 16
# trials of 16, and the first in 8.
_AMPLE_OVERSAMPLING = 6
_AMPLE = {"a": 0.75, "steps": 16}
_SCARCE = {"a": 0.2, "steps": 48}
# Beyond this many numbers the Lanczos basis is not stored, and the recurrence runs twice.
_BASIS_ENTRIES = 2**27
# The bright-field frames are those with at least this share of the brightest one's light.
_BRIGHT = 0.5


def first_guess(recovery: Recovery, operator: Operator, weighting: Weighting, key: Array) -> Array:
    """A signal (n,) of any length: the user's, the bright-field frame, or the spectral estimate."""
    if recovery.start is not None:
        return recovery.start
    if isinstance(operator, Ptychography):
        return _bright_field(operator, weighting)
    return spectral(recovery, operator, weighting, key)


def spectral(recovery: Recovery, operator: Operator, weighting: Weighting, key: Array) -> Array:
    """The top eigenvector of D^(−1/2) A*(T) D^(−1/2), times D^(−1/2), for the coverage D."""
    settings = _AMPLE if recovery.oversampling(operator) >= _AMPLE_OVERSAMPLING else _SCARCE
    b = jnp.maximum(weighting.intensities, 0)
    used = weighting.used
    y = b * divide(frame_sums(jnp.ones_like(b), used), frame_sums(b, used))
    has_light = frame_sums(b, used) > 0
    spectral_weights = jnp.where(used & has_light, (y - 1) / (y + settings["a"]), 0)

    dtype = jnp.result_type(b, 1j) if operator.is_complex else b.dtype
    root = jnp.sqrt(recovery.coverage(operator, jnp.ones(len(b), b.dtype)))
    scale = divide(1, root).astype(dtype)

    def product(vector: Array) -> Array:
        image = operator.reweighted((scale * vector)[:, None], lambda _, t: t, (spectral_weights,))[0]
        return restricted(recovery, scale * image[:, 0])

    start = restricted(recovery, random.uniform(key, root.shape, dtype))
    if recovery.nonnegative:
        start = (1 + start) * root.astype(dtype)  # much nearer to the signal than noise alone
    steps = min(int(settings["steps"]), root.size)
    _, vector = largest_eigenpair(product, start, steps, store_basis=steps * root.size <= _BASIS_ENTRIES)
    return scale * (jnp.abs(vector).astype(dtype) if recovery.nonnegative else vector)


def _bright_field(operator: Ptychography, weighting: Weighting) -> Array:
    """The amplitude of the bright-field frame that is lit most squarely, with a flat phase.

    On real frames a random start ends in a 2π phase ramp, which fits better and is wrong.
    """
    b = jnp.maximum(weighting.intensities, 0)
    used = weighting.used
    light = frame_sums(b, used)[:, 0]
    frame = jnp.asarray(operator.pupil.shape, jnp.int32)
    centre = jnp.asarray(operator.signal_shape, jnp.int32) // 2 - frame // 2
    tilts = jnp.sum((operator.windows.corners - centre[None]).astype(b.dtype) ** 2, axis=1)
    index = jnp.argmin(jnp.where(light >= _BRIGHT * jnp.max(light), tilts, jnp.inf))
    filler = divide(light[index], jnp.sum(used[index].astype(b.dtype)))
    amplitude = jnp.sqrt(jnp.where(used[index], b[index], filler))
    return operator.spectrum_of_frame(index, amplitude.reshape(operator.pupil.shape))


def best_scale(z: Array, weighting: Weighting) -> Array:
    """The multiple of a signal with intensities z whose amplitudes are nearest to the measured ones."""
    amplitudes = jnp.sqrt(jnp.where(weighting.used, z, 0))
    measured = jnp.sqrt(jnp.maximum(weighting.intensities, 0))
    return divide(inner(amplitudes, measured), inner(amplitudes, amplitudes))


def restricted(recovery: Recovery, vectors: Array) -> Array:
    """The real part, in the same type, if the signal is known to be real."""
    return vectors.real.astype(vectors.dtype) if recovery.real else vectors
