"""Scanning ptychography: a probe lights one window of the object after another.

At a fractional position the window is interpolated by Keys's cubic. The unknowns then have a margin around
the object, for the taps that reach beyond it.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg.arrays import STATIC, divide, is_traced, pytree
from jaxsdp.model import inputs
from jaxsdp.phase.setups import windows
from jaxsdp.phase.setups.base import Habits, Sweeps
from jaxsdp.phase.setups.frames import Frames, adjoint_fftn
from jaxsdp.phase.setups.windows import Windows

if TYPE_CHECKING:
    from jaxsdp.phase.stack import Stack

# The cubic reads this many pixels before a window, and after it.
_BEFORE = 1
_AFTER = 2
# Positions are refused if the object would have this many times the pixels of all the frames.
_SPARSEST = 4


@pytree
class Scanning(Frames):
    """Frame j is |fft2(probe · window j)|², or in the near field |ifft2(transfers[j] · that transform)|²."""

    beam: Array  # the probe (h, w), or its modes (K, h, w)
    windows: Windows  # with fractions in [0, 1]
    transfers: Array | None  # (frames, h, w); or (h, w), if all are alike
    size: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # of the object

    habits = Habits(
        suspects=(
            "a probe that needs fitting or more modes, positions in another order, sign or unit, "
            "or centred frames that are not declared so"
        ),
        sweeps=Sweeps(groups=16, momentum=0.6),
        is_uneven=True,
        model_error=4.0,
        is_convex=False,
        faint=0.05,
    )

    @property
    def frames_shape(self) -> tuple[int, ...]:
        return self.windows.corners.shape[-2], *self.beam.shape[-2:]

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.size

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.frames_shape), math.prod(self._plane)

    @property
    def is_far_field(self) -> bool:
        return self.transfers is None

    @property
    def per_frame(self) -> tuple[Windows, Array | None]:
        return self.windows, None if self.transfers is None or self.transfers.ndim == 2 else self.transfers

    def with_frames(self, per_frame: tuple[Windows, Array | None]) -> Self:
        placed, transfers = per_frame
        transfers = self.transfers if transfers is None else transfers
        return dataclasses.replace(self, windows=placed, transfers=transfers)

    @property
    def probe(self) -> Array:
        return self.beam

    def with_probe(self, probe: Array | None) -> Self:
        return self if probe is None else dataclasses.replace(self, beam=probe)

    @property
    def positions(self) -> Array:
        corners, fractions = self.windows
        return corners.astype(self.beam.real.dtype) + (0 if fractions is None else fractions)

    def moved(self, moves: Array | None) -> Self:
        """The windows stay within the object."""
        if moves is None:
            return self
        corners, fractions = self.windows
        fractions = moves + (jnp.zeros_like(self.positions) if fractions is None else fractions)
        last = np.subtract(self.size, self.frames_shape[1:], dtype=np.int32)[None]
        placed = jnp.clip(corners + jnp.floor(fractions).astype(jnp.int32), 0, last)
        fractions += corners - placed
        fractions = jnp.where(fractions < 0, 0, jnp.where(fractions > 1, 1, fractions))
        return dataclasses.replace(self, windows=Windows(placed, fractions))

    def from_signal(self, signal: Array) -> Array:
        return jnp.pad(signal, self._margin, mode="edge").ravel()

    def to_signal(self, vector: Array) -> Array:
        first = self._margin[0]
        return vector.reshape(self._plane)[first : first + self.size[0], first : first + self.size[1]]

    def to_planes(self, factor: Array) -> Array:
        return factor.T.reshape(-1, *self._plane)

    def cut(self, planes: Array) -> Array:
        size = tuple(side + sum(self._margin) for side in self.frames_shape[1:])
        patches = windows.cut(self.windows.corners, planes, size)
        return patches if self.windows.fractions is None else windows.filtered(patches, self._taps(), 0)

    def paste(self, patches: Array, planes: Array) -> Array:
        patches = jnp.broadcast_to(patches, (len(patches), *self.frames_shape))
        if self.windows.fractions is not None:
            patches = windows.filtered(patches, self._taps()[::-1], _BEFORE + _AFTER)
        return windows.paste(self.windows.corners, patches, planes)

    def illumination(self) -> Array:
        return self.beam.reshape(-1, 1, *self.frames_shape[1:])

    def propagate(self, waves: Array) -> Array:
        spectra = jnp.fft.fft2(waves)
        return spectra if self.transfers is None else adjoint_fftn(self._scaled_transfers() * spectra)

    def back_propagate(self, fields: Array) -> Array:
        if self.transfers is not None:
            fields = self._scaled_transfers().conj() * jnp.fft.fft2(fields)
        return adjoint_fftn(fields)

    @property
    def gain(self) -> Array | float:
        """At most, if the transfers have an aperture."""
        return float(self.frame_size) if self.transfers is None else jnp.max(jnp.abs(self.transfers)) ** 2

    def probe_steps(self, coverage: Array) -> Array:
        return divide(1, coverage + self.habits.faint * jnp.max(coverage))

    def starts(self, stack: "Stack", key: Array) -> list[Array]:
        """A clear object."""
        return [jnp.ones(self.shape[1], stack.dtype)]

    @property
    def _margin(self) -> tuple[int, int]:
        return (0, 0) if self.windows.fractions is None else (_BEFORE, _AFTER)

    @property
    def _plane(self) -> tuple[int, ...]:
        return tuple(side + sum(self._margin) for side in self.size)

    def _scaled_transfers(self) -> Array:
        assert self.transfers is not None
        return self.transfers.reshape(1, -1, *self.frames_shape[1:]) / self.frame_size

    def _taps(self) -> list[Array]:
        f = self.windows.fractions
        assert f is not None
        g = 1 - f
        return [-f * g * g / 2, g * (1 + f - 1.5 * f * f), f * (1 + g - 1.5 * g * g), -g * f * f / 2]


def lay_out(probe: Any, positions: Any, shape: Any, transfers: Any) -> Scanning:
    """The operator of `operators.scanning`."""
    probe = inputs.as_array("probe", probe)
    positions = inputs.as_array("positions", positions)
    if probe.ndim not in (2, 3) or not (is_traced(probe) or probe.any()):
        raise ValueError(f"probe must be (h, w) or (K, h, w), and not all zero; its shape is {probe.shape}")
    if positions.shape[1:] != (2,) or not positions.size or jnp.iscomplexobj(positions):
        raise ValueError(
            f"positions must be real and (L, 2), a row and a column for each frame, not {positions.shape}"
        )
    frame = probe.shape[-2:]
    if transfers is not None:
        transfers = inputs.as_array("transfers", transfers)
        if transfers.shape not in (frame, (len(positions), *frame)):
            raise ValueError(
                f"transfers must have shape {frame} or {(len(positions), *frame)}, not {transfers.shape}"
            )
    dtype = np.result_type(probe.dtype, np.complex64)
    positions, size = _placed(positions, frame, shape)
    whole = positions // 1
    fractions = (positions - whole).astype(np.finfo(dtype).dtype)
    operator = Scanning(
        beam=probe.astype(dtype),
        windows=Windows(
            whole.astype(np.int32), fractions if is_traced(fractions) or fractions.any() else None
        ),
        transfers=None if transfers is None else transfers.astype(dtype),
        size=size,
    )
    return jax.device_put(operator)


def _placed(positions: Any, frame: tuple[int, ...], shape: Any) -> tuple[Any, tuple[int, ...]]:
    """The positions within the object, and its shape. A traced position outside it becomes NaN."""
    if shape is not None:
        size = windows.as_shape(shape)
        is_inside = (positions >= 0) & (positions // 1 <= (size - frame)[None])
        if is_traced(positions):
            return jnp.where(is_inside, positions, jnp.nan), tuple(size.tolist())
        if (outside := np.flatnonzero(~is_inside.all(axis=1))).size:
            raise ValueError(
                f"positions[{outside[0]}] puts a window {frame} outside the object {tuple(size.tolist())}"
            )
        return positions, tuple(size.tolist())
    if is_traced(positions):
        raise ValueError("traced positions need a shape")
    first = np.floor(positions.min(axis=0))
    positions = positions - np.where((first < 0) | (first > frame), first, 0)
    size = np.ceil(positions.max(axis=0)) + frame
    if size.prod() > _SPARSEST * (len(positions) + 1) * math.prod(frame):
        raise ValueError(
            f"positions span {size[0]:.3g} × {size[1]:.3g} pixels, so {len(positions):,} windows of {frame} "
            "cannot overlap; give them in pixels"
        )
    if len(positions) > 1 and 0 < np.ptp(positions, axis=0).max() < 1:
        raise ValueError("positions all lie within one pixel; give them in pixels, and not in metres")
    return positions, tuple(size.astype(int).tolist())


def guessed_probe(
    intensities: np.ndarray, valid: Any = None, transfers: Any = None, centred: bool = False
) -> np.ndarray:
    """The field that gives the mean frame through a clear object: its root, with a flat phase, taken back."""
    total, counts = np.zeros((2, *intensities.shape[1:]))
    for frame, is_valid in zip(
        intensities, np.broadcast_to(True if valid is None else valid, intensities.shape), strict=True
    ):
        is_valid = is_valid & np.isfinite(frame)
        total += np.where(is_valid, frame, 0)
        counts += is_valid
    mean = total / np.maximum(counts, 1)
    root = np.sqrt(np.maximum(np.where(counts > 0, mean, np.median(mean)), 0))
    if transfers is None:
        return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(root) if centred else root)).astype(np.complex64)
    transfer = np.reshape(transfers, (-1, *root.shape))[0]
    return np.fft.ifft2(transfer.conj() * np.fft.fft2(root)).astype(np.complex64)
