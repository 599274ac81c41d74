"""Which instrument made the frames, and the arrays that describe it."""

import numpy as np

from jaxsdp.io.frames import geometry
from jaxsdp.io.frames.description import METRES, Description
from jaxsdp.io.frames.variables import Variables

Arrays = dict[str, np.ndarray]

_PROPAGATED = ("probe", "positions", "transfers")
# The arrays that only one instrument has. `positions` is also a usual name for those of LEDs, so it tells a
# scan only where the file has nothing else.
_TELLING = {"masks": ("masks",), "microscope": ("pupil",), "propagation": ("probe", "transfers")}
_HINT = "a TOML file (--microscope) can name them in [setup], or describe a microscope in [optics] and [leds]"


def read(description: Description) -> Arrays:
    """The arrays of one set-up as they are stored, with any `shape` and `pixel_size` of the object."""
    instrument = _instrument(description)
    if instrument == "masks":
        arrays = {"masks": _array("masks", description)}
    elif instrument == "microscope":
        arrays = _microscope(description)
    else:
        arrays = _propagation(description)

    variables = description.variables
    if "optics.object_shape" in description:
        shape = description.integers("optics.object_shape", (1, 2), "a size or [rows, columns]")
        arrays["shape"] = np.array([shape[0], shape[-1]])
    elif "shape" in variables and "masks" not in arrays and "frames.crop" not in description:
        arrays["shape"] = _as_shape(variables["shape"], variables)
    return arrays | _pixel_size(description)


def is_propagated(arrays: Arrays) -> bool:
    """Whether the set-up is a scan or a defocus stack."""
    return "positions" in arrays or "transfers" in arrays


def _has_optics(description: Description) -> bool:
    return description.has_table("optics") or description.has_table("leds")


def _instrument(description: Description) -> str:
    """That which the description chooses, or else the file's."""
    variables = description.variables
    if _has_optics(description):
        if description.has_table("setup"):
            raise description.error("give [setup], or a microscope's [optics] and [leds], not both")
        return "microscope"
    description.exclude("setup.masks", *(f"setup.{name}" for name in _PROPAGATED))
    if "setup.masks" in description:
        return "masks"
    if any(f"setup.{name}" in description for name in _PROPAGATED):
        return "propagation"

    found = {
        instrument: name
        for instrument, names in _TELLING.items()
        for name in names[::-1]
        if name in variables
    }
    if len(found) > 1:
        first, second, *_ = (name if name.endswith("s") else f"a {name}" for name in found.values())
        raise variables.error(f"holds both {first} and {second}; keep those of the set-up that was used")
    if found:
        return next(iter(found))
    if "shifts" in variables:
        return "microscope"
    if "positions" in variables:
        return "propagation"
    needs = "has no masks, no pupil and shifts, no positions and no transfers"
    raise variables.error(f"{needs}; it holds {variables.listing()}; {_HINT}")


def _is_given(name: str, description: Description) -> bool:
    return f"setup.{name}" in description or name in description.variables


def _array(name: str, description: Description) -> np.ndarray:
    key = f"setup.{name}"
    return description.array(key) if key in description else description.variables[name]


def _microscope(description: Description) -> Arrays:
    """Whichever of the pupil and the shifts are given as arrays."""
    variables = description.variables
    names = ["pupil", "shifts"]
    if _has_optics(description):
        names = [] if description.has_table("leds") else ["shifts"]
        if "optics.na" not in description and "optics.pupil" not in description and "pupil" in variables:
            names.append("pupil")
    if missing := [name for name in names if name not in variables]:
        hint = "a microscope can be described by [optics] and [leds] in a TOML file (--microscope)"
        raise variables.error(f"has no {' and no '.join(missing)}; it holds {variables.listing()}; {hint}")
    arrays = {name: variables[name] for name in names}

    if (measured := geometry.measured_pupil(description)) is not None:
        arrays["pupil"] = measured
    if "pupil" in arrays and arrays["pupil"].ndim != 2:
        raise variables.error(f"pupil must have the shape of one frame, not {arrays['pupil'].shape}")
    if "shifts" in arrays:
        arrays["shifts"] = _as_pairs("shifts", arrays["shifts"], variables)
    return arrays


def _propagation(description: Description) -> Arrays:
    variables = description.variables
    arrays = {name: _array(name, description) for name in _PROPAGATED if _is_given(name, description)}
    if not is_propagated(arrays):
        cause = "has a probe, but no positions for a scan and no transfers for the near field"
        raise variables.error(f"{cause}; it holds {variables.listing()}; {_HINT}")
    if (unit := variables.unit(str(description.values.get("setup.positions", "positions")))) in METRES:
        raise variables.error(f"positions are in {unit}, but must be in pixels of the object")
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            raise variables.error(f"{name} must be finite")
        if name != "positions":
            arrays[name] = without_leading_ones(array, 3)
        elif array.dtype.kind == "c":
            raise variables.error("positions must be real: a row and a column for each frame")
        else:
            arrays[name] = _as_pairs(name, without_leading_ones(array, 2), variables).astype(np.float64)
    return arrays


def without_leading_ones(array: np.ndarray, ndim: int) -> np.ndarray:
    """Programs for tomography keep a single scan under further axes of length 1."""
    while array.ndim > ndim and len(array) == 1:
        array = array[0]
    return array


def _as_pairs(name: str, pairs: np.ndarray, variables: Variables) -> np.ndarray:
    if pairs.ndim != 2 or 2 not in pairs.shape:
        raise variables.error(f"{name} must be (L, 2), a row and a column for each frame, not {pairs.shape}")
    return pairs if pairs.shape[1] == 2 else pairs.T


def _as_shape(shape: np.ndarray, variables: Variables) -> np.ndarray:
    """Two integers, from a row of doubles too. One number stands for a square."""
    shape = shape.ravel()
    if shape.dtype.kind == "f" and np.all((shape == shape.round()) & (abs(shape) < np.iinfo(np.int32).max)):
        shape = shape.astype(np.int64)
    if shape.size not in (1, 2) or shape.dtype.kind not in "iu":
        raise variables.error("shape must be two integers, the object's rows and columns, or left out")
    return shape[[0, -1]]


def _pixel_size(description: Description) -> Arrays:
    """The object's pixel. A described microscope knows only the frames', since the object's shape is free."""
    variables = description.variables
    if _has_optics(description):
        if "optics.pixel_size" not in description and "optics.camera_pixel" not in description:
            return {}
        return {"frame_pixel_size": np.full(2, geometry.pixel_size(description))}
    if "setup.pixel_size" in description:
        size = description.numbers("setup.pixel_size", unit=1.0)
        error = description.wrong("setup.pixel_size", "one positive length or [rows, columns]")
    elif "pixel_size" in variables:
        size = variables["pixel_size"] * METRES.get(variables.unit("pixel_size"), 1.0)
        error = variables.error(
            "pixel_size must be one positive length in metres, or two for rows and columns"
        )
    else:
        return {}
    if size.size not in (1, 2) or size.dtype.kind == "c" or not np.all((size > 0) & np.isfinite(size)):
        raise error
    return {"pixel_size": size.ravel()[[0, -1]].astype(np.float64)}
