"""A recovered signal as a TIFF file that ImageJ opens with its labels and its scale."""

from typing import IO, Any

import numpy as np

_MICROMETRES = 1e6  # in a metre; the unit that ImageJ's tools for microscopy expect
_PARTS = ("amplitude", "phase (radians)")


def require() -> None:
    """Raise ValueError unless a TIFF file can be written."""
    try:
        import tifffile  # noqa: F401
    except ImportError:
        raise ValueError("writing a TIFF file needs tifffile: pip install 'jaxsdp[tiff]'") from None


def write(file: IO[bytes], signal: Any, pixel_size: Any = None) -> None:
    """Write float32 pages: the amplitude and the phase of each complex image, or each real image as it is.

    Args:
        file: open for writing, and able to seek.
        signal: an image (h, w); modes or the slices of a volume (K, h, w); or a vector, which is one row.
        pixel_size: metres from one row to the next and from one column to the next, if they are known.
    """
    require()
    import tifffile

    signal = np.atleast_2d(signal)
    images = signal.reshape(-1, *signal.shape[-2:])
    is_complex = np.iscomplexobj(images)
    parts = (np.abs(images), np.angle(images)) if is_complex else (images,)
    names = _PARTS if is_complex else ("signal",)
    numbers = [f" {index + 1}" for index in range(len(images))] if len(images) > 1 else [""]
    metadata = {"axes": "ZCYX", "Labels": [name + number for number in numbers for name in names]}
    if is_complex:
        metadata["mode"] = "grayscale"  # so that ImageJ shows the two channels apart, each with its own range

    resolution = None
    if pixel_size is not None:
        row, column = np.broadcast_to(np.asarray(pixel_size, float), 2) * _MICROMETRES
        resolution = (1 / column, 1 / row)
        metadata["unit"] = "micron"
    pages = np.stack(parts, axis=1, dtype=np.float32)
    tifffile.imwrite(file, pages, imagej=True, resolution=resolution, metadata=metadata)
