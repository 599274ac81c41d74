"""The usual methods of phase retrieval in NumPy and SciPy, in complex64, to compare with.

Frames follow `operators.coded_diffraction`, `operators.defocus_stack` and `operators.ptychography`.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

WORKERS = 2
LANCZOS_PRODUCTS = 16
# The spectral start weighs a relative intensity y by (y − 1) / (y + _SPECTRAL_OFFSET).
_SPECTRAL_OFFSET = 0.75
# Frames are transformed in groups of about this many numbers, which stay in the processor's cache.
_GROUP_SIZE = 2**18
# The Poisson misfit adds this share of each frame's mean to the data and to the model.
_BACKGROUND_SHARE = 0.01
# The step of the sequential methods falls geometrically from 1 to this. With a constant step, frames at the
# rim of the aperture overwrite one another, and the misfit of real data stays up to seven times higher.
_LAST_STEP = 0.02
# Defocus hardly shows the slow part of the phase, which steps with less momentum are slow to find.
_DEFOCUS_MOMENTUM = 0.98
_TINY = np.float32(1e-20)  # keeps a field of zero from being divided by zero

Start = Literal["spectral", "random", "flat"]


class Estimate(NamedTuple):
    signal: np.ndarray
    steps: int  # after the start


class Reconstruction(NamedTuple):
    picture: np.ndarray
    pupil: np.ndarray


def spectral_gerchberg_saxton(
    masks: np.ndarray,
    intensities: np.ndarray,
    *,
    valid: np.ndarray | None = None,
    start: Start = "spectral",
    momentum: float = 0.4,
    nonnegative: bool = False,
    steps: int = 1000,
    tol: float = 0.0,
    stop: Callable[[np.ndarray], bool] | None = None,
    seed: int = 0,
) -> Estimate:
    """Gerchberg-Saxton steps with momentum for coded diffraction, by default from a spectral start.

    Args:
        masks: (frames, *shape).
        intensities: |fftn(masks[j] · x)|² for each frame j. Negative ones count as zero.
        valid: false for a pixel whose field is left as it is.
        start: the top eigenvector of the weighted measurements, by Lanczos; a random signal; or a constant
            one, which is close to a picture whose phase varies little.
        momentum: the share of the last step that is added before the next projection.
        nonnegative: project on the real, nonnegative signals in each step.
        steps: the most that are taken.
        tol: stop once a step is shorter than this share of the signal's norm.
        stop: receives the signal after each step, and ends the loop by returning true.
        seed: for the random start, and for the first Lanczos vector.
    """
    # The iterate is √coverage · x. The normalised masks and the unitary FFT are then an isometry.
    root_coverage = np.sqrt(np.sum(np.abs(masks) ** 2, axis=0, dtype=np.float32))
    to_signal = np.divide(1, root_coverage, out=np.zeros_like(root_coverage), where=root_coverage > 0)
    transform = _MaskedTransform((masks * to_signal).astype(np.complex64, copy=False))
    energies = np.maximum(intensities, 0).astype(np.float32, copy=False) / np.float32(to_signal.size)

    if valid is not None:
        energies[~valid] = energies[valid].mean()  # which the spectral start gives no weight

    rng = np.random.default_rng(seed)
    current = rng.standard_normal((*to_signal.shape, 2), np.float32).view(np.complex64)[..., 0]
    if start == "spectral":
        current = _spectral_start(transform, energies, current)
    elif start == "flat":
        current = np.ones_like(current)
    if nonnegative:
        current = np.abs(current)
    current = current * np.float32(np.sqrt(energies.sum(dtype=float)) / np.linalg.norm(current))
    amplitudes = np.sqrt(energies, out=energies)

    def amplitude_ratio(group: slice, fields: np.ndarray) -> np.ndarray:
        moduli = np.abs(fields)
        moduli += _TINY
        ratios = np.divide(amplitudes[group], moduli, out=moduli)
        return ratios if valid is None else np.where(valid[group], ratios, 1)

    change = np.zeros_like(current)
    for step in range(1, steps + 1):
        projected = transform.reweighted(current + np.float32(momentum) * change, amplitude_ratio)
        if nonnegative:
            projected = np.maximum(projected.real, 0)
        change = projected - current
        current = projected
        is_converged = tol > 0 and np.linalg.norm(change) <= tol * np.linalg.norm(current)
        if is_converged or (stop is not None and stop(current * to_signal)):
            return Estimate(signal=current * to_signal, steps=step)
    return Estimate(signal=current * to_signal, steps=steps)


class _MaskedTransform:
    """The map F from a signal to the unitary FFTs of its products with the masks."""

    def __init__(self, masks: np.ndarray) -> None:
        self._masks = masks
        self._conjugates = masks.conj()
        self._axes = tuple(range(1, masks.ndim))
        count = max(1, _GROUP_SIZE // masks[0].size)
        self._groups = [slice(first, first + count) for first in range(0, len(masks), count)]

    def reweighted(self, signal: np.ndarray, weigh: Callable[[slice, np.ndarray], np.ndarray]) -> np.ndarray:
        """F*(w · F signal), where `weigh` gives w for a group of frames from their fields."""
        options = {"axes": self._axes, "norm": "ortho", "workers": WORKERS, "overwrite_x": True}
        total = np.zeros(signal.shape, np.complex64)
        for group in self._groups:
            fields = scipy.fft.fftn(self._masks[group] * signal, **options)
            fields *= weigh(group, fields)
            fields = scipy.fft.ifftn(fields, **options)
            fields *= self._conjugates[group]
            for field in fields:
                total += field
        return total


def _spectral_start(transform: _MaskedTransform, energies: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The top Ritz vector of F* diag(T) F, for T = (y − 1) / (y + 0.75) and y = b / mean(b)."""
    relative = energies / energies.mean()
    weights = (relative - 1) / (relative + _SPECTRAL_OFFSET)
    basis = [first / np.linalg.norm(first)]
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    for _ in range(LANCZOS_PRODUCTS):
        product = transform.reweighted(basis[-1], lambda group, _: weights[group])
        diagonal.append(float(np.vdot(basis[-1], product).real))
        product -= diagonal[-1] * basis[-1]
        if off_diagonal:
            product -= off_diagonal[-1] * basis[-2]
        off_diagonal.append(float(np.linalg.norm(product)))
        basis.append(product * (1 / off_diagonal[-1]))
    coefficients = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal[:-1])[1][:, -1]
    top = np.zeros_like(basis[0])
    for coefficient, vector in zip(coefficients, basis[:-1], strict=True):
        top += float(coefficient) * vector
    return top


