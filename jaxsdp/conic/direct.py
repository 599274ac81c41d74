"""The direct form, in which inequalities, second-order cones and squares stay what they are.

The variables of a reduced problem are scalars u, and then the semidefinite cones. A scalar that occurs in
just one equation is a function of the others, and so becomes a measurement in place of that equation. Any
other becomes a row of X, or the difference of two if it may be negative.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp.conic.elimination import Reduced
from jaxsdp.conic.packing import Cone, Packed
from jaxsdp.conic.program import ConicProgram
from jaxsdp.model.losses import LeastSquares
from jaxsdp.model.problem import Problem
from jaxsdp.model.second_order import SecondOrder
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.model.targets import Equality, Interval


class _Pivots(NamedTuple):
    """Scalars that occur in one equation each, and no two in the same."""

    scalars: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class Direct(Packed):
    def __init__(self, program: ConicProgram, reduced: Reduced) -> None:
        self.program = program
        self.reduced = reduced
        self._pivots = pivots = _pivots(reduced.matrix, program.scalars)
        self._lift, self._shift, count = _substitution(program, reduced, pivots)
        self.cone = Cone.of(count, program.orders)
        self._equations = np.setdiff1d(np.arange(reduced.b.size), pivots.rows)
        # The scalars that are measured: those of inequalities, of cones and of squares.
        self._measured = (
            np.sort(pivots.scalars[pivots.scalars < program.inequalities]),
            np.arange(program.inequalities, program.scalars - program.squares),
            np.arange(program.scalars - program.squares, program.scalars),
        )

    def problem(self, shares_code: bool) -> Problem:
        reduced = self.reduced
        lift = self._lift
        shift = self._shift
        inequalities, cones, squares = self._measured
        targets = [
            Equality(reduced.b[self._equations]),
            Interval(-shift[inequalities], np.inf),
            SecondOrder.of(self.program.cones, shift[cones]),
            LeastSquares(-shift[squares], 0.5**0.5),
        ]
        rows = [reduced.matrix[self._equations] @ lift, lift[np.concatenate(self._measured)]]
        offset = reduced.offset + float(reduced.cost @ shift)
        matrix = scipy.sparse.vstack(rows, format="csr")
        return self.cone.problem(reduced.cost @ lift, offset, matrix, targets, shares_code)

    def variables(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        pivots = self._pivots
        count = self._equations.size
        own_values, y = super().variables(solution)
        # A ray leaves out the constant terms.
        values = self._lift @ own_values + (int(solution._code) != Status.UNBOUNDED) * self._shift
        cost = (int(solution._code) != Status.INFEASIBLE) * self.reduced.cost
        slack = np.zeros(self.program.scalars)
        slack[np.concatenate(self._measured)] = y[count:]
        multipliers = np.zeros(self.reduced.b.size)
        multipliers[self._equations] = y[:count]
        multipliers[pivots.rows] = (cost[pivots.scalars] - slack[pivots.scalars]) / pivots.values
        return _onto_cone(self.program, values), multipliers


def _pivots(matrix: csr_array, count: int) -> _Pivots:
    entries = matrix[:, :count].tocoo()
    is_alone = np.bincount(entries.col, minlength=count)[entries.col] == 1
    rows, firsts = np.unique(entries.row[is_alone], return_index=True)
    return _Pivots(scalars=entries.col[is_alone][firsts], rows=rows, values=entries.data[is_alone][firsts])


def _substitution(
    program: ConicProgram, reduced: Reduced, pivots: _Pivots
) -> tuple[csr_array, np.ndarray, int]:
    """L and s such that the variables are L ξ + s for the packed X ξ, and the number of scalars in ξ."""
    size = reduced.cost.size
    is_signed = np.arange(program.scalars) >= program.inequalities
    is_signed[program.inequalities + np.cumsum([0, *program.cones], dtype=int)[:-1]] = False
    kept = np.setdiff1d(np.arange(program.scalars), pivots.scalars)
    negated = kept[is_signed[kept]]
    sources = np.concatenate([kept, negated, np.arange(program.scalars, size)])
    signs = np.ones(sources.size)
    signs[kept.size : kept.size + negated.size] = -1
    unused = int(not sources.size)  # X needs at least one row
    own = csr_array((signs, (sources, np.arange(sources.size))), (size, sources.size + unused))

    solving = csr_array((1 / pivots.values, (pivots.scalars, pivots.rows)), (size, reduced.b.size))
    return (
        csr_array(own - solving @ (reduced.matrix @ own)),
        solving @ reduced.b,
        kept.size + negated.size + unused,
    )


def _onto_cone(program: ConicProgram, values: np.ndarray) -> np.ndarray:
    """With the scalars raised into their cones, so that a violation shows in the equations, and is priced."""
    values[: program.inequalities] = np.maximum(values[: program.inequalities], 0)
    if program.cones:
        starts = np.cumsum([0, *program.cones[:-1]])
        u = values[program.inequalities : program.scalars - program.squares]
        squares = u**2
        squares[starts] = 0
        u[starts] = np.maximum(u[starts], np.sqrt(np.add.reduceat(squares, starts)))
    return values
