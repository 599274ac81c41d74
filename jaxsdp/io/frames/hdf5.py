"""The datasets of an HDF5 file, which may be MATLAB's version 7.3, through h5py.

HDF5 would follow a link into any file on the disk. Links are followed here instead, and only within the
folder of the data file.
"""

import collections
import contextlib
import functools
import importlib
import io
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsdp.io.frames import memory
from jaxsdp.io.source import FormatError, Source

_MARK = b"\x89HDF\r\n\x1a\n"
_MARK_OFFSETS = (0, 512, 1024, 2048)  # it may follow a header of another program, such as MATLAB's 512 bytes
_MOST_LINKS = 16  # in a row; HDF5's own limit, which ends a cycle
_MOST_NAMES = 10**5  # groups that link to one another can have exponentially many paths
_DAMAGE = (KeyError, TypeError, OverflowError)
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")  # how the names of these classes start


def has_header(data: bytes) -> bool:
    return any(data.startswith(_MARK, offset) for offset in _MARK_OFFSETS)


class File:
    """An open file: a function that reads each dataset in `decoders`, and the `units` that are stated.

    Both are by the dataset's path, which in a MATLAB file is `struct.field`.
    """

    def __init__(self, source: Source, is_matlab: bool, closing: contextlib.ExitStack) -> None:
        self.decoders: dict[str, Callable[[], np.ndarray]] = {}
        self.units: dict[str, str] = {}
        self._datasets: dict[str, Any] = {}
        self._source = source
        self._is_matlab = is_matlab
        self._closing = closing
        self._h5py = source.library("h5py", "hdf5", "a MATLAB 7.3 file" if is_matlab else "an HDF5 file")
        self._files: dict[Path, Any] = {}
        self._stored_bytes = len(source.data)
        self._read_bytes = 0
        self._names = 0
        with self._decoding():
            if source.data:
                self._folder = None
                root = closing.enter_context(self._h5py.File(io.BytesIO(source.data), "r"))
            else:
                self._folder = Path(source.path).resolve().parent
                root = self._open(Path(source.path).resolve())
            self._list(root, "", (root["/"],))

    def aliases(self) -> dict[str, str]:
        """Each path from the root, and each last name that only one dataset has, however often linked."""
        paths: dict[str, dict[Any, str]] = collections.defaultdict(dict)
        for path in self.decoders:
            paths[path.rpartition("/")[2]].setdefault(self._datasets.get(path, path), path)
        unique = {name: path for name, found in paths.items() if len(found) == 1 for path in found.values()}
        return unique | {f"/{path}": path for path in self.decoders}

    def _decoding(self) -> contextlib.AbstractContextManager[None]:
        return self._source.decoding("MATLAB file" if self._is_matlab else "HDF5 file", *_DAMAGE)

    def _open(self, path: Path) -> Any:
        if path not in self._files:
            try:
                self._files[path] = self._closing.enter_context(self._h5py.File(path, "r"))
            except BlockingIOError:
                raise self._source.error(None, f"another program has {path.name} open for writing") from None
            self._stored_bytes += path.stat().st_size
            self._source.allow_expansion_of(self._stored_bytes)
        return self._files[path]

    def _list(self, group: Any, prefix: str, ancestors: tuple[Any, ...]) -> None:
        for name in group:
            self._names += 1
            self._source.check_size(None, self._names, "names", _MOST_NAMES)
            if not isinstance(name, str) or (self._is_matlab and name.startswith("#")):
                continue  # MATLAB keeps the contents of cells and objects in #refs# and #subsystem#
            path = prefix + name
            try:
                item = self._follow(group, name, path)
            except FormatError as error:  # which matters only if this name is asked for
                self.decoders[path] = functools.partial(_refuse, error)
                continue
            if isinstance(item, self._h5py.Dataset):
                self._add(item, path)
            elif "MATLAB_sparse" in item.attrs:
                sparse = self._source.error(None, f"{path} is sparse; save full() of it")
                self.decoders[path] = functools.partial(_refuse, sparse)
            elif isinstance(item, self._h5py.Group) and item not in ancestors:
                self._list(item, path + ("." if self._is_matlab else "/"), (*ancestors, item))

    def _add(self, dataset: Any, path: str) -> None:
        if not self._is_matlab or _text(dataset, "MATLAB_class").startswith(_MATLAB_NUMBERS):
            self.decoders[path] = functools.partial(self._read, dataset, path)
            self._datasets[path] = dataset
            if unit := _text(dataset, "units"):
                self.units[path] = unit

    def _follow(self, item: Any, route: str, path: str, depth: int = 0) -> Any:
        """What lies at the end of `route` from the group `item`. `path` is its name in a message."""
        item = item.file["/"] if route.startswith("/") else item
        for name in (name for name in route.split("/") if name not in ("", ".")):
            link = item.get(name, getlink=True) if isinstance(item, self._h5py.Group) else None
            if link is None or depth > _MOST_LINKS:
                raise self._source.error(None, f"{path} is a link to {route!r}, which leads to no data")
            if isinstance(link, self._h5py.SoftLink):
                item = self._follow(item, link.path, path, depth + 1)
            elif isinstance(link, self._h5py.ExternalLink):
                item = self._follow(self._other_file(item, link.filename, path), link.path, path, depth + 1)
            else:
                item = item[name]
        return item

    def _other_file(self, item: Any, name: str, path: str) -> Any:
        stored = f"{path} is stored in {name!r}"
        if self._folder is None:
            raise self._source.error(None, f"{stored}; unpack the data file into the same folder as that")
        other = (Path(item.file.filename).parent / name).resolve()
        if not other.is_relative_to(self._folder):
            cause = "which is not read since it is outside the data file's folder"
            raise self._source.error(None, f"{stored}, {cause}; move it there, and link to it by its name")
        if not other.is_file():
            raise self._source.error(None, f"{stored}, which is missing")
        try:
            return self._open(other)
        except OSError:
            raise self._source.error(None, f"{stored}, which is no HDF5 file, or is damaged") from None

    def _check_storage(self, dataset: Any, path: str, checked: set[Any]) -> None:
        """Refuse values from elsewhere, and a missing part, which HDF5 would fill with zeros."""
        if dataset in checked:
            return
        checked.add(dataset)
        if dataset.external:
            raw = f"{path} is stored in the raw file {dataset.external[0][0]!r}, which is not read"
            raise self._source.error(None, f"{raw}; h5repack -l CONTI copies it into the HDF5 file")
        self._check_filters(dataset, path)
        parts = dataset.virtual_sources() if dataset.is_virtual else ()
        for name, route in sorted({(part.file_name, part.dset_name) for part in parts}):
            file = dataset.file if name == "." else self._other_file(dataset, name, path)
            part = self._follow(file, route, path)
            if not isinstance(part, self._h5py.Dataset) or part == dataset:
                raise self._source.error(None, f"{path} is a link to {route!r}, which leads to no data")
            self._check_storage(part, path, checked)

    def _check_filters(self, dataset: Any, path: str) -> None:
        properties = dataset.id.get_create_plist()
        for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
            if not self._h5py.h5z.filter_avail(code):
                with contextlib.suppress(ImportError):
                    importlib.import_module("hdf5plugin")  # which registers the detectors' compressors
            if not self._h5py.h5z.filter_avail(code):
                cause = f"the compression of {path} (filter {code}) needs hdf5plugin: pip install hdf5plugin"
                raise self._source.error(None, cause)

    def _read(self, dataset: Any, path: str) -> np.ndarray:
        with self._decoding():
            if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):
                return np.zeros((0, 0))
            stored = dataset.dtype
            is_complex = stored.names == ("real", "imag")
            dtype = np.result_type(stored["real"], np.complex64) if is_complex else stored
            if dtype.kind not in "biufc":
                raise self._source.error(None, f"{path} must be numbers, not {stored}")
            self._check_storage(dataset, path, set())
            self._count(math.prod(dataset.shape) * stored.itemsize)

            array = memory.empty(dataset.shape, dtype)
            if array.size:
                parts = [("real", array.real.dtype), ("imag", array.real.dtype)]
                dataset.read_direct(array.view(parts) if is_complex else array)
            if _text(dataset, "MATLAB_class") == "logical":
                array = array.astype(bool)
        return array.T if self._is_matlab else array

    def _count(self, size: int) -> None:
        """Only what is read beyond the size of the files counts as expansion."""
        before = max(self._read_bytes, self._stored_bytes)
        self._read_bytes += size
        self._source.count_unpacked(max(self._read_bytes - before, 0))


@contextlib.contextmanager
def opened(source: Source, is_matlab: bool) -> Iterator[File]:
    """The file in the source's `data`, or at its path if it has not been loaded."""
    with contextlib.ExitStack() as closing:
        yield File(source, is_matlab, closing)


def _text(item: Any, attribute: str) -> str:
    value = item.attrs.get(attribute, "")
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _refuse(error: FormatError) -> np.ndarray:
    raise error
