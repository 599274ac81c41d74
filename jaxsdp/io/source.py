"""The bytes under every reader: files, standard input, archives, and the limits on their size."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO

MAX_ITEMS = 10**8  # vertices, variables, or rows of a matrix
# Indices are 32-bit, and colouring needs two of them for each vertex. No option lifts this.
_MAX_INDEX = 2**30 - 1
# An archive may expand by this factor, but always to the first size and never beyond the second.
_MAX_RATIO = 200
_ALWAYS_UNPACKED = 2**27
_MAX_UNPACKED = 2**30
# Bytes that are unpacked between checks of that limit.
_UNPACK_BYTES = 2**22
# A message does not print a size from here on, since a file can claim one with hundreds of digits.
_MAX_SHOWN = 10**18
_LIFT = "--no-limits, or limits=False in Python, lifts it"

_PACKERS = ((rb"\x1f\x8b", gzip), (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2), (rb"\xfd7zXZ", lzma))
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)


class FormatError(ValueError):
    """A file cannot be read as it stands. The message gives the file, the line and the cause."""


class Source:
    """An unpacked input: its `data`, or the `arrays` of a NumPy archive, each as the bytes of a .npy file."""

    def __init__(self, path: str | os.PathLike[str], limits: bool) -> None:
        self.path = os.fspath(path)
        self.limits = limits
        self.name = "standard input" if self.path == "-" else self.path
        self.data = b""
        self.arrays: dict[str, bytes] = {}
        self._unpacked = 0
        self._allowed = 0

    @property
    def ending(self) -> str:
        """That of the name, in lower case and without an archive's."""
        return Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", self.path.lower())).suffix

    def error(self, line: int | None, cause: str) -> FormatError:
        return FormatError(f"{self.name}, line {line}: {cause}" if line else f"{self.name}: {cause}")

    def check_size(self, line: int | None, size: int, what: str, limit: int = MAX_ITEMS) -> None:
        """Refuse a size that the file claims, before anything is made of that size."""
        shown = f"{size:,}" if size < _MAX_SHOWN else "so many"
        if self.limits and size > limit:
            remedy = (
                _LIFT if size <= _MAX_INDEX else f"even --no-limits (limits=False) stops at {_MAX_INDEX:,}"
            )
            raise self.error(line, f"{shown} {what} are over the limit of {limit:,}; {remedy}")
        if size > _MAX_INDEX:
            raise self.error(line, f"{shown} {what} are more than the {_MAX_INDEX:,} that can be indexed")

    def count_unpacked(self, size: int) -> None:
        self._unpacked += size
        if self.limits and self._unpacked > self._allowed:
            raise self.error(
                None, f"the archive expands beyond the limit of {self._allowed:,} bytes; {_LIFT}"
            )

    @contextlib.contextmanager
    def decoding(self, what: str, *others: type[Exception]) -> Iterator[None]:
        """Turns the errors of a decoder into the reader's own."""
        caught: tuple[type[Exception], ...] = (*_DAMAGE, *others)
        try:
            yield
        except FormatError:
            raise
        except caught:
            raise self.error(None, f"this {what} is damaged or cut short") from None

    def _load(self) -> None:
        self.data = sys.stdin.buffer.read() if self.path == "-" else Path(self.path).read_bytes()
        self._allowed = min(max(_MAX_RATIO * len(self.data), _ALWAYS_UNPACKED), _MAX_UNPACKED)
        module = next((module for mark, module in _PACKERS if re.match(mark, self.data)), None)
        if module is not None:
            with self.decoding(f"{module.__name__} archive"), module.open(io.BytesIO(self.data)) as file:
                self.data = self._unpack(file)
        if self.data.startswith(b"PK\x03\x04"):
            with (
                self.decoding("zip archive", OverflowError),
                zipfile.ZipFile(io.BytesIO(self.data)) as archive,
            ):
                self._unzip(archive)

    def _unzip(self, archive: zipfile.ZipFile) -> None:
        # Skip folders, and the metadata that macOS adds for each file.
        members = [m for m in archive.infolist() if not re.search(r"/$|^__MACOSX/", m.filename)]
        # Python expands the other methods without a bound on one step.
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise self.error(None, "this zip archive is not packed by deflate; unpack it first")
        if members and all(member.filename.endswith(".npy") for member in members):
            self.arrays = {m.filename.removesuffix(".npy"): self._unpack(archive.open(m)) for m in members}
        elif len(members) == 1:
            self.data = self._unpack(archive.open(members[0]))
        else:
            raise self.error(None, f"this zip archive holds {len(members):,} files; unpack the one to read")

    def _unpack(self, file: IO[bytes]) -> bytes:
        whole = io.BytesIO()
        while piece := file.read(_UNPACK_BYTES):
            self.count_unpacked(len(piece))
            whole.write(piece)
        return whole.getvalue()


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], limits: bool) -> Iterator[Source]:
    """The input at `path`, or standard input for "-", for as long as it is being read."""
    source = Source(path, limits)
    try:
        source._load()
        yield source
    except MemoryError:
        raise source.error(None, "there is not enough memory to read this") from None


def check_choice(name: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
