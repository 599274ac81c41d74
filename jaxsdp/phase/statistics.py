"""What the readings show before there is a fit: their brightness, and the camera's noise."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide
from jaxsdp.phase.recovery import Statistics
from jaxsdp.phase.stack import CEILING, Group, Stack

# No frame counts as darker than this share of the brightest.
_DARKEST = 1e-4
# The offset is at least this share of the level, which keeps the loss smooth where z is zero.
_LEAST_OFFSET = 1e-3
# What Anscombe's transform adds to a photon count.
_ANSCOMBE = 3 / 8
# Without a photon scale, the offset is this many standard deviations. More gains under 5% in error.
_DEVIATIONS = 10
# Where z is spread evenly near zero, as in speckle, the mean negative reading is √(2π)/4 standard deviations.
_NEGATIVE_MEAN = 0.627
# Whole numbers are photon counts if their mean is below this. Much larger floats are whole only because they
# have no digits left for a fraction.
_MOST_COUNTS = 2**16
# Other readings come in levels if, of up to so many from one frame, this share repeats another.
_SAMPLE = 4096
_REPEATED = 0.75
# A frame holds nothing but background if its deviation and its mean are within so many steps, and the
# brightest reading is at least the third number of them.
_FLAT = 0.75
_NEAR_ZERO = 1.5
_FEWEST_LEVELS = 16


def of(stack: Stack) -> Statistics:
    """`stack` has none yet."""
    real = stack.real

    def first_visit(_: None, group: Group) -> tuple[None, list[Array]]:
        b = group.b
        terms = group.usable, b, jnp.minimum(b, 0), b < 0, group.raw != jnp.round(group.raw), group.raw - b
        return None, [jnp.sum(term.astype(real), axis=1) for term in terms] + [jnp.max(group.raw, axis=1)]

    counts, light, negative, negatives, fractional, dark, largest = stack.scan(first_visit, None)[1]
    rough = _brightness(stack, light - negative, counts)
    mean = jnp.sum(light) / jnp.sum(counts)
    is_whole = (jnp.sum(fractional) == 0) & (mean + jnp.sum(dark) / jnp.sum(counts) < _MOST_COUNTS)
    order = jnp.argsort(jnp.where(light + dark != 0, divide(light, counts), jnp.inf)).astype(jnp.int32)
    step = jnp.maximum(_step_between_levels(stack.group(order[len(order) // 2, None])), is_whole.astype(real))
    is_subtracted = jnp.any(dark != 0) | jnp.any(negatives > 0)
    has_range = jnp.max(largest) >= _FEWEST_LEVELS * step
    is_coarse, floor = _floor(stack.group(order[:1]), jnp.where(has_range, step, 0), is_subtracted)

    def second_visit(pattern: Array, group: Group) -> tuple[Array, list[Array]]:
        b = jnp.where(group.usable, jnp.maximum(group.b - floor, 0), 0)
        means = divide(jnp.sum(b, axis=1, keepdims=True), group.of(counts))
        terms = jnp.stack([b, jnp.broadcast_to(means, b.shape)])
        pattern += jnp.sum(jnp.where(group.is_plausible(rough)[None], terms, 0), axis=1)
        is_typical = group.usable & (b <= CEILING * group.of(rough))
        return pattern, [
            means[:, 0],
            *(jnp.sum(jnp.where(is_typical, term, 0), axis=1) for term in (b, real.type(1))),
        ]

    pattern, (means, *typical) = stack.scan(second_visit, jnp.zeros((2, stack.setup.frame_size), real))
    level = _brightness(stack, *typical)
    level = jnp.where(level > 0, level, rough)

    deviation = divide(-jnp.sum(negative), jnp.sum(negatives)) / _NEGATIVE_MEAN
    # Negative readings of a coarse camera show only how far its background lies from a level.
    deviation = jnp.where(is_coarse, step, jnp.where(deviation > 0, jnp.maximum(deviation, step / 2), 0))
    is_counted = is_whole & ~is_coarse
    dark_variance = jnp.where(is_counted, jnp.maximum(deviation**2, divide(dark, counts)), 0)
    offset = jnp.where(is_counted, _ANSCOMBE + dark_variance, _DEVIATIONS * deviation)
    return Statistics(
        means=means,
        brightness=_brightness(stack, light, counts),
        level=level,
        offset=jnp.maximum(offset, _LEAST_OFFSET * level),
        dark_variance=dark_variance,
        pattern=pattern,
        total=mean * float(stack.setup.shape[0]),
        largest=jnp.max(largest),
        floor=floor,
        is_counted=is_counted,
        dark_deviation=deviation,
    )


def _floor(darkest: Group, step: Array, is_subtracted: Array) -> tuple[Array, Array]:
    """Whether the camera is coarse, and what is then taken from all readings beside the background.

    Such a camera's darkest frame is flat to within a step, and shows the background better than any number
    that was given. The least light that is left in the dark frames would be fitted as speckle. So the floor
    is that frame's mean, plus the half step that a level can hide.
    """
    count = jnp.sum(darkest.usable.astype(step.dtype))
    b = divide(darkest.b, step)
    mean = jnp.sum(b) / count
    variance = jnp.sum(b * b) / count - mean**2
    is_coarse = (step > 0) & (variance <= _FLAT**2) & (jnp.abs(mean) <= _NEAR_ZERO)
    # A few photons on a camera with no background look much the same, but leave many readings at zero.
    is_coarse &= is_subtracted | ~jnp.any(darkest.usable & (darkest.raw == 0))
    return is_coarse, jnp.where(is_coarse, (mean + 0.5) * step, 0)


def _brightness(stack: Stack, light: Array, counts: Array) -> Array:
    if not stack.setup.habits.is_uneven:
        return jnp.full_like(light, divide(jnp.sum(light), jnp.sum(counts)))
    means = divide(light, counts)
    return jnp.maximum(means, _DARKEST * jnp.max(means))


def _step_between_levels(group: Group) -> Array:
    """Of one frame; zero if its readings do not come in levels."""
    stride = -(-group.raw.size // _SAMPLE)
    sample = lax.stop_gradient(jnp.where(group.usable, group.raw, jnp.inf)[0, ::stride])
    gaps = jnp.diff(jnp.sort(sample), append=jnp.inf)
    # Zeros show nothing, since exact frames have them too, and clipping leaves part of a step above them.
    is_known = jnp.isfinite(gaps) & (jnp.sort(sample) != 0)
    repeats = jnp.sum(is_known & (gaps == 0)).astype(gaps.dtype)
    step = jnp.min(jnp.where(is_known & (gaps > 0), gaps, jnp.inf))
    levels = jnp.abs(sample - jnp.min(jnp.where(sample != 0, sample, jnp.inf))) / step
    # Each reading must be a whole number of steps from the others, and the steps not mere rounding.
    is_off = jnp.isfinite(sample) & (sample != 0) & (jnp.abs(levels - jnp.round(levels)) > 1 - _REPEATED)
    is_fine = step < _SAMPLE * jnp.finfo(gaps.dtype).eps * jnp.max(jnp.where(group.usable, group.raw, 0))
    has_levels = (repeats > _REPEATED * jnp.sum(is_known).astype(gaps.dtype)) & ~jnp.any(is_off) & ~is_fine
    return jnp.where(has_levels & jnp.isfinite(step), step, 0)
