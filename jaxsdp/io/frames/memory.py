"""Large arrays with no second copy, in memory that JAX can share."""

import math
from collections.abc import Iterator
from typing import IO

import numpy as np

# XLA on a CPU takes a NumPy array without copying it only if its address is a multiple of this.
_ALIGNMENT = 64
# Bytes that are copied at a time: small beside a large stack, and large beside the cost of a call.
_PIECE_BYTES = 2**21
_NPY_HEADERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An aligned array in C's order and the machine's byte order."""
    size = math.prod(shape) * dtype.itemsize
    if size > np.iinfo(np.intp).max - _ALIGNMENT:
        raise MemoryError
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype.newbyteorder("=")).reshape(shape)


def pieces(stack: np.ndarray) -> Iterator[slice]:
    """Runs of frames that are small enough to copy."""
    step = max(_PIECE_BYTES * len(stack) // max(stack.nbytes, 1), 1)
    return (slice(start, start + step) for start in range(0, len(stack), step))


def read_npy(file: IO[bytes]) -> np.ndarray:
    """The array of a .npy file, or of one in an archive."""
    read_header = _NPY_HEADERS.get(np.lib.format.read_magic(file))
    shape, is_fortran, dtype = read_header(file) if read_header else ((), False, np.dtype(object))
    if dtype.kind not in "biufc":
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
    array = empty(shape[::-1] if is_fortran else shape, dtype)
    target = array.reshape(-1).view(np.uint8)
    for piece in pieces(target):
        data = file.read(target[piece].size)
        if len(data) < target[piece].size:
            raise EOFError("it is cut short")
        target[piece] = np.frombuffer(data, np.uint8)
    if not dtype.isnative:
        array.byteswap(inplace=True)
    return array.T if is_fortran else array


def in_c_order(stack: np.ndarray) -> np.ndarray:
    """The frames (L, ...) in C's order. It may overwrite `stack`."""
    if stack.flags.c_contiguous:
        return stack
    if stack.ndim == 3 and stack.mT.flags.c_contiguous and stack.flags.writeable:
        # MATLAB's h × w × L keeps each frame in one run of memory, where it can be transposed.
        ordered = stack.mT.reshape(stack.shape)
        for piece in pieces(stack):
            ordered[piece] = stack[piece].copy()
        return ordered
    ordered = empty(stack.shape, stack.dtype)
    ordered[...] = stack
    return ordered


def move_centre_to_corner(stack: np.ndarray) -> None:
    """`ifftshift` of each frame, in place."""
    for piece in pieces(stack):
        stack[piece] = np.fft.ifftshift(stack[piece], axes=(-2, -1))
