"""Adjacency matrices in binary files, and .npz and .npy. An entry that is given one way only is an edge."""

import dataclasses
import io
import tokenize
import warnings

import numpy as np
import scipy.sparse

from jaxsdp.io.graphs import edges
from jaxsdp.io.source import Source
from jaxsdp.io.text import shortened
from jaxsdp.model.graph import ConflictingEdge, Graph, from_edges

_DAMAGE = (KeyError, TypeError, IndexError, OverflowError, SyntaxError, tokenize.TokenError, ArithmeticError)


def check_shape(source: Source, line: int | None, rows: int, columns: int) -> None:
    if rows != columns or rows < 1:
        raise source.error(
            line, f"the matrix is {rows:,} by {columns:,}, but a graph's is square and not empty"
        )
    source.check_size(line, rows, "vertices")


def compressed(kind: str, arrays: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> scipy.sparse.coo_array:
    """A CSR, CSC or BSR matrix from data, indices and pointers that nobody has checked."""
    matrix = getattr(scipy.sparse, f"{kind}_array")(arrays, shape=shape)
    # SciPy's own check skips the pointers of a matrix with no entries, and its kernels trust them.
    if np.any(matrix.indptr[1:] < matrix.indptr[:-1]):
        raise ValueError("the pointers decrease")
    matrix.check_format(full_check=True)
    return matrix.tocoo()


def read_npz(source: Source) -> scipy.sparse.coo_array:
    """What `scipy.sparse.save_npz` wrote."""

    def array(name: str) -> np.ndarray:
        return np.lib.format.read_array(io.BytesIO(source.arrays[name]), allow_pickle=False)

    if not {"format", "shape", "data"} <= source.arrays.keys():
        raise source.error(None, "this is not a sparse matrix from scipy.sparse.save_npz")
    with source.decoding("sparse matrix", *_DAMAGE), warnings.catch_warnings(action="ignore"):
        kind = array("format").astype(str).item()
        data = array("data")
        n, columns = map(int, array("shape"))
        check_shape(source, None, n, columns)
        if data.dtype.kind not in "biuf":
            raise source.error(None, f"a graph needs real weights, not {data.dtype.name}")
        data = data.astype(np.float64, copy=False)
        if kind in ("csr", "csc", "bsr"):
            return compressed(kind, (data, array("indices"), array("indptr")), (n, n))
        if kind == "dia":
            return scipy.sparse.dia_array((data, np.clip(array("offsets"), -n, n)), (n, n)).tocoo()
        places = array("coords") if "coords" in source.arrays else (array("row"), array("col"))
        return scipy.sparse.coo_array((data, tuple(places)), (n, n))


def read_npy(source: Source) -> scipy.sparse.coo_array:
    """What `numpy.save` wrote. Its header may claim any size."""
    with source.decoding("NumPy array", *_DAMAGE), warnings.catch_warnings(action="ignore"):
        file = io.BytesIO(source.data)
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = (
            np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        )
        shape, is_by_columns, dtype = read_header(file)
        if len(shape) != 2 or dtype.kind not in "biuf":
            raise source.error(
                None, f"a graph needs a square matrix of real numbers, not {shape} of {dtype.name}"
            )
        check_shape(source, None, *shape)
        values = np.frombuffer(source.data, dtype, shape[0] * shape[1], file.tell()).astype(np.float64)
        return scipy.sparse.coo_array(values.reshape(shape, order="F" if is_by_columns else "C"))


def to_graph(
    source: Source, matrix: scipy.sparse.coo_array, merge: str | None, names: np.ndarray | None
) -> Graph:
    """`names` are those of the rows, which by default count from 1."""
    matrix = matrix.tocsr()  # adds repeated entries, as SciPy defines them
    matrix.eliminate_zeros()
    entries = matrix.tocoo()
    return from_entries(source, matrix.shape[0], (entries.row, entries.col, entries.data), merge, names)


def from_entries(
    source: Source,
    n: int,
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    merge: str | None,
    names: np.ndarray | None,
    is_matrix: bool = True,
) -> Graph:
    """For a file that has no lines to blame."""
    heads, tails, weights = entries

    def entry(k: int) -> str:
        row, column = (
            end[k] + 1 if names is None else shortened(repr(names[end[k]].item())) for end in (heads, tails)
        )
        return f"{'entry' if is_matrix else 'the weight of'} ({row}, {column}) is {weights[k]:.16g}"

    if (wrong := ~np.isfinite(weights)).any():
        raise source.error(None, f"{entry(int(np.argmax(wrong)))}, not a finite number")
    try:
        graph = from_edges(n, *entries, merge)
    except ConflictingEdge as conflict:
        cause = f"{entry(conflict.first)}, but {entry(conflict.second)}; {edges.MERGE_HINT}"
        raise source.error(None, cause) from None
    return edges.noted(
        dataclasses.replace(graph, names=names), *edges.check_diagonal(source, n, entries, is_matrix)
    )
