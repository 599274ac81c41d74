"""CVXPY's conic data, with linear and semidefinite cones only, and no rows that constrain nothing."""

from typing import Any, NamedTuple

import cvxpy.settings as keys
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp.cvxpy._facial_reduction import dependent_rows
from jaxsdp.cvxpy._second_order import as_blocks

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


def from_cvxpy(data: dict[str, Any]) -> tuple[ConicProgram, csr_array]:
    """An equivalent program, and the matrix that takes its duals, or a Farkas ray, to CVXPY's.

    The program's x begins with CVXPY's.
    """
    dims = data[keys.DIMS]
    A = csr_array(data[keys.A])
    b = data[keys.B]
    c = data[keys.C]
    kept = np.ones(b.size, bool)
    inequalities = slice(dims.zero, dims.zero + dims.nonneg)
    kept[inequalities] = ~(b[inequalities] >= _INFINITE)
    if not all(np.isfinite(part).all() for part in (A[kept].data, b[kept], c)):
        raise ValueError("the model has a number that is NaN or infinite")
    table = scipy.sparse.hstack([A, csr_array(np.where(kept, b, 0)[:, None])], format="csr")

    # The new slacks are transform @ s + auxiliary @ r, for CVXPY's slacks s and new variables r.
    transforms = [_selection(kept[: inequalities.stop])]
    auxiliaries = [csr_array((transforms[0].shape[0], 0))]
    orders = []
    start = inequalities.stop
    for size in dims.soc:
        blocks = as_blocks(table[start : start + size])
        transforms.append(blocks.transform)
        auxiliaries.append(blocks.auxiliary)
        orders += blocks.orders
        start += size
    for order in dims.psd:
        rows, columns = np.triu_indices(order)
        deleted = dependent_rows(table[start : start + rows.size], order)
        transforms.append(_selection(~(deleted[rows] | deleted[columns])))
        auxiliaries.append(csr_array((transforms[-1].shape[0], 0)))
        if not deleted.all():
            orders.append(int(np.count_nonzero(~deleted)))
        start += rows.size
    transform = scipy.sparse.block_diag(transforms, format="csr")
    auxiliary = scipy.sparse.block_diag(auxiliaries, format="csr")

    program = ConicProgram(
        A=scipy.sparse.hstack([transform @ A, -auxiliary], format="csr"),
        b=transform @ b,
        c=np.append(c, np.zeros(auxiliary.shape[1])),
        constant=float(data[keys.OFFSET]),
        equalities=dims.zero,
        inequalities=int(np.count_nonzero(kept[inequalities])),
        orders=orders,
    )
    return program, csr_array(transform.T)


def _selection(kept: np.ndarray) -> csr_array:
    """The rows of the identity in a mask."""
    columns = np.flatnonzero(kept)
    return csr_array((np.ones(columns.size), (np.arange(columns.size), columns)), (columns.size, kept.size))
