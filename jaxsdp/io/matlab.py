"""MATLAB files of versions 5 to 7: an adjacency matrix, or arrays by name.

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

from jaxsdp.io.graphs import matrices
from jaxsdp.io.source import Source
from jaxsdp.io.text import quote

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
# Types of element.
_ARRAY = 14
_COMPRESSED = 15
# Classes of array, which are the lowest byte of its flags; and two further flags.
_CLASS_MASK = 0xFF
_STRUCT = 2
_SPARSE = 5
_LAST_NUMERIC = 15
_COMPLEX = 0x800
_LOGICAL = 0x200
# Compressed bytes between checks of the limit on size. Deflate expands them by about 1000 at most.
_INFLATE_BYTES = 2**14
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
        if not source.is_stated and any(matrix.name.startswith("K.") for matrix in found):
            raise source.error(None, "this is a SeDuMi problem, and no graph; give it to the solve command")
        square = [matrix for matrix in found if matrix.shape[0] == matrix.shape[1] > 1] or found
        chosen = [matrix for matrix in square if matrix.name in ("Problem.A", "A")] or square
        if len(chosen) != 1:
            names = quote([matrix.name for matrix in chosen]) if chosen else "none"
            raise source.error(None, f"expected one matrix, or one called A or Problem.A, but found {names}")
        (matrix,) = chosen
        note = f"read {quote([matrix.name])}, of {len(square)} square matrices"
        matrices.check_shape(source, None, *matrix.shape)
        if matrix.flags & _COMPLEX:
            raise source.error(None, "a graph needs real weights, not complex ones")
        return _entries(source, matrix, order), (note,) if len(square) > 1 else ()


def arrays(source: Source) -> dict[str, Callable[[], np.ndarray]]:
    """A function that decodes each numeric variable. A field of a struct is called `struct.field`."""
    order = _byte_order(source)
    with source.decoding("MATLAB file", *_DAMAGE):
        found = list(_variables(source, order))
    return {matrix.name: functools.partial(_dense, source, matrix, order) for matrix in found}


def sparse_arrays(source: Source) -> dict[str, Callable[[], scipy.sparse.coo_array]]:
    """The like for matrices, whether they are stored dense or sparse."""
    order = _byte_order(source)
    with source.decoding("MATLAB file", *_DAMAGE):
        found = [matrix for matrix in _variables(source, order) if len(matrix.shape) == 2]
    return {matrix.name: functools.partial(_entries, source, matrix, order) for matrix in found}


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
        padding = 0 if kind == _COMPRESSED else -size % 8
        at += 8 + size + padding


def _inflate(source: Source, data: memoryview) -> memoryview:
    stream = zlib.decompressobj()
    whole = bytearray()
    for start in range(0, len(data), _INFLATE_BYTES):
        piece = stream.decompress(data[start : start + _INFLATE_BYTES])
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
    if flags & _CLASS_MASK != _STRUCT and not _SPARSE <= flags & _CLASS_MASK <= _LAST_NUMERIC:
        return
    shape = list(map(int, _numbers(parts[0], order)))
    name = field or str(parts[1][1], "latin-1")
    if flags & _CLASS_MASK != _STRUCT:
        if name:
            yield _Matrix(name=name, flags=flags, shape=shape, parts=parts[2:])
    elif not field and math.prod(shape) == 1:
        width = int(_numbers(parts[2], order)[0])
        names = str(parts[3][1], "latin-1")  # each padded to `width` with zeros
        for k, part in enumerate(parts[4:]):
            field_name, _, _ = names[k * width :][:width].partition("\0")
            yield from _matrices(part, order, f"{name}.{field_name}")


def _dense(source: Source, matrix: _Matrix, order: str) -> np.ndarray:
    """The array in the type of its class, with its axes as MATLAB shows them."""
    if matrix.flags & _CLASS_MASK == _SPARSE:
        raise source.error(None, f"{quote([matrix.name])} is sparse; save full() of it")
    with source.decoding("MATLAB file", *_DAMAGE):
        dtype = np.dtype(bool if matrix.flags & _LOGICAL else _CLASSES[matrix.flags & _CLASS_MASK])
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
    """In double precision."""
    with source.decoding("MATLAB file", *_DAMAGE):
        if matrix.flags & _CLASS_MASK != _SPARSE:
            dense = _dense(source, matrix, order)
            return scipy.sparse.coo_array(dense.astype(np.result_type(dense, np.float64), copy=False))
        rows, pointers = (_numbers(part, order).astype(np.int64, casting="safe") for part in matrix.parts[:2])
        size = pointers[-1]
        # MATLAB stores true as one byte, whatever type it declares.
        values = np.ones(rows.size) if matrix.flags & _LOGICAL else _numbers(matrix.parts[2], order)
        values = values[:size].astype(np.float64)
        if matrix.flags & _COMPLEX:
            values = values + 1j * _numbers(matrix.parts[3], order)[:size]
        return matrices.compressed("csc", (values, rows[:size], pointers), tuple(matrix.shape))
