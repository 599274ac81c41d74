"""Gaussian elimination of the free variables from W v = b, with a linear cost on v, on the host."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_array

# An entry below this fraction of the terms that were summed to make it is rounding error, and is set to zero.
_DROP_TOLERANCE = 1e-13
# Below this fraction of its terms, the b of an empty row, or the cost of an unused variable, counts as zero.
_CONSISTENCY_TOLERANCE = 1e-9
# Threshold pivoting: a sparse pivot is at least this fraction of the largest entry that it eliminates.
_PIVOT_THRESHOLD = 1e-4
# The numerical rank counts the diagonal entries of a pivoted QR above this fraction of the first.
_RANK_TOLERANCE = 1e-11


class _Stage(NamedTuple):
    """One block of pivots, with what back-substitution needs of it."""

    rows: np.ndarray  # the pivots
    columns: np.ndarray
    solved: csr_array  # v[columns] = start − solved @ v
    start: np.ndarray
    multipliers: np.ndarray  # y[rows] = multipliers − row_factors.T @ y
    row_factors: csr_array  # the multiples of the pivot rows that were subtracted from each other row


class Reduced(NamedTuple):
    """The problem without its free variables: minimise cost · v + offset, with matrix @ v = b."""

    matrix: csr_array
    b: np.ndarray
    cost: np.ndarray
    offset: float
    inconsistent: bool  # the equations have no solution
    slides: bool  # a free variable is in no equation and has a cost, so a feasible problem is unbounded
    kept: np.ndarray  # the rows of `matrix` among the original ones
    shape: tuple[int, int]
    stages: list[_Stage]

    def restore(self, values: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All variables, and the derivative of the optimal value in every original b."""
        y = np.zeros(self.shape[0])
        v = np.zeros(self.shape[1])
        y[self.kept] = multipliers
        v[: values.size] = values
        for stage in reversed(self.stages):
            v[stage.columns] = stage.start - stage.solved @ v
            y[stage.rows] = stage.multipliers - stage.row_factors.T @ y
        return v, y


def eliminate(matrix: csr_array, b: np.ndarray, cost: np.ndarray, bound: int) -> Reduced:
    """Remove all variables but the first `bound`. Of rows with equally small b, the last is the pivot."""
    matrix = csr_array(matrix, copy=True)
    stages = []
    offset = 0.0
    matrix.eliminate_zeros()
    # The magnitudes of the terms that went into each entry, which set the scale of its rounding error.
    b_sizes = np.abs(b)
    cost_sizes = np.abs(cost)
    while (free := csr_array(matrix[:, bound:])).nnz:
        singletons = _sparse_pivots(free, b)
        is_exact = singletons is not None
        rows, columns, inverse = singletons or _dense_pivots(free)
        columns = columns + bound

        # Solve the pivot rows for their variables.
        others = np.ones(len(b))
        others[rows] = 0
        keep = scipy.sparse.diags_array(others)
        solved = inverse @ matrix[rows]
        start = inverse @ b[rows]
        coupling = keep @ matrix[:, columns]
        stage = _Stage(
            rows=rows,
            columns=columns,
            solved=solved,
            start=start,
            multipliers=inverse.T @ cost[columns],
            row_factors=coupling @ inverse,
        )
        stages.append(stage)

        # Substitute them into the other rows.
        growth = _error_scales(stage.row_factors, is_exact)
        row_sizes = _row_sizes(matrix) + growth @ _row_sizes(matrix[rows])
        b_sizes = b_sizes + growth @ b_sizes[rows]
        matrix = csr_array(keep @ matrix - coupling @ solved)
        b = others * b - coupling @ start
        b[np.abs(b) <= _DROP_TOLERANCE * b_sizes] = 0
        eliminated = np.isin(matrix.indices, columns)
        negligible = np.abs(matrix.data) <= _DROP_TOLERANCE * np.repeat(row_sizes, np.diff(matrix.indptr))
        matrix.data[eliminated | negligible] = 0
        matrix.eliminate_zeros()

        # Substitute them into the cost.
        cost_sizes = cost_sizes + _error_scales(solved, is_exact).T @ cost_sizes[columns]
        offset += float(cost[columns] @ start)
        cost = cost - solved.T @ cost[columns]
        cost[np.abs(cost) <= _DROP_TOLERANCE * cost_sizes] = 0
        cost[columns] = 0

    used = np.diff(matrix.indptr) > 0
    has_right_side = np.abs(b) > _CONSISTENCY_TOLERANCE * b_sizes
    free_has_cost = np.abs(cost[bound:]) > _CONSISTENCY_TOLERANCE * cost_sizes[bound:]
    kept = np.flatnonzero(used)
    return Reduced(
        matrix=matrix[kept][:, :bound],
        b=b[kept],
        cost=cost[:bound],
        offset=offset,
        inconsistent=bool(np.any(~used & has_right_side)),
        slides=bool(np.any(free_has_cost)),
        kept=kept,
        shape=matrix.shape,
        stages=stages,
    )


def _error_scales(matrix: csr_array, exact: bool) -> csr_array:
    """The scale of each entry's rounding error: its magnitude, or after a dense inverse its row's largest."""
    sizes = abs(csr_array(matrix))
    if not exact:
        sizes.data = np.repeat(_row_sizes(sizes), np.diff(sizes.indptr))
    return sizes


def _row_sizes(matrix: csr_array) -> np.ndarray:
    return abs(csr_array(matrix)).max(axis=1).toarray().ravel()


def _sparse_pivots(free: csr_array, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, csr_array] | None:
    """Singleton pivots, which are alone in their row or else in their column, and so cause no fill-in."""
    entries = free.tocoo()
    # Prefer a small |b / entry|: a variable that is expressed through a large b suffers cancellation.
    order = np.lexsort((-entries.row.astype(np.int64), np.abs(b[entries.row] / entries.data)))
    rows = entries.row[order]
    columns = entries.col[order]
    values = entries.data[order]
    for own, other, largest in ((rows, columns, _row_sizes(free.T)), (columns, rows, _row_sizes(free))):
        is_singleton = np.bincount(own)[own] == 1
        is_stable = np.abs(values) >= _PIVOT_THRESHOLD * largest[other]
        candidates = np.flatnonzero(is_singleton & is_stable)
        if candidates.size:
            _, firsts = np.unique(other[candidates], return_index=True)
            chosen = candidates[firsts]
            inverse = scipy.sparse.diags_array(1 / values[chosen], format="csr")
            return rows[chosen], columns[chosen], inverse
    return None


def _dense_pivots(free: csr_array) -> tuple[np.ndarray, np.ndarray, csr_array]:
    """A largest square part that is well conditioned, by QR with pivoting in each direction."""
    rows = np.flatnonzero(np.diff(free.indptr))
    columns = np.unique(free.indices)
    block = free[rows][:, columns].toarray()
    scaled = block / np.abs(block).max(axis=1, keepdims=True)
    scaled = scaled / np.abs(scaled).max(axis=0)
    basis, triangle, column_order = scipy.linalg.qr(scaled, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diagonal(triangle)) > _RANK_TOLERANCE * abs(triangle[0, 0]))
    _, row_order = scipy.linalg.qr(basis[:, :rank].T, mode="r", pivoting=True)
    pivot_rows = row_order[:rank]
    pivot_columns = column_order[:rank]
    inverse = np.linalg.inv(block[np.ix_(pivot_rows, pivot_columns)])
    return rows[pivot_rows], columns[pivot_columns], csr_array(inverse)
