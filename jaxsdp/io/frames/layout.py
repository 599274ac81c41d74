"""Which axis of a stack holds the frames, and the other arrays brought into line with it."""

import math

import numpy as np

from jaxsdp.io.frames.description import Description
from jaxsdp.io.frames.setups import Arrays, is_propagated
from jaxsdp.io.frames.variables import Variables
from jaxsdp.io.source import FormatError

Shape = tuple[int, ...]

PER_PIXEL = ("valid", "background")
IMAGES = ("start", "signal")
_AXES = {"first": 0, "last": -1}


def frame_axis(shape: Shape, arrays: Arrays, points: np.ndarray | None, description: Description) -> int:
    """0 or −1: the axis along which the frames agree with the other arrays."""
    variables = description.variables
    if "masks" not in arrays and len(shape) != 3:
        raise variables.error(f"the frames must be a stack (L, h, w) or (h, w, L), not {shape}")
    axes = list(_AXES.values())
    if "frames.axis" in description:
        axes = [_AXES[description.choice("frames.axis", tuple(_AXES))]]
    elif variables.format == "cxi":
        axes = [0]
    layouts = {axis: _moved(shape, axis) for axis in axes}

    fitting = [axis for axis in axes if _agrees(layouts[axis], arrays, points, description)]
    if not fitting:
        raise _mismatch(shape, layouts, arrays, points, description)
    fitting = [axis for axis in fitting if _extras_agree(layouts[axis], arrays)] or fitting
    if len(fitting) == 1 or variables.format == "images":
        return fitting[0]
    if description.path is not None:
        raise description.error(
            f'the frames of shape {shape} could lie along either axis; set frames.axis to "first" or "last"'
        )
    # n × n × L is square frames in MATLAB, and in a scan or a defocus stack, which come from a camera.
    is_square_stack = len(shape) == 3 and shape[0] == shape[1] != shape[2]
    return -1 if is_square_stack and (variables.format == "mat" or is_propagated(arrays)) else 0


def _moved(shape: Shape, axis: int) -> Shape:
    """The shape once the first or the last axis is in front."""
    return shape if axis == 0 else shape[-1:] + shape[:-1]


def _agrees(layout: Shape, arrays: Arrays, points: np.ndarray | None, description: Description) -> bool:
    """Whether frames (L, ...) agree with the set-up. A described pupil is checked later, with the crop."""
    if "masks" in arrays:
        return layout in (arrays["masks"].shape, _moved(arrays["masks"].shape, -1))
    if is_propagated(arrays):
        return not _disagreements(layout, arrays)
    if layout[0] != len(arrays["shifts"] if points is None else points):
        return False
    return "pupil" not in arrays or "frames.crop" in description or arrays["pupil"].shape == layout[1:]


def _disagreements(layout: Shape, arrays: Arrays) -> list[str]:
    """How the arrays of a scan or a defocus stack fail to fit the frames (L, h, w)."""
    count, frame = layout[0], layout[1:]
    causes = []
    if "positions" in arrays and len(arrays["positions"]) != count:
        causes.append(f"there are {len(arrays['positions'])} positions")
    if "probe" in arrays:
        shape = arrays["probe"].shape
        if len(shape) > len(layout) or frame not in (shape[-2:], shape[:2]):
            causes.append(f"probe has shape {shape}")
    if "transfers" in arrays:
        shape = arrays["transfers"].shape
        if shape not in (frame, (1, *frame), layout, (*frame, count)):
            causes.append(f"transfers have shape {shape}")
    return causes


def _extras_agree(layout: Shape, arrays: Arrays) -> bool:
    images = [arrays[name] for name in IMAGES if name in arrays and "masks" in arrays]
    if any(np.squeeze(image).shape != tuple(size for size in layout[1:] if size > 1) for image in images):
        return False
    return all(
        _broadcasts(arrays[name].shape, layout) for name in PER_PIXEL if _is_frame(arrays, name, layout)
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
    if is_propagated(arrays):
        # Report the layout that comes closest, or else one with square frames, or else the first.
        closest = min(
            layouts.values(), key=lambda each: (len(_disagreements(each, arrays)), each[1] != each[2])
        )
        frames = f"which is {closest[0]} frames of {closest[1:]}"
        causes = " and ".join(_disagreements(closest, arrays))
        return variables.error(f"intensities have shape {shape}, {frames}, but {causes}")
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


def align(arrays: Arrays, layout: Shape, axis: int, variables: Variables) -> None:
    """Put the frames of the other arrays, and the modes of a probe, along the first axis too."""
    for name in ("masks", "transfers", "probe"):
        if name in arrays:
            shape = arrays[name].shape
            if _moved(shape, -1)[1:] == layout[1:] and (axis == -1 or shape[1:] != layout[1:]):
                arrays[name] = np.moveaxis(arrays[name], -1, 0)
            if name != "masks" and len(shape) == len(layout) and len(arrays[name]) == 1:
                arrays[name] = arrays[name][0]
    for name in PER_PIXEL:
        if name in arrays:
            arrays[name] = _per_pixel(name, arrays[name], layout, axis, variables)
    for name in IMAGES:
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
