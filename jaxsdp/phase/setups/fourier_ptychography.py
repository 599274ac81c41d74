"""Fourier ptychography: each frame images one window of the object's spectrum through the pupil.

A shift with a fractional part f is the window at the nearest whole shift, seen through the pupil moved by f.
The two differ only by a phase ramp on the frame, which intensities do not show.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg import sparse
from jaxsdp.linalg.arrays import divide, is_traced, pytree, unsigned
from jaxsdp.model import inputs
from jaxsdp.phase.setups import windows
from jaxsdp.phase.setups.base import Habits
from jaxsdp.phase.setups.frames import Frames, adjoint_fftn, powers, sum_over
from jaxsdp.phase.setups.windows import Windows

if TYPE_CHECKING:
    from jaxsdp.phase.stack import Stack

# Below this share of its peak, the pupil counts as opaque.
_OPAQUE = 1e-6
# Shifts are refused if the object's spectrum would need this many pixels along a side.
_MAX_SIDE = 2**16
# The bright-field frames are those with at least this share of the brightest one's light.
_BRIGHT = 0.5
# A coefficient that is covered less than this share of one frame is damped, if the misfit is large. With a
# small misfit there is no noise to amplify, and the share is this multiple of the amplitude loss.
_DAMPED = 0.1
_DAMPED_PER_LOSS = 10


@pytree
class FourierPtychography(Frames):
    """Frame j is |ifft2(pupil · window j of the centred spectrum)|².

    X is over the coefficients of the spectrum that some frame observes, in row-major order.
    """

    pupil: Array  # (h, w), or its modes (K, h, w)
    windows: Windows  # with fractions in [−½, ½]
    observed: Array  # (n,): places in the ravelled spectrum
    places: Array  # (H, W): the inverse, with n where nothing is observed

    habits = Habits(
        suspects=(
            "shifts, frame order or a pupil that are not the microscope's, or amplitudes given as intensities"
        ),
        is_uneven=True,
        model_error=0.3,
        is_over_spectrum=True,
        faint=0.05,
    )

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.frames_shape), self.observed.shape[-1]

    @property
    def frames_shape(self) -> tuple[int, ...]:
        return self.windows.corners.shape[-2], *self.pupil.shape[-2:]

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.places.shape

    @property
    def per_frame(self) -> Windows:
        return self.windows

    def with_frames(self, per_frame: Windows) -> Self:
        return dataclasses.replace(self, windows=per_frame)

    @property
    def probe(self) -> Array:
        return self.pupil

    def with_probe(self, probe: Array | None) -> Self:
        return self if probe is None else dataclasses.replace(self, pupil=probe)

    def from_signal(self, signal: Array) -> Array:
        spectrum = jnp.fft.fftshift(jnp.fft.fft2(signal))
        return sparse.take(spectrum.ravel(), self.observed)

    def to_signal(self, vector: Array) -> Array:
        spectrum = self.to_planes(vector[:, None])[0]
        return jnp.fft.ifft2(jnp.fft.ifftshift(spectrum))

    def to_planes(self, factor: Array) -> Array:
        return jax.vmap(lambda column: sparse.take(jnp.pad(column, (0, 1)), self.places))(factor.T)

    def from_planes(self, planes: Array) -> Array:
        return sparse.take(planes.reshape(len(planes), -1).T, self.observed)

    def cut(self, planes: Array) -> Array:
        return windows.cut(self.windows.corners, planes, self.frames_shape[1:])

    def paste(self, patches: Array, planes: Array) -> Array:
        return windows.paste(self.windows.corners, patches, planes)

    def illumination(self) -> Array:
        """With the scaling of the inverse transform."""
        modes = self.pupil.reshape(-1, 1, *self.frames_shape[1:]) / self.frame_size
        return self._moved(jnp.broadcast_to(modes, (len(modes), *self.frames_shape)), 1)

    def to_probe(self, illumination: Array) -> Array:
        return sum_over(self._moved(illumination, -1), axis=1) / self.frame_size

    def propagate(self, waves: Array) -> Array:
        return adjoint_fftn(waves)

    def back_propagate(self, fields: Array) -> Array:
        return jnp.fft.fft2(fields)

    def frobenius_norms(self) -> Array:
        return jnp.full(self.shape[0], jnp.sum(jnp.abs(self.pupil / self.frame_size) ** 2))

    def probe_steps(self, coverage: Array) -> Array:
        """The given pupil's magnitude keeps the fitted one inside the aperture."""
        passed = powers(self.pupil.reshape(-1, *coverage.shape))
        return divide(passed / jnp.max(passed), coverage / self.frame_size)

    def damping(self, coverage: Array, loss: Array) -> Array:
        frames = coverage / self.peak_coverage
        return divide(frames**2, frames**2 + jnp.minimum(_DAMPED, _DAMPED_PER_LOSS * loss) ** 2)

    @property
    def peak_coverage(self) -> Array:
        return jnp.max(powers(self.pupil.reshape(-1, self.frame_size))) / self.frame_size

    def as_start(self, start: Array) -> Array:
        """A frame's pixels cover the same field as the object's, so its spectrum is padded."""
        if start.shape != self.frames_shape[1:]:
            return start
        before = np.array(self.signal_shape) // 2 - np.array(start.shape) // 2
        after = np.array(self.signal_shape) - start.shape - before
        spectrum = jnp.pad(jnp.fft.fftshift(jnp.fft.fft2(start)), np.stack([before, after], axis=1))
        return jnp.fft.ifft2(jnp.fft.ifftshift(spectrum))

    def starts(self, stack: "Stack", key: Array) -> list[Array]:
        """The amplitude of the bright-field frame that is lit most squarely, with a flat phase.

        On real frames a random start ends in a 2π phase ramp, which fits better and is wrong.
        """
        means = stack.recovery.statistics.means
        frame = jnp.asarray(self.frames_shape[1:], jnp.int32)
        offsets = (jnp.asarray(self.signal_shape, jnp.int32) // 2 - frame // 2)[None] - self.windows.corners
        tilts = jnp.sum(offsets.astype(means.dtype) ** 2, axis=1)
        index = jnp.argmin(jnp.where(means >= _BRIGHT * jnp.max(means), tilts, jnp.inf))
        group = stack.group(index[None].astype(jnp.int32))
        assert isinstance(group.setup, FourierPtychography)
        amplitude = jnp.sqrt(group.filled(stack.recovery.statistics)).reshape(self.frames_shape[1:])
        # The field's zero frequency is the object's, which lies off the window's centre by the shift.
        patch = jnp.roll(jnp.fft.fftshift(jnp.fft.fft2(amplitude)), offsets[index], (0, 1))
        transmission = jnp.sqrt(powers(group.setup.illumination()))
        patches = jnp.where(transmission > jnp.max(transmission) / 2, patch[None], 0)[None]
        zeros = jnp.zeros((1, *self.signal_shape), patch.dtype)
        return [self.from_planes(group.setup.paste(patches, zeros))[:, 0]]

    def _moved(self, images: Array, sign: int) -> Array:
        """By the fractions, with linear interpolation. Moving by their negatives is the adjoint."""
        if self.windows.fractions is None:
            return images
        f = sign * self.windows.fractions
        return windows.filtered(images, [jnp.maximum(f, 0), 1 - jnp.abs(f), jnp.maximum(-f, 0)], margin=1)


def lay_out(pupil: Any, shifts: Any, shape: Any) -> FourierPtychography:
    """The operator of `operators.ptychography`."""
    pupil = inputs.as_array("pupil", pupil)
    shifts = inputs.as_array("shifts", shifts)
    if pupil.ndim != 2 or not (is_traced(pupil) or pupil.any()):
        raise ValueError(f"pupil must be a matrix that is not all zero; its shape is {pupil.shape}")
    if shifts.shape[1:] != (2,) or not shifts.size:
        raise ValueError(
            f"shifts must have shape (L, 2), a row and a column for each frame, not {shifts.shape}"
        )
    if not is_traced(shifts) and np.any(shifts.imag):
        raise ValueError("shifts must be real")
    pupil = pupil.astype(np.result_type(pupil.dtype, np.complex64))
    shifts = shifts.real
    whole = shifts.round()
    size = _object_shape(pupil.shape, whole, shape)

    corners = whole.astype(np.int32) + (size // 2 - np.array(pupil.shape) // 2).astype(np.int32)[None]
    fractions = (shifts - whole).astype(pupil.real.dtype)
    if is_traced(shifts):
        last = (size - pupil.shape).astype(np.int32)[None]
        fractions = jnp.where((corners >= 0) & (corners <= last), fractions, jnp.nan)
    elif not fractions.any():
        fractions = None
    placed = Windows(corners=corners, fractions=fractions)

    seen = np.ones(size, bool) if is_traced((pupil, shifts)) else _seen(pupil, placed, size)
    places = np.where(seen, np.cumsum(seen).reshape(size) - 1, seen.sum())
    operator = FourierPtychography(
        pupil=pupil, windows=placed, observed=unsigned(np.flatnonzero(seen)), places=unsigned(places)
    )
    return jax.device_put(operator)


def _object_shape(frame: tuple[int, ...], whole: Any, shape: Any) -> np.ndarray:
    """The given shape if it holds the windows at these whole shifts, or a default one that does."""
    size = None if shape is None else windows.as_shape(shape)
    if is_traced(whole):
        if size is None or np.any(size < frame):
            raise ValueError(f"traced shifts need a shape, of at least the frame's {frame}")
        return size
    # A whole multiple of the frame puts the object's pixels on the camera's.
    multiple = np.ceil(1 + 2 * np.max(np.abs(whole) / frame))
    if multiple * max(frame) >= _MAX_SIDE:
        raise ValueError(
            f"shifts of up to {np.abs(whole).max():.3g} pixels are far beyond a frame of {frame}"
        )
    default = int(multiple) * np.array(frame)
    if size is None:
        return default
    corners = size // 2 - np.array(frame) // 2 + whole
    overhangs = (corners < 0) | (corners + frame > size)
    outside = np.flatnonzero(overhangs.any(axis=1))
    if outside.size:
        raise ValueError(
            f"shifts[{outside[0]}] puts a window {frame} outside the spectrum {tuple(size.tolist())}; "
            f"a shape of {tuple(default.tolist())} would hold them all"
        )
    return size


def _seen(pupil: np.ndarray, placed: Windows, size: np.ndarray) -> np.ndarray:
    """Which coefficients of the spectrum some frame observes."""
    seen = np.zeros(size, bool)
    height, width = pupil.shape
    aperture = np.pad(np.abs(pupil) > _OPAQUE * np.abs(pupil).max(), 1)
    moves = np.zeros_like(placed.corners) if placed.fractions is None else np.sign(placed.fractions)
    for (top, left), (down, right) in zip(np.asarray(placed.corners), moves.astype(int), strict=True):
        # Interpolation spreads the aperture by one pixel in the direction of the fraction.
        for row in {1, 1 - down}:
            for column in {1, 1 - right}:
                moved = aperture[row : row + height, column : column + width]
                seen[top : top + height, left : left + width] |= moved
    return seen
