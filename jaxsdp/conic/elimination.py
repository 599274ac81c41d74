"""Gaussian elimination of the free variables from W v = b, with a linear cost on v, on the host."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csr_array

# An entry below this fraction of the terms that were summed to make it is rounding error, and is set to zero.
# So is a diagonal entry of a pivoted QR below this fraction of the first.
_DROP_TOLERANCE = 1e-13
# Below this fraction of its terms, the b of an empty row, or the cost of an unused variable, counts as zero.
_CONSISTENCY_TOLERANCE = 1e-9
# Threshold pivoting: a sparse pivot is at least this fraction of the largest entry that it eliminates.
_PIVOT_THRESHOLD = 1e-4
# The weight of b and of the cost in the equilibration. It is positive so that the scales cannot drift along a
# chain of equations, and small so that a loose bound such as x ≤ 1e15 does not distort the matrix.
_BORDER_WEIGHT = 1e-2
# The residual at which the equilibration stops, in binary digits. Its result is rounded to whole digits.
_EQUILIBRATION_TOLERANCE = 1e-6
# No scale is beyond 2 to this power, so that products of scales and data stay finite.
_LARGEST_EXPONENT = 256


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
    conflicts: np.ndarray  # for each original row, the sign of β if it has become 0 = β, and otherwise 0
    descents: np.ndarray  # for each free variable that is left in no equation, minus the sign of its cost
    kept: np.ndarray  # the rows of `matrix` among the original ones
    row_scales: np.ndarray
    column_scales: np.ndarray
    stages: list[_Stage]  # of the equilibrated problem

    @property
    def inconsistent(self) -> bool:
        """Whether the equations have no solution."""
        return bool(self.conflicts.any())

    @property
    def slides(self) -> bool:
        """Whether the free variables alone can lower the cost, so that a feasible problem is unbounded."""
        return bool(self.descents.any())

    def restore(self, values: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All variables, and the derivative of the optimal value in every original b."""
        v = self._variables(values, np.zeros(self.descents.size), homogeneous=False)
        y = self._multipliers(multipliers, np.zeros(self.conflicts.size), homogeneous=False)
        return v, y

    def primal_ray(self, values: np.ndarray) -> np.ndarray:
        """A ray v with W v = 0 and a negative cost: the slide if there is one, or else the ray `values`."""
        values = np.zeros_like(values) if self.slides else values
        return self._variables(values, self.descents, homogeneous=True)

    def dual_ray(self, multipliers: np.ndarray) -> np.ndarray:
        """A Farkas ray y with b · y > 0: from inconsistent equations, or else the ray `multipliers`."""
        multipliers = np.zeros_like(multipliers) if self.inconsistent else multipliers
        return self._multipliers(multipliers, self.conflicts, homogeneous=True)

    def _variables(self, values: np.ndarray, free: np.ndarray, *, homogeneous: bool) -> np.ndarray:
        v = np.append(values / self.column_scales[: values.size], free)
        for stage in reversed(self.stages):
            constant = 0 if homogeneous else stage.start
            v[stage.columns] = constant - stage.solved @ v
        return self.column_scales * v

    def _multipliers(self, multipliers: np.ndarray, empty: np.ndarray, *, homogeneous: bool) -> np.ndarray:
        y = empty.copy()
        y[self.kept] = multipliers / self.row_scales[self.kept]
        for stage in reversed(self.stages):
            constant = 0 if homogeneous else stage.multipliers
            y[stage.rows] = constant - stage.row_factors.T @ y
        return self.row_scales * y


def eliminate(matrix: csr_array, b: np.ndarray, cost: np.ndarray, bound: int) -> Reduced:
    """Remove all variables but the first `bound`. Of rows with equally small b, the last is the pivot.

    Every tolerance applies to the equilibrated problem, so no decision depends on the units of a row, a
    variable or the cost. The result is in the caller's units.
    """
    bordered = scipy.sparse.block_array([[matrix, csr_array(b[:, None])], [csr_array(cost[None]), None]])
    row_scales, column_scales = equilibrate(csr_array(bordered), border_weight=_BORDER_WEIGHT)
    # No test compares b or the cost with the matrix, so their own two scales are not needed.
    row_scales = row_scales[:-1]
    column_scales = column_scales[:-1]
    matrix = rescaled(matrix, row_scales, column_scales)
    b = row_scales * b
    cost = column_scales * cost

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
    matrix = rescaled(matrix, 1 / row_scales, 1 / column_scales)
    return Reduced(
        matrix=matrix[kept][:, :bound],
        b=(b / row_scales)[kept],
        cost=(cost / column_scales)[:bound],
        offset=offset,
        conflicts=np.where(~used & has_right_side, np.sign(b), 0.0),
        descents=np.where(free_has_cost, -np.sign(cost[bound:]), 0.0),
        kept=kept,
        row_scales=row_scales,
        column_scales=column_scales,
        stages=stages,
    )


def equilibrate(matrix: csr_array, border_weight: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Row and column scales r and c, as powers of two, by the method of Curtis and Reid.

    They minimise Σ wᵢⱼ log² |rᵢ aᵢⱼ cⱼ| over the nonzero entries, where w is `border_weight` in the last row
    and column, and 1 elsewhere. Up to the rounding of the scales, the scaled matrix is therefore the same
    however the rows and columns were scaled before.
    """
    height, width = matrix.shape
    entries = matrix.tocoo(copy=True)
    entries.eliminate_zeros()
    on_border = (entries.row == height - 1) | (entries.col == width - 1)
    weights = np.where(on_border, border_weight, 1.0)
    logarithms = np.log2(np.abs(entries.data))

    def row_and_column_sums(values: np.ndarray) -> np.ndarray:
        return np.append(np.bincount(entries.row, values, height), np.bincount(entries.col, values, width))

    # The normal equations are singular but consistent, which conjugate gradients tolerate.
    pattern = csr_array((weights, (entries.row, entries.col)), matrix.shape)
    degrees = row_and_column_sums(weights).astype(float)
    degrees[degrees == 0] = 1

    def normal_product(x: np.ndarray) -> np.ndarray:
        return degrees * x + np.append(pattern @ x[height:], pattern.T @ x[:height])

    exponents, _ = scipy.sparse.linalg.cg(
        scipy.sparse.linalg.LinearOperator((degrees.size, degrees.size), normal_product, dtype=float),
        -row_and_column_sums(weights * logarithms),
        rtol=_DROP_TOLERANCE,
        atol=_EQUILIBRATION_TOLERANCE,
        M=scipy.sparse.diags_array(1 / degrees),
    )
    scales = np.exp2(np.clip(np.round(exponents), -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    return scales[:height], scales[height:]


def rescaled(matrix: csr_array, row_scales: np.ndarray, column_scales: np.ndarray) -> csr_array:
    """diag(row_scales) @ matrix @ diag(column_scales)."""
    matrix = csr_array(matrix, dtype=float, copy=True)
    matrix.data *= np.repeat(row_scales, np.diff(matrix.indptr)) * column_scales[matrix.indices]
    return matrix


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
    rank = np.count_nonzero(np.abs(np.diagonal(triangle)) > _DROP_TOLERANCE * abs(triangle[0, 0]))
    _, row_order = scipy.linalg.qr(basis[:, :rank].T, mode="r", pivoting=True)
    pivot_rows = row_order[:rank]
    pivot_columns = column_order[:rank]
    inverse = np.linalg.inv(block[np.ix_(pivot_rows, pivot_columns)])
    return rows[pivot_rows], columns[pivot_columns], csr_array(inverse)
