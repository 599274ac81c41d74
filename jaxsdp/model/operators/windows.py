"""Checking the geometry of Fourier ptychography, and placing its windows in the object's spectrum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp.linalg.arrays import is_traced, unsigned
from jaxsdp.model import inputs
from jaxsdp.model.operators.ptychography import Ptychography, Windows

# Below this share of its peak, the pupil counts as opaque.
OPAQUE = 1e-6
# Shifts are refused if the object's spectrum would need this many pixels along a side.
_MAX_SIDE = 2**16


def lay_out(pupil: Any, shifts: Any, shape: Any) -> Ptychography:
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
    windows = Windows(corners=corners, fractions=fractions)

    seen = np.ones(size, bool) if is_traced((pupil, shifts)) else _seen(pupil, windows, size)
    places = np.where(seen, np.cumsum(seen).reshape(size) - 1, seen.sum())
    operator = Ptychography(
        pupil=pupil, windows=windows, observed=unsigned(np.flatnonzero(seen)), places=unsigned(places)
    )
    return jax.device_put(operator)


def _object_shape(frame: tuple[int, ...], whole: Any, shape: Any) -> np.ndarray:
    """The given shape if it holds the windows at these whole shifts, or a default one that does."""
    size = np.asarray(shape)
    if shape is not None and (size.shape != (2,) or size.dtype.kind not in "iu" or size.min() < 1):
        raise ValueError(f"shape must be two positive integers, not {shape!r}")
    if is_traced(whole):
        if shape is None or np.any(size < frame):
            raise ValueError(f"traced shifts need a shape, of at least the frame's {frame}")
        return size.astype(int)
    # A whole multiple of the frame puts the object's pixels on the camera's.
    multiple = np.ceil(1 + 2 * np.max(np.abs(whole) / frame))
    if multiple * max(frame) >= _MAX_SIDE:
        raise ValueError(
            f"shifts of up to {np.abs(whole).max():.3g} pixels are far beyond a frame of {frame}"
        )
    default = int(multiple) * np.array(frame)
    if shape is None:
        return default
    size = size.astype(int)
    corners = size // 2 - np.array(frame) // 2 + whole
    overhangs = (corners < 0) | (corners + frame > size)
    outside = np.flatnonzero(overhangs.any(axis=1))
    if outside.size:
        raise ValueError(
            f"shifts[{outside[0]}] puts a window {frame} outside the spectrum {tuple(size.tolist())}; "
            f"a shape of {tuple(default.tolist())} would hold them all"
        )
    return size


def _seen(pupil: np.ndarray, windows: Windows, size: np.ndarray) -> np.ndarray:
    """Which coefficients of the spectrum some frame observes."""
    seen = np.zeros(size, bool)
    height, width = pupil.shape
    aperture = np.pad(np.abs(pupil) > OPAQUE * np.abs(pupil).max(), 1)
    moves = np.zeros_like(windows.corners) if windows.fractions is None else np.sign(windows.fractions)
    for (top, left), (down, right) in zip(np.asarray(windows.corners), moves.astype(int), strict=True):
        # Interpolation spreads the aperture by one pixel in the direction of the fraction.
        for row in {1, 1 - down}:
            for column in {1, 1 - right}:
                moved = aperture[row : row + height, column : column + width]
                seen[top : top + height, left : left + width] |= moved
    return seen
