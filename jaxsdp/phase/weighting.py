"""The weights with which a signal is fitted to noisy intensities, and the readings that are left out.

The fit minimises the amplitude loss Σ (√(z + c) − √(b + c))². If the variance of b is proportional to z + c,
as for photon counts with read noise, these roots have constant variance (Anscombe's transform), and the
fit is close to the most likely one. With c = 0 it is the loss of Gerchberg and Saxton; a large c gives
least squares.

An outlier adds a constant to the loss. So which readings are outliers follows from z, and is not stored.
Until there is a fit to judge them by, they are the hot pixels that stand out from their neighbours.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.phase.stack import Group, Stack

# A c of this many times the level gives least squares to within 1%.
_LEAST_SQUARES = 100
# With fewer readings than this for each complex unknown, a fit often ends in a local minimum. So it first
# takes them all, and holds some out only once it has converged.
FEW = 4.5
# An outlier is off by more than its frame's limit, and its intensity by more than this factor.
_OUTLIER_FACTOR = 2.5


class Weighting(NamedTuple):
    """The first three are (frames,)."""

    offset: Array  # c
    limit: Array  # on the residual of a reading that is not an outlier; infinite until a fit can tell
    is_empty: Array  # whether a frame holds far less light than the fit predicts
    saturates: Array  # whether the readings with the largest value are left out
    holds_out: Array


class Residuals(NamedTuple):
    """Of a group, as (frames, pixels)."""

    slopes: Array  # the loss's derivative in z
    values: Array  # √(z + c) − √(b + c)
    is_sound: Array  # whether a reading is usable, and neither saturated nor in an empty frame
    is_far: Array
    is_fitted: Array  # whether it is sound, and not held out
    limit: Array

    @property
    def used(self) -> Array:
        return self.is_fitted & ~self.is_far

    @property
    def weights(self) -> Array:
        return jnp.where(self.used, self.slopes, 0)

    @property
    def losses(self) -> Array:
        return jnp.where(self.is_fitted, jnp.where(self.is_far, self.limit, self.values) ** 2, 0)


def initial(stack: Stack) -> Weighting:
    """Before anything is known of the signal."""
    statistics = stack.recovery.statistics
    return Weighting(
        offset=statistics.offset,
        limit=jnp.full_like(statistics.level, jnp.inf),
        is_empty=jnp.zeros(statistics.level.shape, bool),
        saturates=jnp.bool_(False),
        holds_out=jnp.bool_(stack.oversampling >= FEW),
    )


def as_asked(stack: Stack, weighting: Weighting) -> Weighting:
    """With the offset of a fit that is near its end. Least squares would be slow to get there."""
    statistics = stack.recovery.statistics
    is_squares = stack.recovery.options.least_squares
    return weighting._replace(offset=_LEAST_SQUARES * statistics.level if is_squares else statistics.offset)


def residuals(stack: Stack, group: Group, weighting: Weighting, z: Array) -> Residuals:
    offset = group.of(weighting.offset)
    b = jnp.maximum(group.b, -offset)
    root = jnp.sqrt(z + offset)
    # This form loses no digits for a large c. The floor under the root keeps its derivative finite.
    values = (z - b) / (root + jnp.sqrt(jnp.maximum(b + offset, jnp.finfo(z.dtype).tiny)))
    limit = group.of(weighting.limit)
    is_hot = ~group.is_plausible(stack.recovery.statistics.level)
    is_far = jnp.where(jnp.isinf(limit), is_hot, jnp.abs(values) > limit)
    is_far &= _OUTLIER_FACTOR * jnp.minimum(z, b) < jnp.maximum(z, b)
    is_saturated = weighting.saturates & (group.raw == stack.recovery.statistics.largest)
    is_sound = group.usable & ~is_saturated & ~group.of(weighting.is_empty)
    is_fitted = is_sound & ~(weighting.holds_out & group.held)
    return Residuals(
        values / root, values, is_sound, is_far, is_fitted, jnp.where(jnp.isinf(limit), 0, limit)
    )
