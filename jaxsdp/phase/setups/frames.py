"""The forward model: a window of the object or of its spectrum, times a mask, pupil or probe, then a Fourier
or Fresnel propagation. A frame is the intensity of that field, summed over the modes.

Each propagation is unitary up to a factor, so A*(y) is diagonal when y is constant on each frame. That gives
a dual bound that needs no limit on the trace, and a diagonal preconditioner.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import memory, platforms
from jaxsdp.model.operators.base import LiftedOperator
from jaxsdp.phase.setups.base import Planes, Setup, Weigh

T = TypeVar("T")

# A lift holds all the transformed numbers if that leaves each this many bytes of the memory. Otherwise frames
# are transformed afresh.
_BYTES_PER_LIFTED = 512
# Frames go through the transforms in groups. An accelerator takes as many as leave each number this much.
_BYTES_PER_GROUPED = 64
# A CPU takes groups of this many numbers through both transforms, so that they stay in its cache.
_CACHED_ENTRIES = 2**17
# A sum of up to this many arrays is written out, since XLA then fuses it into one pass.
_UNROLLED_TERMS = 16
# The roundings to allow for in a product are this many times the square root of the number of its stages.
_ROUNDING_FACTOR = 4
# `adjoint_sizes` takes the largest |y| of a frame divided by this, if that is above twice the mean.
_PEAK_DIVISOR = 4


class Frames(Setup, LiftedOperator):
    """By default the window is the whole object, and the propagation a Fourier transform.

    Below, r counts the modes of the signal, K those of the probe, and L the frames. An axis of frames may
    have length one where they are all alike.
    """

    # The parts of the model.

    def cut(self, planes: Array) -> Array:
        """The windows (r, L, *frame)."""
        return planes[:, None]

    def paste(self, patches: Array, planes: Array) -> Array:
        """`planes` plus the adjoint of `cut` applied to the patches."""
        return planes + sum_over(patches, axis=1)

    @abc.abstractmethod
    def illumination(self) -> Array:
        """(K, L, *frame)."""

    def to_probe(self, illumination: Array) -> Array:
        """The adjoint (K, *frame) of `illumination` as a function of the probe."""
        return sum_over(illumination, axis=1)

    def propagate(self, waves: Array) -> Array:
        """Over the axes after the first two."""
        return jnp.fft.fftn(waves, axes=range(2, waves.ndim))

    def back_propagate(self, fields: Array) -> Array:
        """The adjoint of `propagate`."""
        return adjoint_fftn(fields)

    @property
    def gain(self) -> Array | float:
        """The factor by which the propagation multiplies squared norms (Parseval's theorem)."""
        return float(self.frame_size)

    # The model.

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.frames_shape), math.prod(self.signal_shape)

    @property
    def is_complex(self) -> bool:
        return True

    def to_planes(self, factor: Array) -> Array:
        return factor.T.reshape(-1, *self.signal_shape)

    def from_planes(self, planes: Array) -> Array:
        return planes.reshape(len(planes), -1).T

    def fields(self, windows: Array) -> Array:
        """(K · r, L, *frame)."""
        waves = self.illumination()[:, None] * windows[None]
        return self.propagate(waves.reshape(-1, *waves.shape[2:]))

    def intensities(self, planes: Array) -> Array:
        return powers(self.fields(self.cut(planes))).reshape(self.frame_count, -1)

    def corrections(self, windows: Array, weigh: Weigh) -> tuple[Array, Array, Any]:
        """Half the gradient of Σ w z in the windows and in the probe, and what `weigh` gave beside w."""
        fields = self.fields(windows)
        weights, extra = weigh(powers(fields).reshape(self.frame_count, -1))
        waves = self._waves(times(weights.reshape(1, *self.frames_shape), fields))
        for_probe = self.to_probe(sum_over(windows.conj()[None] * waves, axis=1))
        return self._for_windows(waves), for_probe, extra

    def add_gradient(self, planes: Array, weigh: Weigh, total: Planes) -> tuple[Planes, Any]:
        patches, for_probe, extra = self.corrections(self.cut(planes), weigh)
        probe = None if total.probe is None else total.probe + for_probe.reshape(total.probe.shape)
        return Planes(self.paste(patches, total.signal), probe), extra

    def add_coverage(self, planes: Array, weights: Array, total: Planes) -> Planes:
        weights = (self.gain * weights).reshape(1, -1, *[1] * (len(self.frames_shape) - 1))
        signal = self.paste(weights * powers(self.illumination())[None], total.signal)
        if total.probe is None:
            return Planes(signal, None)
        return Planes(signal, total.probe + self.to_probe(weights * self.cut(powers(planes)[None]))[0])

    @property
    def peak_coverage(self) -> Array:
        return self.gain * jnp.max(powers(self.take(jnp.zeros(1, jnp.int32)).illumination()))

    def take(self, indices: Array) -> Self:
        """These frames alone."""
        return self.with_frames(jax.tree.map(lambda array: rows(array, indices), self.per_frame))

    def _waves(self, fields: Array) -> Array:
        """(K, r, L, *frame), before the propagation."""
        waves = self.back_propagate(fields)
        return waves.reshape(len(self.illumination()), -1, *waves.shape[1:])

    def _for_windows(self, waves: Array) -> Array:
        return sum_over(self.illumination().conj()[:, None] * waves, axis=0)

    # The operator A. A lift is the fields, or if they are too large, the factor.

    def coverage(self, weights: Array) -> Array:
        """The diagonal (n,) of A*(y), where y is weights[j] all over frame j."""
        zeros = self.to_planes(jnp.zeros((self.shape[1], 1), weights.dtype))
        return self.from_planes(self.add_coverage(zeros, weights, Planes(zeros, None)).signal)[:, 0]

    def frobenius_norms(self) -> Array:
        means = jnp.mean(powers(self.illumination()), axis=range(1, len(self.frames_shape)))
        return jnp.repeat(jnp.broadcast_to(self.gain * means, self.frames_shape[:1]), self.frame_size)

    @property
    def rounding_chain(self) -> int:
        # The errors of a fast transform, and of the sum over frames, grow like a random walk.
        stages = 2 * self.shape[0].bit_length() + self.frame_count
        return _ROUNDING_FACTOR * math.isqrt(stages)

    def adjoint_sizes(self, y: Array) -> Array:
        # An estimate. The largest |y| of each frame would be a bound, but for noise a very loose one.
        sizes = jnp.abs(y).reshape(self.frame_count, -1)
        return self.coverage(jnp.maximum(2 * sizes.mean(axis=1), sizes.max(axis=1) / _PEAK_DIVISOR))

    def fits_at_once(self, rank: int, devices: int = 1) -> bool:
        """Whether a lift holds the fields."""
        return rank * self.shape[0] // devices <= memory.entries(_BYTES_PER_LIFTED)

    def lift(self, factor: Array) -> Array:
        return self.fields(self.cut(self.to_planes(factor))) if self.fits_at_once(factor.shape[1]) else factor

    def _measure(self, factor: Array) -> Array:
        return self.measure_pair(factor, factor)

    def measure_pair(self, first: Array, second: Array) -> Array:
        if first.ndim > 2:
            return sum_over((first.conj() * second).real, axis=0).ravel()
        planes = self.to_planes(first), self.to_planes(second)

        def visit(_: None, indices: Array, is_new: Array) -> tuple[None, Array]:
            group = self.take(indices)
            fields = group.fields(group.cut(planes[0]))
            others = fields if second is first else group.fields(group.cut(planes[1]))
            return None, group.measure_pair(fields, others).reshape(len(indices), -1)

        return over_groups(visit, None, self.frame_count, first.shape[1] * self.frame_size)[1].ravel()

    def adjoint_of_lifted(self, y: Array, lifted: Array) -> Array:
        if lifted.ndim > 2:
            patches = self._for_windows(self._waves(times(y.reshape(1, *self.frames_shape), lifted)))
            zeros = self.to_planes(jnp.zeros((self.shape[1], len(patches)), patches.dtype))
            return self.from_planes(self.paste(patches, zeros))
        planes = self.to_planes(lifted)
        weights = y.reshape(self.frame_count, -1)

        def visit(total: Planes, indices: Array, is_new: Array) -> tuple[Planes, None]:
            own = jnp.where(is_new[:, None], rows(weights, indices), 0)
            return self.take(indices).add_gradient(planes, lambda _: (own, None), total)

        zeros = jnp.zeros(planes.shape, jnp.result_type(planes, 1j) if self.is_complex else planes.dtype)
        total, _ = over_groups(visit, Planes(zeros, None), self.frame_count, len(planes) * self.frame_size)
        return self.from_planes(total.signal)


