"""CVXPY's conic data, without the rows that constrain nothing."""

from typing import Any, NamedTuple

import cvxpy.settings as keys
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp.cvxpy._facial_reduction import dependent_rows

# An inequality whose right-hand side is this large is dropped.
_INFINITE = 1e20


class ConicProgram(NamedTuple):
    """Minimise c · x + constant with A x + s = b, for s in a cone and x free.

    The rows are the equalities, then the inequalities, then the semidefinite cones. Each of those is the
    upper triangle of a matrix, row by row, with the entries off the diagonal multiplied by √2.
    """

    A: csr_array
    b: np.ndarray
    c: np.ndarray
    constant: float
    equalities: int
    inequalities: int
    orders: list[int]


def from_cvxpy(data: dict[str, Any]) -> tuple[ConicProgram, np.ndarray]:
    """An equivalent program, and a mask of CVXPY's rows that it keeps. The others have the dual value 0."""
    dims = data[keys.DIMS]
    A = csr_array(data[keys.A])
    b = data[keys.B]
    c = data[keys.C]
    kept = np.ones(b.size, bool)
    inequalities = slice(dims.zero, dims.zero + dims.nonneg)
    kept[inequalities] = ~(b[inequalities] >= _INFINITE)
    if not all(np.isfinite(part).all() for part in (A[kept].data, b[kept], c)):
        raise ValueError("the model has a number that is NaN or infinite")

    orders = []
    start = inequalities.stop
    for order in dims.psd:
        rows, columns = np.triu_indices(order)
        cone = slice(start, start + rows.size)
        matrices = scipy.sparse.hstack([A[cone], csr_array(b[cone, None])], format="csr")
        deleted = dependent_rows(matrices, order)
        kept[cone] = ~(deleted[rows] | deleted[columns])
        if not deleted.all():
            orders.append(int(np.count_nonzero(~deleted)))
        start = cone.stop

    program = ConicProgram(
        A=A[kept],
        b=b[kept],
        c=c,
        constant=float(data[keys.OFFSET]),
        equalities=dims.zero,
        inequalities=int(np.count_nonzero(kept[inequalities])),
        orders=orders,
    )
    return program, kept
