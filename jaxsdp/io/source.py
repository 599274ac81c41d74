"""The bytes under every reader: files, standard input, archives, and the limits on their size."""

import bz2
import contextlib
import gzip
import importlib
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

MAX_ITEMS = 10**8  # vertices, variables, or rows of a matrix
# Each costs memory even if the file never names it. So beyond this many, the file needs a byte for each.
_UNNAMED_ITEMS = 10**7
# Indices are 32-bit, and colouring needs two of them for each vertex. No option lifts this.
_MAX_INDEX = 2**30 - 1
# An archive may expand by this factor, but always to the first size and never beyond the second.
_MAX_RATIO = 200
_ALWAYS_UNPACKED = 2**27
_MAX_UNPACKED = 2**30
# Text takes ten times its size to read, so it may always expand only to this size.
_ALWAYS_UNPACKED_TEXT = 2**24
# Tags and cells are parsed one by one. A file may hold so many for each stored byte, or the next number.
_ELEMENTS_PER_BYTE = 4
_ALWAYS_ELEMENTS = 2**18
# Bytes that are unpacked between checks of that limit.
_UNPACK_BYTES = 2**22
# A message does not print a size from here on, since a file can claim one with hundreds of digits.
_MAX_SHOWN = 10**18
_LIFT = "--no-limits, or limits=False in Python, lifts it"

# What may lie beside the one data file of an archive: its documentation, and KONECT's and macOS's metadata.
_NO_DATA = re.compile(
    r"(?i)(^|/)(__MACOSX/.*|\..*|(read_?me|licen[cs]e|copying|citation|changelog)([._-].*)?|(meta|ent)\.[^/]*)$"
    r"|\.(md|html?|pdf|bib)$"
)
_TAR_MARK = slice(257, 262)
_PACKERS = ((rb"\x1f\x8b", gzip), (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2), (rb"\xfd7zXZ", lzma))
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    lzma.LZMAError,
    zlib.error,
    zipfile.BadZipFile,
    tarfile.TarError,
)


class FormatError(ValueError):
    """A file cannot be read as it stands. The message gives the file, the line and the cause."""


class Source:
    """An unpacked input: its `data`, or the `arrays` of a NumPy archive, each as the bytes of a .npy file.

    `is_stated` is whether the user has named the format, and so vouches for what the file describes.
    """

    def __init__(self, path: str | os.PathLike[str], limits: bool) -> None:
        self.path = os.fspath(path)
        self.limits = limits
        self.name = "standard input" if self.path == "-" else self.path
        self.data = b""
        self.arrays: dict[str, bytes] = {}
        self.is_stated = False
        self.is_workbook = False
        self._member = ""
        self._unpacked = 0
        self._allowed = 0
        self._stored = 0
        self._elements = 0

    @property
    def ending(self) -> str:
        """That of the name, in lower case and without an archive's."""
        own = Path(re.sub(r"(\.(tar|tgz|gz|bz2|xz|zip))+$", "", self.path.lower())).suffix
        return own or Path(self._member.lower()).suffix

    def error(self, line: int | None, cause: str) -> FormatError:
        return FormatError(f"{self.name}, line {line}: {cause}" if line else f"{self.name}: {cause}")

    def check_size(self, line: int | None, size: int, what: str, limit: int | None = None) -> None:
        """Refuse a size that the file claims, before anything is made of that size."""
        limit = limit or self.most_items(_UNNAMED_ITEMS)
        shown = f"{size:,}" if size < _MAX_SHOWN else "so many"
        if self.limits and size > limit:
            remedy = (
                _LIFT if size <= _MAX_INDEX else f"even --no-limits (limits=False) stops at {_MAX_INDEX:,}"
            )
            raise self.error(line, f"{shown} {what} are over the limit of {limit:,}; {remedy}")
        if size > _MAX_INDEX:
            raise self.error(line, f"{shown} {what} are more than the {_MAX_INDEX:,} that can be indexed")

    def most_items(self, unnamed: int) -> int:
        return min(max(unnamed, self._stored, self._unpacked), MAX_ITEMS)

    def check_text_size(self) -> None:
        limit = max(_MAX_RATIO * self._stored, _ALWAYS_UNPACKED_TEXT)
        if self.limits and len(self.data) > limit:  # offsets in a text may be 64-bit, unlike indices
            self.check_size(None, len(self.data), "bytes of text", limit)

    def count_elements(self, count: int) -> None:
        self._elements += count
        limit = max(_ELEMENTS_PER_BYTE * self._stored, _ALWAYS_ELEMENTS)
        self.check_size(None, self._elements, "tags or lists in so small a file", limit)

    def refuse_entities(self, xml: bytes) -> None:
        """Entities can expand without limit, or name other files. Zeros are dropped for UTF-16."""
        if b"<!ENTITY" in xml.replace(b"\0", b""):
            raise self.error(None, "this XML declares entities, which are not expanded; remove its DOCTYPE")

    def library(self, name: str, extra: str, what: str) -> Any:
        """An optional module."""
        try:
            return importlib.import_module(name)
        except ImportError:
            raise self.error(None, f"reading {what} needs {name}: pip install 'jaxsdp[{extra}]'") from None

    def stream(self) -> IO[bytes]:
        """The `data`, or the file on the disk if it has not been loaded."""
        return io.BytesIO(self.data) if self.data else open(self.path, "rb")

    def allow_expansion_of(self, stored_size: int) -> None:
        self._stored = stored_size
        self._allowed = min(max(_MAX_RATIO * stored_size, _ALWAYS_UNPACKED), _MAX_UNPACKED)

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
        self.allow_expansion_of(len(self.data))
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
        elif self.data[_TAR_MARK] == b"ustar" and b"\0" in self.data[: _TAR_MARK.start]:
            with (
                self.decoding("tar archive", OverflowError),
                tarfile.open(None, "r:", io.BytesIO(self.data)) as tar,
            ):
                name = self._data_file("tar", [member.name for member in tar if member.isfile()])
                self.data = self._unpack(tar.extractfile(name) or io.BytesIO())

    def _data_file(self, kind: str, names: list[str]) -> str:
        found = [name for name in names if len(names) == 1 or not _NO_DATA.search(name)]
        if len(found) != 1:
            raise self.error(
                None, f"this {kind} archive holds {len(found):,} data files; unpack the one to read"
            )
        self._member = found[0]
        return found[0]

    def _unzip(self, archive: zipfile.ZipFile) -> None:
        # Skip folders, and the metadata that macOS adds for each file.
        members = [m for m in archive.infolist() if not re.search(r"/$|^__MACOSX/", m.filename)]
        # Python expands the other methods without a bound on one step.
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise self.error(None, "this zip archive is not packed by deflate; unpack it first")
        if members and all(member.filename.endswith(".npy") for member in members):
            self.arrays = {m.filename.removesuffix(".npy"): self._unpack(archive.open(m)) for m in members}
        elif "xl/workbook.xml" in archive.namelist():
            self.is_workbook = True
            for member in members:  # the library that reads it has no limits of its own
                content = self._unpack(archive.open(member))
                self.refuse_entities(content)
                self.count_elements(content.count(b"<"))
        elif "mimetype" not in archive.namelist():  # an OpenDocument file, which is refused by its name
            name = self._data_file("zip", [member.filename for member in members])
            self.data = self._unpack(archive.open(name))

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
