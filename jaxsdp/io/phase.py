"""The input of phase retrieval, as .npz, and the pictures that a simulation starts from."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from jaxsdp.io.text import FormatError

_NAMES = ("intensities", "masks", "pupil", "shifts", "shape", "signal")
_UNREADABLE = (ValueError, EOFError, zipfile.BadZipFile, zlib.error, NotImplementedError)


def read_measurements(path: Path) -> dict[str, np.ndarray]:
    """`intensities`, with `masks` or with `pupil`, `shifts` and `shape`; and any true `signal`."""
    with path.open("rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a complete archive of numpy.savez")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                found = list(archive)
                arrays = {name: np.asarray(archive[name]) for name in _NAMES if name in archive}
        except _UNREADABLE as error:
            raise FormatError(f"{path}: cannot be read: {error}") from None
    if "masks" in arrays and "pupil" in arrays:
        raise FormatError(f"{path}: holds both masks and a pupil; keep those of the set-up that was used")
    wanted = ["intensities", *(["pupil", "shifts", "shape"] if "pupil" in arrays else ["masks"])]
    if missing := [name for name in wanted if name not in arrays]:
        raise FormatError(
            f"{path}: has no {' and no '.join(missing)}; it holds {', '.join(found) or 'nothing'}"
        )
    for name, array in arrays.items():
        if array.dtype.kind not in "biufc":
            raise FormatError(f"{path}: {name} must be numbers, not {array.dtype}")
        arrays[name] = array.astype(array.dtype.newbyteorder("="), copy=False)
    return arrays


def read_picture(path: Path) -> np.ndarray:
    """The array in a .npy file, or the grey levels of a picture, from 0 to 1."""
    with path.open("rb") as file:
        try:
            if path.suffix.lower() == ".npy":
                array = np.lib.format.read_array(file, allow_pickle=False)
                if array.dtype.kind not in "biufc" or not array.size or array.ndim not in (1, 2):
                    raise ValueError(
                        f"it must hold numbers on one axis or two, not {array.dtype} {array.shape}"
                    )
                return array.astype(array.dtype.newbyteorder("="), copy=False)
            from PIL import Image, ImageOps

            picture = ImageOps.exif_transpose(Image.open(file))
            deep = picture.mode.startswith(("I", "F"))  # converting these to 8 bits would clip them
            levels = np.asarray(picture if deep else picture.convert("L"), np.float32)
            return levels / (np.abs(levels).max() or 1 if deep else 255)
        except ImportError:
            raise ValueError("reading a picture needs Pillow: pip install pillow") from None
        except (OSError, SyntaxError, *_UNREADABLE) as error:
            cause = "it is not a picture" if "identify" in str(error) else error
            raise FormatError(f"{path}: cannot be read: {cause}") from None
