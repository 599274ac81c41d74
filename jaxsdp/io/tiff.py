"""The pages of a TIFF file as one array, through tifffile."""

import io
import logging
import struct

import numpy as np

from jaxsdp.io.source import Source

_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # both byte orders, of TIFF and of BigTIFF
_DAMAGE = (struct.error, KeyError, IndexError, TypeError, ArithmeticError, AssertionError)


def has_header(source: Source) -> bool:
    return source.data.startswith(_MARKS)


def read(source: Source) -> np.ndarray:
    """The stack (pages, h, w), or (h, w) for one page. The axes of a hyperstack become one."""
    try:
        import tifffile
    except ImportError:
        raise source.error(None, "reading a TIFF file needs tifffile: pip install 'jaxsdp[tiff]'") from None

    def refuse_damage(record: logging.LogRecord) -> bool:
        # tifffile logs an error where a file is cut short, and goes on with the pages before the cut.
        if record.levelno >= logging.ERROR:
            raise EOFError
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse_damage)
    try:
        with source.decoding("TIFF file", *_DAMAGE), tifffile.TiffFile(io.BytesIO(source.data)) as file:
            # A program that appends one page at a time makes a series of each.
            series = file.series
            _check_series(source, series)
            source.count_unpacked(max(sum(each.nbytes for each in series) - len(source.data), 0))
            try:
                parts = [each.asarray() for each in series]
            except (ValueError, ImportError) as error:
                if "imagecodecs" not in str(error):
                    raise
                cause = "the compression of this TIFF file needs imagecodecs: pip install imagecodecs"
                raise source.error(None, cause) from None
            parts = [part.reshape(-1, *part.shape[-2:]) for part in parts]
            stack = np.concatenate(parts) if len(parts) > 1 else parts[0]
    finally:
        logger.removeFilter(refuse_damage)
    return stack[0] if len(stack) == 1 else stack


def _check_series(source: Source, series: list) -> None:
    for each in series:
        if "S" in each.axes and (each.ndim > 3 or len(series) > 1):
            raise source.error(None, "its pages are in colour; save the LEDs' channel as a grey stack")
        if each.shape[-2:] != series[0].shape[-2:]:
            sizes = f"{series[0].shape[-2:]} and {each.shape[-2:]}"
            raise source.error(None, f"its pages must have one size, but there are {sizes}")
