"""SeDuMi's MATLAB files: minimise Re c* x with A x = b, for x in the cone K.

x holds K.f free numbers, K.l nonnegative ones, the second-order cones K.q, the rotated ones K.r, and the
semidefinite matrices K.s by columns. K.scomplex lists the Hermitian ones, and K.ycomplex the equations whose
imaginary part counts too.
"""

import os
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp.io import matlab
from jaxsdp.io.source import Source, opened
from jaxsdp.io.text import quote

if TYPE_CHECKING:
    from jaxsdp.model.problem import Problem

_FIELDS = ("f", "l", "q", "r", "s", "scomplex", "ycomplex")


class Data(NamedTuple):
    A: scipy.sparse.csr_array  # (m, length of x)
    b: np.ndarray
    c: scipy.sparse.csr_array  # one row, conjugated
    free: int
    nonnegative: int
    cones: list[int]
    rotated: list[int]
    orders: list[int]
    complex_rows: np.ndarray  # from 0


def read_sedumi(path: str | os.PathLike[str], *, limits: bool = True) -> "Problem":
    """Read a MATLAB file with SeDuMi's A or At, b, c and K, as a problem with the same minimum.

    Free variables are eliminated, and each second-order cone becomes a block of X.

    Args:
        path: a file, which may be compressed, or "-" for standard input.
        limits: False lifts the limits on size and on how far an archive may expand.

    Raises:
        FormatError: with the file and the cause.
        OSError: if the file cannot be opened.

    Example:
        >>> import pathlib, tempfile, scipy.io
        >>> from jaxsdp.io import read_sedumi
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "small.mat")
        ...     scipy.io.savemat(path, {"A": [1, 0, 0, 1], "b": 1, "c": [0, 1, 1, 0], "K": {"s": 2}})
        ...     problem = read_sedumi(path)
        >>> problem.n
        2
    """
    from jaxsdp.io.conic.sedumi_form import Form

    with opened(path, limits) as source:
        return Form(parse(source)).problem


def parse(source: Source) -> Data:
    variables = matlab.sparse_arrays(source)
    name = next((name for name in ("At", "A") if name in variables), None)
    c_name = "c" if "c" in variables else "C"
    if (
        name is None
        or not {"b", c_name} <= variables.keys()
        or not any(each.startswith("K.") for each in variables)
    ):
        found = quote(list(variables)) if variables else "no matrix"
        raise source.error(
            None,
            f"a SeDuMi problem has the matrices A or At, b and c, and the struct K, but this has {found}",
        )
    arrays = {
        key: decode()
        for key, decode in variables.items()
        if key in (name, "b", c_name) or key.startswith("K.")
    }
    for key, array in arrays.items():
        source.check_size(None, max(array.shape), f"rows or columns of {quote([key])}")
        if not np.isfinite(array.data).all():
            raise source.error(None, f"{quote([key])} has an entry that is not a finite number")
        if key != name and min(array.shape) > 1:
            raise source.error(
                None, f"{quote([key])} must be a vector, not {array.shape[0]:,} by {array.shape[1]:,}"
            )
    K = _cone(source, {key[2:]: array.data for key, array in arrays.items() if key.startswith("K.")})

    b = arrays["b"].toarray().ravel()
    length = sum(K["f"] + K["l"] + K["q"] + K["r"]) + sum(order**2 for order in K["s"])
    source.check_size(None, length, "entries of x")
    c = arrays[c_name].reshape(1, -1).conj() if arrays[c_name].nnz else scipy.sparse.coo_array((1, length))
    # As in SeDuMi, the shape says whether the matrix is transposed. Only a square one goes by its name.
    A = arrays[name]
    if A.shape != (b.size, length) or (name == "At" and b.size == length):
        A = A.T.conj()
    if not length or A.shape != (b.size, length) or c.shape != (1, length):
        rows, columns = arrays[name].shape
        sizes = f"{name} is {rows:,} by {columns:,}, b has {b.size:,} and c {c.shape[1]:,}"
        raise source.error(None, f"K describes {length:,} variables, but {sizes}")
    if max(K["scomplex"], default=0) > len(K["s"]) or max(K["ycomplex"], default=0) > b.size:
        raise source.error(None, "K.scomplex or K.ycomplex lists a block or an equation that is not there")

    complex_rows = np.union1d(np.array(K["ycomplex"], int) - 1, np.flatnonzero(b.imag))
    data = Data(A.tocsr(), b, c.tocsr(), sum(K["f"]), sum(K["l"]), K["q"], K["r"], K["s"], complex_rows)
    _check_real_blocks(source, data, K["scomplex"])
    return data


def _cone(source: Source, fields: dict[str, np.ndarray]) -> dict[str, list[int]]:
    """The nonzero entries of each field."""
    for field, values in fields.items():
        if values.size and field not in _FIELDS:
            raise source.error(
                None, f"{quote(['K.' + field])} is not supported; K may have {', '.join(_FIELDS)}"
            )
        if np.any(values != np.abs(np.floor(values.real))) or (field == "r" and np.any(values == 1)):
            raise source.error(None, f"K.{field} must hold whole numbers, {2 if field == 'r' else 0} or more")
    return {field: [int(value.real) for value in fields.get(field, ())] for field in _FIELDS}


def _check_real_blocks(source: Source, data: Data, hermitian: list[int]) -> None:
    """Complex data in a block that is not listed as Hermitian could mean either kind of matrix."""
    rows = scipy.sparse.vstack([data.A, data.c]).tocoo()
    is_complex = (rows.data.imag != 0) | np.isin(rows.row, data.complex_rows)
    starts = rows.shape[1] - np.cumsum([0, *(order**2 for order in reversed(data.orders))])[::-1]
    blocks = np.searchsorted(starts, rows.col[is_complex], side="right")
    if unlisted := set(blocks.tolist()) - {0, *hermitian}:
        cause = f"semidefinite block {min(unlisted)} has complex data, but K.scomplex does not list it"
        raise source.error(None, cause)
