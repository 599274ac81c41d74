"""One judge for every solver: the errors of the seventh DIMACS challenge, recomputed from an SDPA file."""

from pathlib import Path

import numpy as np

from jaxsdp.io.conic import sdpa

Blocks = list[np.ndarray]  # a matrix for each block, or a vector for a block of scalars


class Judge:
    """For the problem: maximise tr(F₀ Y) with tr(Fᵢ Y) = cᵢ and Y ⪰ 0."""

    def __init__(self, path: Path, norm: float = 2) -> None:
        """Errors are relative to 1 plus this norm of c, or to 1 plus the largest entry of F₀."""
        self._norm = norm
        self.orders, self.c, self._matrix, rows, columns, self._values = sdpa.parse(path)
        sizes = [order**2 if order > 0 else -order for order in self.orders]
        self._ends = np.cumsum(sizes)
        row_ends = np.cumsum(np.abs(self.orders))
        block = np.searchsorted(row_ends, rows, side="right")
        first_row = (row_ends - np.abs(self.orders))[block]
        width = np.maximum(self.orders, 0)[block]
        self._places = (self._ends - sizes)[block] + (rows - first_row) * width + columns - first_row
        self._multiplicity = np.where(rows == columns, 1, 2)

    def zeros(self) -> Blocks:
        return self.split(np.zeros(self._ends[-1]))

    def split(self, entries: np.ndarray) -> Blocks:
        """From all the blocks in turn, row by row."""
        parts = zip(np.split(entries, self._ends[:-1]), self.orders, strict=True)
        return [part.reshape(order, order) if order > 0 else part for part, order in parts]

    def judged(self, Y: Blocks, x: np.ndarray) -> tuple[float, float]:
        """tr(F₀ Y), and the largest error. The slack is formed from x. Only upper triangles are read."""
        entries = np.concatenate([block.ravel() for block in Y])
        if not (np.isfinite(entries).all() and np.isfinite(x).all()):
            return np.nan, np.inf
        terms = self._multiplicity * self._values * entries[self._places]
        measured = np.bincount(self._matrix, terms, self.c.size + 1)
        slack = np.bincount(self._places, self._values * np.append([-1], x)[self._matrix], entries.size)
        value = measured[0]
        dual_value = self.c @ x
        primal_size = 1 + np.linalg.norm(self.c, self._norm)
        dual_size = 1 + np.abs(self._values[self._matrix == 0]).max(initial=0)
        errors = (
            np.linalg.norm(measured[1:] - self.c) / primal_size,
            -_least_eigenvalue(Y) / primal_size,
            -_least_eigenvalue(self.split(slack)) / dual_size,
            abs(value - dual_value) / (1 + abs(value) + abs(dual_value)),
        )
        return float(value), float(max(errors))


def _least_eigenvalue(blocks: Blocks) -> float:
    return min(block.min() if block.ndim == 1 else np.linalg.eigvalsh(block, "U")[0] for block in blocks)
