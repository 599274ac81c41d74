"""A conic program whose data are affine in parameters, solved and differentiated under tracing.

As in `forms`, either the slack or the dual variable becomes X. What does not depend on the parameters' values
is decided once, on the host: the form, the scales, and which equations are redundant at random values.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array, lax

from jaxsdp.conic import traced_elimination
from jaxsdp.conic.affine import CONSTANT, Affine
from jaxsdp.conic.elimination import equilibrate
from jaxsdp.conic.packing import Cone
from jaxsdp.conic.traced_elimination import DEPENDENT, Equations, Ranks, times
from jaxsdp.conic.traced_sdp import solve_packed
from jaxsdp.sensitivity import guards

# The equations, those that were dropped too, must hold to this share of their terms. Near a change of
# rank the refined point itself is no better.
_RESIDUAL = {"float32": 1e-3, "float64": 1e-4}
# So must the duality gap to the first share, or to the second of the data's size.
_GAP = 1e-3
_VANISHING = 1e-7


class Parametrised(NamedTuple):
    """Like a `ConicProgram` with no second-order cone, but with the squares as its last rows."""

    A: Affine
    b: Affine  # one column
    c: Affine
    equalities: int
    cone: Cone
    parameters: int


class _Pivots(NamedTuple):
    """Rows A[i, j] x[j] + s[i] = b[i] with a constant A[i, j], as a PSD or a nonnegative variable has."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class ParametrisedForm:
    program: Parametrised
    pivots: _Pivots | None  # None for the dual form
    matrices: tuple[Affine, Affine, Affine]  # W, Q and F of `traced_elimination`, scaled
    row_scales: np.ndarray
    free_scales: np.ndarray
    kept: np.ndarray  # the equations that are independent
    ranks: Ranks

    @classmethod
    def of(cls, program: Parametrised) -> "ParametrisedForm":
        height, width = program.A.shape
        size = program.cone.rows.size
        pivots = _pivots(program) if height - width <= width - program.equalities else None
        # The unknowns are the rows: first those of the cone, then the squares, and then the free ones.
        if pivots is None:
            unknowns = program.A.taken(np.roll(np.arange(height), -program.equalities))
        else:
            unknowns = _substituted(program, pivots)
        first_free = height - program.equalities

        theta = np.random.default_rng(0).uniform(0.5, 1.5, program.parameters)
        generic = unknowns.at(theta)
        column_scales, row_scales = equilibrate(scipy.sparse.csr_array(generic))
        kept = _independent(column_scales[:, None] * generic * row_scales)
        column_scales[:first_free] = 1
        unknowns = unknowns.scaled(column_scales).T.scaled(row_scales).T
        W, Q, F = (unknowns.taken(part).T for part in np.split(np.arange(len(generic)), [size, first_free]))
        form = cls(program, pivots, (W, Q, F), row_scales, column_scales[first_free:], kept, Ranks())
        ranks = traced_elimination.eliminate(form._independent(form._equations(theta)), Ranks()).ranks
        return dataclasses.replace(form, ranks=ranks)

    def solve(self, theta: Array, is_valid: Array) -> tuple[Array, Array]:
        """x, and the duals of all rows but the squares. They are NaN if no solution is found."""
        equations, row_scales, free_scales = traced_elimination.balanced(self._equations(theta))
        reduced = traced_elimination.eliminate(self._independent(equations), self.ranks)
        matrix, b, cost = (
            jnp.asarray(each, theta.dtype) for each in (reduced.matrix, reduced.b, reduced.cost)
        )
        v, y, is_solved = solve_packed(self.program.cone, matrix, b, cost, fitted=self.ranks.squares or 0)
        q, free, y = (jnp.asarray(each, theta.dtype) for each in reduced.restored(v, y))
        y = jnp.zeros(self.row_scales.size, theta.dtype).at[self.kept].set(y)
        is_solved &= is_valid & _hold(*lax.stop_gradient((equations, v, q, free, y)))

        free *= free_scales * self.free_scales
        row_scales *= self.row_scales
        if self.pivots is None:
            x, z = row_scales * y, jnp.append(free, v)
        else:
            rows, columns, values = self.pivots
            equalities = self.program.equalities
            slack = jnp.append(v, q)[rows - equalities]
            x = jnp.zeros(self.program.A.shape[1], theta.dtype)
            x = x.at[np.delete(np.arange(x.size), columns)].set(free)
            x = x.at[columns].set((self.program.b.taken(rows).at(theta)[:, 0] - slack) / values)
            z = jnp.append(-(row_scales * y)[:equalities], equations.costs[0] - times(y, equations.W))

        def guarded(value: Array) -> Array:
            return guards.with_derivative(jnp.where(is_solved, value, jnp.nan), value, is_solved)

        return guarded(x), guarded(z)

    def _equations(self, theta: Any) -> Equations:
        W, Q, F = (matrix.at(theta) for matrix in self.matrices)
        _, b, c, equalities, cone, _ = self.program
        height, width = self.program.A.shape
        in_cone, in_squares = np.split(np.arange(equalities, height), [cone.rows.size])

        def vector(column: Affine, rows: np.ndarray) -> Any:
            return column.taken(rows).at(theta)[:, 0]

        if self.pivots is None:
            right = -self.row_scales * vector(c, np.arange(width))
            costs = (vector(b, rows) for rows in (in_cone, in_squares, np.arange(equalities)))
        else:
            rows, columns, values = self.pivots
            starts = b.moved(height, rows, rows)
            right = self.row_scales * vector(b, np.delete(np.arange(height), rows))
            right = right + times(W, vector(starts, in_cone)) + times(Q, vector(starts, in_squares))
            of_slacks = c.taken(columns).scaled(-1 / values).moved(height, np.arange(rows.size), rows)
            of_free = vector(c, np.delete(np.arange(width), columns))
            costs = (each for each in (vector(of_slacks, in_cone), vector(of_slacks, in_squares), of_free))
        of_cone, of_squares, of_free = costs
        return Equations(W, Q, F, right, (of_cone, of_squares, self.free_scales * of_free))

    def _independent(self, equations: Equations) -> Equations:
        W, Q, F, b = (part[self.kept] for part in equations[:4])
        return Equations(W, Q, F, b, equations.costs)


