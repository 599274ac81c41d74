"""The named arrays in a .npz, .npy, MATLAB or TIFF file. Each is decoded when it is asked for."""

import contextlib
import dataclasses
import functools
import io
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from jaxsdp.io import matlab, tiff
from jaxsdp.io.source import FormatError, Source, opened

STACK = "frames"  # the name of the array in a file that has one array and no names
_UNREADABLE = (ValueError, EOFError, zipfile.BadZipFile, zlib.error, NotImplementedError)
_MOST_LISTED = 20  # names in a message


@dataclasses.dataclass(frozen=True)
class Variables:
    """The arrays of the file called `name`, whose `format` is "npz", "npy", "mat" or "tiff"."""

    name: str
    format: str
    decoders: dict[str, Callable[[], np.ndarray]]

    def __contains__(self, variable: str) -> bool:
        return variable in self.decoders

    def __getitem__(self, variable: str) -> np.ndarray:
        try:
            array = np.asarray(self.decoders[variable]())
        except FormatError:
            raise
        except _UNREADABLE as error:
            raise self.error(f"cannot be read: {error}") from None
        if array.dtype.kind not in "biufc":
            raise self.error(f"{variable} must be numbers, not {array.dtype}")
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def listing(self) -> str:
        names = [name if name.isprintable() else repr(name) for name in self.decoders]
        if len(names) > _MOST_LISTED:
            names = [*names[:_MOST_LISTED], "…"]
        return ", ".join(names) or "nothing"

    def error(self, cause: str) -> FormatError:
        return FormatError(f"{self.name}: {cause}")


@contextlib.contextmanager
def open_variables(path: str | os.PathLike[str], limits: bool) -> Iterator[Variables]:
    """The variables of a file, whose content decides its format."""
    name = os.fspath(path)
    if zipfile.is_zipfile(name) and not name.lower().endswith((".mat", ".tif", ".tiff", ".npy")):
        # NumPy reads an archive's arrays straight from the disk, with no second copy in memory.
        with open(name, "rb") as file:
            try:
                archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            except _UNREADABLE as error:
                raise FormatError(f"{name}: cannot be read: {error}") from None
            with archive:
                decode = archive.__getitem__
                yield Variables(name, "npz", {key: functools.partial(decode, key) for key in archive})
        return
    if name.lower().endswith(".npz"):
        with open(name, "rb"):  # a file that cannot be opened raises OSError
            raise FormatError(f"{name}: cannot be read: it is not a complete archive of numpy.savez")
    with opened(path, limits) as source:
        yield _decode(source)


def _decode(source: Source) -> Variables:
    if tiff.has_header(source):
        return Variables(source.name, "tiff", {STACK: functools.cache(lambda: tiff.read(source))})
    if source.data.startswith(np.lib.format.MAGIC_PREFIX):
        return Variables(source.name, "npy", {STACK: lambda: np.load(io.BytesIO(source.data))})
    if source.data.startswith(b"MATLAB") or source.ending == ".mat":
        return Variables(source.name, "mat", matlab.arrays(source))
    raise source.error(None, "cannot be read: it is not a .npz, .npy, MATLAB or TIFF file")
