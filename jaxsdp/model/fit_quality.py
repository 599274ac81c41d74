"""Whether a converged fit of rank one explains the intensities. This is a heuristic, and not a certificate.

Amplitude flow also converges on frames that no signal produced. With δ measurements for each complex
unknown it then leaves about 0.383 · (1 − √(2/δ))² of Σ b as its amplitude loss: 0.383 = 1 − (π/4)² is the
limit for independent speckle, and the rest fits shuffled frames for δ from 3 to 24 to within 20%. A fit that
is trapped in a local minimum leaves as much. So a fit is good if it leaves far less than that, or no more
than the noise that the readings themselves show.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide
from jaxsdp.model import noise_model
from jaxsdp.model.noise_model import Rejected, Weighting
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.ptychography import Ptychography
from jaxsdp.model.recovery import Recovery, frame_sums

_UNRELATED_LOSS = 0.383  # 1 − (π/4)², as above
# A good fit leaves at most this share of the loss that unrelated frames would, and never more than the next
# number. Real microscopes leave 0.015 to 0.045, and a mirrored geometry 0.08.
_GOOD_SHARE = 0.4
_MOST_LOSS = 0.06
# Or its squared residuals are at most this multiple of the noise's variance.
NOISE_MARGIN = 1.5
# Noise explains nothing if its variance is above this share of the readings' mean square.
_MOST_NOISE = 0.4
# A constant offset is reported if it accounts for this share of the squared residuals. It spoils the fit
# if it also accounts for this amplitude loss, which moves the picture by a few percent.
_BACKGROUND_SHARE = 0.1
_BACKGROUND_LOSS = 1e-3
# A fit that has to leave out more than this share of the readings is poor, whatever it does with the rest.
_MOST_OUTLIERS = 0.05
# An LED or two may fail. If more frames of a microscope are empty, and should hold more than this share of
# the light, then it is the geometry that is wrong: it takes dark-field frames for bright-field ones.
_MOST_FAILED_FRAMES = 2
_MOST_MISSING_LIGHT = 0.05


class FitQuality(NamedTuple):
    misfit: Array  # the problem's own loss, on the readings that are used
    amplitude_loss: Array  # over Σ b
    noise_ratio: Array  # the squared residuals over what the noise explains; NaN if the noise is unknown
    background: Array  # an offset that the residuals show, in the units of the intensities, or 0
    oversampling: Array  # δ, counting only the readings that are used and the unknowns that are seen
    rejected: Rejected
    is_good: Array


def assess(
    recovery: Recovery, operator: Operator, z: Array, weighting: Weighting, rejected: Rejected, seen: Array
) -> FitQuality:
    """Assess the fit with intensities z (frames, pixels). `seen` is the observed fraction of the unknowns."""
    used = weighting.used
    count = jnp.sum(used.astype(z.dtype))
    oversampling = recovery.oversampling(operator) * count / float(z.size) / seen
    unit = jnp.sum(frame_sums(z, used)) / count  # keeps squares within the range of float32
    b = recovery.intensities / unit
    fitted = z / unit

    def mean(values: Array) -> Array:
        return jnp.sum(frame_sums(values, used)) / count

    offset = weighting.offset / unit
    residual = noise_model.residuals(z, weighting) / jnp.sqrt(unit)
    amplitude_loss = mean(residual**2) / mean(fitted**2 / (fitted + offset))
    noise_ratio = _noise_ratio(recovery, z, used, unit, oversampling)

    # The weighted least-squares estimate of a constant added to z, and its share of the residuals.
    gradient = mean((b - fitted) / (fitted + offset))
    curvature = mean(1 / (fitted + offset))
    share = divide(gradient**2 / curvature, mean((b - fitted) ** 2 / (fitted + offset)))
    has_background = share > _BACKGROUND_SHARE
    spoiled = has_background & (share * amplitude_loss > _BACKGROUND_LOSS)

    photon_variance = jnp.where(recovery.is_counted, 1 / unit, 0)
    dark_variance = (noise_model.dark_deviation(recovery) / unit) ** 2
    variance = photon_variance + dark_variance
    within_noise = (noise_ratio <= NOISE_MARGIN) & (variance <= _MOST_NOISE * mean(b**2))
    is_good = within_noise | ((amplitude_loss <= good_loss(oversampling)) & ~spoiled)
    is_good &= (oversampling > 2) & (rejected.outliers.astype(z.dtype) <= _MOST_OUTLIERS * z.size)
    if isinstance(operator, Ptychography):
        is_good &= ~_contradicts_geometry(fitted, rejected.empty_frames)
    return FitQuality(
        misfit=recovery.misfit(operator, used).loss_at(z.ravel()),
        amplitude_loss=amplitude_loss,
        noise_ratio=noise_ratio,
        background=jnp.where(has_background, unit * gradient / curvature, 0),
        oversampling=oversampling,
        rejected=rejected,
        is_good=is_good,
    )


def _contradicts_geometry(z: Array, empty_frames: Array) -> Array:
    light = jnp.sum(z, axis=1)
    missing = jnp.sum(jnp.where(empty_frames, light, 0))
    return (jnp.sum(empty_frames) > _MOST_FAILED_FRAMES) & (missing > _MOST_MISSING_LIGHT * jnp.sum(light))


def unrelated_loss(oversampling: Any) -> Any:
    """The amplitude loss, over Σ b, that a fit to unrelated frames leaves. It takes a number or an array."""
    return _UNRELATED_LOSS * (1 - (2 / oversampling) ** 0.5) ** 2 * (oversampling > 2)


def good_loss(oversampling: Any) -> Any:
    """The largest such loss that counts as good when the noise is unknown."""
    return jnp.minimum(_GOOD_SHARE * unrelated_loss(oversampling), _MOST_LOSS)


def _noise_ratio(recovery: Recovery, z: Array, used: Array, unit: Array, oversampling: Array) -> Array:
    """The squared residuals over their expected size, from photon counts or from negative readings."""
    dark = (noise_model.dark_deviation(recovery) / unit) ** 2
    variance = jnp.where(recovery.is_counted, z / unit / unit, 0) + dark
    squares = ((recovery.intensities - z) / unit) ** 2
    # Each frame counts by its own noise. The fit takes up two of the δ degrees of freedom for each unknown.
    ratios = divide(frame_sums(squares, used), frame_sums(variance, used))
    counts = frame_sums(jnp.ones_like(z), used)
    ratio = jnp.sum(ratios * counts) / jnp.sum(counts) / (1 - 2 / oversampling)
    return jnp.where((recovery.is_counted | (dark > 0)) & (oversampling > 2), ratio, jnp.nan)
