"""Intensities of fast transforms: a stack of frames, each the squared magnitude of a transformed signal.

Each frame's transform is unitary up to a diagonal weighting, so A*(y) is diagonal when y is constant on each
frame. That gives a dual bound that needs no limit on the trace, and a diagonal preconditioner.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import memory, platforms
from jaxsdp.model.operators.base import LiftedOperator, Weigh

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


class Frames(LiftedOperator):
    """A subclass lays the columns of a factor out as *planes* (r, *signal shape), and transforms those.

    A lift is the transformed factor (r, frames, *frame shape), or if that is too large, the factor.
    """

    @property
    @abc.abstractmethod
    def frames_shape(self) -> tuple[int, ...]:
        """The shape of the intensities, whose ravel is A(X)."""

    @property
    @abc.abstractmethod
    def _settings(self) -> Any:
        """What differs between frames: arrays with the frames along their first axis."""

    @abc.abstractmethod
    def _to_planes(self, factor: Array) -> Array:
        """(n, r) -> (r, *signal shape)."""

    @abc.abstractmethod
    def _from_planes(self, planes: Array) -> Array:
        """The adjoint of `_to_planes`."""

    @abc.abstractmethod
    def _forward(self, settings: Any, planes: Array) -> Array:
        """The fields of these frames, (r, frames, *frame shape)."""

    @abc.abstractmethod
    def _add_backward(self, settings: Any, fields: Array, total: Array) -> Array:
        """`total` plus the adjoint of `_forward` applied to the fields."""

    @abc.abstractmethod
    def coverage(self, weights: Array) -> Array:
        """The diagonal (n,) of A*(y), where y is weights[j] all over frame j."""

    @property
    def frame_count(self) -> int:
        return self.frames_shape[0]

    @property
    def rounding_chain(self) -> int:
        # The errors of a fast transform, and of the sum over frames, grow like a random walk.
        stages = 2 * self.shape[0].bit_length() + self.frame_count
        return _ROUNDING_FACTOR * math.isqrt(stages)

    def per_measurement(self, per_frame: Array) -> Array:
        return jnp.repeat(per_frame, math.prod(self.frames_shape[1:]))

    def adjoint_sizes(self, y: Array) -> Array:
        # An estimate. The largest |y| of each frame would be a bound, but for noise a very loose one.
        sizes = jnp.abs(y).reshape(self.frame_count, -1)
        return self.coverage(jnp.maximum(2 * sizes.mean(axis=1), sizes.max(axis=1) / _PEAK_DIVISOR))

    def lift(self, factor: Array) -> Array:
        if not self._fits_at_once(factor.shape[1], self.frame_count):
            return factor
        return self._forward(self._settings, self._to_planes(factor))

    def _measure(self, factor: Array) -> Array:
        return self.measure_pair(factor, factor)

    def measure_pair(self, first: Array, second: Array) -> Array:
        if first.ndim > 2:
            return intensities(first, second).ravel()
        first_planes = self._to_planes(first)

        def visit(_: None, settings: Any, data: None) -> tuple[None, Array]:
            fields = self._forward(settings, first_planes)
            others = fields if second is first else self._forward(settings, self._to_planes(second))
            return None, intensities(fields, others)

        _, z = self._over_groups(visit, None, None, first.shape[1])
        return z.ravel()

    def adjoint_of_lifted(self, y: Array, lifted: Array) -> Array:
        if lifted.ndim == 2:
            product, _ = self.reweighted(lifted, lambda _, y: y, (y.reshape(self.frame_count, -1),))
            return product
        fields = y.reshape(1, *self.frames_shape).astype(lifted.dtype) * lifted
        zeros = jnp.zeros((len(lifted), *self.signal_shape), lifted.dtype)
        return self._from_planes(self._add_backward(self._settings, fields, zeros))

    def reweighted(self, factor: Array, weigh: Weigh, data: tuple[Array, ...]) -> tuple[Array, Array]:
        planes = self._to_planes(factor)

        def visit(total: Array, settings: Any, data: tuple[Array, ...]) -> tuple[Array, Array]:
            fields, z = reweigh(self._forward(settings, planes), weigh, data)
            return self._add_backward(settings, fields, total), z

        zeros = jnp.zeros(planes.shape, jnp.result_type(planes, 1j) if self.is_complex else planes.dtype)
        total, z = self._over_groups(visit, zeros, data, factor.shape[1])
        return self._from_planes(total), z

    def _over_groups(
        self, visit: Callable[[T, Any, Any], tuple[T, Array]], zero: T, data: Any, rank: int
    ) -> tuple[T, Array]:
        """Scan `visit(total, settings, data)` over groups of frames. Its outputs become (frames, pixels)."""
        count = self.frame_count

        def scan(size: int, zero: T) -> tuple[T, Array]:
            if size == count:
                total, outputs = visit(zero, self._settings, data)
                return total, outputs.reshape(count, -1)

            # The groups are sliced in place. Reshaping the arrays for `lax.scan` would copy them.
            def visit_group(total: T, first: Array) -> tuple[T, Array]:
                group = jax.tree.map(
                    lambda array: lax.dynamic_slice_in_dim(array, first, size), (self._settings, data)
                )
                return visit(total, *group)

            total, outputs = lax.scan(visit_group, zero, jnp.arange(0, count, size, dtype=jnp.int32))
            return total, outputs.reshape(count, -1)

        widest = self._group_size(rank, memory.entries(_BYTES_PER_GROUPED, memory.of_accelerator()))
        cached = min(self._group_size(rank, _CACHED_ENTRIES), widest)
        if cached == widest:
            return scan(widest, zero)
        return platforms.either(functools.partial(scan, cached), functools.partial(scan, widest), zero)

    def _fits_at_once(self, rank: int, count: int) -> bool:
        return count * rank * math.prod(self.frames_shape[1:]) <= most_lifted_entries()

    def _group_size(self, rank: int, entries: int) -> int:
        """The most frames, and at least one, that divide the stack evenly and fit in so many numbers."""
        count = self.frame_count
        most = max(entries // (rank * math.prod(self.frames_shape[1:])), 1)
        return max(size for size in range(1, min(most, count) + 1) if count % size == 0)


def most_lifted_entries() -> int:
    return memory.entries(_BYTES_PER_LIFTED)


def reweigh(fields: Array, weigh: Weigh, data: tuple[Array, ...]) -> tuple[Array, Array]:
    """The fields times the weights that their intensities z give, and z as (frames, pixels)."""
    z = intensities(fields, fields).reshape(fields.shape[1], -1)
    weights = weigh(z, *data).reshape(1, *fields.shape[1:])
    if jnp.iscomplexobj(fields):
        return lax.complex(weights * fields.real, weights * fields.imag), z
    return weights * fields, z


def intensities(first: Array, second: Array) -> Array:
    return sum_over((first.conj() * second).real, axis=0)


def sum_over(terms: Array, axis: int) -> Array:
    if terms.shape[axis] > _UNROLLED_TERMS:
        return terms.sum(axis=axis)
    parts = jnp.unstack(terms, axis=axis)
    return sum(parts[1:], parts[0])


def adjoint_fftn(fields: Array, axes: Any) -> Array:
    """The inverse transform without its scaling, which would cost a pass of its own."""
    return jnp.fft.fftn(fields.conj(), axes=axes).conj()
