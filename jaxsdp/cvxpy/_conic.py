"""CVXPY's conic data, with no rows that constrain nothing, and a quadratic objective as a sum of squares."""

from typing import Any

import cvxpy.settings as keys
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from jaxsdp.conic.null_vectors import dependent_rows
from jaxsdp.conic.program import ConicProgram

# An inequality whose right-hand side is this large is dropped.
_INFINITE = 1e20


def from_cvxpy(data: dict[str, Any]) -> tuple[ConicProgram, csr_array]:
    """An equivalent program, and the matrix that takes its duals, or a Farkas ray, to CVXPY's."""
    dims = data[keys.DIMS]
    A = csr_array(data[keys.A])
    b = data[keys.B]
    c = data[keys.C]
    P = csr_array(data.get(keys.P, (c.size, c.size)))
    kept = np.ones(b.size, bool)
    inequalities = slice(dims.zero, dims.zero + dims.nonneg)
    kept[inequalities] = ~(b[inequalities] >= _INFINITE)
    if not all(np.isfinite(part).all() for part in (A[kept].data, b[kept], c, P.data)):
        raise ValueError("the model has a number that is NaN or infinite")
    table = scipy.sparse.hstack([A, csr_array(np.where(kept, b, 0)[:, None])], format="csr")

    orders = []
    start = first_matrix_row = inequalities.stop + sum(dims.soc)
    for order in dims.psd:
        rows, columns = np.triu_indices(order)
        deleted = dependent_rows(table[start : start + rows.size], order)
        kept[start : start + rows.size] = ~(deleted[rows] | deleted[columns])
        if not deleted.all():
            orders.append(int(np.count_nonzero(~deleted)))
        start += rows.size

    root = square_root(P)
    selection = _selection(kept)
    cut = np.count_nonzero(kept[:first_matrix_row])

    def with_squares(kept_rows: csr_array, square_rows: csr_array) -> csr_array:
        return scipy.sparse.vstack([kept_rows[:cut], square_rows, kept_rows[cut:]], format="csr")

    transform = with_squares(selection, csr_array((root.shape[0], b.size)))
    program = ConicProgram(
        A=with_squares(selection @ A, -root),
        b=transform @ b,
        c=c,
        constant=float(data[keys.OFFSET]),
        equalities=dims.zero,
        inequalities=int(np.count_nonzero(kept[inequalities])),
        orders=orders,
        cones=tuple(dims.soc),
        squares=root.shape[0],
    )
    return program, csr_array(transform.T)


def square_root(P: csr_array) -> csr_array:
    """R with Rᵀ R = P and no row of zeros, for a semidefinite P. Only variables that P couples are mixed."""
    P = csr_array(P + P.T) / 2
    P.eliminate_zeros()
    labels = connected_components(P, directed=False)[1]
    sizes = np.bincount(labels)
    diagonal = P.diagonal()
    is_alone = (sizes[labels] == 1) & (diagonal > 0)
    parts = [scipy.sparse.diags_array(np.sqrt(diagonal[is_alone])) @ _selection(is_alone)]
    for label in np.flatnonzero(sizes > 1):
        selection = _selection((labels == label) & (diagonal > 0))
        # With a unit diagonal, which eigenvalues count as zero does not depend on the variables' units.
        roots = np.sqrt(selection @ diagonal)
        values, vectors = np.linalg.eigh((selection @ P @ selection.T).toarray() / np.outer(roots, roots))
        is_positive = values > values.size * np.finfo(float).eps * values.max(initial=0)
        parts.append(
            csr_array((vectors[:, is_positive] * np.sqrt(values[is_positive])).T * roots) @ selection
        )
    return scipy.sparse.vstack(parts, format="csr")


def _selection(kept: np.ndarray) -> csr_array:
    """The rows of the identity in a mask."""
    columns = np.flatnonzero(kept)
    return csr_array((np.ones(columns.size), (np.arange(columns.size), columns)), (columns.size, kept.size))
