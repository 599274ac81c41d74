"""Intensities of fast transforms: a stack of frames, each the squared magnitude of a transformed signal.

In all of them a frame's transform keeps lengths but for a diagonal weighting, so A*(y) is diagonal when y
is constant on each frame. That gives a bound with no limit on the trace, and a preconditioner.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.fft
from jax import Array, lax

from jaxsdp.linalg import platforms, sparse
from jaxsdp.linalg.arrays import STATIC, divide, pytree, scale_rows
from jaxsdp.model.operators.base import LiftedOperator

# The most transformed numbers to hold at once. Beyond it frames go in groups, and are transformed afresh.
MAX_FIELD_ENTRIES = 2**25


class Frames(LiftedOperator):
    """A lift is the transformed factor (r, frames, *frame shape), or if that is too large, the factor."""

    @property
    @abc.abstractmethod
    def frames_shape(self) -> tuple[int, ...]:
        """The shape of the intensities, whose ravel is A(X)."""

    @property
    @abc.abstractmethod
    def _settings(self) -> Array:
        """What differs between frames, along the first axis."""

    @abc.abstractmethod
    def _forward(self, settings: Array, factor: Array) -> Array:
        """The fields of these frames: (n, r) -> (r, frames, *frame shape)."""

    @abc.abstractmethod
    def _backward(self, settings: Array, fields: Array) -> Array:
        """The adjoint of `_forward`."""

    @abc.abstractmethod
    def coverage(self, weights: Array) -> Array:
        """The diagonal (n,) of A*(y), where y is weights[j] all over frame j."""

    @property
    def _chain(self) -> int:
        # The errors of a fast transform, and of the sum over frames, grow like a random walk.
        return 4 * math.isqrt(2 * self.shape[0].bit_length() + self.frames_shape[0])

    def per_measurement(self, per_frame: Array) -> Array:
        return jnp.repeat(per_frame, math.prod(self.frames_shape[1:]))

    def _adjoint_sizes(self, y: Array) -> Array:
        # An estimate. The largest |y| of each frame would be a bound, but for noise a very loose one.
        sizes = jnp.abs(y).reshape(self.frames_shape[0], -1)
        return self.coverage(jnp.maximum(2 * sizes.mean(axis=1), sizes.max(axis=1) / 4))

    def _lift(self, factor: Array) -> Array:
        whole = self._group(factor.shape[1], self.frames_shape[0]) == self.frames_shape[0]
        return self._forward(self._settings, factor) if whole else factor

    def _pair(self, first: Array, second: Array) -> Array:
        if first.ndim > 2:
            return _intensities(first, second).ravel()

        def pair(settings: Array) -> Array:
            fields = self._forward(settings, first)
            return _intensities(fields, fields if second is first else self._forward(settings, second))

        return lax.map(pair, self._grouped(self._settings, first.shape[1])).ravel()

    def _lower(self, y: Array, lifted: Array) -> Array:
        y = y.reshape(self.frames_shape)
        if lifted.ndim > 2:
            return self._backward(self._settings, y * lifted)

        def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
            return total + self._backward(group[0], group[1] * self._forward(group[0], lifted)), None

        groups = (self._grouped(self._settings, lifted.shape[1]), self._grouped(y, lifted.shape[1]))
        return lax.scan(add, jnp.zeros_like(lifted), groups)[0]

    def _group(self, rank: int, count: int) -> int:
        """How many of `count` frames to transform at once."""
        size = rank * math.prod(self.frames_shape[1:])
        if count * size <= MAX_FIELD_ENTRIES:
            return count
        return max(
            k for k in range(1, count + 1) if count % k == 0 and (k == 1 or 4 * k * size <= MAX_FIELD_ENTRIES)
        )

    def _grouped(self, array: Array, rank: int) -> Array:
        return array.reshape(-1, self._group(rank, len(array)), *array.shape[1:])


def _intensities(first: Array, second: Array) -> Array:
    return _sum_over((first.conj() * second).real, axis=0)


def _sum_over(terms: Array, axis: int) -> Array:
    """A short sum is written out, since XLA then fuses it into one pass."""
    if terms.shape[axis] > 16:
        return terms.sum(axis=axis)
    parts = jnp.unstack(terms, axis=axis)
    return sum(parts[1:], parts[0])


@pytree
class Masked(Frames):
    """Frame j is |fftn(masks[j] · x)|², or with `cosine`, the square of its orthonormal DCT."""

    masks: Array  # (frames, *signal shape)
    axes: int = field(metadata=STATIC)  # of the signal
    cosine: bool = field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.frames_shape), math.prod(self._signal_shape)

    @property
    def frames_shape(self) -> tuple[int, ...]:
        return self.masks.shape[-self.axes - 1 :]

    @property
    def _settings(self) -> Array:
        return self.masks

    @property
    def _is_complex(self) -> bool:
        return not self.cosine

    @property
    def _signal_shape(self) -> tuple[int, ...]:
        return self.frames_shape[1:]

    def _forward(self, settings: Array, factor: Array) -> Array:
        masked = factor.T.reshape(-1, 1, *self._signal_shape) * settings
        return self._transform(jax.scipy.fft.dctn, jnp.fft.fftn, masked)

    def _backward(self, settings: Array, fields: Array) -> Array:
        masked = self._transform(jax.scipy.fft.idctn, _adjoint_fftn, fields)
        return _sum_over(settings.conj() * masked, axis=1).reshape(-1, self.shape[1]).T

    def coverage(self, weights: Array) -> Array:
        return self._gain() * scale_rows(weights, jnp.abs(self.masks) ** 2).sum(axis=0).ravel()

    def _norms(self) -> Array:
        return self.per_measurement(
            self._gain() * jnp.mean(jnp.abs(self.masks.reshape(len(self.masks), -1)) ** 2, axis=1)
        )

    def _check(self, dtype: jnp.dtype) -> None:
        if self.cosine and jnp.issubdtype(dtype, jnp.complexfloating):
            raise ValueError("coded_dct measures only real matrices")

    def _gain(self) -> float:
        return 1.0 if self.cosine else float(self.shape[1])

    def _transform(self, cosine: Callable[..., Array], fourier: Callable[..., Array], fields: Array) -> Array:
        axes = tuple(range(2, fields.ndim))
        return cosine(fields, axes=axes, norm="ortho") if self.cosine else fourier(fields, axes=axes)


def _adjoint_fftn(fields: Array, axes: Any) -> Array:
    """The inverse transform without its scaling, which would cost a pass of its own."""
    return jnp.fft.fftn(fields.conj(), axes=axes).conj()


@pytree
class Ptychography(Frames):
    """Frame j is |ifft2(pupil · window j of the centred spectrum)|².

    X is over the coefficients of the spectrum that some frame observes, in row-major order.
    """

    pupil: Array  # (h, w)
    corners: Array  # (frames, 2)
    observed: Array  # (n,): places in the ravelled spectrum
    places: Array  # (H, W): the inverse, with n where nothing is observed

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.frames_shape), self.observed.shape[-1]

    @property
    def frames_shape(self) -> tuple[int, ...]:
        return self.corners.shape[-2], *self.pupil.shape[-2:]

    @property
    def _settings(self) -> Array:
        return self.corners

    @property
    def _is_complex(self) -> bool:
        return True

    @property
    def _signal_shape(self) -> tuple[int, ...]:
        return self.places.shape

    def _from_signal(self, signal: Array) -> Array:
        return sparse.take(jnp.fft.fftshift(jnp.fft.fft2(signal)).ravel(), self.observed)

    def _to_signal(self, vector: Array) -> Array:
        return jnp.fft.ifft2(jnp.fft.ifftshift(self.spectrum(vector[:, None])[0]))

    def spectrum(self, factor: Array) -> Array:
        """(n, r) -> (r, H, W)."""
        return jax.vmap(lambda column: sparse.take(jnp.append(column, 0), self.places))(factor.T)

    def _forward(self, settings: Array, factor: Array) -> Array:
        windows = jax.vmap(lambda spectrum: self._windows(settings, spectrum))(self.spectrum(factor))
        return _adjoint_fftn(self._weighted_pupil() * windows, (2, 3))

    def _backward(self, settings: Array, fields: Array) -> Array:
        return self._overlay(settings, self._weighted_pupil().conj() * jnp.fft.fft2(fields))

    def coverage(self, weights: Array) -> Array:
        return (
            self._overlay(self.corners, weights[None, :, None, None] * jnp.abs(self.pupil) ** 2)[:, 0]
            / self.pupil.size
        )

    def _norms(self) -> Array:
        return jnp.full(self.shape[0], jnp.sum(jnp.abs(self._weighted_pupil()) ** 2))

    def _weighted_pupil(self) -> Array:
        return divide(self.pupil, self.pupil.size)

    def _windows(self, corners: Array, spectrum: Array) -> Array:
        return jax.vmap(lambda corner: lax.dynamic_slice(spectrum, corner, self.pupil.shape))(corners)

    def _overlay(self, corners: Array, windows: Array) -> Array:
        """Add windows (r, frames, h, w) up in their places: -> (n, r)."""

        def add(index: Array, spectra: Array) -> Array:
            start, window = (jnp.zeros((), corners.dtype), *corners[index]), windows[:, index]
            return lax.dynamic_update_slice(
                spectra, lax.dynamic_slice(spectra, start, window.shape) + window, start
            )

        def scatter(spectra: Array) -> Array:
            rows, columns = (
                corners[:, axis, None] + jnp.arange(size, dtype=corners.dtype)
                for axis, size in enumerate(self.pupil.shape)
            )
            return spectra.at[:, rows[:, :, None], columns[:, None]].add(windows)

        blank = jnp.zeros((len(windows), *self.places.shape), windows.dtype)
        spectra = platforms.either(lambda blank: lax.fori_loop(0, len(corners), add, blank), scatter, blank)
        return sparse.take(spectra.reshape(len(windows), -1).T, self.observed)
