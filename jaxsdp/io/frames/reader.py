"""The input of phase retrieval: a stack of frames, and the set-up that made them."""

import math
import os

import numpy as np

from jaxsdp.io.frames import cxi, geometry, layout, memory, setups
from jaxsdp.io.frames.description import Description, metres
from jaxsdp.io.frames.layout import IMAGES, PER_PIXEL
from jaxsdp.io.frames.setups import Arrays
from jaxsdp.io.frames.variables import STACK, Variables, open_variables

_KINDS = ("intensities", "amplitudes")


def read_frames(
    path: str | os.PathLike[str],
    microscope: str | os.PathLike[str] | None = None,
    *,
    limits: bool = True,
    focus: float | str | None = None,
) -> dict[str, np.ndarray]:
    """The frames in a NumPy, MATLAB, HDF5, CXI or TIFF file, or a folder of images, with their set-up.

    Args:
        path: the frames, along the first axis or the last. Without `microscope` the file is CXI, or holds
            arrays with the names that are returned, or `amplitudes` in place of `intensities`.
        microscope: a TOML file that describes the frames and the set-up (docs/frames.md).
        limits: False lifts the limit on how far a compressed file may expand.
        focus: the distance from the beam's focus to the sample, which makes a CXI file a near-field scan.
            In metres, or a string such as "3.65 mm"; infinite for a parallel beam.

    Returns:
        `intensities` in their own type, with the frames along the first axis. The set-up: `masks`; or `pupil`
        and `shifts`; or `positions`, `transfers` or both, with any `probe`. Those of `shape`, `valid`,
        `background`, `start`, `signal` and `pixel_size` that are given. A described microscope has the
        camera's pixel at the sample, `frame_pixel_size`, in place of the object's.

    Example:
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> from jaxsdp.io import read_frames
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "frames.npz")
        ...     np.savez(path, intensities=np.ones((3, 4, 4)), masks=np.ones((3, 4, 4)))
        ...     arrays = read_frames(path)
        >>> sorted(arrays), arrays["intensities"].shape
        (['intensities', 'masks'], (3, 4, 4))
    """
    focus = _checked_focus(focus)
    with open_variables(path, limits) as variables:
        description = Description(microscope, variables, limits)
        if cxi.is_cxi(variables):
            variables = cxi.scan(variables, focus, has_positions="setup.positions" in description)
            description.variables = variables
        elif focus is not None:
            raise variables.error("--focus (focus= in Python) applies only to a CXI file, which this is not")
        stack, kind = _stack(variables, description)
        arrays = setups.read(description) | _extras(variables, description)
        points = geometry.positions(description) if description.has_table("leds") else None

        if setups.is_propagated(arrays):
            stack = stack[None] if stack.ndim == 2 else setups.without_leading_ones(stack, 3)
        if points is not None or stack.ndim > 1 or setups.is_propagated(arrays):
            # Otherwise a vector is the frames one after another.
            axis = layout.frame_axis(stack.shape, arrays, points, description)
            stack = np.moveaxis(stack, axis, 0)
            layout.align(arrays, stack.shape, axis, variables)
        crop = geometry.crop(description, stack.shape[1:])
        if "masks" not in arrays and not setups.is_propagated(arrays) and description.path is not None:
            _add_geometry(arrays, points, crop, description)

        stack = memory.in_c_order(crop.apply(stack))
        arrays |= {name: crop.apply(arrays[name]) for name in PER_PIXEL if name in arrays}
        if variables.format == "cxi" and "positions" in arrays and "transfers" not in arrays:
            _move_centres_to_corner(stack, arrays)
        if "frames.saturation" in description:
            saturated = stack >= description.number("frames.saturation")
            arrays["valid"] = arrays.get("valid", True) & ~saturated
    if kind == "amplitudes":
        stack = _square(stack)
        if "background" in arrays:
            arrays["background"] = _square(arrays["background"])
    return {name: np.asarray(array, order="C") for name, array in {"intensities": stack, **arrays}.items()}


def _checked_focus(focus: float | str | None) -> float | None:
    if focus is None:
        return None
    distance = metres("focus", focus)
    if distance == 0 or math.isnan(distance):
        raise ValueError(f"focus must be a nonzero distance, or inf for a parallel beam, not {focus}")
    return distance


def _stack(variables: Variables, description: Description) -> tuple[np.ndarray, str]:
    """The frames as they are stored, and whether they are intensities or amplitudes."""
    unnamed = variables.format in ("images", "npy")
    if unnamed and description.path is None:
        raise variables.error(
            "holds only frames; describe the set-up in a TOML file (--microscope). "
            "To make frames from a picture, use `jaxsdp simulate`"
        )
    if "frames.variable" in description:
        stack = description.variable("frames.variable")
        name = description.required("frames.variable")
    else:
        names = [STACK] if unnamed else [name for name in _KINDS if name in variables]
        if not names:
            hint = f"; name the frames with frames.variable in {description.path}" if description.path else ""
            raise variables.error(f"has no intensities; it holds {variables.listing()}{hint}")
        name = names[0]
        stack = variables[name]
    if stack.dtype.kind == "c" or not stack.ndim or not stack.size:
        raise variables.error(f"{name} must be real frames, not {stack.dtype} of shape {stack.shape}")

    kind = "intensities" if variables.format == "images" else name
    if "frames.values" in description or kind not in _KINDS:
        kind = description.choice("frames.values", _KINDS)
    return stack, kind


def _extras(variables: Variables, description: Description) -> Arrays:
    """The optional arrays. The file's images show the whole field, so a crop leaves them out."""
    arrays = {}
    for name in PER_PIXEL:
        if f"frames.{name}" in description:
            arrays[name] = description.array(f"frames.{name}")
        elif name in variables:
            arrays[name] = variables[name]
    if "valid" in arrays:
        if not np.isin(arrays["valid"], (0, 1, np.iinfo(np.uint8).max)).all():  # a picture's white is 255
            raise variables.error("valid must be true or 1 for a good pixel, and false or 0 for a bad one")
        arrays["valid"] = arrays["valid"].astype(bool)
    if "background" in arrays and arrays["background"].dtype.kind == "c":
        raise variables.error("background must be real, not complex")
    if "frames.crop" not in description:
        arrays |= {name: variables[name] for name in IMAGES if name in variables}
    return arrays


def _add_geometry(
    arrays: Arrays, points: np.ndarray | None, crop: geometry.Crop, description: Description
) -> None:
    if len(crop.shape) != 2:
        raise description.variables.error("the frames must be a stack (L, h, w) or (h, w, L), not a vector")
    arrays["pupil"] = geometry.pupil(description, arrays.get("pupil"), crop)
    if points is not None:
        arrays["shifts"] = geometry.shifts(description, points, crop)


def _move_centres_to_corner(stack: np.ndarray, arrays: Arrays) -> None:
    """CXI centres a diffraction pattern, and the FFT has its zero frequency in the corner."""
    memory.move_centre_to_corner(stack)
    for name in PER_PIXEL:
        if name in arrays and arrays[name].ndim:
            arrays[name] = np.fft.ifftshift(arrays[name], axes=tuple(range(arrays[name].ndim))[-2:])


def _square(amplitudes: np.ndarray) -> np.ndarray:
    """In place, unless the type is too narrow."""
    dtype = np.dtype(np.float64 if amplitudes.dtype == np.float64 else np.float32)
    is_reusable = amplitudes.dtype == dtype and amplitudes.flags.writeable
    squares = amplitudes if is_reusable else memory.empty(amplitudes.shape, dtype)
    return np.square(amplitudes, out=squares, dtype=dtype)
