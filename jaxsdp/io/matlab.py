"""MATLAB files of versions 5 to 7: an adjacency matrix, or dense arrays by name.

SciPy's `loadmat` trusts the sizes and indices in a file, and expands it without a limit. A file is a run of
elements, each a type, a size and bytes; an array is an element that holds further ones.
"""

import functools
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp.io import matrices
from jaxsdp.io.source import Source
from jaxsdp.io.text import quote

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED = 14, 15
_STRUCT, _SPARSE, _LAST_NUMERIC = 2, 5, 15  # classes of array
_COMPLEX, _LOGICAL = 0x800, 0x200
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
# The type of each dense class. The file may hold the numbers in a narrower one, such as doubles in bytes.
_CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_DAMAGE = (struct.error, KeyError, IndexError, TypeError, OverflowError)

Element = tuple[int, memoryview]


class _Matrix(NamedTuple):
    name: str
    flags: int
    shape: list[int]
    parts: list[Element]


def has_header(source: Source) -> bool:
    return source.data.startswith(b"MATLAB") and source.data[126:128] in _BYTE_ORDERS


def read(source: Source) -> tuple[scipy.sparse.coo_array, tuple[str, ...]]:
    """The only square matrix, or else the one called Problem.A or A; and a note if there was a choice."""
    order = _byte_order(source)
    with source.decoding("MATLAB file", *_DAMAGE):
        found = [matrix for matrix in _variables(source, order) if len(matrix.shape) == 2]
        square = [matrix for matrix in found if matrix.shape[0] == matrix.shape[1] > 1] or found
        chosen = [matrix for matrix in square if matrix.name in ("Problem.A", "A")] or square
        if len(chosen) != 1:
            names = quote([matrix.name for matrix in chosen]) if chosen else "none"
            raise source.error(None, f"expected one matrix, or one called A or Problem.A, but found {names}")
        notes = (f"read {quote([chosen[0].name])}, of {len(square)} square matrices",) * (len(square) > 1)
        return _entries(source, chosen[0], order), notes


def arrays(source: Source) -> dict[str, Callable[[], np.ndarray]]:
    """A function that decodes each numeric variable. A field of a struct is called `struct.field`."""
    order = _byte_order(source)
    with source.decoding("MATLAB file", *_DAMAGE):
        found = list(_variables(source, order))
    return {matrix.name: functools.partial(_dense, source, matrix, order) for matrix in found}


def _byte_order(source: Source) -> str:
    if source.data.startswith(b"MATLAB 7.3"):
        raise source.error(
            None, "this is not a MATLAB file of versions 5 to 7, but of 7.3; write it with save -v7"
        )
    if not has_header(source):
        raise source.error(None, "this is not a MATLAB file of versions 5 to 7; write it with save -v7")
    return _BYTE_ORDERS[source.data[126:128]]


def _variables(source: Source, order: str) -> Iterator[_Matrix]:
    for element in _elements(memoryview(source.data)[128:], order):
        if element[0] == _COMPRESSED:
            (element,) = _elements(_inflate(source, element[1]), order)
        yield from _matrices(element, order, "")


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes share the space of the size
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if not kind or at + 8 + size > len(data):
            raise EOFError
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _inflate(source: Source, data: memoryview) -> memoryview:
    stream, whole = zlib.decompressobj(), bytearray()
    for start in range(0, len(data), 2**14):  # deflate expands by about 1000 at most
        piece = stream.decompress(data[start : start + 2**14])
        source.count_unpacked(len(piece))
        whole += piece
    if not stream.eof:
        raise EOFError
    return memoryview(whole)


def _numbers(element: Element, order: str) -> np.ndarray:
    return np.frombuffer(element[1], order + _NUMBERS[element[0]])


def _matrices(element: Element, order: str, field: str) -> Iterator[_Matrix]:
    """The numeric matrix that this variable is, or those that are its fields."""
    if element[0] != _ARRAY or not element[1]:
        return
    first, *parts = _elements(element[1], order)
    flags = int(_numbers(first, order)[0])
    if flags & 0xFF != _STRUCT and not _SPARSE <= flags & 0xFF <= _LAST_NUMERIC:
        return
    shape, name = list(map(int, _numbers(parts[0], order))), field or str(parts[1][1], "latin-1")
    if flags & 0xFF != _STRUCT:
        if name:
            yield _Matrix(name, flags, shape, parts[2:])
    elif not field and math.prod(shape) == 1:
        width, names = int(_numbers(parts[2], order)[0]), str(parts[3][1], "latin-1")
        for k, part in enumerate(parts[4:]):
            yield from _matrices(part, order, name + "." + names[k * width :][:width].partition("\0")[0])


def _dense(source: Source, matrix: _Matrix, order: str) -> np.ndarray:
    """The array in the type of its class, with its axes as MATLAB shows them."""
    if matrix.flags & 0xFF == _SPARSE:
        raise source.error(None, f"{quote([matrix.name])} is sparse; save full() of it")
    with source.decoding("MATLAB file", *_DAMAGE):
        dtype = np.dtype(bool if matrix.flags & _LOGICAL else _CLASSES[matrix.flags & 0xFF])
        if matrix.flags & _COMPLEX:
            dtype = np.result_type(dtype, np.complex64)
        real = _numbers(matrix.parts[0], order)
        if real.size != math.prod(matrix.shape):
            raise EOFError
        values = real.astype(dtype)
        if matrix.flags & _COMPLEX:
            values.imag = _numbers(matrix.parts[1], order).reshape(real.shape)
        return values.reshape(matrix.shape, order="F")


def _entries(source: Source, matrix: _Matrix, order: str) -> scipy.sparse.coo_array:
    n, columns = matrix.shape
    matrices.check_shape(source, None, n, columns)
    if matrix.flags & _COMPLEX:
        raise source.error(None, "a graph needs real weights, not complex ones")
    if matrix.flags & 0xFF != _SPARSE:
        dense = _numbers(matrix.parts[0], order).astype(np.float64, copy=False)
        return scipy.sparse.coo_array(dense.reshape(n, n).T)
    rows, pointers = (_numbers(part, order).astype(np.int64, casting="safe") for part in matrix.parts[:2])
    size = pointers[-1]
    # MATLAB stores true as one byte, whatever type it declares.
    values = np.ones(rows.size) if matrix.flags & _LOGICAL else _numbers(matrix.parts[2], order)
    return matrices.compressed("csc", (values[:size].astype(np.float64), rows[:size], pointers), n)
