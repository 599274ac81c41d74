"""One pass that compares a fit with the readings, and the weighting that follows from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide
from jaxsdp.phase import weighting as weightings
from jaxsdp.phase.setups.base import Planes
from jaxsdp.phase.stack import Group, Stack, frame_sums
from jaxsdp.phase.weighting import Weighting

# An outlier's amplitude is off by this many standard deviations.
_OUTLIER_DEVIATIONS = 6
# A frame is empty if it holds less than this share of the light that the fit predicts.
_EMPTY = 0.1
# A camera saturates if this many readings have its largest value, and the fit exceeds them, on average,
# by this many standard errors.
_SATURATED_READINGS = 8
_SATURATED_ERRORS = 4
_MEAN_TO_DEVIATION = 1.2533  # √(π/2), for the magnitude of a normal variable
# Anscombe's transform gives the root of a photon count this standard deviation.
_PHOTON_DEVIATION = 0.5


class Tally(NamedTuple):
    """Sums over each frame. r is the residual √(z + c) − √(b + c), and e is (b − z) / (z + c)."""

    # Over the readings that the fit uses.
    used: Array
    size: Array  # |r|
    loss: Array  # r²
    energy: Array  # z² / (z + c): the size against which the loss is small or large
    curvature: Array  # b / (b + c)
    excess: Array  # e
    precision: Array  # 1 / (z + c)
    squares: Array  # e² · (z + c)
    dark_squares: Array  # e² where z < c
    dark_precision: Array  # c² / (z + c)² there
    # Over the usable ones.
    usable: Array
    whole_loss: Array
    predicted: Array  # z
    light: Array  # b, without hot pixels
    outliers: Array
    at_largest: Array  # the count of readings with the largest value, without hot pixels
    shortfall: Array  # r at those
    # Over those that are held out: r² for the fit, and for two guesses that know of no signal. All
    # three are given the frame's brightness.
    held_loss: Array
    flat_loss: Array  # the frame's mean
    pattern_loss: Array  # the mean pattern of the other frames


def of(stack: Stack, factor: Array, weighting: Weighting, probe: Array | None) -> tuple[Tally, Planes]:
    """With the loss's mean curvature in each unknown, and in each pixel of a `probe` that is fitted."""
    planes = stack.setup.to_planes(factor)

    def visit(coverage: Planes, group: Group) -> tuple[Planes, Tally]:
        terms = _terms(stack, group, weighting, group.setup.intensities(planes))
        sums = Tally(*frame_sums(*terms))
        return group.setup.add_coverage(planes, sums.curvature / group.b.shape[1], coverage), sums

    coverage, sums = stack.scan(visit, stack.no_coverage(probe), factor.shape[1])
    return sums, coverage._replace(signal=jnp.maximum(stack.setup.from_planes(coverage.signal), 0))


def _terms(stack: Stack, group: Group, weighting: Weighting, z: Array) -> Tally:
    """For each reading."""
    statistics = stack.recovery.statistics
    fit = weightings.residuals(stack, group, weighting, z)
    r = fit.values
    c = group.of(weighting.offset)
    b = jnp.maximum(group.b, 0)
    precision = 1 / (z + c)
    e = (group.b - z) * precision
    is_dark = fit.used & (z < c)
    is_hot = fit.is_far & (r < 0)
    at_largest = group.usable & (group.raw == statistics.largest) & ~is_hot
    is_plausible = group.is_plausible(statistics.level)

    def held_loss(guess: Array) -> Array:
        is_tested = group.held & fit.is_sound & is_plausible
        return jnp.where(is_tested, weightings.residuals(stack, group, weighting, guess).values ** 2, 0)

    mean = group.of(statistics.means)
    model_light, light = frame_sums(jnp.where(is_plausible, z, 0), jnp.where(is_plausible, b, 0))
    return Tally(
        used=fit.used,
        size=jnp.where(fit.used, jnp.abs(r), 0),
        loss=jnp.where(fit.used, r * r, 0),
        energy=jnp.where(fit.used, z * (z * precision), 0),
        curvature=jnp.where(fit.used, b / (b + c), 0),
        excess=jnp.where(fit.used, e, 0),
        precision=jnp.where(fit.used, precision, 0),
        squares=jnp.where(fit.used, e * e * (z + c), 0),
        dark_squares=jnp.where(is_dark, e * e, 0),
        dark_precision=jnp.where(is_dark, (c * precision) ** 2, 0),
        usable=group.usable,
        whole_loss=jnp.where(group.usable, r * r, 0),
        predicted=jnp.where(group.usable, z, 0),
        light=jnp.where(is_hot, 0, group.b),
        outliers=fit.is_far & fit.is_fitted,
        at_largest=at_largest,
        shortfall=jnp.where(at_largest, r, 0),
        held_loss=held_loss(divide(light, model_light)[:, None] * z),
        flat_loss=held_loss(mean),
        pattern_loss=held_loss(
            jnp.abs(mean * divide(statistics.pattern[:1] - b, statistics.pattern[1:] - mean))
        ),
    )


def revised(stack: Stack, sums: Tally, last: Weighting, predicts: Array) -> Weighting:
    """A weighting without the outliers, saturated pixels and empty frames that the fit reveals.

    Only a fit that `predicts` the readings can show an outlier. Any other would drop what it cannot explain.
    """
    weighting = weightings.as_asked(stack, last)
    deviation = _deviations(stack, sums, weighting.offset)

    count = jnp.sum(sums.at_largest)
    errors = jnp.sum(divide(sums.shortfall, deviation))
    saturates = (count >= _SATURATED_READINGS) & (errors > _SATURATED_ERRORS * jnp.sqrt(count))

    is_empty = (sums.light < _EMPTY * sums.predicted) & (sums.predicted > sums.usable * last.offset)
    # A frame that is lit from the rim of an aperture can be much darker than predicted, and still hold light.
    is_empty &= sums.light <= jnp.median(sums.light)
    limit = jnp.where(predicts, _OUTLIER_DEVIATIONS * deviation, jnp.inf)
    return weighting._replace(limit=limit, is_empty=is_empty, saturates=saturates)


def _deviations(stack: Stack, sums: Tally, offset: Array) -> Array:
    """A standard deviation (frames,) of the residuals that a few outliers do not inflate much."""
    recovery = stack.recovery
    # Noise is alike in all frames, while errors of the model grow with a frame's brightness.
    mean = jnp.maximum(divide(sums.size, sums.used), divide(jnp.sum(sums.size), jnp.sum(sums.used)))
    z = jnp.sum(sums.predicted) / jnp.sum(sums.usable)
    least = jnp.finfo(z.dtype).eps ** 0.5 * z / jnp.sqrt(z + offset)
    if not recovery.options.least_squares:
        least = jnp.maximum(least, jnp.where(recovery.statistics.is_counted, _PHOTON_DEVIATION, 0))
    return jnp.maximum(_MEAN_TO_DEVIATION * mean, least)
