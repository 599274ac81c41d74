"""On the host: substituting the free variables out of W v = b, with a linear cost on v."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_array

# Below these shares of the terms that made them, an entry is rounding, and so is the b of an empty row.
_NOISE, _CONSISTENT = 1e-13, 1e-9


class _Stage(NamedTuple):
    rows: np.ndarray  # the pivots
    columns: np.ndarray
    solved: csr_array  # v[columns] = start − solved @ v
    start: np.ndarray
    prices: np.ndarray  # y[rows] = prices − mixing.T @ y
    mixing: csr_array


class Reduced(NamedTuple):
    """The problem without its free variables: minimise cost · v + offset, with matrix @ v = b."""

    matrix: csr_array
    b: np.ndarray
    cost: np.ndarray
    offset: float
    inconsistent: bool  # the equations have no solution
    slides: bool  # a free variable is in no equation, and has a cost
    kept: np.ndarray  # the rows of `matrix` among the original ones
    shape: tuple[int, int]
    stages: list[_Stage]

    def restore(self, values: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All variables, and the derivative of the optimal value in every original b."""
        y, v = np.zeros(self.shape[0]), np.zeros(self.shape[1])
        y[self.kept], v[: values.size] = multipliers, values
        for stage in reversed(self.stages):
            v[stage.columns] = stage.start - stage.solved @ v
            y[stage.rows] = stage.prices - stage.mixing.T @ y
        return v, y


def eliminate(matrix: csr_array, b: np.ndarray, cost: np.ndarray, bound: int) -> Reduced:
    """Remove all variables but the first `bound`. Of rows with equally small b, the last is the pivot."""
    matrix, stages, offset = csr_array(matrix, copy=True), [], 0.0
    matrix.eliminate_zeros()
    b_sizes, cost_sizes = np.abs(b), np.abs(cost)
    while (free := csr_array(matrix[:, bound:])).nnz:
        exact = _sparse_pivots(free, b)
        rows, columns, inverse = exact or _dense_pivots(free)
        columns, others = columns + bound, np.ones(len(b))
        others[rows] = 0
        keep = scipy.sparse.diags_array(others)
        solved, start, into = inverse @ matrix[rows], inverse @ b[rows], keep @ matrix[:, columns]
        stage = _Stage(rows, columns, solved, start, inverse.T @ cost[columns], into @ inverse)
        stages.append(stage)

        spread = _spread(stage.mixing, exact is not None)
        sizes, b_sizes = (
            _row_sizes(matrix) + spread @ _row_sizes(matrix[rows]),
            b_sizes + spread @ b_sizes[rows],
        )
        matrix, b = csr_array(keep @ matrix - into @ solved), others * b - into @ start
        b[np.abs(b) <= _NOISE * b_sizes] = 0
        gone = np.isin(matrix.indices, columns)
        matrix.data[gone | (np.abs(matrix.data) <= _NOISE * np.repeat(sizes, np.diff(matrix.indptr)))] = 0
        matrix.eliminate_zeros()

        cost_sizes = cost_sizes + _spread(solved, exact is not None).T @ cost_sizes[columns]
        cost, offset = cost - solved.T @ cost[columns], offset + float(cost[columns] @ start)
        cost[np.abs(cost) <= _NOISE * cost_sizes] = 0
        cost[columns] = 0
    used = np.diff(matrix.indptr) > 0
    inconsistent = bool(np.any(~used & (np.abs(b) > _CONSISTENT * b_sizes)))
    slides = bool(np.any(np.abs(cost[bound:]) > _CONSISTENT * cost_sizes[bound:]))
    kept = np.flatnonzero(used)
    return Reduced(
        matrix[kept][:, :bound],
        b[kept],
        cost[:bound],
        offset,
        inconsistent,
        slides,
        kept,
        matrix.shape,
        stages,
    )


def _spread(matrix: csr_array, exact: bool) -> csr_array:
    """The size of each entry, as far as rounding goes. An inverse errs in each by a share of its largest."""
    sizes = abs(csr_array(matrix))
    if not exact:
        sizes.data = np.repeat(_row_sizes(sizes), np.diff(sizes.indptr))
    return sizes


def _row_sizes(matrix: csr_array) -> np.ndarray:
    return abs(csr_array(matrix)).max(axis=1).toarray().ravel()


def _sparse_pivots(free: csr_array, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, csr_array] | None:
    """Entries that are alone in their row, or else in their column. They fill nothing in."""
    entries = free.tocoo()
    # Measured from a loose bound, a variable would lose its digits.
    order = np.lexsort((-entries.row.astype(np.int64), np.abs(b[entries.row] / entries.data)))
    rows, columns, values = entries.row[order], entries.col[order], entries.data[order]
    for own, other, largest in ((rows, columns, _row_sizes(free.T)), (columns, rows, _row_sizes(free))):
        alone = np.flatnonzero((np.bincount(own)[own] == 1) & (np.abs(values) >= 1e-4 * largest[other]))
        if alone.size:
            chosen = alone[np.unique(other[alone], return_index=True)[1]]
            return (
                rows[chosen],
                columns[chosen],
                scipy.sparse.diags_array(1 / values[chosen], format="csr"),
            )
    return None


def _dense_pivots(free: csr_array) -> tuple[np.ndarray, np.ndarray, csr_array]:
    """A largest square part that is well conditioned, by QR with pivoting in each direction."""
    rows, columns = np.flatnonzero(np.diff(free.indptr)), np.unique(free.indices)
    block = free[rows][:, columns].toarray()
    scaled = block / np.abs(block).max(axis=1, keepdims=True)
    basis, triangle, order = scipy.linalg.qr(
        scaled / np.abs(scaled).max(axis=0), mode="economic", pivoting=True
    )
    rank = np.count_nonzero(np.abs(np.diagonal(triangle)) > 1e-11 * abs(triangle[0, 0]))
    chosen = scipy.linalg.qr(basis[:, :rank].T, mode="r", pivoting=True)[1][:rank]
    return rows[chosen], columns[order[:rank]], csr_array(np.linalg.inv(block[np.ix_(chosen, order[:rank])]))
