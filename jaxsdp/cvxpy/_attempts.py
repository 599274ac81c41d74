"""Which form of a conic program is solved first, and what is tried if that falls short."""

import time
from typing import Any

import cvxpy.settings as keys
import numpy as np

from jaxsdp.cvxpy._conic import ConicProgram
from jaxsdp.cvxpy._forms import Form, Result, constraint_count, exposes_face, form_of, restored, solve_form
from jaxsdp.cvxpy._second_order import added_variables, as_semidefinite
from jaxsdp.cvxpy._status import is_near
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.admm.solver import ADMM
from jaxsdp.solvers.base import Solver

# Up to this many constraints an interior-point solve is quick, and far surer than ADMM. Beyond the second
# number it cannot take over from the direct form, which until then gets the last number of steps.
_SMALL_MODEL = 600
_MOST_CONSTRAINTS = 8000
_TRIAL_STEPS = 4000
# On a degenerate model ADMM's last digits can take hours. It gets this many steps for them.
_PATIENT_STEPS = 2000
# The larger form is affordable up to this many constraints, whose Schur complement factors in under a second.
_FEW_CONSTRAINTS = 2000
# It is also affordable up to this multiple of the smaller form's constraints, or eight times its work.
_AFFORDABLE_RATIO = 2
# The statuses that are neither a verdict nor the result of a limit.
_UNDECIDED = (keys.OPTIMAL_INACCURATE, keys.UNBOUNDED_INACCURATE, keys.SOLVER_ERROR)
# A second solve multiplies `tol` by this. It takes an interior-point method a few more steps.
_TIGHTENING = 1e-4
# A second solve asks for no more than this, which is about what float64 can prove.
_SMALLEST_TOL = 1e-12


def solve_conic(program: ConicProgram, solver: Solver[Any] | None, options: dict[str, Any]) -> Result:
    """`options` are keywords of `jaxsdp.solve`, and include `tol`."""
    added = added_variables(program)
    constraints = min(constraint_count(program, dualised) + added for dualised in (False, True))
    is_large = solver is None and program.scalars > 0 and constraints > _SMALL_MODEL
    if not (is_large or isinstance(solver, ADMM)):
        return _solve_as_semidefinite(program, solver, options)

    # The primal form's scalars mostly become measurements, and the dual's rows of X.
    dualised = (
        constraint_count(program, False) - program.scalars > constraint_count(program, True) + program.scalars
    )
    form = form_of(program, dualised, is_direct=True)
    if solver is not None:
        return _solve_to_tolerance(form, solver, options)
    if constraints > _MOST_CONSTRAINTS:
        return _solve_to_tolerance(form, solver, options | _ending_the_tail(options))
    began = time.perf_counter()
    steps = _TRIAL_STEPS if options.get("max_steps") is None else min(options["max_steps"], _TRIAL_STEPS)
    first = _solve_to_tolerance(form, solver, options | {"max_steps": steps})
    remaining = _with_time_left(options, began)
    is_cut_short = first.status == keys.USER_LIMIT and steps == _TRIAL_STEPS
    if remaining is None or not (is_cut_short or first.status in _UNDECIDED):
        return first
    second = _solve_as_semidefinite(program, solver, remaining)
    return second if is_cut_short else _better(first, second)


def _ending_the_tail(options: dict[str, Any]) -> dict[str, Any]:
    """Options that stop a long solve once it is nearly accurate, unless the user has limited the steps."""
    is_enough = False

    def watch(solution: Solution) -> None:
        nonlocal is_enough
        is_enough = int(solution.steps) >= _PATIENT_STEPS and is_near(solution)

    return {"callback": watch, "stop": lambda: is_enough} if options.get("max_steps") is None else {}


def _solve_as_semidefinite(
    program: ConicProgram, solver: Solver[Any] | None, options: dict[str, Any]
) -> Result:
    converted, dual_map = as_semidefinite(program)
    result = _solve_either_form(converted, solver, options)
    return result._replace(x=result.x[: program.c.size], duals=dual_map @ result.duals)


def _solve_either_form(program: ConicProgram, solver: Solver[Any] | None, options: dict[str, Any]) -> Result:
    # Other solvers need a structure, such as a bounded trace, that the larger form is unlikely to have.
    has_choice = (solver is None or solver.traits.wants_interior) and _are_both_affordable(program)
    form = _first_form(program, has_choice)
    began = time.perf_counter()
    first = _solve_to_tolerance(form, solver, options)
    if first.status not in _UNDECIDED or not has_choice:
        return first
    other = form_of(program, not form.dualised)
    remaining = _with_time_left(options, began)
    return first if remaining is None else _better(first, _solve_to_tolerance(other, solver, remaining))


def _are_both_affordable(program: ConicProgram) -> bool:
    smaller, larger = sorted(constraint_count(program, dualised) for dualised in (False, True))
    return larger <= max(_FEW_CONSTRAINTS, _AFFORDABLE_RATIO * smaller)


def _first_form(program: ConicProgram, has_choice: bool) -> Form:
    """The form with fewer constraints, unless facial reduction needs the primal one."""
    if constraint_count(program, dualised=False) <= constraint_count(program, dualised=True):
        return form_of(program, dualised=False)
    if has_choice and program.orders and np.any(program.b[: program.equalities] == 0):
        primal = form_of(program, dualised=False)
        if exposes_face(primal):
            return primal
    return form_of(program, dualised=True)


def _solve_to_tolerance(form: Form, solver: Solver[Any] | None, options: dict[str, Any]) -> Result:
    """Solve one form, and again more tightly if the SDP meets `tol` while the value does not.

    That happens where large terms, or the model's constant, cancel.
    """
    tol = options["tol"]
    began = time.perf_counter()
    outcome = solve_form(form, solver, options)
    first = restored(form, outcome, tol)
    is_lowered = outcome.status == keys.OPTIMAL and first.status != keys.OPTIMAL
    remaining = _with_time_left(options, began)
    if not is_lowered or tol <= _SMALLEST_TOL or remaining is None:
        return first

    outcome = solve_form(form, solver, {**remaining, "tol": max(_TIGHTENING * tol, _SMALLEST_TOL)})
    if outcome.status == keys.OPTIMAL_INACCURATE and _meets(outcome.solution, tol):
        outcome = outcome._replace(status=keys.OPTIMAL)
    second = restored(form, outcome, tol)
    return second if second.status in (keys.OPTIMAL, keys.OPTIMAL_INACCURATE) else first


def _better(first: Result, second: Result) -> Result:
    """Of an undecided result and that of the other form. No ray overrules a value that was found."""
    if second.status == keys.OPTIMAL:
        return second
    if first.status == keys.OPTIMAL_INACCURATE:
        is_closer = second.status == keys.OPTIMAL_INACCURATE and second.error < first.error
        return second if is_closer else first
    return first if second.status in (keys.SOLVER_ERROR, keys.USER_LIMIT) else second


def _with_time_left(options: dict[str, Any], began: float) -> dict[str, Any] | None:
    """The options with the time since `began` taken off their limit; None if none is left."""
    if options.get("time_limit") is None:
        return options
    left = options["time_limit"] - (time.perf_counter() - began)
    return {**options, "time_limit": left} if left > 0 else None


def _meets(solution: Solution | None, tol: float) -> bool:
    """Whether a solution that missed a tighter tolerance meets `tol`, and is not a sketch."""
    if solution is None or solution.sketch_errors is not None:
        return False
    return bool(np.max(solution.residuals) <= tol)
