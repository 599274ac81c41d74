"""Phase retrieval as a fit of rank one: the intensities, and what is known of them and of the signal."""

from dataclasses import field

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import STATIC, divide, length, pytree
from jaxsdp.model.losses import LeastSquares, Poisson, Smooth
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.frames import Frames
from jaxsdp.model.operators.ptychography import Ptychography

# A Poisson fit adds this share of the mean intensity to model and data, which keeps it smooth at zero.
POISSON_OFFSET = 0.01
# No frame counts as darker than this share of the brightest.
_DARKEST = 1e-4
# The most m·√n at which a rank near √n is affordable. The optimum for noisy intensities has such a rank.
_PROVABLE_WORK = 2**20


@pytree
class Recovery:
    """What `phase_retrieval` keeps beside the convex problem. Measurements are (frames, pixels)."""

    intensities: Array  # less the background, and zero where they are not valid
    valid: Array | None  # None if all are
    background: Array | None  # what was subtracted
    at_ceiling: Array  # where the camera read its largest value
    is_counted: Array  # whether the readings were whole numbers, and so presumably photon counts
    gain: Array  # the mean eigenvalue of A*(1)
    start: Array | None  # (n,), the user's first guess
    noise: str = field(metadata=STATIC)  # "gaussian" or "poisson": the form of the misfit
    least_squares: bool = field(metadata=STATIC)  # whether the user asked for that, whatever the noise is
    has_trace_term: bool = field(metadata=STATIC)  # whether the objective is more than the misfit
    real: bool = field(metadata=STATIC)
    nonnegative: bool = field(metadata=STATIC)
    fit_pupil: bool = field(metadata=STATIC)

    @property
    def usable(self) -> Array:
        return jnp.ones(self.intensities.shape, bool) if self.valid is None else self.valid

    @property
    def is_plain(self) -> bool:
        """Whether the convex problem states all that is asked of the fit."""
        return not (self.real or self.fit_pupil)

    def oversampling(self, operator: Operator) -> float:
        """Measurements for each complex unknown, where a real one counts as half. Uniqueness needs over 2."""
        m, n = operator.shape
        return m / n * (1 if operator.is_complex and not self.real else 2)

    def coverage(self, operator: Operator, weights: Array) -> Array:
        """The diagonal (n,) of A*(y) for y = weights[j] on frame j; an estimate unless A is `Frames`."""
        if isinstance(operator, Frames):
            return operator.coverage(weights)
        return jnp.full(operator.shape[1], weights[0] * self.gain)

    def misfit(self, operator: Operator, used: Array | None) -> Smooth:
        """The loss that `phase_retrieval` documents, on the measurements that are `used`, or on all."""
        b = self.intensities if used is None else jnp.where(used, self.intensities, 0)
        weights = 1 if used is None else used.astype(b.dtype).ravel()
        if self.noise == "gaussian":
            return LeastSquares(b=b.ravel(), weights=weights / length(b))
        offset = POISSON_OFFSET * brightness(operator, b, used)
        if self.background is None:
            counts = jnp.maximum(b, 0)
        else:
            # The background's photons are as noisy as the signal's.
            counts = jnp.maximum(b, -jnp.maximum(self.background, 0))
            offset = offset + jnp.maximum(self.background, 0)
        offset = offset.reshape(()) if offset.size == 1 else jnp.broadcast_to(offset, b.shape).ravel()
        return Poisson(b=counts.ravel(), background=offset, weight=weights / jnp.mean(b) / float(b.size))


def is_provable(operator: Operator) -> bool:
    """Whether the convex problem of a noisy fit can be solved at reasonable cost."""
    m, n = operator.shape
    return m * n**0.5 <= _PROVABLE_WORK


def frame_sums(values: Array, used: Array | None) -> Array:
    """The sum (frames, 1) of the values that are used."""
    return jnp.sum(values if used is None else jnp.where(used, values, 0), axis=1, keepdims=True)


def brightness(operator: Operator, b: Array, used: Array | None) -> Array:
    """The mean intensity (1, 1); for ptychography, whose frames differ greatly, that of each (frames, 1)."""
    sums = frame_sums(b, used)
    counts = frame_sums(jnp.ones_like(b), used)
    if not isinstance(operator, Ptychography):
        return divide(jnp.sum(sums), jnp.sum(counts)).reshape(1, 1)
    means = divide(sums, counts)
    return jnp.maximum(means, _DARKEST * jnp.max(means))
