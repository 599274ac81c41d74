"""The frames and the geometry of a scan in a CXI file (cxidb.org), as variables with the reader's names.

CXI's z runs along the beam. `translation` is that of the sample, and the basis vectors are the steps from one
row of the detector to the next and from one column to the next. The object's axes are taken along them.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxsdp.io.frames.description import METRES
from jaxsdp.io.frames.variables import Variables

_DETECTOR = "entry_1/instrument_1/detector_1"
_SOURCE = "entry_1/instrument_1/source_1"
# The paths where each quantity may be, the usual one first.
_PLACES = {
    "data": (f"{_DETECTOR}/data", "entry_1/data_1/data"),
    "translation": (
        "entry_1/sample_1/geometry_1/translation",
        "entry_1/data_1/translation",
        f"{_DETECTOR}/translation",
    ),
    "probe": (f"{_SOURCE}/probe", f"{_DETECTOR}/probe", "probe"),
    "wavelength": (f"{_SOURCE}/wavelength",),
    "energy": (f"{_SOURCE}/energy",),
} | {
    name: (f"{_DETECTOR}/{name}",)
    for name in ("mask", "data_dark", "distance", "basis_vectors", "x_pixel_size", "y_pixel_size")
}
# Two bits of a mask report no fault: the pixel has signal above the background, or is inside the support.
_FAULT_BITS = ~(0x1000 | 0x10000)
_PLANCK_TIMES_LIGHT_SPEED = 6.62607015e-34 * 299_792_458  # in J m
_JOULES = {"J": 1.0, "eV": 1.602176634e-19, "keV": 1.602176634e-16}
_MOST_JOULES = 1e-10  # 600 MeV; a larger number is in another unit
# A detector samples a far-field pattern fully only if the probe spans at most this share of the window.
_WIDEST_PROBE = 0.5
# The sine of the largest angle by which the detector's axes may leave the sample's plane, or a right angle.
_MOST_SKEW = 0.05


def is_cxi(variables: Variables) -> bool:
    return variables.format == "hdf5" and any(path in variables for path in ("cxi_version", *_PLACES["data"]))


def scan(file: Variables, focus: float | None, has_positions: bool) -> Variables:
    """The scan, with its patterns still centred.

    Args:
        file: the datasets.
        focus: metres from the beam's focus to the sample for the near field, or None for the far field.
        has_positions: whether they are given elsewhere, and so are not to be taken from the translations.
    """
    paths = {name: path for name in _PLACES if (path := _find(file, name))}
    _check_complete(file, paths, has_positions)
    wavelength = _wavelength(file, paths)
    distance = _positive(file, paths["distance"], METRES)
    basis = _basis(file, paths)
    stack = _frames(file, paths["data"])
    arrays = {"intensities": stack} | _corrections(file, paths)

    frame = np.array(stack.shape[1:])
    camera_pixel = np.linalg.norm(basis, axis=1)
    if focus is None:
        pixel = wavelength * distance / (frame * camera_pixel)
    else:
        # Fresnel's scaling theorem. Beyond a focus the image is upside down, and the magnification negative.
        magnification = 1 + distance / focus
        if magnification == 0:
            raise file.error("with this focus the detector is in the focal plane, which is the far field")
        pixel = camera_pixel / magnification
        arrays["transfers"] = _fresnel_transfer(frame, pixel, wavelength * distance / magnification)
    arrays["pixel_size"] = np.abs(pixel)

    if not has_positions:
        # The window moves over the sample against the sample's own translation.
        positions = -_translations(file, paths["translation"]) @ (basis.T / camera_pixel) / pixel
        arrays["positions"] = positions - positions.min(axis=0)
        if focus is None:
            _check_overlap(file, positions / frame)
    if "probe" in paths:
        arrays["probe"] = file[paths["probe"]]

    decoders: dict[str, Callable[[], np.ndarray]] = {
        name: functools.partial(np.asarray, array) for name, array in arrays.items()
    }
    # A description may name the other datasets by their paths.
    decoders |= {path: decode for path, decode in file.decoders.items() if "/" in path}
    return Variables(file.name, "cxi", decoders, {f"/{path}": path for path in decoders})


def _find(file: Variables, name: str) -> str | None:
    for path in _PLACES[name]:
        if path in file:
            return path
    for path in _PLACES[name]:
        for link in file.decoders:
            if path.startswith(f"{link}/"):
                file[link]  # a link to a group that could not be followed raises its cause
    return None


def _check_complete(file: Variables, paths: dict[str, str], has_positions: bool) -> None:
    needed = [("data",), ("distance",), ("x_pixel_size", "y_pixel_size", "basis_vectors")]
    needed += [("wavelength", "energy")] + ([] if has_positions else [("translation",)])
    missing = [
        " or ".join([_PLACES[first][0], *others])
        for first, *others in needed
        if paths.keys().isdisjoint([first, *others])
    ]
    if missing:
        raise file.error(f"this CXI file has no {', and no '.join(missing)}")


def _in_si_units(file: Variables, path: str, units: dict[str, float]) -> np.ndarray:
    """CXI prescribes SI units, but a dataset may state another."""
    values = file[path]
    if values.dtype.kind == "c" or not values.size or not np.isfinite(values).all():
        raise file.error(f"{path} must be finite real numbers")
    unit = file.unit(path)
    if unit and unit not in units:
        raise file.error(f"{path} is in {unit!r}, but must be in one of {', '.join(units)}")
    return values.astype(np.float64) * units.get(unit, 1.0)


def _positive(file: Variables, path: str, units: dict[str, float]) -> float:
    """One number. If it was recorded with each frame, the mean."""
    values = _in_si_units(file, path, units)
    if values.min() <= 0:
        raise file.error(f"{path} must be positive, not {values.min():g}")
    return float(values.mean())


def _wavelength(file: Variables, paths: dict[str, str]) -> float:
    if "wavelength" in paths:
        return _positive(file, paths["wavelength"], METRES)
    energy = _positive(file, paths["energy"], _JOULES)
    if energy > _MOST_JOULES:
        remedy = 'give it the attribute units = "eV" or "keV"'
        raise file.error(f"{paths['energy']} is {energy:g}, which cannot be a photon's joules; {remedy}")
    return _PLANCK_TIMES_LIGHT_SPEED / energy


def _basis(file: Variables, paths: dict[str, str]) -> np.ndarray:
    """(2, 3): the (x, y, z) of a step to the next row, and of one to the next column."""
    if "basis_vectors" not in paths:
        sizes = [
            _positive(file, paths[name], METRES) for name in ("x_pixel_size", "y_pixel_size") if name in paths
        ]
        return np.array([[0, -sizes[-1], 0], [-sizes[0], 0, 0]])  # CXI's default: as seen from the source
    path = paths["basis_vectors"]
    basis = _in_si_units(file, path, METRES)
    basis = basis.T if basis.shape == (3, 2) else basis
    if basis.shape != (2, 3) or not basis.any(axis=1).all():
        raise file.error(f"{path} must be two nonzero vectors (x, y, z), for the rows and the columns")
    directions = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    if max(*np.abs(directions[:, 2]), abs(directions[0] @ directions[1])) > _MOST_SKEW:
        raise file.error(f"{path} must be at right angles to each other and to the beam, which is along z")
    return basis


def _frames(file: Variables, path: str) -> np.ndarray:
    stack = file[path]
    if stack.ndim < 2 or not stack.size:
        raise file.error(f"{path} must be a stack of frames (L, h, w), not {stack.shape}")
    return stack.reshape(-1, *stack.shape[-2:])


def _corrections(file: Variables, paths: dict[str, str]) -> dict[str, np.ndarray]:
    arrays = {}
    if "mask" in paths:
        flags = file[paths["mask"]]
        if flags.dtype.kind == "c" or not np.isfinite(flags).all():
            raise file.error(f"{paths['mask']} must be integers, with 0 for a good pixel")
        arrays["valid"] = flags.astype(np.int64) & _FAULT_BITS == 0
    if "data_dark" in paths:
        darks = _frames(file, paths["data_dark"])
        arrays["background"] = darks[0] if len(darks) == 1 else darks.mean(axis=0)
    return arrays


def _translations(file: Variables, path: str) -> np.ndarray:
    translations = np.atleast_2d(_in_si_units(file, path, METRES))
    if translations.ndim != 2 or 3 not in translations.shape:
        raise file.error(f"{path} must be (L, 3), an (x, y, z) for each frame, not {translations.shape}")
    return translations if translations.shape[1] == 3 else translations.T


def _fresnel_transfer(frame: np.ndarray, pixel: np.ndarray, wavelength_times_distance: float) -> np.ndarray:
    """exp(−iπ λ z f²), in the order of the FFT."""
    rows, columns = map(np.fft.fftfreq, frame, pixel)
    return np.exp(-1j * math.pi * wavelength_times_distance * (rows[:, None] ** 2 + columns**2)).astype(
        np.complex64
    )


def _check_overlap(file: Variables, places: np.ndarray) -> None:
    """Refuse a scan whose `places`, in windows, are too far apart to be one in the far field."""
    from scipy.spatial import KDTree

    places = np.unique(places, axis=0)
    if len(places) < 2:
        return
    distances, _ = KDTree(places).query(places, k=[2])
    if (step := np.median(distances)) > _WIDEST_PROBE:
        raise file.error(
            f"as a far-field scan its steps are {step:.0%} of a window, so neighbouring probes would not "
            "overlap; a near-field scan needs the distance from the beam's focus to the sample, which the "
            "file lacks: give --focus (focus= in Python)"
        )
