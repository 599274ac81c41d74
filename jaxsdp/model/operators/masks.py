"""Coded diffraction patterns: the intensities of a Fourier or cosine transform behind each of some masks."""

import math
from dataclasses import field

import jax
import jax.numpy as jnp
import jax.scipy.fft
from jax import Array

from jaxsdp.linalg.arrays import STATIC, pytree, scale_rows
from jaxsdp.model.operators.frames import Frames, adjoint_fftn, intensities, sum_over


@pytree
class Masked(Frames):
    """Frame j is |fftn(masks[j] · x)|², or with `cosine`, the square of its orthonormal DCT."""

    masks: Array  # (frames, *signal shape)
    axes: int = field(metadata=STATIC)  # of the signal
    cosine: bool = field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.frames_shape), math.prod(self.signal_shape)

    @property
    def frames_shape(self) -> tuple[int, ...]:
        return self.masks.shape[-self.axes - 1 :]

    @property
    def _settings(self) -> Array:
        return self.masks

    @property
    def is_complex(self) -> bool:
        return not self.cosine

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.frames_shape[1:]

    def _to_planes(self, factor: Array) -> Array:
        return factor.T.reshape(-1, *self.signal_shape)

    def _from_planes(self, planes: Array) -> Array:
        return planes.reshape(len(planes), -1).T

    def _forward(self, settings: Array, planes: Array) -> Array:
        masked = planes[:, None] * settings[None]
        if self.cosine:
            return jax.scipy.fft.dctn(masked, axes=self._transformed_axes, norm="ortho")
        return jnp.fft.fftn(masked, axes=self._transformed_axes)

    def _add_backward(self, settings: Array, fields: Array, total: Array) -> Array:
        if self.cosine:
            masked = jax.scipy.fft.idctn(fields, axes=self._transformed_axes, norm="ortho")
        else:
            masked = adjoint_fftn(fields, self._transformed_axes)
        return total + sum_over(settings.conj()[None] * masked, axis=1)

    def coverage(self, weights: Array) -> Array:
        return self._gain * sum_over(scale_rows(weights, self._transmissions()), axis=0)

    def frobenius_norms(self) -> Array:
        return self.per_measurement(self._gain * jnp.mean(self._transmissions(), axis=1))

    def for_problem(self, dtype: jnp.dtype) -> "Masked":
        if self.cosine and jnp.issubdtype(dtype, jnp.complexfloating):
            raise ValueError("coded_dct measures only real matrices")
        return self

    def _transmissions(self) -> Array:
        """|masks|², as (frames, n)."""
        masks = self.masks.reshape(1, self.frame_count, -1)
        return intensities(masks, masks)

    @property
    def _gain(self) -> float:
        """The factor by which the transform multiplies squared norms (Parseval's theorem)."""
        return 1.0 if self.cosine else float(self.shape[1])

    @property
    def _transformed_axes(self) -> tuple[int, ...]:
        return tuple(range(2, 2 + self.axes))
