"""The direct form, in which inequalities, second-order cones and squares stay what they are.

The variables of a reduced problem are scalars u, and then the semidefinite cones. A scalar that occurs in
just one equation is a function of the others, and so becomes a measurement in place of that equation. Any
other becomes a row of X, or the difference of two if it may be negative.
"""

from typing import Any, NamedTuple

import cvxpy.settings as keys
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp.cvxpy._conic import ConicProgram
from jaxsdp.cvxpy._sdp import Cone
from jaxsdp.cvxpy._status import Outcome
from jaxsdp.linalg.elimination import Reduced
from jaxsdp.model.losses import LeastSquares
from jaxsdp.model.second_order import SecondOrder
from jaxsdp.model.targets import Equality, Interval
from jaxsdp.solvers.base import Solver


class _Pivots(NamedTuple):
    """Scalars that occur in one equation each, and no two in the same."""

    scalars: np.ndarray
    rows: np.ndarray
    values: np.ndarray


def solve_directly(
    program: ConicProgram, reduced: Reduced, solver: Solver[Any] | None, options: dict[str, Any]
) -> Outcome:
    pivots = _pivots(reduced.matrix, program.scalars)
    lift, shift, count = _substitution(program, reduced, pivots)
    equations = np.setdiff1d(np.arange(reduced.b.size), pivots.rows)
    inequalities = np.sort(pivots.scalars[pivots.scalars < program.inequalities])
    cones = np.arange(program.inequalities, program.scalars - program.squares)
    squares = np.arange(program.scalars - program.squares, program.scalars)
    measured = np.concatenate([inequalities, cones, squares])

    targets = [
        Equality(reduced.b[equations]),
        Interval(-shift[inequalities], np.inf),
        SecondOrder.of(program.cones, shift[cones]),
        LeastSquares(-shift[squares], 0.5**0.5),
    ]
    matrix = scipy.sparse.vstack([reduced.matrix[equations] @ lift, lift[measured]], format="csr")
    offset = reduced.offset + float(reduced.cost @ shift)
    outcome = Cone.of(count, program.orders).solve(
        reduced.cost @ lift, offset, matrix, targets, solver, options
    )

    # A ray leaves out the constant terms.
    values = lift @ outcome.values + (outcome.status != keys.UNBOUNDED) * shift
    slack = np.zeros(program.scalars)
    slack[measured] = outcome.multipliers[equations.size :]
    cost = (outcome.status != keys.INFEASIBLE) * reduced.cost
    multipliers = np.zeros(reduced.b.size)
    multipliers[equations] = outcome.multipliers[: equations.size]
    multipliers[pivots.rows] = (cost[pivots.scalars] - slack[pivots.scalars]) / pivots.values
    return outcome._replace(values=_onto_cone(program, values), multipliers=multipliers)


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
