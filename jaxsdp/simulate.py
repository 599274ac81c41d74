"""Simulated set-ups and measurements for phase retrieval. They are made on the host, from a seed."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from jaxsdp.linalg.arrays import check_count, is_number
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs
from jaxsdp.model.operators.base import Operator
from jaxsdp.phase.setups.general import as_setup, intensities_shape

__all__ = ["illuminations", "intensities", "masks", "pupil"]

# The equally likely squared magnitudes of a complex mask's entries. Their mean is one.
_SQUARED_MAGNITUDES = (3, 0.5, 0.5, 0.5, 0.5)
# The limit on the mean number of photons in a pixel.
_MAX_PHOTONS = 1e12


@standard_promotion()
def masks(count: int, shape: int | tuple[int, ...], *, real: bool = False, seed: int = 0) -> np.ndarray:
    """Random masks (count, *shape), in 32 bits.

    An entry is one of ±1 and ±i, times √3 one time in five and otherwise √½: the masks of Candès, Li and
    Soltanolkotabi that the SketchyCGAL paper uses. With `real` it is ±1, for `operators.coded_dct`.

    Example:
        >>> from jaxsdp import simulate
        >>> masks = simulate.masks(3, (4, 4))
        >>> masks.shape, masks.dtype.name
        ((3, 4, 4), 'complex64')
    """
    check_count("count", count, 1)
    rng = np.random.default_rng([seed, 0])
    size = (count, *np.atleast_1d(shape))
    values: np.ndarray
    if real:
        values = np.array([1, -1], np.float32)
    else:
        magnitudes = np.array(_SQUARED_MAGNITUDES, np.float32) ** 0.5
        phases = np.array([1, -1, 1j, -1j], np.complex64)
        values = np.outer(magnitudes, phases).ravel()
    return values[rng.integers(values.size, size=size, dtype=np.uint8)]


@standard_promotion()
def pupil(size: int, *, defocus: float = 0.0, astigmatism: float = 0.0) -> np.ndarray:
    """A round pupil (size, size) in complex64, as wide as the frame. Aberrations are in radians at its rim.

    With u along the rows and v along the columns, both in units of the radius, it is
    exp(i · (defocus · (u² + v²) + astigmatism · (u² − v²))) where u² + v² < 1, and otherwise 0.

    Example:
        >>> from jaxsdp import simulate
        >>> abs(simulate.pupil(4)[2]).tolist()
        [0.0, 1.0, 1.0, 1.0]
    """
    check_count("size", size, 2)
    rows, columns = (np.indices((size, size)) - size // 2) / (size / 2)
    phase = defocus * (rows**2 + columns**2) + astigmatism * (rows**2 - columns**2)
    return np.where(rows**2 + columns**2 < 1, np.exp(1j * phase), 0).astype(np.complex64)


@standard_promotion()
def illuminations(side: int, size: int, shape: tuple[int, int]) -> np.ndarray:
    """Shifts (side², 2) on a square grid, whose windows of this size just span a spectrum of this shape.

    Example:
        >>> from jaxsdp import simulate
        >>> simulate.illuminations(side=2, size=4, shape=(8, 8)).tolist()
        [[-2, -2], [-2, 2], [2, -2], [2, 2]]
    """
    check_count("side", side, 2)
    if not 1 <= size <= min(shape):
        raise ValueError(f"size must be from 1 to the shorter side of {shape}, not {size!r}")
    axes = []
    for extent in shape:
        corners = np.linspace(0, extent - size, side).round().astype(int)
        axes.append(corners + size // 2 - extent // 2)
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


@standard_promotion()
def intensities(
    A: Operator, signal: Any, *, snr: float | None = None, photons: float | None = None, seed: int = 0
) -> np.ndarray:
    """The measurements A(x x*) of a signal, with optional noise, shaped like A's frames or else (m,).

    Args:
        A: from `jaxsdp.operators`.
        signal: x. For ptychography it is the object, and not its spectrum.
        snr: add Gaussian noise this many decibels below the intensities' mean square.
        photons: return integer Poisson counts with this mean, which measure a multiple of x.
        seed: for the noise.

    Example:
        >>> import numpy as np
        >>> from jaxsdp import operators, simulate
        >>> A = operators.coded_diffraction(simulate.masks(3, (4, 4)))
        >>> simulate.intensities(A, np.ones((4, 4)), photons=100).shape
        (3, 4, 4)
    """
    if not isinstance(A, Operator):
        raise TypeError(f"A must be an operator from jaxsdp.operators, not a {type(A).__name__}")
    if snr is not None and photons is not None:
        raise ValueError("give snr or photons, not both")
    if snr is not None and not (is_number(snr, numbers.Real) and math.isfinite(snr)):
        raise ValueError(f"snr must be a number of decibels, not {snr!r}")
    if photons is not None and not (is_number(photons, numbers.Real) and 0 < photons < _MAX_PHOTONS):
        raise ValueError(f"photons must be a positive number below 1e12, not {photons!r}")
    signal = inputs.as_array("signal", signal)
    if signal.shape != (shape := as_setup(A).signal_shape):
        raise ValueError(f"signal has shape {signal.shape}, but A measures signals of shape {shape}")
    real = inputs.widest_type(A, signal)
    clean = np.asarray(_measure(*inputs.with_precision((A, signal), real)))
    clean = clean.reshape(intensities_shape(A))
    rng = np.random.default_rng([seed, 1])
    if photons is not None:
        return rng.poisson(clean * (photons / (clean.mean(dtype=float) or 1)))
    if snr is not None:
        deviation = 10 ** (-snr / 20) * np.sqrt(np.mean(np.square(clean, dtype=float)))
        return (clean + deviation * rng.normal(size=clean.shape)).astype(real)
    return clean


@jax.jit
def _measure(operator: Operator, signal: jax.Array) -> jax.Array:
    return operator.measure(as_setup(operator).from_signal(signal)[:, None])
