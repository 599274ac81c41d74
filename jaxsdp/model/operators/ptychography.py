"""Fourier ptychography: each frame images one window of the object's spectrum through the pupil.

A shift with a fractional part f is the window at the nearest whole shift, seen through the pupil moved by f.
The two differ only by a phase ramp on the frame, which intensities do not show.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import platforms, sparse
from jaxsdp.linalg.arrays import pytree
from jaxsdp.model.operators.base import Weigh
from jaxsdp.model.operators.frames import Frames, adjoint_fftn, intensities, reweigh, sum_over


class Windows(NamedTuple):
    """The position of each frame's window in the centred spectrum."""

    corners: Array  # (frames, 2): the first row and column
    fractions: Array | None  # (frames, 2), in [−½, ½]; None if every shift is whole


@pytree
class Ptychography(Frames):
    """Frame j is |ifft2(pupil · window j of the centred spectrum)|².

    X is over the coefficients of the spectrum that some frame observes, in row-major order.
    """

    pupil: Array  # (h, w)
    windows: Windows
    observed: Array  # (n,): places in the ravelled spectrum
    places: Array  # (H, W): the inverse, with n where nothing is observed

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.frames_shape), self.observed.shape[-1]

    @property
    def frames_shape(self) -> tuple[int, ...]:
        return self.windows.corners.shape[-2], *self.pupil.shape[-2:]

    @property
    def _settings(self) -> Windows:
        return self.windows

    @property
    def is_complex(self) -> bool:
        return True

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.places.shape

    def with_pupil(self, pupil: Array) -> "Ptychography":
        return dataclasses.replace(self, pupil=pupil)

    def from_signal(self, signal: Array) -> Array:
        spectrum = jnp.fft.fftshift(jnp.fft.fft2(signal))
        return sparse.take(spectrum.ravel(), self.observed)

    def to_signal(self, vector: Array) -> Array:
        spectrum = self._to_planes(vector[:, None])[0]
        return jnp.fft.ifft2(jnp.fft.ifftshift(spectrum))

    def _to_planes(self, factor: Array) -> Array:
        return jax.vmap(lambda column: sparse.take(jnp.pad(column, (0, 1)), self.places))(factor.T)

    def _from_planes(self, planes: Array) -> Array:
        return sparse.take(planes.reshape(len(planes), -1).T, self.observed)

    def _forward(self, settings: Windows, planes: Array) -> Array:
        return adjoint_fftn(self._pupils(settings)[None] * self._cut(settings, planes), (2, 3))

    def _add_backward(self, settings: Windows, fields: Array, total: Array) -> Array:
        patches = self._pupils(settings).conj()[None] * jnp.fft.fft2(fields)
        return _paste(settings.corners, patches, total)

    def coverage(self, weights: Array) -> Array:
        pupils = self._pupils(self.windows)[None]
        patches = self.pupil.size * weights[:, None, None] * intensities(pupils, pupils)
        zeros = jnp.zeros((1, *self.signal_shape), patches.dtype)
        return self._from_planes(_paste(self.windows.corners, patches[None], zeros))[:, 0]

    def frobenius_norms(self) -> Array:
        return jnp.full(self.shape[0], jnp.sum(jnp.abs(self.pupil / self.pupil.size) ** 2))

    def reweighted_with_pupil(
        self, factor: Array, weigh: Weigh, data: tuple[Array, ...]
    ) -> tuple[Array, Array, Array]:
        """A*(w) U as in `reweighted`, the corresponding gradient (h, w) for the pupil, and z.

        The fields are linear in the pupil too, so this takes no further transform.
        """
        planes = self._to_planes(factor)
        Totals = tuple[Array, Array]

        def visit(totals: Totals, settings: Windows, data: tuple[Array, ...]) -> tuple[Totals, Array]:
            planes_total, pupil_total = totals
            pupils = self._pupils(settings)[None]
            patches = self._cut(settings, planes)
            fields, z = reweigh(adjoint_fftn(pupils * patches, (2, 3)), weigh, data)
            spectra = jnp.fft.fft2(fields)
            by_frame = sum_over(patches.conj() * spectra, axis=0)
            if settings.fractions is not None:
                by_frame = _subpixel_shift(by_frame, -settings.fractions)
            planes_total = _paste(settings.corners, pupils.conj() * spectra, planes_total)
            pupil_total = pupil_total + sum_over(by_frame, axis=0) / self.pupil.size
            return (planes_total, pupil_total), z

        zeros = jnp.zeros_like(planes), jnp.zeros_like(self.pupil)
        (planes_total, pupil_total), z = self._over_groups(visit, zeros, data, factor.shape[1])
        return self._from_planes(planes_total), pupil_total, z

    def pupil_coverage(self, factor: Array, weights: Array) -> Array:
        """`coverage` with the roles swapped: Σⱼ weights[j] · |window j of the spectrum|², shape (h, w)."""
        planes = self._to_planes(factor)
        patches = self._cut(self.windows, intensities(planes, planes)[None])[0]
        if self.windows.fractions is not None:
            patches = _subpixel_shift(patches, -self.windows.fractions)
        return jnp.sum(weights[:, None, None] * patches, axis=0) / self.pupil.size

    def spectrum_of_frame(self, index: Array, field: Array) -> Array:
        """The spectrum (n,) that gives one frame this field (h, w), and is zero outside its window."""
        window = jax.tree.map(lambda array: array[index][None], self.windows)
        patch = jnp.fft.fftshift(jnp.fft.fft2(field))
        # The field's zero frequency is the object's, which lies off the window's centre by the shift.
        centre = jnp.asarray(self.signal_shape, jnp.int32) // 2 - window.corners[0]
        patch = jnp.roll(patch, centre - jnp.asarray(patch.shape, jnp.int32) // 2, (0, 1))
        transmission = jnp.abs(self._pupils(window))
        aperture = transmission > jnp.max(transmission) / 2
        patch *= aperture[0].astype(patch.dtype)
        zeros = jnp.zeros((1, *self.signal_shape), patch.dtype)
        return self._from_planes(_paste(window.corners, patch[None, None], zeros))[:, 0]

    def _pupils(self, windows: Windows) -> Array:
        """Each frame's pupil (frames, h, w), with the scaling of the inverse transform."""
        pupils = jnp.broadcast_to(self.pupil / self.pupil.size, (len(windows.corners), *self.pupil.shape))
        return pupils if windows.fractions is None else _subpixel_shift(pupils, windows.fractions)

    def _cut(self, windows: Windows, planes: Array) -> Array:
        """(r, H, W) -> (r, frames, h, w)."""

        def cut(corner: Array) -> Array:
            start = (jnp.zeros((), corner.dtype), *corner)
            return lax.dynamic_slice(planes, start, (len(planes), *self.pupil.shape))

        return jax.vmap(cut, out_axes=1)(windows.corners)


def _subpixel_shift(images: Array, fractions: Array) -> Array:
    """Each image (frames, h, w) moved by less than a pixel, by linear interpolation.

    Moving by the negated fractions is the adjoint.
    """
    for axis in (1, 2):
        fraction = fractions[:, axis - 1, None, None]
        size = images.shape[axis]
        padded = jnp.pad(images, [(1, 1) if each == axis else (0, 0) for each in range(3)])
        weights = jnp.maximum(fraction, 0), 1 - jnp.abs(fraction), jnp.maximum(-fraction, 0)
        terms = [
            weight.astype(images.dtype) * lax.slice_in_dim(padded, start, start + size, axis=axis)
            for start, weight in enumerate(weights)
        ]
        images = terms[0] + terms[1] + terms[2]
    return images


def _paste(corners: Array, patches: Array, planes: Array) -> Array:
    """The planes (r, H, W), with patches (r, frames, h, w) added at their corners."""

    def add(index: Array, planes: Array) -> Array:
        start = (jnp.zeros((), corners.dtype), *corners[index])
        patch = patches[:, index]
        covered = lax.dynamic_slice(planes, start, patch.shape)
        return lax.dynamic_update_slice(planes, covered + patch, start)

    def one_at_a_time(planes: Array) -> Array:
        return lax.fori_loop(0, len(corners), add, planes)

    def scatter(planes: Array) -> Array:
        rows, columns = (
            corners[:, axis, None] + jnp.arange(size, dtype=corners.dtype)[None]
            for axis, size in enumerate(patches.shape[2:])
        )
        return planes.at[:, rows[:, :, None], columns[:, None]].add(patches)

    return platforms.either(one_at_a_time, scatter, planes)
