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


def of(stack: Stack) -> Statistics:
    """`stack` has none yet."""
    real = stack.real

    def first_visit(_: None, group: Group) -> tuple[None, list[Array]]:
        b = group.b
        dark = jnp.zeros_like(b) if group.background is None else group.raw - b
        terms = group.usable, b, jnp.minimum(b, 0), b < 0, group.raw != jnp.round(group.raw), dark
        return None, [jnp.sum(term.astype(real), axis=1) for term in terms] + [jnp.max(group.raw, axis=1)]

    counts, light, negative, negatives, fractional, dark, largest = stack.scan(first_visit, None)[1]
    means = divide(light - negative, counts)
    rough = _brightness(stack, light - negative, counts)

    def second_visit(pattern: Array, group: Group) -> tuple[Array, list[Array]]:
        is_typical = group.usable & (group.b <= CEILING * group.of(rough))
        terms = jnp.stack([jnp.maximum(group.b, 0), jnp.broadcast_to(group.of(means), group.b.shape)])
        pattern += jnp.sum(jnp.where(group.is_plausible(rough)[None], terms, 0), axis=1)
        return pattern, [jnp.sum(jnp.where(is_typical, term, 0), axis=1) for term in (terms[0], real.type(1))]

    pattern, typical = stack.scan(second_visit, jnp.zeros((2, stack.setup.frame_size), real))
    level = _brightness(stack, *typical)
    level = jnp.where(level > 0, level, rough)

    mean = jnp.sum(light) / jnp.sum(counts)
    are_counts = (jnp.sum(fractional) == 0) & (mean + jnp.sum(dark) / jnp.sum(counts) < _MOST_COUNTS)
    quantum = jnp.maximum(_step_between_levels(stack, means), are_counts.astype(real))
    deviation = divide(-jnp.sum(negative), jnp.sum(negatives)) / _NEGATIVE_MEAN
    # A background that was taken from a camera's levels had the noise of at least that many photons.
    dark_photons = jnp.maximum(deviation * divide(deviation, quantum), divide(dark, counts))
    offset = jnp.where(quantum > 0, _ANSCOMBE * quantum + dark_photons, _DEVIATIONS * deviation)
    return Statistics(
        means=means,
        brightness=_brightness(stack, light, counts),
        level=level,
        offset=jnp.maximum(offset, _LEAST_OFFSET * level),
        pattern=pattern,
        total=mean * float(stack.setup.shape[0]),
        largest=jnp.max(largest),
        quantum=quantum,
        dark_deviation=deviation,
        dark_photons=dark_photons,
    )


def _brightness(stack: Stack, light: Array, counts: Array) -> Array:
    if not stack.setup.habits.is_uneven:
        return jnp.full_like(light, divide(jnp.sum(light), jnp.sum(counts)))
    means = divide(light, counts)
    return jnp.maximum(means, _DARKEST * jnp.max(means))


def _step_between_levels(stack: Stack, means: Array) -> Array:
    """From the frame of median brightness; zero if its readings do not come in levels."""
    group = stack.group(jnp.argsort(means)[len(means) // 2, None].astype(jnp.int32))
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
