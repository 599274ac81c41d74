"""Which form of a conic program is solved first, and what is tried if that falls short."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsdp.certificate.accuracy import Errors
from jaxsdp.certificate.rejudging import Tolerance
from jaxsdp.conic import opposites
from jaxsdp.conic.forms import Answer, ConicForm, constraint_count
from jaxsdp.conic.program import ConicProgram
from jaxsdp.conic.second_order import added_variables, as_semidefinite
from jaxsdp.driver import arguments, choice, plan
from jaxsdp.driver.best import NEAR
from jaxsdp.driver.clock import Clock
from jaxsdp.driver.handover import UntilNear
from jaxsdp.driver.plan import Stage
from jaxsdp.driver.progress import Table
from jaxsdp.driver.runner import Audience, Runner
from jaxsdp.linalg import platforms
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.linalg.random import as_key
from jaxsdp.solvers.admm.solver import ADMM
from jaxsdp.solvers.base import Solver, as_tolerance

# Up to this many constraints a Schur complement factors in under a second, and the interior-point method is
# far surer than ADMM. Where most of them only state long norms and squares, the limit is the second number.
_FEW_CONSTRAINTS = 2000
_FEW_FOR_NORMS = 600
# Beyond this many it cannot take over from the direct form, which until then gets so many steps.
_MOST_CONSTRAINTS = 8000
_STEP_BUDGET = 4000
# The larger form is affordable if it has few constraints, or up to this multiple of the smaller one's.
_AFFORDABLE_RATIO = 2
# The value of an answer that is near has at most this error, relative to it or to 1.
_NEAR_VALUE = 1e-3


@standard_promotion()
@platforms.where_float64_is()
def solve_conic(
    program: ConicProgram,
    solver: Solver[Any] | None,
    *,
    tol: float,
    atol: float | None = None,
    max_steps: int | None = None,
    time_limit: float | None = None,
    key: Any = 0,
    progress: bool = False,
) -> Answer:
    """In float64. The keywords are those of `jaxsdp.solve`."""
    arguments.check_time_limit(time_limit)
    clock = Clock(time_limit, stop=None, shared=None)
    merged = opposites.merged(program)
    later = forms(merged.program, solver)
    first = next(later)
    if (answer := first.settled()) is not None:
        return answer._replace(duals=merged.duals(answer.duals))
    with jax.enable_x64(True):
        tolerance = Tolerance(as_tolerance(first.problem, tol), arguments.as_atol(first.problem, atol))
        audience = Audience(report=Table() if progress else None)
        runner = Runner(as_key(key), tolerance, arguments.as_steps(max_steps), clock, audience)
        unsettled = itertools.chain([first], (form for form in later if form.settled() is None))
        result = runner.run(_stage(form, solver, is_unlimited=max_steps is None) for form in unsettled)
    assert isinstance(result.form, ConicForm)
    answer = result.form.answer(result.solution)
    return answer._replace(duals=merged.duals(answer.duals), is_near=_is_near(result.errors))


def forms(program: ConicProgram, solver: Solver[Any] | None) -> Iterator[ConicForm]:
    """In the order in which they are tried. Each is made only when it is needed."""
    added = added_variables(program)
    constraints = _fewest_constraints(program)
    most = _FEW_FOR_NORMS if 2 * added > constraints else _FEW_CONSTRAINTS
    if isinstance(solver, ADMM) or (solver is None and program.scalars > 0 and constraints > most):
        # The primal form's scalars mostly become measurements, and the dual's rows of X.
        primal, dual = (constraint_count(program, dualised) for dualised in (False, True))
        dualised = primal - program.scalars > dual + program.scalars
        yield ConicForm(program, dualised, is_direct=True, shares_code=solver is None)
        if solver is not None or constraints > _MOST_CONSTRAINTS:
            return
    yield from _semidefinite_forms(program, solver)


def _semidefinite_forms(program: ConicProgram, solver: Solver[Any] | None) -> Iterator[ConicForm]:
    """That with fewer constraints goes first, unless the dual one is ill-posed."""

    def form(dualised: bool) -> ConicForm:
        return ConicForm(program, dualised, is_direct=False, shares_code=solver is None)

    converted, _ = as_semidefinite(program)
    primal, dual = (constraint_count(converted, dualised) for dualised in (False, True))
    is_affordable = max(primal, dual) <= max(_FEW_CONSTRAINTS, _AFFORDABLE_RATIO * min(primal, dual))
    # Other solvers need a structure, such as a bounded trace, that the larger form is unlikely to have.
    if not (is_affordable and (solver is None or solver.traits.wants_interior)):
        yield form(dualised=primal > dual)
        return
    has_zero = bool(converted.orders) and np.any(converted.b[: converted.equalities] == 0)
    is_primal_first = primal <= dual or (has_zero and form(dualised=False).exposes_face())
    if is_primal_first:
        yield form(dualised=False)
    dualised = form(dualised=True)
    if dual > _FEW_CONSTRAINTS or not dualised.has_dependent_equations():
        yield dualised
    if not is_primal_first:
        yield form(dualised=False)


def _fewest_constraints(program: ConicProgram) -> int:
    return min(constraint_count(program, dualised) for dualised in (False, True)) + added_variables(program)


def _stage(form: ConicForm, solver: Solver[Any] | None, is_unlimited: bool) -> Stage:
    problem = form.problem
    chosen = choice.default(problem) if solver is None else choice.Choice(solver)
    arguments.check_objects(problem, chosen.solver, None)
    attempts = plan.attempts(problem, chosen)
    if form.is_direct and solver is None:
        if _fewest_constraints(form.given) <= _MOST_CONSTRAINTS:
            attempts = [each._replace(most_steps=_STEP_BUDGET) for each in attempts]
        elif is_unlimited:
            attempts = [each._replace(trial=each.trial or (lambda _: UntilNear(NEAR))) for each in attempts]
    return Stage(form, attempts)


def _is_near(errors: Errors) -> bool:
    has_value = errors.of_value(np) <= _NEAR_VALUE * max(abs(errors.objective), 1)
    return bool(has_value and errors.primal <= NEAR and errors.dual <= NEAR)
