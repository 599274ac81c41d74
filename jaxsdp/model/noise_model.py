"""The weights with which a signal is fitted to noisy intensities, and the measurements that are left out.

The fit minimises the amplitude loss Σ (√(z + c) − √(b + c))². If the variance of b is proportional to z + c,
as for photon counts with read noise, these roots have constant variance (Anscombe's transform), and the
fit is close to the most likely one. With c = 0 it is the loss of Gerchberg and Saxton; a large c gives
least squares.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.recovery import Recovery, brightness, frame_sums

# c is at least this share of the brightness, which keeps the loss smooth where z is zero.
_LEAST_OFFSET = 1e-3
# What Anscombe's transform adds to a photon count.
_ANSCOMBE = 3 / 8
# Without a photon scale, c is this many standard deviations of the noise. More gains under 5% in error.
_DEVIATIONS = 10
# A c of this many times the brightness gives least squares to within 1%.
_LEAST_SQUARES = 100
# Where z is spread evenly near zero, as in speckle, the mean negative reading is √(2π)/4 standard deviations.
_NEGATIVE_MEAN = 0.627
# Until there is a fit to judge them by, readings are cut at this multiple of the brightness. A speckle
# pattern exceeds it with probability e⁻³⁰.
_CEILING = 30
# An outlier's amplitude is off by this many standard deviations, and by this share of its size.
_OUTLIER_DEVIATIONS = 6
_OUTLIER_SHARE = 0.2
# A frame is empty if it holds less than this share of the light that the fit predicts.
_EMPTY = 0.1
# A camera saturates if this many readings have its largest value, and the fit exceeds them, on average,
# by this many standard errors.
_SATURATED_READINGS = 8
_SATURATED_ERRORS = 4
_MEAN_TO_DEVIATION = 1.2533  # √(π/2), for the magnitude of a normal variable
# Anscombe's transform gives the root of a photon count this standard deviation.
_PHOTON_DEVIATION = 0.5


class Weighting(NamedTuple):
    """The arguments of `weights` after z."""

    intensities: Array  # (frames, pixels): b, cut to [−c, the ceiling]
    used: Array  # (frames, pixels)
    offset: Array  # (frames, 1): c


class Rejected(NamedTuple):
    """What a fit leaves out, beyond the readings that the user marked."""

    outliers: Array  # a count
    saturated: Array  # a count
    empty_frames: Array  # (frames,) booleans


def weights(z: Array, b: Array, used: Array, offset: Array) -> Array:
    """The loss's derivative in z, 1 − √((b + c) / (z + c)), in a form that loses no digits for a large c."""
    excess = (z - b) / (z + offset)
    # The floor under the root keeps its derivative finite.
    return jnp.where(used, excess / (1 + jnp.sqrt(jnp.maximum(1 - excess, jnp.finfo(z.dtype).tiny))), 0)


def residuals(z: Array, weighting: Weighting) -> Array:
    """√(z + c) − √(b + c), or zero for a reading that is left out."""
    return weights(z, *weighting) * jnp.sqrt(z + weighting.offset)


def loss(z: Array, weighting: Weighting) -> Array:
    return jnp.sum(jnp.sum(weights(z, *weighting) ** 2 * (z + weighting.offset), axis=1))


def curvatures(weighting: Weighting) -> Array:
    """The loss's curvature in the field, z / (z + c), as a mean (frames,) over each frame."""
    b = jnp.maximum(weighting.intensities, 0)
    return frame_sums(b / (b + weighting.offset), weighting.used)[:, 0] / b.shape[1]


def dark_deviation(recovery: Recovery) -> Array:
    """The noise's standard deviation where there is no light, from the negative readings; 0 if none is."""
    negative = jnp.minimum(recovery.intensities, 0)
    return divide(-jnp.sum(negative), jnp.sum(jnp.sign(-negative))) / _NEGATIVE_MEAN


def typical_intensity(recovery: Recovery, operator: Operator) -> Array:
    """The `brightness` (frames, 1), without readings that are far above it."""
    b = recovery.intensities
    level = brightness(operator, jnp.maximum(b, 0), recovery.valid)
    trimmed = brightness(operator, jnp.maximum(b, 0), recovery.usable & (b <= _CEILING * level))
    return jnp.broadcast_to(jnp.where(trimmed > 0, trimmed, level), (len(b), 1))


