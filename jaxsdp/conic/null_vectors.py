"""Facial reduction of a linear matrix inequality M(x) = Σ xₖ Mₖ + M₀ ⪰ 0 whose matrices share null vectors.

If Mₖ v = 0 for every k, and vⱼ ≠ 0, then row j of M(x) is a fixed combination of the other rows. M(x) is
then never definite, and it is semidefinite exactly when it is so without row and column j.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from jaxsdp.conic.elimination import equilibrate, rescaled

# v is a null vector if |Mₖ v| ≤ this · |Mₖ| |v| in every entry. It allows for a few roundings of the data.
_NULL_TOLERANCE = 64 * np.finfo(float).eps
# A column is a candidate if its squared sine to the span of the earlier ones is below this, which is safely
# above the rounding error of a Gram matrix.
_CANDIDATE_TOLERANCE = 1e-11
# An entry of a computed null vector below this fraction of its largest is rounding error.
_DROP_TOLERANCE = 1e-12
# Steps of iterative refinement. Each gains at least the five digits that `_CANDIDATE_TOLERANCE` leaves.
_REFINEMENTS = 3
# Above this density, a dense product forms the Gram matrix faster than a sparse one.
_DENSE = 0.1


def dependent_rows(matrices: csr_array, order: int) -> np.ndarray:
    """A mask of rows that can be deleted, with their columns: one for each shared null vector.

    Each column of `matrices` is one Mₖ, packed as in `ConicProgram`.
    """
    stack = _stacked(matrices, order)
    dependent = np.bincount(stack.indices, minlength=order) == 0

    # A row with a single entry forces that entry of v to be zero. This settles a PSD variable at once.
    undecided = ~dependent
    is_singleton = np.diff(stack.indptr) == 1
    undecided[stack.indices[stack.indptr[:-1][is_singleton]]] = False
    if undecided.any():
        dependent[undecided] = _dependent_columns(stack[:, np.flatnonzero(undecided)])
    return dependent


def _stacked(matrices: csr_array, order: int) -> csr_array:
    """The nonzero rows of all the Mₖ, one above another."""
    entries = matrices.tocoo(copy=True)
    entries.eliminate_zeros()
    rows, columns = (index[entries.row] for index in np.triu_indices(order))
    off_diagonal = rows != columns
    values = np.where(off_diagonal, entries.data / np.sqrt(2), entries.data)
    starts = order * entries.col.astype(np.int64)
    places = np.append(starts + rows, (starts + columns)[off_diagonal])
    distinct, stack_rows = np.unique(places, return_inverse=True)
    stack_columns = np.append(columns, rows[off_diagonal])
    stack_values = np.append(values, values[off_diagonal])
    return csr_array((stack_values, (stack_rows, stack_columns)), (distinct.size, order))


def _dependent_columns(stack: csr_array) -> np.ndarray:
    """A mask of columns that are combinations of the unmasked ones, to rounding error in every entry.

    A pivoted Cholesky factorisation of the Gram matrix proposes them, and each is then tested on `stack`.
    """
    height, width = stack.shape
    stack = rescaled(stack, *equilibrate(stack))
    row_sizes = abs(stack).sum(axis=1)
    stack = rescaled(stack, 1 / np.where(row_sizes > 0, row_sizes, 1), np.ones(width))
    stack = rescaled(stack, np.ones(height), 1 / np.sqrt(stack.power(2).sum(axis=0)))
    if stack.nnz > _DENSE * height * width:
        dense = stack.toarray()
        gram = dense.T @ dense
    else:
        gram = (stack.T @ stack).toarray()
    triangle, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=_CANDIDATE_TOLERANCE)
    pivots = pivots - 1  # LAPACK counts from 1
    basis = pivots[:rank]
    factor = np.asfortranarray(triangle[:rank, :rank])

    dependent = np.zeros(width, bool)
    magnitudes = abs(stack)
    for candidate in pivots[rank:]:
        v = np.zeros(width)
        v[candidate] = 1
        for _ in range(1 + _REFINEMENTS):
            gradient = stack.T @ (stack @ v)
            v[basis] -= scipy.linalg.cho_solve((factor, False), gradient[basis], check_finite=False)
        is_noise = np.abs(v[basis]) <= _DROP_TOLERANCE * np.abs(v).max()
        v[basis[is_noise]] = 0
        dependent[candidate] = np.all(np.abs(stack @ v) <= _NULL_TOLERANCE * (magnitudes @ np.abs(v)))
    return dependent
