"""Whether a converged fit explains the intensities. This is a test on the data, and not a certificate.

A fit converges on frames that no signal produced, too, and then it predicts nothing. So some readings are
held out of it. A good fit predicts them far better than a guess that knows of no signal: their frame's mean,
or the mean pattern of the other frames. Where noise leaves no room for that, it must be down to the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide
from jaxsdp.phase.stack import Group, Stack, frame_sums
from jaxsdp.phase.tally import Tally
from jaxsdp.phase.weighting import Weighting, residuals

# On the held-out readings a good fit leaves at most this share of what the better guess does, and in all
# this amplitude loss. Real microscopes leave 0.015 to 0.045, and a mirrored geometry 0.08.
MOST_UNEXPLAINED = 0.5
_MOST_LOSS = 0.06
# Or its squared residuals are at most this multiple of the noise's variance. From the next on, it is poor.
_NOISE_MARGIN = 1.5
MOST_NOISE_RATIO = 15
# A fit is perfect below this amplitude loss.
PERFECT = 2e-7
# A constant offset is reported if it accounts for this share of the squared residuals. It spoils the fit
# if it also accounts for this amplitude loss, which moves the picture by a few percent.
_BACKGROUND_SHARE = 0.1
_BACKGROUND_LOSS = 1e-3
# A fit that has to leave out more than this share of the readings is poor, whatever it does with the rest.
_MOST_OUTLIERS = 0.02
# An LED or two may fail. If more frames are empty, and should hold more than this share of the light, then
# it is the geometry that is wrong: a microscope's takes dark-field frames for bright-field ones.
_MOST_FAILED_FRAMES = 2
_MOST_MISSING_LIGHT = 0.05


class Quality(NamedTuple):
    amplitude_loss: Array  # on the readings that are used, over Σ b
    whole_loss: Array  # on all of them, by which two fits are compared
    unexplained: (
        Array  # the loss on the held-out readings, over that of a guess with no signal; NaN until then
    )
    noise_ratio: Array  # the squared residuals over what the noise explains; NaN if the noise is unknown
    background: Array  # an offset that the residuals show, in the units of the intensities, or 0
    oversampling: Array  # counting only the readings that are used and the unknowns that are seen
    outliers: Array  # a count, as a real number
    saturated: Array  # likewise
    empty_frames: Array  # (frames,) booleans
    is_exact: Array  # whether the fit is perfect, or down to the noise
    is_good: Array


def unexplained(stack: Stack, sums: Tally) -> Array:
    """Infinite if no reading was held out. Where the frames are images, their mean pattern is the signal."""
    guess = jnp.sum(sums.flat_loss)
    if not stack.setup.habits.is_over_spectrum:
        guess = jnp.fmin(guess, jnp.sum(sums.pattern_loss))
    return jnp.nan_to_num(jnp.sum(sums.held_loss) / guess, nan=jnp.inf, posinf=jnp.inf)


def left_by_more_modes(stack: Stack, factor: Array, weighting: Weighting) -> Array:
    """The loss on the held-out readings, over what it is if the extra columns give a flat background instead.

    A column that only fits a background or noise predicts nothing, and does worse than that.
    """
    planes = stack.setup.to_planes(factor)
    modes = stack.recovery.options.modes

    def visit(_: None, group: Group) -> tuple[None, list[Array]]:
        others, extra = group.setup.intensities(planes[:modes]), group.setup.intensities(planes[modes:])
        guesses = others + extra, others + jnp.mean(extra, axis=1, keepdims=True)
        is_tested = group.held & group.is_plausible(stack.recovery.statistics.level)
        found = (residuals(stack, group, weighting, z) for z in guesses)
        return None, frame_sums(*(jnp.where(is_tested & each.is_sound, each.values**2, 0) for each in found))

    with_mode, without = map(jnp.sum, stack.scan(visit, None, len(planes))[1])
    return with_mode / without


def assess(stack: Stack, sums: Tally, weighting: Weighting, coverage: Array, unexplained: Array) -> Quality:
    """`unexplained` is from when the readings were last held out."""
    total = Tally(*jnp.stack(sums).sum(axis=1))
    seen = jnp.mean((coverage > 0).astype(stack.real))
    oversampling = stack.oversampling * total.used / float(stack.setup.shape[0]) / seen
    amplitude_loss = total.loss / total.energy
    noise_ratio, bright_ratio = _noise_ratios(stack, sums, weighting.offset, oversampling)

    # The weighted least-squares estimate of a constant added to z, and its share of the residuals.
    background = total.excess / total.precision
    share = divide(total.excess * background, total.squares)
    has_background = (share > _BACKGROUND_SHARE) & (stack.recovery.statistics.floor == 0)
    is_spoiled = has_background & (share * amplitude_loss > _BACKGROUND_LOSS)

    is_exact = (amplitude_loss <= PERFECT) | ((bright_ratio <= _NOISE_MARGIN) & (unexplained < 1))
    predicts = (unexplained <= MOST_UNEXPLAINED) & (amplitude_loss <= _MOST_LOSS)
    predicts &= ~is_spoiled & ~(noise_ratio > MOST_NOISE_RATIO)
    is_good = (is_exact | predicts) & (oversampling > 2) & (total.outliers <= _MOST_OUTLIERS * total.usable)
    missing = jnp.sum(jnp.where(weighting.is_empty, sums.predicted, 0))
    has_failed = jnp.sum(weighting.is_empty) > _MOST_FAILED_FRAMES
    return Quality(
        amplitude_loss=amplitude_loss,
        whole_loss=total.whole_loss,
        unexplained=unexplained,
        noise_ratio=noise_ratio,
        background=jnp.where(has_background, background, 0),
        oversampling=oversampling,
        outliers=total.outliers,
        saturated=jnp.where(weighting.saturates, total.at_largest, 0),
        empty_frames=weighting.is_empty,
        is_exact=is_exact,
        is_good=is_good & ~(has_failed & (missing > _MOST_MISSING_LIGHT * total.predicted)),
    )


def is_better(first: Quality, second: Quality) -> Array:
    return jnp.where(first.is_good == second.is_good, first.whole_loss < second.whole_loss, first.is_good)


def _noise_ratios(stack: Stack, sums: Tally, offset: Array, oversampling: Array) -> tuple[Array, Array]:
    """The squared residuals over their expected size: where the noise is known, and on all readings.

    Negative readings show only the noise in the dark. Bright ones may have shot noise of an unknown size.
    """
    statistics = stack.recovery.statistics
    is_counted, deviation = statistics.is_counted, statistics.dark_deviation
    photons = sums.used + (statistics.dark_variance - offset) * sums.precision
    expected = jnp.where(is_counted, photons, deviation * (deviation * sums.precision))
    everywhere = jnp.sum(sums.squares) / jnp.sum(expected)
    in_the_dark = jnp.sum(sums.dark_squares) / jnp.sum(sums.dark_precision * (deviation / offset) ** 2)
    # The fit takes up two of the δ degrees of freedom for each unknown.
    left = jnp.where((is_counted | (deviation > 0)) & (oversampling > 2), 1 - 2 / oversampling, jnp.nan)
    return jnp.where(is_counted, everywhere, in_the_dark) / left, everywhere / left