def initial(recovery: Recovery, level: Array) -> Weighting:
    """The weighting before anything is known of the signal. `level` is the `typical_intensity`."""
    deviation = dark_deviation(recovery)
    offset = jnp.where(recovery.is_counted, _ANSCOMBE + deviation**2, _DEVIATIONS * deviation)
    offset = jnp.maximum(offset, _LEAST_OFFSET * level)
    intensities = jnp.clip(recovery.intensities, -offset, _CEILING * level)
    return Weighting(intensities=intensities, used=recovery.usable, offset=offset)


def without_ceiling(recovery: Recovery, level: Array) -> Weighting:
    """The weighting of a finished fit, before any readings are left out."""
    offset = _LEAST_SQUARES * level if recovery.least_squares else initial(recovery, level).offset
    return Weighting(
        intensities=jnp.maximum(recovery.intensities, -offset), used=recovery.usable, offset=offset
    )


def revised(recovery: Recovery, level: Array, z: Array, last: Weighting) -> tuple[Weighting, Rejected]:
    """A weighting without the outliers, saturated pixels and empty frames that the fit z reveals.

    Every reading is tested again, including those that `last` left out.
    """
    whole = without_ceiling(recovery, level)
    offset = whole.offset
    residual = residuals(z, whole)
    deviation = _deviations(recovery, residual, z, last.used, offset)

    smaller = jnp.minimum(z, whole.intensities)
    larger = jnp.maximum(z, whole.intensities)
    is_far = jnp.abs(residual) > _OUTLIER_DEVIATIONS * deviation
    is_far &= smaller < (1 - _OUTLIER_SHARE) ** 2 * larger
    too_bright = is_far & (residual < 0)

    at_ceiling = recovery.at_ceiling & whole.used
    # A hot pixel may read the largest value too, but the fit then lies far below it.
    clipped = at_ceiling & ~too_bright
    count = jnp.sum(clipped.astype(z.dtype))
    excess = jnp.sum(jnp.where(clipped, divide(residual, deviation), 0))
    saturates = (count >= _SATURATED_READINGS) & (excess > _SATURATED_ERRORS * jnp.sqrt(count))
    saturated = at_ceiling & saturates

    predicted = frame_sums(z, whole.used)
    light = frame_sums(whole.intensities, whole.used & ~too_bright)
    empty = light < _EMPTY * predicted
    empty &= predicted > frame_sums(jnp.broadcast_to(last.offset, z.shape), whole.used)
    # A frame that is lit from the rim of the aperture can be much darker than predicted, and still hold
    # light.
    empty &= light <= jnp.median(light)

    outliers = is_far & ~saturated & ~empty
    rejected = Rejected(
        outliers=_count(outliers),
        saturated=_count(saturated),
        empty_frames=empty[:, 0],
    )
    return whole._replace(used=whole.used & ~(outliers | saturated | empty)), rejected


def _count(chosen: Array) -> Array:
    """Of readings (frames, pixels), as an int32 that stops at its largest value instead of wrapping round."""
    by_frame = jnp.sum(chosen, axis=1, dtype=jnp.int32)
    most = jnp.iinfo(jnp.int32).max
    return jnp.where(jnp.sum(by_frame.astype(jnp.float32)) < 0.99 * most, by_frame.sum(dtype=jnp.int32), most)


def _deviations(recovery: Recovery, residual: Array, z: Array, used: Array, offset: Array) -> Array:
    """A standard deviation (frames, 1) of the residuals that a few outliers do not inflate much."""
    sums = frame_sums(jnp.abs(residual), used)
    counts = frame_sums(jnp.ones_like(z), used)
    # Noise is alike in all frames, while errors of the model grow with a frame's brightness.
    mean = jnp.maximum(divide(sums, counts), divide(jnp.sum(sums), jnp.sum(counts)))
    photon_noise = recovery.is_counted & (not recovery.least_squares)
    rounding = jnp.finfo(z.dtype).eps ** 0.5 * jnp.mean(z) / jnp.sqrt(jnp.mean(z) + offset)
    least = jnp.where(photon_noise, _PHOTON_DEVIATION, rounding)
    return jnp.maximum(_MEAN_TO_DEVIATION * mean, least)
