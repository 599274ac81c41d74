"""Adjacency matrices in binary files, and SciPy's .npz. An entry that is given one way only is an edge."""

import dataclasses
import io
import tokenize
import warnings

import numpy as np
import scipy.sparse

from jaxsdp.io import edges
from jaxsdp.io.source import Source
from jaxsdp.model.graph import ConflictingEdge, Graph, from_edges

_DAMAGE = (KeyError, TypeError, IndexError, OverflowError, SyntaxError, tokenize.TokenError, ArithmeticError)


def check_shape(source: Source, line: int | None, rows: int, columns: int) -> None:
    if rows != columns or rows < 1:
        raise source.error(
            line, f"the matrix is {rows:,} by {columns:,}, but a graph's is square and not empty"
        )
    source.check_size(line, rows, "vertices")


def compressed(kind: str, arrays: tuple[np.ndarray, ...], n: int) -> scipy.sparse.coo_array:
    """A CSR, CSC or BSR matrix from data, indices and pointers that nobody has checked."""
    matrix = getattr(scipy.sparse, f"{kind}_array")(arrays, shape=(n, n))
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
            return compressed(kind, (data, array("indices"), array("indptr")), n)
        if kind == "dia":
            return scipy.sparse.dia_array((data, np.clip(array("offsets"), -n, n)), (n, n)).tocoo()
        places = array("coords") if "coords" in source.arrays else (array("row"), array("col"))
        return scipy.sparse.coo_array((data, tuple(places)), (n, n))


def to_graph(source: Source, matrix: scipy.sparse.coo_array, merge: str | None, first_label: int) -> Graph:
    matrix = matrix.tocsr()  # adds repeated entries, as SciPy defines them
    matrix.eliminate_zeros()
    n = matrix.shape[0]
    entries = matrix.tocoo()

    def entry(k: int) -> str:
        row = entries.row[k] + first_label
        column = entries.col[k] + first_label
        return f"entry ({row}, {column}) is {entries.data[k]:.16g}"

    if (wrong := ~np.isfinite(entries.data)).any():
        raise source.error(None, f"{entry(int(np.argmax(wrong)))}, not a finite number")
    try:
        graph = from_edges(n, entries.row, entries.col, entries.data, merge)
    except ConflictingEdge as conflict:
        cause = f"{entry(conflict.first)}, but {entry(conflict.second)}; {edges.MERGE_HINT}"
        raise source.error(None, cause) from None
    return graph if first_label == 1 else dataclasses.replace(graph, names=np.arange(n))
