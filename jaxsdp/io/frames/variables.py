"""The named arrays in a NumPy, MATLAB, HDF5 or image file, or a folder. Each is decoded when asked for."""

import contextlib
import dataclasses
import functools
import io
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from jaxsdp.io import matlab
from jaxsdp.io.frames import hdf5, images, memory, tiff
from jaxsdp.io.source import FormatError, Source, opened

STACK = "frames"  # the name of the array in a file that has one array and no names
_UNREADABLE = (ValueError, EOFError, zipfile.BadZipFile, zlib.error, NotImplementedError)
_MOST_LISTED = 20  # names in a message
_HEAD_BYTES = 2**12  # enough to tell each format


@dataclasses.dataclass(frozen=True)
class Variables:
    """The arrays of the file called `name`.

    Its `format` is "npz", "npy", "mat", "hdf5", "cxi", or "images" for TIFF, PNG and a folder of them.
    `aliases` are other names for the keys of `decoders`, and `units` are those that the file states.
    """

    name: str
    format: str
    decoders: dict[str, Callable[[], np.ndarray]]
    aliases: dict[str, str] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    def __contains__(self, variable: str) -> bool:
        return variable in self.decoders or variable in self.aliases

    def __getitem__(self, variable: str) -> np.ndarray:
        try:
            array = np.asarray(self.decoders[self.aliases.get(variable, variable)]())
        except FormatError:
            raise
        except _UNREADABLE as error:
            raise self.error(f"cannot be read: {error}") from None
        except MemoryError:
            raise self.error("there is not enough memory to read this") from None
        if array.dtype.kind not in "biufc":
            raise self.error(f"{variable} must be numbers, not {array.dtype}")
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def unit(self, variable: str) -> str:
        """That which the file states, if any."""
        return self.units.get(self.aliases.get(variable, variable), "").strip()

    def listing(self) -> str:
        names = [name if name.isprintable() else repr(name) for name in self.decoders]
        if len(names) > _MOST_LISTED:
            names = [*names[:_MOST_LISTED], "…"]
        return ", ".join(names) or "nothing"

    def error(self, cause: str) -> FormatError:
        return FormatError(f"{self.name}: {cause}")


@contextlib.contextmanager
def open_variables(path: str | os.PathLike[str], limits: bool) -> Iterator[Variables]:
    """The variables of a file, whose content decides its format, or of a folder of images."""
    name = os.fspath(path)
    head = _head(name)
    if name != "-" and os.path.isdir(name):
        yield Variables(name, "images", {STACK: lambda: images.read_folder(name, limits)})
    elif hdf5.has_header(head) or tiff.has_header(head) or head.startswith(np.lib.format.MAGIC_PREFIX):
        # These are read straight from the disk, with no second copy in memory.
        source = Source(path, limits)
        source.allow_expansion_of(os.path.getsize(name))
        with _decoded(source, head) as variables:
            yield variables
    elif zipfile.is_zipfile(name) and not name.lower().endswith((".mat", ".tif", ".tiff", ".npy")):
        with _archive(name) as variables:
            yield variables
    elif name.lower().endswith(".npz"):
        with open(name, "rb"):  # a file that cannot be opened raises OSError
            raise FormatError(f"{name}: cannot be read: it is not a complete archive of numpy.savez")
    else:
        with opened(path, limits) as source, _decoded(source, source.data) as variables:
            yield variables


def _head(name: str) -> bytes:
    """The start of a file on the disk. That of a pipe would be lost."""
    if name == "-" or not os.path.isfile(name):
        return b""
    with open(name, "rb") as file:
        return file.read(_HEAD_BYTES)


@contextlib.contextmanager
def _archive(name: str) -> Iterator[Variables]:
    try:
        archive = zipfile.ZipFile(name)
    except _UNREADABLE as error:
        raise FormatError(f"{name}: cannot be read: {error}") from None
    with archive:
        members = {
            each.removesuffix(".npy"): functools.partial(archive.open, each) for each in archive.namelist()
        }
        yield Variables(name, "npz", {key: functools.partial(_npy, each) for key, each in members.items()})


@contextlib.contextmanager
def _decoded(source: Source, head: bytes) -> Iterator[Variables]:
    if not hdf5.has_header(head):
        yield _decode(source, head)
        return
    is_matlab = head.startswith(b"MATLAB")
    with hdf5.opened(source, is_matlab) as file:
        if is_matlab:
            yield Variables(source.name, "mat", file.decoders)
        else:
            yield Variables(source.name, "hdf5", file.decoders, file.aliases(), file.units)


def _decode(source: Source, head: bytes) -> Variables:
    if source.arrays:
        members = {key: functools.partial(io.BytesIO, data) for key, data in source.arrays.items()}
        return Variables(
            source.name, "npz", {key: functools.partial(_npy, each) for key, each in members.items()}
        )
    if tiff.has_header(head):
        return Variables(source.name, "images", {STACK: functools.cache(lambda: tiff.read(source))})
    if images.is_png(head):
        return Variables(source.name, "images", {STACK: lambda: images.read_png(source)})
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        return Variables(source.name, "npy", {STACK: lambda: _npy(source.stream)})
    if head.startswith(b"MATLAB 7.3"):
        raise source.error(None, "this MATLAB file is damaged or cut short")
    if head.startswith(b"MATLAB") or source.ending == ".mat":
        return Variables(source.name, "mat", matlab.arrays(source))
    raise source.error(None, "cannot be read: it is not a .npz, .npy, HDF5, CXI, MATLAB or TIFF file")


def _npy(open_file: Callable[[], IO[bytes]]) -> np.ndarray:
    with open_file() as file:
        return memory.read_npy(file)
