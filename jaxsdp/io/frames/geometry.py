"""The pupil, the shifts and the crop that a microscope's description gives.

`jaxsdp.microscope` imports JAX, so it is imported only where it is called.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsdp.io.frames.description import METRES, Description
from jaxsdp.io.source import FormatError

_MOST_LEDS = 10**6  # far more than any array has; a larger grid is a typing error


class Crop(NamedTuple):
    """The pixels of each frame that are kept."""

    corner: tuple[int, ...]
    shape: tuple[int, ...]
    frame_shape: tuple[int, ...]

    def offset(self) -> np.ndarray:
        """(x, y) of its middle from the frame's, in pixels."""
        rows_and_columns = np.array(self.corner) + (np.array(self.shape) - self.frame_shape) / 2
        return rows_and_columns[::-1]

    def apply(self, array: np.ndarray) -> np.ndarray:
        """Crop frames, or an array that broadcasts to them."""
        for axis in range(-min(array.ndim, len(self.shape)), 0):
            if array.shape[axis] > self.shape[axis]:
                array = array.take(self.corner[axis] + np.arange(self.shape[axis]), axis=axis)
        return array


def crop(description: Description, frame_shape: tuple[int, ...]) -> Crop:
    if "frames.crop" not in description:
        return Crop(corner=(0,) * len(frame_shape), shape=frame_shape, frame_shape=frame_shape)
    if not description.has_table("leds"):
        raise description.error("frames.crop changes the shifts, so it needs the table [leds]")
    wanted = "a size, [rows, columns] or [top, left, rows, columns]"
    given = description.integers("frames.crop", (1, 2, 4), wanted)
    shape = np.broadcast_to(given[-2:], 2)
    corner = np.array(given[:2]) if len(given) == 4 else (frame_shape - shape) // 2
    if shape.min() < 1 or corner.min() < 0 or np.any(corner + shape > frame_shape):
        whole = [0, 0, *frame_shape]
        raise description.error(f"frames.crop {given} is not within the frames; the whole frame is {whole}")
    return Crop(corner=tuple(corner.tolist()), shape=tuple(shape.tolist()), frame_shape=frame_shape)


def positions(description: Description) -> np.ndarray:
    """(L, 2), the (x, y) of each LED along the camera's axes."""
    description.exclude("leds.positions", "leds.grid", "leds.pitch", "leds.order", "leds.first")
    description.exclude("leds.grid", "leds.positions_unit")
    points = _listed(description) if "leds.positions" in description else _on_grid(description)
    if "leds.mirror" in description:
        axes = description.choice("leds.mirror", ("x", "y", "xy"))
        points = points * [-1 if axis in axes else 1 for axis in "xy"]
    angle = math.radians(description.number("leds.rotation", 0.0))
    rotation = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    return points @ rotation


def shifts(description: Description, points: np.ndarray, crop: Crop) -> np.ndarray:
    from jaxsdp import microscope

    pixel = pixel_size(description)
    centre = description.point("optics.centre") if "optics.centre" in description else np.zeros(2)
    glass = {"glass_thickness": description.length("leds.glass_thickness", 0.0)}
    if "leds.glass_index" in description:
        glass["glass_index"] = description.number("leds.glass_index")
    with _naming(description):
        return microscope.shifts(
            points,
            (crop.shape[0], crop.shape[1]),
            height=description.length("leds.height"),
            wavelength=description.length("optics.wavelength"),
            pixel_size=pixel,
            centre=centre + crop.offset() * pixel,
            **glass,
        )


def measured_pupil(description: Description) -> np.ndarray | None:
    """The array that optics.pupil names. A single 0 is how MATLAB scripts say that there is none."""
    if "optics.pupil" not in description:
        return None
    array = description.array("optics.pupil")
    return None if array.size <= 1 and not array.any() else array


def pupil(description: Description, measured: np.ndarray | None, crop: Crop) -> np.ndarray:
    """The ideal pupil, or the measured one with any defocus added inside the aperture."""
    if measured is None:
        return _ideal_pupil(description, crop)
    if measured.shape not in (crop.shape, crop.frame_shape):
        raise description.error(
            f"the pupil has shape {measured.shape}, but the frames' is {crop.frame_shape}"
        )
    measured = _resample(measured, crop.shape)
    if not description.length("optics.defocus", 0.0):
        return measured
    ideal = _ideal_pupil(description, crop)
    return measured * np.where(ideal == 0, 1, ideal)


def _ideal_pupil(description: Description, crop: Crop) -> np.ndarray:
    from jaxsdp import microscope

    with _naming(description):
        return microscope.pupil(
            (crop.shape[0], crop.shape[1]),
            na=description.number("optics.na"),
            wavelength=description.length("optics.wavelength"),
            pixel_size=pixel_size(description),
            defocus=description.length("optics.defocus", 0.0),
        )


def _resample(pupil: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A centred pupil, interpolated linearly to the frequencies of a smaller frame with the same band."""
    dtype = np.result_type(pupil, np.complex64)
    for axis, (old, new) in enumerate(zip(pupil.shape, shape, strict=True)):
        if old != new:
            places = np.clip((np.arange(new) - new // 2) * old / new + old // 2, 0, old - 1)
            below = np.floor(places).astype(int)
            weight = np.expand_dims(places - below, 1 - axis)
            above = np.minimum(below + 1, old - 1)
            pupil = (1 - weight) * pupil.take(below, axis) + weight * pupil.take(above, axis)
    return pupil.astype(dtype)


def pixel_size(description: Description) -> float:
    """That of the camera, at the sample."""
    description.exclude("optics.pixel_size", "optics.camera_pixel", "optics.magnification")
    if "optics.camera_pixel" not in description and "optics.magnification" not in description:
        return description.length("optics.pixel_size")
    magnification = description.number("optics.magnification")
    if magnification <= 0:
        raise description.wrong("optics.magnification", "positive")
    return description.length("optics.camera_pixel") / magnification


def _listed(description: Description) -> np.ndarray:
    unit = "m"
    if "leds.positions_unit" in description:
        unit = description.choice("leds.positions_unit", tuple(METRES))
    points = description.numbers("leds.positions", unit=METRES[unit])
    if points.ndim != 2 or 2 not in points.shape:
        raise description.wrong("leds.positions", "an [x, y] for each LED")
    return points if points.shape[1] == 2 else points.T


def _on_grid(description: Description) -> np.ndarray:
    from jaxsdp import microscope

    wanted = "the number of LEDs on a side, or [rows, columns]"
    grid = description.integers("leds.grid", (1, 2), wanted)
    if not 0 < grid[0] * grid[-1] <= _MOST_LEDS:
        raise description.wrong("leds.grid", wanted)
    with _naming(description):
        return microscope.led_positions(
            (grid[0], grid[-1]),
            description.length("leds.pitch"),
            order=description.choice("leds.order", ("raster", "spiral")),
            first=description.point("leds.first") if "leds.first" in description else None,
        )


@contextlib.contextmanager
def _naming(description: Description) -> Iterator[None]:
    """Put the description's name before an error in the geometry."""
    try:
        yield
    except FormatError:
        raise
    except ValueError as error:
        raise description.error(str(error)) from None
