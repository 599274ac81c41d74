"""A conic program as an SDP in standard form, and the SDP's solution as one of the program.

Either the slack s is the X of the SDP, once x has been substituted away, which suits a model with a PSD
variable. Or the dual variable z is, which suits a linear matrix inequality. The dual program is: minimise
b · z with Aᵀ z = −c, for z in the dual cone. Any squares are the same in both.
"""

from typing import Any, NamedTuple

import cvxpy.settings as keys
import numpy as np
import scipy.sparse

from jaxsdp.cvxpy._conic import ConicProgram
from jaxsdp.cvxpy._direct import solve_directly
from jaxsdp.cvxpy._sdp import Cone
from jaxsdp.cvxpy._status import Outcome, limited_by_error, value_error
from jaxsdp.linalg.elimination import Reduced, eliminate
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import Equality
from jaxsdp.presolve.faces import exposing_weights
from jaxsdp.presolve.stored import Data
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


class Form(NamedTuple):
    """A program, or its dual, without the free variables."""

    program: ConicProgram
    reduced: Reduced
    dualised: bool
    is_direct: bool = False  # whether the scalars of the cone become measurements, and not rows of X


def constraint_count(program: ConicProgram, dualised: bool) -> int:
    """How many constraints remain once the free variables are eliminated, if none is redundant."""
    return program.c.size - program.equalities if dualised else program.b.size - program.c.size


def form_of(program: ConicProgram, dualised: bool, is_direct: bool = False) -> Form:
    reduced = _dual_form(program) if dualised else _primal_form(program)
    return Form(program=program, reduced=reduced, dualised=dualised, is_direct=is_direct)


def exposes_face(form: Form) -> bool:
    """Whether a constraint has b = 0 and a semidefinite matrix that is not zero on the semidefinite cones."""
    cone = Cone.of(form.program.inequalities, form.program.orders)
    b = form.reduced.b
    entries = cone.entries(form.reduced.matrix)
    data = Data(entries=entries, lower=b, upper=b, n=sum(map(abs, cone.blocks)))
    is_exposing = exposing_weights(data, float(np.finfo(float).eps)) != 0
    return bool(np.any(is_exposing[entries.which] & (entries.rows >= form.program.inequalities)))


def solve_form(form: Form, solver: Solver[Any] | None, options: dict[str, Any]) -> Outcome:
    """`options` are keywords of `jaxsdp.solve`."""
    reduced = form.reduced
    if form.dualised and reduced.slides:
        # The program's equalities are inconsistent, whatever the cone holds.
        return _unsolved(keys.UNBOUNDED, reduced)
    if reduced.inconsistent:
        return _unsolved(keys.INFEASIBLE, reduced)
    if not reduced.cost.size:
        return _unsolved(keys.UNBOUNDED if reduced.slides else keys.OPTIMAL, reduced)
    if not reduced.slides:
        return _solve_sdp(form, solver, options)
    # Only whether the problem is feasible is in question.
    outcome = _solve_sdp(form._replace(reduced=reduced._replace(cost=0 * reduced.cost)), solver, options)
    return outcome._replace(status=_SLIDING.get(outcome.status, outcome.status))


def restored(form: Form, outcome: Outcome, tol: float) -> Result:
    """The program's variables, duals and status, from those of the reduced problem."""
    program, reduced, dualised, _ = form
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
        value = program.value_at(x)
        squares = slice(program.scalars - program.squares, program.scalars)
        error = value_error(reduced, outcome, squares, -value if dualised else value)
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


def _unsolved(status: str, reduced: Reduced) -> Outcome:
    """The outcome where elimination alone decides the status."""
    values = np.zeros(reduced.cost.size)
    return Outcome(status=status, values=values, multipliers=np.zeros(reduced.b.size), solution=None)


def _solve_sdp(form: Form, solver: Solver[Any] | None, options: dict[str, Any]) -> Outcome:
    if form.is_direct:
        return solve_directly(form.program, form.reduced, solver, options)
    reduced = form.reduced
    cone = Cone.of(form.program.inequalities, form.program.orders)
    return cone.solve(reduced.cost, reduced.offset, reduced.matrix, [Equality(reduced.b)], solver, options)
