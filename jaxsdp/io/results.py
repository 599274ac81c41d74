"""Writing results, so that a failed write never damages an earlier file."""

import contextlib
import os
import tempfile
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


def write(path: Path, arrays: Mapping[str, Any]) -> None:
    """Store arrays, numbers and strings as .npz, with the format's version and no pickle."""
    stored: dict[str, Any] = {name: np.asarray(value) for name, value in arrays.items()}
    with replacing(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, **stored)
