"""The input of phase retrieval: a stack of frames, and the masks or the microscope that made them."""

import math
import os

import numpy as np

from jaxsdp.io import geometry
from jaxsdp.io.description import Description
from jaxsdp.io.source import FormatError
from jaxsdp.io.variables import STACK, Variables, open_variables

Arrays = dict[str, np.ndarray]
Shape = tuple[int, ...]

_KINDS = ("intensities", "amplitudes")
_AXES = {"first": 0, "last": -1}
_PER_PIXEL = ("valid", "background")
_IMAGES = ("start", "signal")


def read_frames(
    path: str | os.PathLike[str], microscope: str | os.PathLike[str] | None = None, *, limits: bool = True
) -> dict[str, np.ndarray]:
    """The frames in a .npz, .npy, MATLAB or TIFF file, with their set-up.

    Args:
        path: the frames, along the first axis or the last. Without `microscope` the file holds arrays
            with the names that are returned, or `amplitudes` in place of `intensities`.
        microscope: a TOML file that describes the frames, the optics and the LEDs (docs/microscope.md).
        limits: False lifts the limit on how far a compressed MATLAB or TIFF file may expand.

    Returns:
        `intensities`, with the frames along the first axis; either `masks`, or `pupil` and `shifts`; and
        those of `shape`, `valid`, `background`, `start` and `signal` that are given.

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
    with open_variables(path, limits) as variables:
        description = Description(microscope, variables, limits)
        stack, kind = _stack(variables, description)
        arrays = _set_up(variables, description) | _extras(variables, description)
        points = geometry.positions(description) if description.has_table("leds") else None

        if points is not None or stack.ndim > 1:  # a vector is the frames one after another
            axis = _frame_axis(stack.shape, arrays, points, description)
            stack = np.moveaxis(stack, axis, 0)
            _align(arrays, stack.shape, axis, variables)
        crop = geometry.crop(description, stack.shape[1:])
        if "masks" not in arrays and description.path is not None:
            _add_geometry(arrays, points, crop, description)

        stack = crop.apply(stack)
        arrays |= {name: crop.apply(arrays[name]) for name in _PER_PIXEL if name in arrays}
        if "frames.saturation" in description:
            saturated = stack >= description.number("frames.saturation")
            arrays["valid"] = arrays.get("valid", True) & ~saturated
    if kind == "amplitudes":
        stack = _square(stack)
        if "background" in arrays:
            arrays["background"] = _square(arrays["background"])
    return {name: np.asarray(array, order="C") for name, array in {"intensities": stack, **arrays}.items()}


def _stack(variables: Variables, description: Description) -> tuple[np.ndarray, str]:
    """The frames as they are stored, and whether they are intensities or amplitudes."""
    unnamed = variables.format in ("tiff", "npy")
    if unnamed and description.path is None:
        raise variables.error("holds only frames; describe the microscope in a TOML file (--microscope)")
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

    kind = "intensities" if variables.format == "tiff" else name
    if "frames.values" in description or kind not in _KINDS:
        kind = description.choice("frames.values", _KINDS)
    return stack, kind


def _set_up(variables: Variables, description: Description) -> Arrays:
    """The masks, or whichever of the pupil, the shifts and the shape are given as arrays."""
    if description.has_table("optics") or description.has_table("leds"):
        names = [] if description.has_table("leds") else ["shifts"]
        if "optics.na" not in description and "optics.pupil" not in description and "pupil" in variables:
            names.append("pupil")
    elif "masks" in variables and "pupil" in variables:
        raise variables.error("holds both masks and a pupil; keep those of the set-up that was used")
    else:
        names = ["pupil", "shifts"] if "pupil" in variables else ["masks"]
    if missing := [name for name in names if name not in variables]:
        hint = "a microscope can be described by [optics] and [leds] in a TOML file (--microscope)"
        raise variables.error(f"has no {' and no '.join(missing)}; it holds {variables.listing()}; {hint}")
    arrays = {name: variables[name] for name in names}

    if (measured := geometry.measured_pupil(description)) is not None:
        arrays["pupil"] = measured
    if "pupil" in arrays and arrays["pupil"].ndim != 2:
        raise variables.error(f"pupil must have the shape of one frame, not {arrays['pupil'].shape}")
    if "shifts" in arrays:
        arrays["shifts"] = _as_shifts(arrays["shifts"], variables)
    if "optics.object_shape" in description:
        shape = description.integers("optics.object_shape", (1, 2), "a size or [rows, columns]")
        arrays["shape"] = np.array([shape[0], shape[-1]])
    elif "shape" in variables and "masks" not in arrays and "frames.crop" not in description:
        arrays["shape"] = _as_shape(variables["shape"], variables)
    return arrays


def _as_shifts(shifts: np.ndarray, variables: Variables) -> np.ndarray:
    if shifts.ndim != 2 or 2 not in shifts.shape:
        raise variables.error(f"shifts must be (L, 2), a row and a column for each frame, not {shifts.shape}")
    return shifts if shifts.shape[1] == 2 else shifts.T


def _as_shape(shape: np.ndarray, variables: Variables) -> np.ndarray:
    """Two integers, from a row of doubles too. One number stands for a square."""
    shape = shape.ravel()
    if shape.dtype.kind == "f" and np.all((shape == shape.round()) & (abs(shape) < np.iinfo(np.int32).max)):
        shape = shape.astype(np.int64)
    if shape.size not in (1, 2) or shape.dtype.kind not in "iu":
        raise variables.error("shape must be two integers, the object's rows and columns, or left out")
    return shape[[0, -1]]


def _extras(variables: Variables, description: Description) -> Arrays:
    """The optional arrays. The file's images show the whole field, so a crop leaves them out."""
    arrays = {}
    for name in _PER_PIXEL:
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
        arrays |= {name: variables[name] for name in _IMAGES if name in variables}
    return arrays


