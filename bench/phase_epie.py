"""ePIE in SciPy and complex64: the usual method of scanning ptychography, to compare with.

Frames follow `operators.scanning`, but each position is rounded to a whole pixel.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

SWEEPS = 30
# With steps of 1 the last frames overwrite the others, and the misfit of real data stays higher.
_PICTURE_STEP = 0.5
_PROBE_STEP = 0.5
_TINY = np.float32(1e-20)  # keeps a field of zero from being divided by zero


class Scan(NamedTuple):
    intensities: np.ndarray
    positions: np.ndarray
    probe: np.ndarray | None = None  # a guess; without one the scan must be in the near field
    valid: np.ndarray | None = None
    transfers: np.ndarray | None = None  # (h, w) in the near field, and None in the far field


class Reconstruction(NamedTuple):
    picture: np.ndarray
    probe: np.ndarray


def epie(scan: Scan, sweeps: int = SWEEPS, seed: int = 0) -> Reconstruction:
    """From a flat picture, each frame in random order updates its window and the probe."""
    camera = _Camera(scan.transfers)
    amplitudes = np.sqrt(np.maximum(scan.intensities, 0), dtype=np.float32)
    invalid = None if scan.valid is None else ~np.broadcast_to(scan.valid, amplitudes.shape)
    probe = _first_probe(scan, camera)
    windows = _windows(scan)
    shape = np.max([(rows.stop, columns.stop) for rows, columns in windows], axis=0)
    picture = np.ones(shape, np.complex64)

    rng = np.random.default_rng(seed)
    for _ in range(sweeps):
        for frame in rng.permutation(len(windows)):
            patch = picture[windows[frame]]
            field = camera.forward(probe * patch)
            change = amplitudes[frame] / (np.abs(field) + _TINY) - 1
            if invalid is not None:
                change[invalid[frame]] = 0
            field *= change
            correction = camera.back(field)
            probe_step = _gain(patch, _PROBE_STEP) * correction
            patch += _gain(probe, _PICTURE_STEP) * correction
            probe += probe_step
    return Reconstruction(picture=picture, probe=probe)


def frames_of(scan: Scan, found: Reconstruction) -> np.ndarray:
    """The intensities that ePIE's model, with its rounded positions, gives of a picture and a probe."""
    patches = np.stack([found.picture[window] for window in _windows(scan)])
    return np.abs(_Camera(scan.transfers).forward(found.probe * patches)) ** 2


class _Camera:
    """The map from an exit wave to the camera's field, and its inverse. Both overwrite their argument.

    One frame is too small for a second thread to speed up its FFT.
    """

    def __init__(self, transfer: np.ndarray | None) -> None:
        self._transfer = None if transfer is None else transfer.astype(np.complex64)
        self._conjugate = None if self._transfer is None else self._transfer.conj()

    def forward(self, wave: np.ndarray) -> np.ndarray:
        if self._transfer is None:
            return scipy.fft.fft2(wave, overwrite_x=True)
        return _filtered(wave, self._transfer)

    def back(self, field: np.ndarray) -> np.ndarray:
        if self._conjugate is None:
            return scipy.fft.ifft2(field, overwrite_x=True)
        return _filtered(field, self._conjugate)


def _filtered(wave: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    spectrum = scipy.fft.fft2(wave, overwrite_x=True)
    spectrum *= transfer
    return scipy.fft.ifft2(spectrum, overwrite_x=True)


def _first_probe(scan: Scan, camera: _Camera) -> np.ndarray:
    """The guess, or else the mean frame propagated back, scaled to the power of the mean frame."""
    mean = np.maximum(scan.intensities.mean(axis=0), 0)
    if scan.valid is not None:
        is_valid = np.broadcast_to(scan.valid, scan.intensities.shape).all(axis=0)
        mean[~is_valid] = mean[is_valid].mean()
    probe = camera.back(np.sqrt(mean).astype(np.complex64)) if scan.probe is None else scan.probe
    probe = probe.astype(np.complex64)
    return probe * np.float32(np.sqrt(mean.sum()) / np.linalg.norm(camera.forward(probe.copy())))


def _windows(scan: Scan) -> list[tuple[slice, slice]]:
    height, width = scan.intensities.shape[1:]
    corners = np.round(scan.positions - scan.positions.min(axis=0)).astype(int)
    return [(slice(row, row + height), slice(column, column + width)) for row, column in corners]


def _gain(factor: np.ndarray, step: float) -> np.ndarray:
    """step · conj(f) / max |f|², by which a correction of the product f · g updates g."""
    return factor.conj() * (step / np.abs(factor).max() ** 2)
