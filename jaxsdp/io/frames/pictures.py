"""The pictures that a simulation starts from."""

import zlib
from pathlib import Path

import numpy as np

from jaxsdp.io.text import FormatError


def read_picture(path: Path) -> np.ndarray:
    """The array in a .npy file, or the grey levels of a picture, from 0 to 1. Transparent is black."""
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
            white = (np.abs(levels).max() or 1) if deep else 255
            if picture.has_transparency_data and not deep:
                levels *= np.asarray(picture.convert("RGBA"))[..., 3] / np.float32(255)
            return levels / white
        except ImportError:
            raise ValueError("reading a picture needs Pillow: pip install pillow") from None
        except (OSError, SyntaxError, ValueError, EOFError, zlib.error, NotImplementedError) as error:
            cause = "it is not a picture" if "identify" in str(error) else error
            raise FormatError(f"{path}: cannot be read: {cause}") from None