def _frame_axis(shape: Shape, arrays: Arrays, points: np.ndarray | None, description: Description) -> int:
    """0 or −1: the axis along which the frames agree with the other arrays."""
    variables = description.variables
    if "masks" not in arrays and len(shape) != 3:
        raise variables.error(f"the frames must be a stack (L, h, w) or (h, w, L), not {shape}")
    axes = list(_AXES.values())
    if "frames.axis" in description:
        axes = [_AXES[description.choice("frames.axis", tuple(_AXES))]]
    layouts = {axis: _moved(shape, axis) for axis in axes}

    fitting = [axis for axis in axes if _agrees(layouts[axis], arrays, points, description)]
    if not fitting:
        raise _mismatch(shape, layouts, arrays, points, description)
    fitting = [axis for axis in fitting if _extras_agree(layouts[axis], arrays)] or fitting
    if len(fitting) == 1 or variables.format == "tiff":
        return fitting[0]
    if description.path is not None:
        raise description.error(
            f'the frames of shape {shape} could lie along either axis; set frames.axis to "first" or "last"'
        )
    # In MATLAB, n × n × L is the usual way to keep square frames.
    is_square_stack = len(shape) == 3 and shape[0] == shape[1] != shape[2]
    return -1 if variables.format == "mat" and is_square_stack else 0


def _moved(shape: Shape, axis: int) -> Shape:
    """The shape once the first or the last axis is in front."""
    return shape if axis == 0 else shape[-1:] + shape[:-1]


def _agrees(layout: Shape, arrays: Arrays, points: np.ndarray | None, description: Description) -> bool:
    """Whether frames (L, ...) agree with the set-up. A described pupil is checked later, with the crop."""
    if "masks" in arrays:
        return layout in (arrays["masks"].shape, _moved(arrays["masks"].shape, -1))
    if layout[0] != len(arrays["shifts"] if points is None else points):
        return False
    return "pupil" not in arrays or "frames.crop" in description or arrays["pupil"].shape == layout[1:]


def _extras_agree(layout: Shape, arrays: Arrays) -> bool:
    images = [arrays[name] for name in _IMAGES if name in arrays and "masks" in arrays]
    if any(np.squeeze(image).shape != tuple(size for size in layout[1:] if size > 1) for image in images):
        return False
    return all(
        _broadcasts(arrays[name].shape, layout) for name in _PER_PIXEL if _is_frame(arrays, name, layout)
    )


