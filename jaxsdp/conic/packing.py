"""From packed cone variables to jaxsdp's X, and back."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp.conic.elimination import Reduced
from jaxsdp.conic.program import ConicProgram
from jaxsdp.model.joined import join
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import Equality, Target
from jaxsdp.presolve.size_classes import LARGEST_ORDER
from jaxsdp.problems._sdp.builder import from_entries


class Cone(NamedTuple):
    """Where each packed variable sits in X, and what it is as a multiple of that entry."""

    blocks: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, scalars: int, orders: list[int]) -> "Cone":
        starts = scalars + np.cumsum([0, *orders])
        parts = [
            start + np.array(np.triu_indices(order)) for start, order in zip(starts, orders, strict=False)
        ]
        rows, columns = np.hstack([np.tile(np.arange(scalars), (2, 1)), *parts])
        blocks = (-scalars, *orders) if scalars > 0 else tuple(orders)
        return cls(blocks=blocks, rows=rows, columns=columns, scales=np.where(rows == columns, 1, 2**0.5))

    def entries(self, matrix: csr_array) -> Coordinates:
        """The upper triangles of the constraint matrices that are the rows of this one."""
        table = matrix.tocoo()
        places = table.col
        values = table.data / self.scales[places]
        return Coordinates(table.row.astype(np.int64), self.rows[places], self.columns[places], values)

    def problem(
        self, cost: np.ndarray, offset: float, matrix: csr_array, targets: list[Target], shares_code: bool
    ) -> Problem:
        """Minimise cost · v + offset, with these targets for runs of matrix @ v. They hold whole vectors.

        A small problem that `shares_code` stays in its size class, even if it has a unit diagonal.
        """
        n = sum(map(abs, self.blocks))
        upper = scipy.sparse.csr_array((cost / self.scales, (self.rows, self.columns)), (n, n))
        sizes = [len(jax.tree.leaves(target)[0]) for target in targets]
        runs = zip(targets, sizes, strict=True)
        return from_entries(
            upper,
            self.entries(matrix),
            join([each.checked_for(size, np.dtype(float)) for each, size in runs], sizes),
            self.blocks,
            maximize=False,
            offset=offset,
            m=sum(sizes),
            unit_diagonal=not shares_code or n > LARGEST_ORDER,
        )

    def values(self, solution: Solution) -> np.ndarray:
        if solution._factor is None:
            raise ValueError("JaxSDP needs a solver that carries a factor")
        factor = np.asarray(solution._factor)
        values = []
        start = 0
        for order in self.blocks:
            part = factor[start : start + abs(order)]
            start += abs(order)
            values.append((part @ part.T)[np.triu_indices(order)] if order > 0 else np.sum(part**2, axis=1))
        return np.concatenate(values) * self.scales


class Packed:
    """A reduced program whose variables are all entries of X."""

    def __init__(self, program: ConicProgram, reduced: Reduced) -> None:
        self.program = program
        self.reduced = reduced
        self.cone = Cone.of(program.inequalities, program.orders)

    def problem(self, shares_code: bool) -> Problem:
        reduced = self.reduced
        return self.cone.problem(
            reduced.cost, reduced.offset, reduced.matrix, [Equality(reduced.b)], shares_code
        )

    def variables(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Those of the reduced program, and its multipliers."""
        return self.cone.values(solution), np.asarray(solution.y)