def _pivots(program: Parametrised) -> _Pivots:
    A = program.A
    is_alone = np.bincount(A.rows, minlength=A.shape[0])[A.rows] == 1
    terms = np.flatnonzero(is_alone & (A.parameters == CONSTANT) & (A.rows >= program.equalities))
    # A row with b = 0 goes first, since a loose limit would swamp its variable.
    terms = terms[np.argsort(np.isin(A.rows[terms], program.b.rows), kind="stable")]
    terms = terms[np.unique(A.columns[terms], return_index=True)[1]]
    return _Pivots(rows=A.rows[terms], columns=A.columns[terms], values=A.values[terms])


def _substituted(program: Parametrised, pivots: _Pivots) -> Affine:
    """The other equations, transposed, with the pivots' slacks in place of their variables."""
    height, width = program.A.shape
    slacks = height - program.equalities
    free = np.delete(np.arange(width), pivots.columns)
    count = slacks + free.size
    by_variable = program.A.T
    substituted = by_variable.taken(pivots.columns).scaled(-1 / pivots.values)
    whole = substituted.moved(count, np.arange(pivots.rows.size), pivots.rows - program.equalities)
    whole = whole.plus(by_variable.moved(count, free, slacks + np.arange(free.size)))
    whole = whole.plus(Affine.constant(scipy.sparse.eye_array(height, format="csr")[program.equalities :]))
    return whole.T.taken(np.delete(np.arange(height), pivots.rows)).T


def _independent(columns: np.ndarray) -> np.ndarray:
    if not columns.size:
        return np.arange(0)
    triangle, order = scipy.linalg.qr(columns, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    return np.sort(order[: np.count_nonzero(sizes > DEPENDENT * sizes[0])])


def _hold(equations: Equations, v: Array, q: Array, x: Array, y: Array) -> Array:
    """Whether elimination has lost nothing: no equation, no direction in which x lowers the cost, no cost."""

    def is_met(matrix: Any, point: Array, right: Any) -> Array:
        size = jnp.max(jnp.abs(right), initial=0)
        terms = jnp.abs(matrix) @ jnp.abs(point) + jnp.where(size > 0, size, 1)
        return jnp.all(jnp.abs(times(matrix, point) - right) <= _RESIDUAL[point.dtype.name] * terms)

    W, Q, F, b, costs = equations
    point = jnp.concatenate([v, q, x])
    gap_terms = jnp.concatenate([jnp.concatenate(costs) * point, q * q, -b * y])
    # Where the value and all its terms vanish, the gap is small beside the data.
    least = _VANISHING * jnp.abs(jnp.concatenate(costs)).max(initial=0) * jnp.abs(b).max(initial=0)
    has_no_gap = jnp.abs(gap_terms.sum()) <= _GAP * jnp.abs(gap_terms).sum() + jnp.where(
        least > 0, least, jnp.inf
    )
    return is_met(jnp.hstack([W, Q, F]), point, b) & is_met(F.T, y, costs[2]) & has_no_gap
