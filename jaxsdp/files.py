"""Files that a failed write never damages, and archives of arrays with a format version."""

import contextlib
import glob
import os
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

# Raise this when the meaning of a stored array changes, and keep the older versions readable.
FORMAT_VERSION = 1


def check_writable(path: Path, source: Path | None = None) -> None:
    """Raise OSError now if `replacing(path)` would, or if that would destroy the input `source`."""
    try:
        if source is not None and path.resolve() == source.resolve():
            raise FileExistsError(0, "it is the input")
        if path.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise OSError(error.errno, f"cannot be written: {error.strerror}", str(path)) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot be written: {error.strerror}", str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def remove_partial(path: Path) -> None:
    """Delete the partial files that a process left behind if it was killed while writing `path`."""
    target = path.resolve()
    for partial in target.parent.glob(f".{glob.escape(target.name)}.[0-9]*.partial"):
        partial.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Store arrays, numbers and strings as .npz, with the format's version and no pickle."""
    versioned = {"format_version": FORMAT_VERSION, **arrays}
    stored = {name: np.asarray(value) for name, value in versioned.items()}
    objects = [name for name, array in stored.items() if array.dtype.hasobject]
    if objects:
        raise TypeError(f"{objects[0]} must be an array of numbers or of text")
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in stored.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Raises ValueError with the cause. The archive's checksums cover every array."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
                members = {name.removesuffix(".npy"): archive.open(name) for name in archive.namelist()}
                arrays = {
                    name: np.lib.format.read_array(member, allow_pickle=False)
                    for name, member in members.items()
                }
        except Exception:  # a damaged archive can raise nearly anything
            raise ValueError("it is damaged, cut short, or not an archive of plain arrays") from None
    version = arrays.get("format_version", np.zeros(0))
    if version.shape != () or version.dtype.kind not in "iu":
        raise ValueError("it was not written by jaxsdp: it has no format_version")
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(f"it has format version {version}, and this release reads up to {FORMAT_VERSION}")
    return arrays