def _is_frame(arrays: Arrays, name: str, layout: Shape) -> bool:
    return name in arrays and arrays[name].ndim == len(layout) - 1


def _mismatch(
    shape: Shape,
    layouts: dict[int, Shape],
    arrays: Arrays,
    points: np.ndarray | None,
    description: Description,
) -> FormatError:
    variables = description.variables
    if "masks" in arrays:
        return variables.error(f"intensities have shape {shape}, but masks need {arrays['masks'].shape}")
    count = len(arrays["shifts"] if points is None else points)
    for layout in layouts.values():
        if layout[0] == count:
            return variables.error(f"pupil has shape {arrays['pupil'].shape}, but a frame has {layout[1:]}")
    # Report the layout whose frames match the pupil, or else one with square frames, or else the first.
    frame = arrays["pupil"].shape if "pupil" in arrays else None
    found, *_ = min(layouts.values(), key=lambda each: (each[1:] != frame, each[1] != each[2]))
    if points is None:
        return variables.error(
            f"intensities have shape {shape}, which is {found} frames, but there are {count} shifts"
        )
    side = math.isqrt(found)
    remedy = f"leds.grid = {side} would fit" if side**2 == found else f"list {found} in leds.positions"
    return description.error(
        f"there are {count} LEDs, but {variables.name} has {found} frames, in shape {shape}; {remedy}"
    )


def _align(arrays: Arrays, layout: Shape, axis: int, variables: Variables) -> None:
    """Put the frames of the other arrays along the first axis too."""
    if "masks" in arrays:
        masks = arrays["masks"]
        if _moved(masks.shape, -1) == layout and (axis == -1 or masks.shape != layout):
            arrays["masks"] = np.moveaxis(masks, -1, 0)
    for name in _PER_PIXEL:
        if name in arrays:
            arrays[name] = _per_pixel(name, arrays[name], layout, axis, variables)
    for name in _IMAGES:
        if name in arrays and len(layout) == 2 and variables.format == "mat" and 1 in arrays[name].shape:
            arrays[name] = arrays[name].ravel()


def _per_pixel(name: str, array: np.ndarray, layout: Shape, axis: int, variables: Variables) -> np.ndarray:
    """The array in a shape that broadcasts to the frames (L, ...). A vector has a value for each frame."""
    count = layout[0]
    if array.size == 1:
        return array.reshape(())
    if array.ndim < len(layout) and array.size == count and count in array.shape:
        if array.shape != layout[1:] and _broadcasts(array.shape, layout):
            each_frame = (*[1] * (len(layout) - 1), count)
            raise variables.error(
                f"{name} of shape {array.shape} could be for each frame or for each line of a frame; "
                f"give it the shape {each_frame} or {layout[1:]}"
            )
        if array.shape != layout[1:]:
            return array.reshape(count, *[1] * (len(layout) - 1))
    options = [array]
    if array.ndim == len(layout):
        per_frame = array.size == array.shape[-1] == count and array.ndim > 2
        options.insert(0 if axis == -1 or per_frame else 1, np.moveaxis(array, -1, 0))
    for option in options:
        if _broadcasts(option.shape, layout):
            return option
    raise variables.error(
        f"{name} has shape {array.shape}, but must be one value, one for each of the {count} frames, "
        f"a frame {layout[1:]} or a stack {layout}"
    )


def _broadcasts(shape: Shape, target: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def _add_geometry(
    arrays: Arrays, points: np.ndarray | None, crop: geometry.Crop, description: Description
) -> None:
    if len(crop.shape) != 2:
        raise description.variables.error("the frames must be a stack (L, h, w) or (h, w, L), not a vector")
    arrays["pupil"] = geometry.pupil(description, arrays.get("pupil"), crop)
    if points is not None:
        arrays["shifts"] = geometry.shifts(description, points, crop)


def _square(amplitudes: np.ndarray) -> np.ndarray:
    return np.square(amplitudes, dtype=np.float64 if amplitudes.dtype == np.float64 else np.float32)
