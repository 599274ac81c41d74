"""A conic program as an SDP in standard form, and the SDP's solution as one of the program.

Either the slack s is the X of the SDP, once x has been substituted away, which suits a model with a PSD
variable. Or the dual variable z is, which suits a linear matrix inequality. The dual program is: minimise
b · z with Aᵀ z = −c, for z in the dual cone.
"""

from typing import Any, NamedTuple

import cvxpy.settings as keys
import jax
import numpy as np
import scipy.sparse

from jaxsdp.cvxpy._conic import ConicProgram
from jaxsdp.cvxpy._status import from_solution, limited_by_error, value_error
from jaxsdp.driver.solve import solve
from jaxsdp.linalg.elimination import Reduced, eliminate
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.solution import Solution
from jaxsdp.presolve.faces import exposing_weights
from jaxsdp.presolve.stored import Data
from jaxsdp.problems._sdp.builder import from_entries
from jaxsdp.solvers.base import Solver

# The status of a problem, from the status of its dual.
_SWAPPED = {keys.INFEASIBLE: keys.UNBOUNDED, keys.UNBOUNDED: keys.INFEASIBLE}
# The status of a problem whose cost falls along a free direction, from that of its feasibility problem.
_SLIDING = {keys.OPTIMAL: keys.UNBOUNDED, keys.OPTIMAL_INACCURATE: keys.UNBOUNDED_INACCURATE}


class Result(NamedTuple):
    """The answer to a conic program. If that is infeasible, `duals` is a Farkas ray z with b · z = −1."""

    status: str
    x: np.ndarray
    duals: np.ndarray
    error: float  # of the value, estimated; infinite if the SDP has not given one
    solution: Solution | None


class Outcome(NamedTuple):
    """The answer to a reduced problem."""

    status: str
    values: np.ndarray  # the cone's variables
    multipliers: np.ndarray
    solution: Solution | None


class _Cone(NamedTuple):
    """Where each of CVXPY's cone variables sits in X, and what it is as a multiple of that entry."""

    blocks: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    scales: np.ndarray


class Form(NamedTuple):
    """A program, or its dual, without the free variables."""

    program: ConicProgram
    reduced: Reduced
    dualised: bool


def constraint_count(program: ConicProgram, dualised: bool) -> int:
    """How many constraints remain once the free variables are eliminated, if none is redundant."""
    return program.c.size - program.equalities if dualised else program.b.size - program.c.size


def form_of(program: ConicProgram, dualised: bool) -> Form:
    reduced = _dual_form(program) if dualised else _primal_form(program)
    return Form(program=program, reduced=reduced, dualised=dualised)


def exposes_face(form: Form) -> bool:
    """Whether a constraint has b = 0 and a semidefinite matrix that is not zero on the semidefinite cones."""
    cone = _cone(form.program.inequalities, form.program.orders)
    b = form.reduced.b
    entries = _entries(form.reduced, cone)
    data = Data(entries=entries, lower=b, upper=b, n=sum(map(abs, cone.blocks)))
    is_exposing = exposing_weights(data, float(np.finfo(float).eps)) != 0
    return bool(np.any(is_exposing[entries.which] & (entries.rows >= form.program.inequalities)))


def solve_form(form: Form, solver: Solver[Any] | None, options: dict[str, Any]) -> Outcome:
    """`options` are keywords of `jaxsdp.solve`."""
    reduced = form.reduced
    cone = _cone(form.program.inequalities, form.program.orders)
    if form.dualised and reduced.slides:
        # The program's equalities are inconsistent, whatever the cone holds.
        return _unsolved(keys.UNBOUNDED, reduced)
    if reduced.inconsistent:
        return _unsolved(keys.INFEASIBLE, reduced)
    if not cone.blocks:
        return _unsolved(keys.UNBOUNDED if reduced.slides else keys.OPTIMAL, reduced)
    if not reduced.slides:
        return _solve_sdp(reduced, cone, solver, options)
    # Only whether the problem is feasible is in question.
    outcome = _solve_sdp(reduced._replace(cost=0 * reduced.cost), cone, solver, options)
    return outcome._replace(status=_SLIDING.get(outcome.status, outcome.status))


