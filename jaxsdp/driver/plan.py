"""What runs on the host, and what follows a failure: a short list of forms, solvers and budgets."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsdp.certificate.accuracy import Errors
from jaxsdp.driver.choice import Choice
from jaxsdp.driver.handover import Trial
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import VERDICTS, Status
from jaxsdp.presolve.stage import has_unwieldy_multipliers
from jaxsdp.solvers.base import Solver
from jaxsdp.solvers.interior_point.solver import InteriorPoint, InteriorPointState


class Form:
    """A problem that stands for the user's question. This class is for a problem that the user gave."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def is_given(self) -> bool:
        """If not, the answer is read from X and y together, and a better bound must not replace y."""
        return type(self) is Form

    def measured(self, solution: Solution, errors: Errors, tol: float) -> Errors:
        """The errors on the user's own data, given those on this problem."""
        return errors


class Ended(NamedTuple):
    """How the attempt before ended."""

    solution: Solution
    verdict: str | None  # why its trial was given up, if it was
    attempt: "Attempt"


def _is_unsettled(last: Ended) -> bool:
    return last.solution.status not in VERDICTS


class Attempt(NamedTuple):
    """One solver and its budget. It starts where the one before stopped."""

    solver: Solver[Any]
    name: str = ""  # of a fallback, by which `bench fallbacks` switches it off
    reason: str | None = None  # by default, how the attempt before ended
    follows: Callable[[Ended], bool] = _is_unsettled
    trial: Callable[[float], Trial] | None = None  # of the tolerance; it may end the attempt early
    most_steps: int | None = None
    must_solve: bool = False  # whether the answer before stands unless this one is solved
    reduces: bool = True  # whether presolve may reduce to a face. If not, the attempt starts afresh.


class Stage(NamedTuple):
    """A plan is a sequence of these. The next is asked for only if this one ends with no verdict."""

    form: Form
    attempts: list[Attempt]


def attempts(problem: Problem, choice: Choice, earlier: Solution | None = None) -> list[Attempt]:
    main = Attempt(choice.solver)
    if choice.trial is None:
        found = [main]
    elif earlier is not None and choice.is_past_trial(earlier):
        found = [main._replace(reason="going on from an earlier solve")]
    else:
        name = f"trial of {type(choice.trial).__name__}"
        found = [Attempt(choice.trial, name, trial=functools.partial(Trial, choice.step_budget))]
        found += choice.sequels or [main]
    if isinstance(choice.solver, InteriorPoint):
        found.append(_without_reduction(problem, choice.solver))
    return [found[0]._replace(reason=found[0].reason or choice.reason), *found[1:]]


def _without_reduction(problem: Problem, solver: Solver[Any]) -> Attempt:
    """The problem as it is may have multipliers that can be checked, where a chain of faces has none."""

    def follows(last: Ended) -> bool:
        has_point = last.solution.status in (Status.SOLVED, Status.STALLED)
        is_own = isinstance(last.solution.state, InteriorPointState)
        return has_point and is_own and has_unwieldy_multipliers(problem, last.solution)

    reason = "again without facial reduction, whose multipliers are too large to check"
    return Attempt(solver, "no reduction", reason, follows, must_solve=True, reduces=False)
