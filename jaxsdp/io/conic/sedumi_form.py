"""SeDuMi's problem as one over a block diagonal X, and the way back to its x and y.

Every entry of x is a sum of entries of X, apart from the free ones, which are eliminated. For X ⪰ 0, the
numbers p = X₀₀, q = Σᵢ₌₁ Xᵢᵢ and wᵢ = X₀ᵢ take exactly the values with p q ≥ ‖w‖². So a block gives the
second-order cone (p + q, p − q, 2w), or the rotated one (p, q / 2, w), with no further constraint.
"""

import functools

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp.conic.elimination import eliminate
from jaxsdp.io.conic.sedumi import Data
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.solution import Solution
from jaxsdp.presolve.remeasuring import entries_of
from jaxsdp.problems._sdp import builder


class Form:
    """The variables in between are the real and imaginary parts of the entries of X that the data read."""

    def __init__(self, data: Data) -> None:
        self._data = data
        self._terms, blocks = _cone_terms(data)
        self._n = n = sum(map(abs, blocks))
        # Im(a · x) = Re(−i a · x). The cost is the last row.
        table = csr_array(scipy.sparse.vstack([data.A, -1j * data.A[data.complex_rows], data.c]))
        b = np.append(data.b.real, data.b.imag[data.complex_rows])
        real_end = data.A.shape[1] - sum(order**2 for order in data.orders)
        table.data[table.indices < real_end] = table.data[table.indices < real_end].real
        matrix, self._keys = _by_parts(table[:, data.free :], self._terms, n)
        self._reduced = None
        cost, offset = matrix[[-1]].toarray().ravel(), 0.0
        is_inconsistent = slides = False
        if data.free:
            whole = csr_array(scipy.sparse.hstack([matrix, table[:, : data.free].real]))
            reduced = self._reduced = eliminate(whole[:-1], b, whole[[-1]].toarray().ravel(), matrix.shape[1])
            matrix, b, cost, offset = reduced.matrix, reduced.b, reduced.cost, reduced.offset
            is_inconsistent, slides = reduced.inconsistent, reduced.slides
        else:
            matrix = matrix[:-1]
        self._m = b.size

        entries = _entries(csr_array(scipy.sparse.vstack([matrix, csr_array(cost[None])])), self._keys, n)
        costs = entries.where(entries.which == b.size)
        entries = entries.where(entries.which < b.size)
        # Two more scalars s and t state what the elimination has settled: s = ±1, and a cost of ±t.
        if is_inconsistent or slides or not b.size or not n:
            entries = _with_scalar(entries, b.size, n, 1)
            costs = _with_scalar(costs, 0, n + 1, -1 if slides else 1)
            b = np.append(b, [-1 if is_inconsistent else 1])
            blocks = (*blocks, -2)
            n += 2
        upper = csr_array((costs.values, (costs.rows, costs.columns)), (n, n))
        self.problem = builder.from_entries(upper, entries, b, blocks, maximize=False, offset=offset)
        self.blocks = blocks

    def variables(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """SeDuMi's x and y."""
        data = self._data
        factor = np.asarray(solution._factor)

        entries = functools.partial(entries_of, factor)
        which, rows, columns, values = self._terms
        size = data.A.shape[1] - data.free
        x = csr_array((values, (which, np.arange(which.size))), (size, which.size)) @ entries(rows, columns)
        # In a complex X, the blocks that stand for real numbers count by their real parts.
        real_end = size - sum(order**2 for order in data.orders)
        x[:real_end] = x[:real_end].real
        y = np.asarray(solution.y, float)[: self._m]
        if self._reduced is not None:
            places, is_imaginary = np.divmod(self._keys, 2)
            parts = entries(*np.divmod(places, max(self._n, 1)))
            restored, y = self._reduced.restore(np.where(is_imaginary, parts.imag, parts.real), y)
            x = np.append(restored[self._keys.size :], x)
        if data.complex_rows.size:
            y, imaginary = y[: data.b.size].astype(complex), y[data.b.size :]
            y[data.complex_rows] += 1j * imaginary
        return x, y


def _with_scalar(entries: Coordinates, which: int, row: int, value: float) -> Coordinates:
    place = np.array([row])
    return Coordinates.joined(
        [entries, Coordinates(np.array([which]), place, place, np.array([value], float))]
    )


def _cone_terms(data: Data) -> tuple[Coordinates, tuple[int, ...]]:
    """x[free + which] is the sum of value · X[row, column]; and the blocks of X."""
    scalars = np.arange(data.nonnegative)
    terms = [Coordinates(scalars, scalars, scalars, np.ones(scalars.size))]
    blocks = [-scalars.size] if scalars.size else []
    at = row = scalars.size
    for size, is_rotated in [(size, False) for size in data.cones] + [(size, True) for size in data.rotated]:
        order = max(size - 1, 2)
        diagonal = row + np.arange(order)
        is_first = diagonal == row
        heads = (
            (1.0 * is_first, 0.5 * ~is_first) if is_rotated else (np.ones(order), np.where(is_first, 1.0, -1))
        )
        for k, values in enumerate(heads[:size]):
            terms.append(Coordinates(np.full(order, at + k), diagonal, diagonal, values))
        w = np.arange(1, size - 1)
        terms.append(
            Coordinates(at + 1 + w, np.full(w.size, row), row + w, np.full(w.size, 1.0 if is_rotated else 2))
        )
        blocks.append(order)
        at += size
        row += order
    for order in data.orders:
        columns, rows = np.divmod(np.arange(order**2), order)
        terms.append(Coordinates(at + np.arange(order**2), row + rows, row + columns, np.ones(order**2)))
        blocks.append(order)
        at += order**2
        row += order
    return Coordinates.joined(terms), tuple(blocks)


def _by_parts(table: csr_array, terms: Coordinates, n: int) -> tuple[csr_array, np.ndarray]:
    """Re(table · x) as a real matrix, and the key of each column: 2 (row · n + column), plus 1 for an Im."""
    which, rows, columns, values = terms
    mapped = (
        table @ csr_array((values, (which, np.arange(which.size))), (table.shape[1], which.size))
    ).tocoo()
    rows, columns = rows[mapped.col], columns[mapped.col]
    keys = 2 * (np.minimum(rows, columns) * n + np.maximum(rows, columns))
    # Below the diagonal X holds the conjugates.
    parts = np.append(mapped.data.real, -mapped.data.imag * np.sign(columns - rows))
    is_used = parts != 0
    keys, places = np.unique(np.append(keys, keys + 1)[is_used], return_inverse=True)
    matrix = csr_array(
        (parts[is_used], (np.tile(mapped.row, 2)[is_used], places)), (table.shape[0], keys.size)
    )
    matrix.eliminate_zeros()
    return matrix, keys


def _entries(matrix: csr_array, keys: np.ndarray, n: int) -> Coordinates:
    """The upper triangles of the Hermitian matrices that the rows stand for."""
    places, is_imaginary = np.divmod(keys, 2)
    places, column = np.unique(places, return_inverse=True)
    rows, columns = np.divmod(places, max(n, 1))
    units = np.where(is_imaginary, 1j, 1) if is_imaginary.any() else np.ones(keys.size)
    units = units * np.where(rows == columns, 1, 0.5)[column]
    table = matrix @ csr_array((units, (np.arange(keys.size), column)), (keys.size, places.size))
    table.sort_indices()
    table = table.tocoo()
    return Coordinates(table.row.astype(np.int64), rows[table.col], columns[table.col], table.data)