def restored(form: Form, outcome: Outcome, tol: float) -> Result:
    """The program's variables, duals and status, from those of the reduced problem."""
    program, reduced, dualised = form
    variables, y = reduced.restore(outcome.values, outcome.multipliers)
    if dualised:
        x = y
        duals = np.roll(variables, program.equalities)
        status = _SWAPPED.get(outcome.status, outcome.status)
    else:
        x = variables[outcome.values.size :]
        duals = -y
        status = outcome.status

    error = np.inf
    if status == keys.INFEASIBLE:
        duals = _farkas_ray(program, reduced, outcome, dualised)
    elif status in (keys.OPTIMAL, keys.OPTIMAL_INACCURATE) and outcome.solution is not None:
        value = float(program.c @ x)
        error = value_error(reduced, outcome.solution, outcome.values, -value if dualised else value)
        status = limited_by_error(status, error, value + program.constant, tol)
    return Result(status=status, x=x, duals=duals, error=error, solution=outcome.solution)


def _primal_form(program: ConicProgram) -> Reduced:
    """The variables are the slacks in the cone, and then x."""
    size = program.b.size - program.equalities
    slacks = scipy.sparse.eye_array(program.b.size, size, k=-program.equalities)
    matrix = scipy.sparse.hstack([slacks, program.A], format="csr")
    return eliminate(matrix, program.b, np.append(np.zeros(size), program.c), size)


def _dual_form(program: ConicProgram) -> Reduced:
    """The variables are the duals of the cone, and then those of the equalities."""
    equalities = program.equalities
    matrix = scipy.sparse.hstack([program.A[equalities:].T, program.A[:equalities].T], format="csr")
    return eliminate(matrix, -program.c, np.roll(program.b, -equalities), program.b.size - equalities)


def _farkas_ray(program: ConicProgram, reduced: Reduced, outcome: Outcome, dualised: bool) -> np.ndarray:
    """z in the dual cone with Aᵀ z = 0 and b · z = −1."""
    if dualised:
        ray = np.roll(reduced.primal_ray(outcome.values), program.equalities)
    else:
        ray = -reduced.dual_ray(outcome.multipliers)
    # The solver's ray is in the cone only to its tolerance, and a user may test these signs exactly.
    inequalities = slice(program.equalities, program.equalities + program.inequalities)
    ray[inequalities] = np.maximum(ray[inequalities], 0)
    return ray / abs(program.b @ ray)


def _cone(scalars: int, orders: list[int]) -> _Cone:
    starts = scalars + np.cumsum([0, *orders])
    parts = [start + np.array(np.triu_indices(order)) for start, order in zip(starts, orders, strict=False)]
    rows, columns = np.hstack([np.tile(np.arange(scalars), (2, 1)), *parts])
    blocks = (-scalars, *orders) if scalars > 0 else tuple(orders)
    scales = np.where(rows == columns, 1, 2**0.5)
    return _Cone(blocks=blocks, rows=rows, columns=columns, scales=scales)


def _unsolved(status: str, reduced: Reduced) -> Outcome:
    """The outcome where elimination alone decides the status."""
    values = np.zeros(reduced.cost.size)
    return Outcome(status=status, values=values, multipliers=np.zeros(reduced.b.size), solution=None)


def _entries(reduced: Reduced, cone: _Cone) -> Coordinates:
    """The upper triangles of the constraint matrices."""
    table = reduced.matrix.tocoo()
    which = table.row.astype(np.int64)
    places = table.col
    return Coordinates(which, cone.rows[places], cone.columns[places], table.data / cone.scales[places])


def _solve_sdp(reduced: Reduced, cone: _Cone, solver: Solver[Any] | None, options: dict[str, Any]) -> Outcome:
    n = sum(map(abs, cone.blocks))
    entries = _entries(reduced, cone)
    upper = scipy.sparse.csr_array((reduced.cost / cone.scales, (cone.rows, cone.columns)), (n, n))
    with jax.enable_x64(True):
        problem = from_entries(upper, entries, reduced.b, cone.blocks, maximize=False, offset=reduced.offset)
        solution = solve(problem, solver, **options)
    if solution._factor is None:
        raise ValueError("JaxSDP needs a solver that carries a factor")

    factor = np.asarray(solution._factor)
    values = []
    start = 0
    for order in cone.blocks:
        part = factor[start : start + abs(order)]
        start += abs(order)
        values.append((part @ part.T)[np.triu_indices(order)] if order > 0 else np.sum(part**2, axis=1))
    return Outcome(
        status=from_solution(solution),
        values=np.concatenate(values) * cone.scales,
        multipliers=np.asarray(solution.y),
        solution=solution,
    )
