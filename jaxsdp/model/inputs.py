"""Checks on the arrays that users give. Concrete mistakes raise; traced ones become NaN, and so a status."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg.arrays import is_traced
from jaxsdp.model.operators.base import Coordinates

# A matrix counts as Hermitian if max |M − M*| is at most this many eps times its largest entry.
_SYMMETRY_ROUNDINGS = 64


def as_array(name: str, value: Any, infinite: bool = False, missing: bool = False) -> Any:
    """Floating-point numbers, as a NumPy array or a tracer. With `missing` the caller checks the values."""
    if is_jax_sparse(value):
        raise TypeError(f"{name} must not be a JAX sparse array here; pass a SciPy one, or a dense one")
    if scipy.sparse.issparse(value):
        value = value.toarray()
    try:
        # A copy, since JAX may share the memory of an array that its owner can still change.
        array = (
            jnp.asarray(value)
            if is_traced(value)
            else np.array(value, copy=None if isinstance(value, Array) else True)
        )
    except ValueError:
        raise ValueError(f"{name} must be an array, but its parts differ in shape") from None
    if array.dtype.kind in "OUSMm":
        raise TypeError(f"{name} must be an array of numbers, not a {type(value).__name__}")
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        array = array.astype(float)
    if missing or is_traced(array):
        return array
    refused = np.isnan(array) if infinite else ~np.isfinite(array)
    if refused.any():
        raise ValueError(f"{name} has an entry that is NaN{'' if infinite else ' or infinite'}")
    return array


def as_matrix(name: str, matrix: Any) -> Any:
    """A Hermitian matrix, as a SciPy CSR array, a NumPy array or a tracer."""
    if scipy.sparse.issparse(matrix) and matrix.ndim == 2:
        matrix = scipy.sparse.csr_array(matrix)
        values = as_array(name, matrix.data)
        return hermitian(name, scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape))
    matrix = as_array(name, matrix)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but its shape is {matrix.shape}")
    return hermitian(name, matrix)


def as_real(name: str, value: Any, shape: tuple[int, ...], real: jnp.dtype, infinite: bool = False) -> Array:
    """A real array of this shape and type. One number stands for all."""
    array = as_array(name, value, infinite)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, not complex")
    if array.shape not in ((), shape):
        wanted = f"have shape {shape}" if shape else "be one number"
        raise ValueError(f"{name} must {wanted}, but its shape is {array.shape}")
    xp = jnp if is_traced(array) else np
    return jax.device_put(xp.broadcast_to(array, shape).astype(real))


def as_indices(name: str, value: Any, n: int) -> np.ndarray:
    """A concrete vector of integers in [0, n)."""
    if is_traced(value):
        raise TypeError(f"{name} must not be traced")
    indices = np.asarray(value)
    if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
        raise ValueError(f"{name} must be a vector of integers, with at least one")
    if indices.min() < 0 or indices.max() >= n:
        worst = indices.min() if indices.min() < 0 else indices.max()
        raise ValueError(f"{name} holds {worst}, but indices run from 0 to {n - 1}")
    return indices.astype(np.int64)


def hermitian(name: str, matrices: Any) -> Any:
    """The Hermitian part of a SciPy matrix, or of the last two axes of what `as_array` returns.

    A concrete matrix must be Hermitian already, up to rounding.
    """
    is_sparse = scipy.sparse.issparse(matrices)
    shape = matrices.shape
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise ValueError(f"{name} must be square, with at least one row, but its shape is {shape}")
    mirror = matrices.T.conj() if is_sparse else matrices.swapaxes(-1, -2).conj()
    if not is_traced(matrices):
        axes = None if is_sparse else (-1, -2)
        asymmetry = abs(matrices - mirror).max(axes)
        check_symmetry(name, asymmetry, abs(matrices).max(axes), matrices.dtype)
    return matrices / 2 + mirror / 2


def sparse_entries(name: str, A: Any) -> tuple[int, int, Coordinates]:
    """m, n and the entries of Hermitian SciPy matrices, given as a list or as one table."""
    m, n, which, rows, columns, data = _of_table(name, A) if scipy.sparse.issparse(A) else _of_list(name, A)
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    values = as_array(name, data)

    # All the matrices are checked at once, as the rows of one. Its columns are the places in use.
    places, column = np.unique(np.concatenate([rows * n + columns, columns * n + rows]), return_inverse=True)
    shape = (m, max(places.size, 1))
    plain = scipy.sparse.csr_array((values, (which, column[: which.size])), shape)
    mirror = scipy.sparse.csr_array((values.conj(), (which, column[which.size :])), shape)
    departures, sizes = (abs(matrix).max(axis=1).toarray().ravel() for matrix in (plain - mirror, plain))
    check_symmetry(name, departures, sizes, values.dtype)
    both = (plain / 2 + mirror / 2).tocoo()
    rows, columns = np.divmod(places[both.col], n)
    upper = rows <= columns
    which = both.row[upper].astype(np.int64)
    return m, n, Coordinates(which=which, rows=rows[upper], columns=columns[upper], values=both.data[upper])


def _of_list(name: str, A: Any) -> tuple[Any, ...]:
    if not len(A):
        raise ValueError(f"{name} must be a list with one sparse matrix for each measurement")
    parts = [part.tocoo() if scipy.sparse.issparse(part) else scipy.sparse.coo_array(part) for part in A]
    n = parts[0].shape[0]
    for index, part in enumerate(parts):
        if part.shape != (n, n):
            raise ValueError(f"{name}[{index}] must have shape {(n, n)}, not {part.shape}")
    which = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
    return (
        len(parts),
        n,
        which,
        *(np.concatenate([getattr(part, each) for part in parts]) for each in ("row", "col", "data")),
    )


def _of_table(name: str, A: Any) -> tuple[Any, ...]:
    """A square matrix is more likely one Aᵢ that lacks its list."""
    n = math.isqrt(math.prod(A.shape[1:]))
    if A.shape[1:] not in ((n * n,), (n, n)) or A.shape == (n * n, n * n) or not A.shape[0]:
        raise ValueError(
            f"{name} must be a list with one sparse matrix for each measurement, or a table (m, n²) with a "
            f"ravelled matrix in each row, not of shape {A.shape}"
        )
    table = A.tocoo()
    which, *places = table.coords
    return A.shape[0], n, which, *(places if len(places) == 2 else np.divmod(places[0], n)), table.data


def is_jax_sparse(value: Any) -> bool:
    return hasattr(value, "nse")


def jax_sparse_entries(name: str, array: Any, ndim: int) -> Coordinates:
    """The entries of the Hermitian part of a BCOO matrix, or of a stack. Their values may be traced."""
    shape = array.shape
    indices = array.indices
    if len(shape) != ndim or shape[-1] != shape[-2] or not all(shape):
        raise ValueError(f"{name} must have shape ({'m, ' * (ndim - 2)}n, n), not {shape}")
    if hasattr(array, "indptr") or np.shape(indices) != (array.nse, ndim) or is_traced(indices):
        raise TypeError(f"{name} must be a plain BCOO array, with indices from a JAX array made outside jit")
    used = np.flatnonzero((np.asarray(indices) < shape).all(axis=1))  # padding points outside
    *which, rows, columns = np.asarray(indices, np.int64)[used].T
    n = shape[-1]
    values = jnp.asarray(as_array(name, array.data))[used]
    matrix_index = np.sum(which, axis=0, dtype=np.int64)  # 0 for a single matrix
    low = np.minimum(rows, columns)
    high = np.maximum(rows, columns)
    keys, slots = np.unique((matrix_index * n + low) * n + high, return_inverse=True)
    halves = (jnp.where(rows <= columns, values, 0) + jnp.where(rows >= columns, values.conj(), 0)) / 2
    summed: Any = jnp.zeros(keys.size, values.dtype).at[slots].add(halves)
    if not is_traced(summed):
        summed = np.asarray(summed)
    return Coordinates(which=keys // n // n, rows=keys // n % n, columns=keys % n, values=summed)


def check_symmetry(name: str, departures: Any, sizes: Any, dtype: np.dtype) -> None:
    """Raise if a matrix, or one of several, departs from its adjoint by more than rounding explains."""
    bad = np.flatnonzero(departures > _SYMMETRY_ROUNDINGS * jnp.finfo(dtype).eps * sizes)
    if bad.size:
        name += f"[{bad[0]}]" if np.ndim(sizes) else ""
        kind, cure = ("Hermitian", ".conj().T") if dtype.kind == "c" else ("symmetric", ".T")
        raise ValueError(f"{name} must be {kind}; to use that part of a matrix M, pass (M + M{cure}) / 2")


def call(function: Callable[..., Any], argument: Any, data: Any) -> Any:
    """A user's function, given `data` if there is any, with its matrix products at full precision."""
    with jax.default_matmul_precision("highest"):
        return function(argument) if data is None else function(argument, data)


def refuse_unless(good: Any, message: str, value: Array) -> Array:
    """The value if `good` holds everywhere. Otherwise raise, or if `good` is traced, put NaN in its place."""
    if is_traced(good):
        return jnp.where(good, value, jnp.nan)
    if not np.all(good):
        raise ValueError(message)
    return value


def real_type(*trees: Any) -> np.dtype:
    """The widest real type that JAX allows, unless traced data are narrower."""
    traced = [leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf) and _is_inexact(leaf)]
    return widest_type(traced) if traced else np.dtype(jnp.result_type(float))


def widest_type(*trees: Any) -> np.dtype:
    """The real type of the most precise array, as far as JAX allows it, and at least float32."""
    arrays = filter(_is_inexact, jax.tree.leaves(trees))
    return np.dtype(jnp.finfo(jnp.result_type(*arrays, jnp.float32)).dtype)


def with_precision(tree: Any, real: jnp.dtype) -> Any:
    """The pytree with all its real and complex arrays in this precision."""

    def convert(leaf: Any) -> Any:
        if not _is_inexact(leaf):
            return leaf
        return leaf.astype(np.result_type(real, np.complex64) if jnp.iscomplexobj(leaf) else real)

    return jax.tree.map(convert, tree)


def _is_inexact(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
