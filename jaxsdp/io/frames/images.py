"""A folder of grey TIFF or PNG images as a stack of frames."""

import os
import re
from pathlib import Path

import numpy as np

from jaxsdp.io.frames import memory, tiff
from jaxsdp.io.source import FormatError, Source, opened

_ENDINGS = (".tif", ".tiff", ".png")
_PNG_MARK = b"\x89PNG\r\n\x1a\n"


def is_png(data: bytes) -> bool:
    return data.startswith(_PNG_MARK)


def read_folder(folder: str, limits: bool) -> np.ndarray:
    """The stack (files, h, w), with the numbers in the names in rising order."""
    names = [
        entry.name
        for entry in os.scandir(folder)
        if entry.is_file() and entry.name.lower().endswith(_ENDINGS) and not entry.name.startswith(".")
    ]
    if not names:
        raise FormatError(f"{folder}: this folder holds no TIFF or PNG images")
    names.sort(key=_natural_order)

    first = _read_frame(Path(folder, names[0]), limits)
    stack = memory.empty((len(names), *first.shape), first.dtype)
    for index, name in enumerate(names):
        frame = _read_frame(Path(folder, name), limits) if index else first
        if (frame.shape, frame.dtype) != (first.shape, first.dtype):
            found = f"{names[0]} is {_size_and_type(first)} and {name} is {_size_and_type(frame)}"
            raise FormatError(f"{folder}: the images must have one size and type, but {found}")
        stack[index] = frame
    return stack


def read_png(source: Source) -> np.ndarray:
    """The grey levels (h, w) as they are stored."""
    pillow = source.library("PIL.Image", "plot", "a PNG file")
    damage = (SyntaxError, pillow.DecompressionBombError)
    with source.decoding("PNG file", *damage), source.stream() as file, pillow.open(file) as picture:
        if len(picture.getbands()) > 1 or picture.mode == "P":
            raise source.error(None, "this image is in colour or has transparency; save it as a grey one")
        # Older versions of Pillow widen 16 bits to 32, which PNG does not have.
        return np.asarray(picture, np.uint16 if picture.mode.startswith("I") else None)


def _read_frame(path: Path, limits: bool) -> np.ndarray:
    with opened(path, limits) as source:
        if is_png(source.data):
            return read_png(source)
        if not tiff.has_header(source.data):
            raise source.error(None, "this is not a TIFF or PNG image")
        return tiff.read_page(source)


def _natural_order(name: str) -> tuple[list[int | str], str]:
    """img2 comes before img10. Text and numbers alternate, so only like is compared with like."""
    parts = re.split(r"(\d+)", Path(name).stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _size_and_type(frame: np.ndarray) -> str:
    return f"{frame.shape[0]} × {frame.shape[1]} of {frame.dtype}"
