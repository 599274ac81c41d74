"""Linear maps A from Hermitian matrices to real measurements, for `jaxsdp.sdp`.

Measurement i of X is <Aᵢ, X> = tr(Aᵢ X). An operator is a pytree, with `shape` (m, n), `measure(U)` for
A(U U*), and `adjoint(y)`, which returns the function that multiplies a block by Σ yᵢ Aᵢ.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg.arrays import check_count
from jaxsdp.model import inputs
from jaxsdp.model.operators import composite, explicit
from jaxsdp.model.operators.base import Coordinates, Operator

__all__ = ["dense", "diagonal", "entries", "from_function", "low_rank", "sparse", "stack"]


def dense(A: Any) -> Operator:
    """From an array (m, n, n) of Hermitian matrices. Of traced ones the Hermitian part is used."""
    matrices = inputs.as_array("A", A)
    if matrices.ndim != 3:
        raise ValueError(f"A must have shape (m, n, n), not {matrices.shape}")
    return explicit.Dense(jax.device_put(inputs.hermitian("A", matrices)))


def sparse(A: Sequence[Any]) -> Operator:
    """From a list of Hermitian SciPy sparse matrices."""
    if scipy.sparse.issparse(A) or not len(A):
        raise ValueError("A must be a list with one sparse matrix for each measurement")
    parts = [part.tocoo() if scipy.sparse.issparse(part) else scipy.sparse.coo_array(part) for part in A]
    m, n = len(parts), parts[0].shape[0]
    for index, part in enumerate(parts):
        if part.shape != (n, n):
            raise ValueError(f"A[{index}] must have shape {(n, n)}, not {part.shape}")
    which = np.repeat(np.arange(m), [part.nnz for part in parts])
    rows, columns = (
        np.concatenate([part.coords[axis] for part in parts]).astype(np.int64) for axis in (0, 1)
    )
    values = inputs.as_array("A", np.concatenate([part.data for part in parts]))

    # All the matrices are checked at once, as the rows of one. Its columns are the places in use.
    places, column = np.unique(np.concatenate([rows * n + columns, columns * n + rows]), return_inverse=True)
    shape = (m, max(places.size, 1))
    plain = scipy.sparse.csr_array((values, (which, column[: which.size])), shape)
    mirror = scipy.sparse.csr_array((values.conj(), (which, column[which.size :])), shape)
    departures, sizes = (abs(matrix).max(axis=1).toarray().ravel() for matrix in (plain - mirror, plain))
    inputs.check_symmetry("A", departures, sizes, values.dtype)
    both = (plain / 2 + mirror / 2).tocoo()
    rows, columns = np.divmod(places[both.col], n)
    upper = rows <= columns
    return explicit.from_coordinates(
        m, n, Coordinates(both.row[upper], rows[upper], columns[upper], both.data[upper])
    )


def diagonal(n: int) -> Operator:
    """The diagonal of a matrix of order n. As an equality it implies a trace."""
    check_count("n", n, 1)
    return explicit.Diagonal(int(n))


def entries(n: int, rows: Any, columns: Any, *, imaginary: bool = False) -> Operator:
    """The real parts of X[rows, columns]; with `imaginary`, followed by their imaginary parts."""
    check_count("n", n, 1)
    rows, columns = inputs.as_indices("rows", rows, n), inputs.as_indices("columns", columns, n)
    if rows.size != columns.size:
        raise ValueError(f"rows and columns must be equally long, not {rows.size} and {columns.size}")
    low, high, values = (
        np.minimum(rows, columns),
        np.maximum(rows, columns),
        np.where(rows == columns, 1, 0.5),
    )
    if imaginary:
        low, high, values = (
            np.tile(low, 2),
            np.tile(high, 2),
            np.append(values, 0.5j * np.sign(columns - rows)),
        )
    return explicit.from_coordinates(low.size, int(n), Coordinates(np.arange(low.size), low, high, values))


def low_rank(vectors: Any, weights: Any = 1.0) -> Operator:
    """Aᵢ = weights[i] · a a* for the rows a of `vectors` (m, n). From (m, k, n), sums of k such terms."""
    vectors = inputs.as_array("vectors", vectors)
    if vectors.ndim not in (2, 3) or not vectors.size:
        raise ValueError(f"vectors must have shape (m, n) or (m, k, n), not {vectors.shape}")
    weights = inputs.as_real("weights", weights, vectors.shape[:-1], inputs.real_type(vectors, weights))
    m, n = vectors.shape[0], vectors.shape[-1]
    return explicit.LowRankTerms(jax.device_put(vectors.reshape(m, -1, n)), weights.reshape(m, -1))


def stack(*operators: Operator) -> Operator:
    """The measurements of each operator in turn."""
    if not operators or not all(isinstance(part, Operator) for part in operators):
        raise TypeError("stack takes one or more operators from jaxsdp.operators, as separate arguments")
    if len(orders := {part.shape[1] for part in operators}) > 1:
        raise ValueError(f"stacked operators must act on matrices of one order, not {sorted(orders)}")
    return composite.Stack(operators)


def from_function(
    function: Callable[..., Array], n: int, params: Any = None, *, complex: bool = False
) -> Operator:
    """From a JAX function that gives A(U U*) for any factor U of shape (n, r). Autodiff gives the adjoint.

    It is called as `function(U, params)`, or without `params` as `function(U)`, and returns a real vector.
    Arrays belong in `params`, which is a pytree, and not in a closure. `complex` says that X is.
    `sdp` tests that the function is linear in U U*, unless the parameters are traced.
    """
    check_count("n", n, 1)
    if not callable(function):
        raise TypeError(f"function must be callable, not a {type(function).__name__}")
    real = inputs.real_type(params)
    dtype = np.result_type(real, np.complex64) if complex else real
    operator = composite.Function(function, jax.device_put(params), jnp.zeros(0, real), int(n), bool(complex))
    z = jax.eval_shape(composite.Function.call, operator, jax.ShapeDtypeStruct((n, 2), dtype))
    if getattr(z, "ndim", None) != 1 or not jnp.issubdtype(z.dtype, jnp.floating):
        raise ValueError(f"function must return a real vector for a factor of shape (n, r), not {z}")
    operator = dataclasses.replace(operator, norms=jnp.zeros(z.shape, real))
    return dataclasses.replace(
        operator, norms=composite.estimate_norms(jax.lax.stop_gradient(operator), dtype)
    )
