"""The pupil and the shifts of Fourier ptychography, from the geometry of an LED array microscope.

Lengths are in metres. x runs along a frame's columns and y along its rows, both from the optical axis.
Concrete input gives NumPy arrays and is checked. Traced input gives JAX arrays, whose values are not.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsdp.linalg.arrays import is_traced
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs

__all__ = ["led_positions", "pupil", "shifts"]

# No microscope has a length beyond these, in metres. A larger number was meant in the unit beside it.
_LONGEST = {
    "wavelength": (1e-4, "nm"),
    "pixel_size": (1e-3, "µm"),
    "defocus": (1e-1, "µm"),
    "pitch": (1e-1, "mm"),
    "height": (2.0, "mm"),
    "glass_thickness": (1e-1, "mm"),
    "first": (1.0, "mm"),
    "positions": (1.0, "mm"),
    "centre": (1.0, "mm"),
}
_METRES = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3}
# A wavelength given as a number below this was meant in µm, and not in nm.
_MOST_MICROMETRES = 20
# Newton's method on Snell's law converges monotonically, and in this many steps even for thick glass.
_REFRACTION_STEPS = 8
# An aperture that just fills the frame's band is not refused for its rounding error.
_ROUNDING = 1e-6
_ORDERS = ("raster", "spiral")


@standard_promotion()
def pupil(
    frame_shape: tuple[int, int], *, na: Any, wavelength: Any, pixel_size: Any, defocus: Any = 0.0
) -> Any:
    """The pupil (h, w) of a round objective, in complex64, with the zero frequency at [h // 2, w // 2].

    At the spatial frequency f it is exp(2πi · defocus · (√(1/λ² − |f|²) − 1/λ)) if |f| < na / λ, and
    otherwise 0. This is the angular spectrum's propagator, without its constant phase.

    Args:
        frame_shape: (h, w), the pixels of one frame.
        na: the objective's numerical aperture. The aperture's edge is sharp, so `na` has no gradient.
        wavelength: λ.
        pixel_size: at the sample, which is the camera's over the magnification.
        defocus: how far the light travels from the sample to the plane that is in focus.

    Example:
        >>> from jaxsdp import microscope
        >>> pupil = microscope.pupil((8, 8), na=0.1, wavelength=500e-9, pixel_size=1e-6)
        >>> abs(pupil[4]).tolist()
        [0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 0.0, 0.0]
    """
    rows, columns = _counts("frame_shape", frame_shape)
    na = _real("na", na, ())
    wavelength = _length("wavelength", wavelength, positive=True)
    pixel_size = _length("pixel_size", pixel_size, positive=True)
    defocus = _length("defocus", defocus)
    _check_aperture(na, wavelength, pixel_size)
    xp = _namespace(na, wavelength, pixel_size, defocus)

    row_frequency = (np.arange(rows) - rows // 2) / rows  # in cycles per pixel
    column_frequency = (np.arange(columns) - columns // 2) / columns
    frequency_squared = np.add.outer(row_frequency**2, column_frequency**2)
    sine_squared = xp.asarray(frequency_squared) * (wavelength / pixel_size) ** 2
    inside = sine_squared < na**2
    sine_squared = xp.where(inside, sine_squared, 0)
    cosine_less_one = -sine_squared / (1 + xp.sqrt(1 - sine_squared))  # free of cancellation
    phase = 2 * math.pi * (defocus / wavelength) * cosine_less_one
    return xp.where(inside, xp.exp(1j * phase.astype(np.float32)), 0).astype(np.complex64)


@standard_promotion()
def led_positions(
    grid: int | tuple[int, int], pitch: Any, *, order: str = "raster", first: Any = None
) -> Any:
    """The positions (L, 2), as (x, y), of a rectangular array of LEDs in the order in which they fire.

    Args:
        grid: the number of LEDs on each side, or (rows, columns).
        pitch: the distance between neighbours.
        order: "raster" goes along +x, one row after another along +y. "spiral" starts in the middle and
            goes +x, +y, −x, −x, −y, −y and so on, passing over places that are outside the grid.
        first: (x, y) of the LED that fires first. By default the array is centred on the optical axis.

    Example:
        >>> from jaxsdp import microscope
        >>> microscope.led_positions(2, pitch=4e-3).tolist()
        [[-0.002, -0.002], [0.002, -0.002], [-0.002, 0.002], [0.002, 0.002]]
    """
    rows, columns = _counts("grid", (grid, grid) if np.ndim(grid) == 0 else grid)
    pitch = _length("pitch", pitch, positive=True)
    if order not in _ORDERS:
        raise ValueError(f"order must be one of {', '.join(_ORDERS)}, not {order!r}")
    y, x = np.indices((rows, columns)).reshape(2, -1)
    steps = np.stack([x - (columns - 1) / 2, y - (rows - 1) / 2], axis=1)
    if order == "spiral":
        steps = steps[np.argsort(_spiral_index(x - (columns - 1) // 2, y - (rows - 1) // 2))]
    if first is None:
        return _namespace(pitch).asarray(steps) * pitch
    first = _length("first", first, shape=(2,))
    return _namespace(pitch, first).asarray(steps - steps[0]) * pitch + first[None]


@standard_promotion()
def shifts(
    positions: Any,
    frame_shape: tuple[int, int],
    *,
    height: Any,
    wavelength: Any,
    pixel_size: Any,
    glass_thickness: Any = 0.0,
    glass_index: Any = 1.52,
    centre: Any = (0.0, 0.0),
) -> Any:
    """The fractional shifts (L, 2), as (row, column), that these LEDs give the sample's spectrum.

    A shift is (sin θy, sin θx) · frame_shape · pixel_size / wavelength, where θ is the angle in air of the
    ray between the LED and the middle of the frame. An LED at +x has a positive column shift.

    Args:
        positions: (L, 2), the (x, y) of each LED.
        frame_shape: (h, w), the pixels of one frame.
        height: the air gap between the LEDs and the sample, or the glass under it.
        wavelength: of the LEDs.
        pixel_size: at the sample.
        glass_thickness: of the slide that the light crosses before the sample.
        glass_index: its refractive index.
        centre: (x, y) of the middle of the frame on the sample, which differs between tiles of a field.

    Example:
        >>> from jaxsdp import microscope
        >>> led = [[0.03, 0.0]]  # at a height of 0.04, sin θx is 0.6
        >>> shifts = microscope.shifts(led, (10, 10), height=0.04, wavelength=500e-9, pixel_size=1e-6)
        >>> shifts.round(3).tolist()
        [[0.0, 12.0]]
    """
    size = np.array(_counts("frame_shape", frame_shape))
    positions = _length("positions", positions, shape=None)
    if positions.shape[1:] != (2,) or not positions.size:
        raise ValueError(
            f"positions must have shape (L, 2), an x and a y for each LED, not {positions.shape}"
        )
    height = _length("height", height, positive=True)
    wavelength = _length("wavelength", wavelength, positive=True)
    pixel_size = _length("pixel_size", pixel_size, positive=True)
    thickness = _length("glass_thickness", glass_thickness)
    index = _real("glass_index", glass_index, ())
    centre = _length("centre", centre, shape=(2,))
    if not is_traced(thickness) and thickness < 0:
        raise ValueError(f"glass_thickness must be 0 or more, not {thickness:g}")
    if not is_traced(index) and index < 1:
        raise ValueError(f"glass_index must be 1 or more, such as 1.52 for a slide, not {index:g}")
    xp = _namespace(positions, height, wavelength, pixel_size, thickness, index, centre)

    sines = _sines(xp.asarray(positions) - centre[None], height, thickness, index)
    return sines[:, ::-1] * xp.asarray(size[None], dtype=sines.dtype) * (pixel_size / wavelength)


def _sines(offsets: Any, height: Any, thickness: Any, index: Any) -> Any:
    """(sin θx, sin θy) in air, of the rays that reach the sample from LEDs at these offsets.

    At the distance r, Snell's law gives r = height · t + thickness · t / √(n² + (n² − 1) t²) for t = tan θ.
    Newton's method solves it for u = t / r, which is smooth on the axis too.
    """
    r_squared = (offsets**2).sum(axis=1, keepdims=True)
    u = 1 / (height + thickness / index)  # the paraxial ray
    for _ in range(_REFRACTION_STEPS):
        root = (index**2 + (index**2 - 1) * r_squared * u**2) ** 0.5
        residual = height * u + thickness * u / root - 1
        u = u - residual / (height + thickness * index**2 / root**3)
    return offsets * u / (1 + r_squared * u**2) ** 0.5


def _spiral_index(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The number of steps that the square spiral takes from (0, 0) to each (x, y)."""
    ring = np.maximum(np.abs(x), np.abs(y))
    corner = 4 * ring**2  # the index of (−ring, ring)
    along = 2 * ring + x - y  # the steps between that corner and (x, y)
    return np.where(x + y > 0, corner - along, corner + along)


def _namespace(*values: Any) -> Any:
    return jnp if is_traced(values) else np


def _counts(name: str, value: Any) -> tuple[int, int]:
    pair = np.asarray(value)
    if pair.shape != (2,) or pair.dtype.kind not in "iu" or pair.min() < 1:
        raise ValueError(f"{name} must be positive integers (rows, columns), not {value!r}")
    return int(pair[0]), int(pair[1])


def _real(name: str, value: Any, shape: tuple[int, ...] | None) -> Any:
    """Real numbers of this shape, or of any for None: traced, or else finite and in float64."""
    array = inputs.as_array(name, value)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, not complex")
    if shape is not None and array.shape != shape:
        wanted = "a pair (x, y)" if shape else "one number"
        raise ValueError(f"{name} must be {wanted}, but its shape is {array.shape}")
    if is_traced(array):
        return array
    # A Python float takes the precision of the traced numbers that it meets.
    return float(array) if shape == () else array.astype(np.float64)


def _length(name: str, value: Any, *, positive: bool = False, shape: tuple[int, ...] | None = ()) -> Any:
    """Lengths in metres. Concrete ones that were evidently meant in another unit are refused."""
    length = _real(name, value, shape)
    if is_traced(length):
        return length
    if positive and length <= 0:
        raise ValueError(f"{name} must be positive, not {length:g}")
    longest, unit = _LONGEST[name]
    largest = max(np.ravel(length), key=abs, default=0.0)
    if abs(largest) >= longest:
        if name == "wavelength" and largest < _MOST_MICROMETRES:
            unit = "µm"
        raise ValueError(
            f"{name} must be in metres, and {largest:g} m is too long; "
            f"{largest:g} {unit} is {largest * _METRES[unit]:g}"
        )
    return length


def _check_aperture(na: Any, wavelength: Any, pixel_size: Any) -> None:
    if is_traced(na):
        return
    if not 0 < na <= 1:
        hint = "; with immersion, divide na and the wavelength by the medium's index" if na > 1 else ""
        raise ValueError(f"na must be above 0 and at most 1, not {na:g}{hint}")
    if is_traced((wavelength, pixel_size)):
        return
    largest = wavelength / (2 * na)
    if pixel_size > largest * (1 + _ROUNDING):
        raise ValueError(
            f"an aperture of na {na:g} is wider than the band of frames with pixel_size {pixel_size:g}; "
            f"the pixel at the sample (the camera's over the magnification) can be at most {largest:.7g}"
        )
