"""What `phase_retrieval` keeps beside the convex problem: the readings, and what is known of the signal."""

from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.model.losses import LeastSquares, Poisson, Smooth

# A Poisson fit adds this share of the mean intensity to model and data, which keeps it smooth at zero.
_POISSON_OFFSET = 0.01


class Readings(NamedTuple):
    """Arrays (frames, pixels) in the operator's order. In the last two an axis may have length one."""

    values: Array  # in the camera's own type; one that is not finite is not valid
    valid: Array | None
    background: Array | None


class Statistics(NamedTuple):
    """What the readings show without a fit. b stands for the readings less the background."""

    means: Array  # (frames,): of b, with negative values as zero
    brightness: Array  # (frames,): the mean of b; over all frames, unless they are uneven
    level: Array  # (frames,): likewise, without readings that are far above it
    offset: Array  # (frames,): what makes the variance of b proportional to z + offset
    dark_variance: Array  # (frames,): what a background adds to the variance of counts
    pattern: Array  # (2, pixels): the sum of b over the frames, and that of those frames' means
    total: Array  # Σ b, as if all readings were valid
    largest: Array  # of the raw readings
    floor: Array  # what the fit takes from b, since the darkest frame shows it to be background
    is_counted: Array  # whether the readings are photon counts
    dark_deviation: Array  # the noise where there is no light; zero if nothing shows it


class Options(NamedTuple):
    """The arguments of `phase_retrieval` that decide what is compiled."""

    noise: str  # "gaussian" or "poisson": the form of the misfit
    least_squares: bool = False  # whether the user asked for that, whatever the noise is
    is_equality: bool = False
    has_trace_term: bool = False  # whether the objective is more than the misfit
    is_complete: bool = True  # whether all readings are known to be valid
    real: bool = False
    nonnegative: bool = False
    fit_probe: bool = False
    modes: int = 1


@pytree
class Recovery:
    readings: Readings
    statistics: Statistics
    start: Array | None  # (n,), the user's first guess
    options: Options = field(metadata=STATIC)
    mesh: Mesh | None = field(default=None, metadata=STATIC)  # over which the frames are split

    @property
    def nonnegative(self) -> bool:
        return self.options.nonnegative

    def restricted(self, vectors: Array) -> Array:
        """The real part, in the same type, if the signal is known to be real."""
        return vectors.real.astype(vectors.dtype) if self.options.real else vectors

    def projected(self, factor: Array) -> Array:
        """Within what is known of the signal. A column that the fit has added may have either sign."""
        factor = self.restricted(factor)
        if not self.nonnegative:
            return factor
        return factor.at[:, 0].set(jnp.maximum(factor[:, 0].real, 0).astype(factor.dtype))


def misfit(noise: str, b: Array, background: Array | None, brightness: Array, weights: Array) -> Smooth:
    """The loss that `phase_retrieval` documents, given the weights that normalise it.

    `b` is (frames, pixels), and the other arrays broadcast to it. A scalar stays one.
    """

    def flat(array: Array) -> Array:
        return array.reshape(()) if array.size == 1 else jnp.broadcast_to(array, b.shape).ravel()

    if noise == "gaussian":
        return LeastSquares(b=b.ravel(), weights=flat(weights))
    # The background's photons are as noisy as the signal's.
    dark = jnp.zeros((), b.dtype) if background is None else jnp.maximum(background, 0)
    offset = _POISSON_OFFSET * brightness + dark
    return Poisson(b=jnp.maximum(b, -dark).ravel(), background=flat(offset), weight=flat(weights))
