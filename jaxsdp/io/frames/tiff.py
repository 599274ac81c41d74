"""The pages of a TIFF file as one array, through tifffile."""

import contextlib
import logging
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsdp.io.frames import memory
from jaxsdp.io.source import Source
from jaxsdp.io.text import quote

_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # both byte orders, of TIFF and of BigTIFF
_DAMAGE = (struct.error, KeyError, IndexError, TypeError, ArithmeticError, AssertionError)


def has_header(data: bytes) -> bool:
    return data.startswith(_MARKS)


def read(source: Source) -> np.ndarray:
    """The stack (pages, h, w), or (h, w) for one page. The axes of a hyperstack become one."""
    with _opened(source) as file:
        _check_one_file(source, file.ome_metadata or "")
        # A program that appends one page at a time makes a series of each.
        series = file.series
        _check_series(source, series)
        if len(series) > 1 and series[0].kind == "generic":
            # These group the pages by how they are stored, which loses their order.
            series = sorted((page for each in series for page in each.pages), key=lambda page: page.index)
        source.count_unpacked(max(sum(each.nbytes for each in series) - file.filehandle.size, 0))
        counts = [math.prod(each.shape[:-2]) for each in series]
        if (promised := (file.imagej_metadata or {}).get("images", 0)) > sum(counts):
            raise source.error(None, f"this ImageJ stack of {promised:,} frames is cut short")
        dtype = np.result_type(*{each.dtype for each in series})
        stack = memory.empty((sum(counts), *series[0].shape[-2:]), dtype)
        for each, part in zip(series, np.split(stack, np.cumsum(counts)[:-1]), strict=True):
            if each.dtype == dtype and len(part) > 1:
                each.asarray(out=part.reshape(each.shape))
            else:
                part[...] = each.asarray().reshape(part.shape)
    return stack[0] if len(stack) == 1 else stack


def read_page(source: Source) -> np.ndarray:
    """The image (h, w) of a file that must have only one."""
    with _opened(source) as file:
        page, *others = (page for page in file.pages if not page.is_reduced)
        if others:
            cause = f"it has {1 + len(others)} pages, but each file of a folder must be one frame"
            raise source.error(None, cause)
        if page.ndim != 2:
            raise source.error(None, "this image is in colour; save it as a grey one")
        source.count_unpacked(max(page.nbytes - file.filehandle.size, 0))
        return page.asarray()


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[Any]:
    tifffile = source.library("tifffile", "tiff", "a TIFF file")

    def refuse_damage(record: logging.LogRecord) -> bool:
        # tifffile logs an error where a file is cut short, and goes on with the pages before the cut.
        if record.levelno >= logging.ERROR:
            raise EOFError
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse_damage)
    try:
        with (
            source.decoding("TIFF file", *_DAMAGE),
            source.stream() as stream,
            tifffile.TiffFile(stream) as file,
        ):
            try:
                yield file
            except (ValueError, ImportError) as error:
                if "imagecodecs" not in str(error):
                    raise
                cause = "the compression of this TIFF file needs imagecodecs: pip install imagecodecs"
                raise source.error(None, cause) from None
    finally:
        logger.removeFilter(refuse_damage)


def _check_one_file(source: Source, description: str) -> None:
    """An OME-TIFF may keep some of its frames in other files, and tifffile makes zeros of those it lacks."""
    names = sorted(set(re.findall(r'<(?:\w+:)?UUID[^>]*FileName="([^"]*)"', description)))
    if len(names) > 1:
        other = next(name for name in names if name != Path(source.path).name)
        raise source.error(
            None, f"some frames of this OME-TIFF are in {quote([other])}; save them as one stack"
        )


def _check_series(source: Source, series: list) -> None:
    for each in series:
        if each.kind == "ome" and any(page is None for page in each.pages):
            raise source.error(None, "this OME-TIFF lacks some of the frames that it lists; is it cut short?")
        # ImageJ's format calls the only axis of a plain stack its channels.
        if "C" in each.axes and each.ndim > 3:
            channels = each.shape[each.axes.index("C")]
            raise source.error(
                None, f"it has {channels} channels; save the one to recover from as a grey stack"
            )
        if "S" in each.axes and (each.ndim > 3 or len(series) > 1):
            raise source.error(None, "its pages are in colour; save the LEDs' channel as a grey stack")
        if each.shape[-2:] != series[0].shape[-2:]:
            sizes = f"{series[0].shape[-2:]} and {each.shape[-2:]}"
            raise source.error(None, f"its pages must have one size, but there are {sizes}")