def over_groups(
    visit: Callable[[T, Array, Array], tuple[T, Any]], zero: T, count: int, entries: int
) -> tuple[T, Any]:
    """Scan `visit(total, indices, is_new)` over groups of `count` frames, each of so many entries.

    The last group is filled up with frames that are not new. What `visit` gives for each frame is joined.
    """

    def scan(size: int, zero: T) -> tuple[T, Any]:
        places = jnp.arange(count + -count % size, dtype=jnp.int32).reshape(-1, size)
        groups = jnp.minimum(places, count - 1), places < count
        if size == count:
            return visit(zero, groups[0][0], groups[1][0])
        total, outputs = lax.scan(lambda total, group: visit(total, *group), zero, groups)
        return total, jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:count], outputs)

    widest = group_size(count, entries, is_cached=False)
    cached = min(group_size(count, entries, is_cached=True), widest)
    if cached == widest:
        return scan(widest, zero)
    return platforms.either(functools.partial(scan, cached), functools.partial(scan, widest), zero)


def group_size(count: int, entries: int, is_cached: bool) -> int:
    """Of the fewest even groups that fit a CPU's cache, or else an accelerator's memory."""
    room = _CACHED_ENTRIES if is_cached else memory.entries(_BYTES_PER_GROUPED, memory.of_accelerator())
    return math.ceil(count / math.ceil(count / max(room // entries, 1)))


def rows(array: Array, indices: Array) -> Array:
    """Those along the first axis. As many indices as rows must be all of them, in their order."""
    if len(array) in (1, len(indices)):
        return array
    if len(indices) == 1:
        return lax.dynamic_slice_in_dim(array, indices[0], 1)
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def times(weights: Array, fields: Array) -> Array:
    """For real weights, in half the multiplications of a complex product."""
    if jnp.iscomplexobj(fields):
        return lax.complex(weights * fields.real, weights * fields.imag)
    return weights * fields


def powers(modes: Array) -> Array:
    """The squared magnitudes, summed over the first axis."""
    return sum_over(modes.real**2 + modes.imag**2 if jnp.iscomplexobj(modes) else modes**2, axis=0)


def sum_over(terms: Array, axis: int) -> Array:
    if terms.shape[axis] > _UNROLLED_TERMS:
        return terms.sum(axis=axis)
    parts = jnp.unstack(terms, axis=axis)
    return sum(parts[1:], parts[0])


def adjoint_fftn(fields: Array) -> Array:
    """Over the axes after the first two: the inverse transform without its scaling, which costs a pass."""
    return jnp.fft.fftn(fields.conj(), axes=range(2, fields.ndim)).conj()