def defocus_gerchberg_saxton(transfers: np.ndarray, intensities: np.ndarray, steps: int) -> np.ndarray:
    """Gerchberg-Saxton steps on all planes at once, from the first frame, which must be the focused one."""
    amplitudes = np.sqrt(np.maximum(intensities, 0), dtype=np.float32)
    back = transfers.conj() / np.float32(len(transfers))
    spectrum = scipy.fft.fft2(amplitudes[0])
    change = np.zeros_like(spectrum)
    for _ in range(steps):
        ahead = spectrum + np.float32(_DEFOCUS_MOMENTUM) * change
        fields = scipy.fft.ifft2(transfers * ahead, workers=WORKERS, overwrite_x=True)
        fields *= amplitudes / (np.abs(fields) + _TINY)
        projected = np.sum(back * scipy.fft.fft2(fields, workers=WORKERS, overwrite_x=True), axis=0)
        change = projected - spectrum
        spectrum = projected
    return scipy.fft.ifft2(spectrum)


def sequential_gerchberg_saxton(
    pupil: np.ndarray,
    shifts: np.ndarray,
    shape: tuple[int, int],
    intensities: np.ndarray,
    sweeps: int = 10,
    last_step: float = _LAST_STEP,
) -> Reconstruction:
    """Fourier ptychography one frame at a time, with the given pupil and rounded shifts.

    It starts from the bright-field frame, and takes the frames in order of increasing angle. The step
    falls from 1 to `last_step`; exact intensities converge fastest with a step of 1 throughout.
    """
    return _sweep(pupil, shifts, shape, intensities, np.geomspace(1, last_step, sweeps), fit_pupil=False)


