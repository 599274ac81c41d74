"""From packed cone variables to jaxsdp's X, and back."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp.cvxpy._status import Outcome, from_solution
from jaxsdp.driver.solve import solve
from jaxsdp.model.joined import join
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.targets import Target
from jaxsdp.presolve.size_classes import LARGEST_ORDER
from jaxsdp.problems._sdp.builder import from_entries
from jaxsdp.solvers.base import Solver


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

    def solve(
        self,
        cost: np.ndarray,
        offset: float,
        matrix: csr_array,
        targets: list[Target],
        solver: Solver[Any] | None,
        options: dict[str, Any],
    ) -> Outcome:
        """Minimise cost · v + offset, with these targets for runs of matrix @ v. They hold whole vectors."""
        n = sum(map(abs, self.blocks))
        upper = scipy.sparse.csr_array((cost / self.scales, (self.rows, self.columns)), (n, n))
        sizes = [len(jax.tree.leaves(target)[0]) for target in targets]
        with jax.enable_x64(True):
            runs = zip(targets, sizes, strict=True)
            target = join([each.checked_for(size, np.dtype(float)) for each, size in runs], sizes)
            problem = from_entries(
                upper,
                self.entries(matrix),
                target,
                self.blocks,
                maximize=False,
                offset=offset,
                m=sum(sizes),
                # A small model shares the interior-point code of its size class.
                unit_diagonal=solver is not None or n > LARGEST_ORDER,
            )
            solution = solve(problem, solver, **options)
        if solution._factor is None:
            raise ValueError("JaxSDP needs a solver that carries a factor")

        factor = np.asarray(solution._factor)
        values = []
        start = 0
        for order in self.blocks:
            part = factor[start : start + abs(order)]
            start += abs(order)
            values.append((part @ part.T)[np.triu_indices(order)] if order > 0 else np.sum(part**2, axis=1))
        return Outcome(
            status=from_solution(solution),
            values=np.concatenate(values) * self.scales,
            multipliers=np.asarray(solution.y),
            solution=solution,
        )