def epry(
    pupil: np.ndarray, shifts: np.ndarray, shape: tuple[int, int], intensities: np.ndarray, sweeps: int = 20
) -> Reconstruction:
    """Embedded pupil recovery: `sequential_gerchberg_saxton`, and each frame also updates the pupil."""
    return _sweep(pupil, shifts, shape, intensities, np.geomspace(1, _LAST_STEP, sweeps), fit_pupil=True)


def _sweep(
    pupil: np.ndarray,
    shifts: np.ndarray,
    shape: tuple[int, int],
    intensities: np.ndarray,
    step_sizes: np.ndarray,
    fit_pupil: bool,
) -> Reconstruction:
    pupil = np.array(pupil, np.complex64)
    aperture = pupil != 0
    amplitudes = np.sqrt(np.maximum(intensities, 0), dtype=np.float32)
    windows = windows_of(shifts, pupil.shape, shape)
    order = np.argsort(np.hypot(*np.transpose(shifts)), kind="stable")

    # The bright-field amplitude with a flat phase, enlarged by padding its spectrum with zeros.
    spectrum = np.zeros(shape, np.complex64)
    (middle,) = windows_of(np.zeros((1, 2)), pupil.shape, shape)
    spectrum[middle] = scipy.fft.fftshift(scipy.fft.fft2(amplitudes[order[0]])) / np.abs(pupil).max()

    gain = _gain(pupil)
    for step in step_sizes.astype(np.float32):
        for frame in order:
            patch = spectrum[windows[frame]]
            passed = pupil * patch
            field = scipy.fft.ifft2(passed, workers=WORKERS)
            field *= amplitudes[frame] / (np.abs(field) + _TINY)
            correction = scipy.fft.fft2(field, workers=WORKERS, overwrite_x=True) - passed
            correction *= step
            if fit_pupil:
                gain = _gain(pupil)
                pupil += aperture * _gain(patch) * correction
            patch += gain * correction
    picture = scipy.fft.ifft2(scipy.fft.ifftshift(spectrum), workers=WORKERS)
    return Reconstruction(picture=picture, pupil=pupil)


def _gain(factor: np.ndarray) -> np.ndarray:
    """conj(f) / max |f|², by which a correction of the product f · g updates g."""
    return factor.conj() * (1 / (np.abs(factor).max() ** 2 + _TINY))


def windows_of(
    shifts: np.ndarray, size: tuple[int, ...], shape: tuple[int, ...]
) -> list[tuple[slice, slice]]:
    """Each frame's part of the centred spectrum, at the nearest whole shift."""
    corners = np.round(shifts).astype(int) + np.array(shape) // 2 - np.array(size) // 2
    if np.any(corners < 0) or np.any(corners + size > np.array(shape)):
        raise ValueError(f"some windows of shape {size} lie outside a spectrum of shape {shape}")
    return [(slice(row, row + size[0]), slice(column, column + size[1])) for row, column in corners]


def ptychography_frames(pupil: np.ndarray, shifts: np.ndarray, picture: np.ndarray) -> np.ndarray:
    """The intensities that the baselines' model, with its rounded shifts, gives of a picture."""
    spectrum = scipy.fft.fftshift(scipy.fft.fft2(picture, workers=WORKERS))
    patches = np.stack([spectrum[window] for window in windows_of(shifts, pupil.shape, picture.shape)])
    return np.abs(scipy.fft.ifft2(pupil * patches, workers=WORKERS)) ** 2


def poisson_misfit(model: np.ndarray, intensities: np.ndarray) -> float:
    """Σ (z − b − b log(z / b)) / Σ b, with a hundredth of each frame's mean added to the model z and to b."""
    counts = np.maximum(np.asarray(intensities, float), 0)
    background = _BACKGROUND_SHARE * counts.mean(axis=tuple(range(1, counts.ndim)), keepdims=True)
    z = np.asarray(model, float) + background
    b = counts + background
    return float(np.sum(z - b - b * np.log(z / b)) / b.sum())
