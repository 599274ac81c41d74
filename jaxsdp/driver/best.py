"""The best point and the best bound of a solve, across its solvers, interruptions and checkpoints."""

import dataclasses
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp.certificate.accuracy import Errors
from jaxsdp.certificate.rejudging import Tolerance, rejudged
from jaxsdp.driver.plan import Form
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import UNDECIDED, Status
from jaxsdp.solvers.base import Solver

# A point with residuals up to this is nearly solved, and no ray of another form overrules it.
NEAR = 1e-4
_RAYS = (Status.INFEASIBLE, Status.UNBOUNDED)


class Result(NamedTuple):
    """A solution in the user's terms, with what is needed to judge it again."""

    solution: Solution
    errors: Errors
    form: Form
    author: str  # the solver that found the point
    solver: Solver[Any] | None  # the one whose state it carries

    @property
    def code(self) -> int:
        return int(self.solution._code)

    @property
    def error(self) -> float:
        return float(
            np.nan_to_num(np.max(jax.device_get(self.solution.residuals)), nan=np.inf, posinf=np.inf)
        )

    @property
    def has_bound(self) -> bool:
        """Whether it has one that can be joined to another point."""
        is_proved_by_y = self.form.is_given and self.form.problem.domain.proved_by_y
        is_plain = self.code in (*UNDECIDED, Status.SOLVED, Status.RECOVERED)
        return is_proved_by_y and is_plain and bool(np.isfinite(self.errors.bound))


class Origin(NamedTuple):
    """Of a solution that is known to be of the very same data."""

    errors: Errors
    author: str


_ORIGINS: "weakref.WeakKeyDictionary[Solution, tuple[weakref.ref[Problem], Origin]]" = (
    weakref.WeakKeyDictionary()
)


def remember(result: Result, problem: Problem) -> None:
    _ORIGINS[result.solution] = weakref.ref(problem), Origin(result.errors, result.author)


def origin_of(solution: Solution, problem: Problem) -> Origin | None:
    """None unless a solve of this very problem returned it."""
    known = _ORIGINS.get(solution)
    return known[1] if known is not None and known[0]() is problem else None


class Best:
    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self._point: Result | None = None
        self._proof: tuple[Any, jax.Array] | None = None

    def inherit(self, earlier: Result, with_point: bool) -> None:
        """Take up the bound of an earlier call, whose tolerance may have been another."""
        self._note_bound(earlier)
        if with_point and earlier.code in (*UNDECIDED, Status.SOLVED):
            errors = earlier.errors._replace(default_atol=0 * earlier.errors.default_atol)
            self._point = self._judged(earlier._replace(errors=errors), Status.STALLED)

    def add(self, latest: Result, must_solve: bool) -> Result:
        """At the end of an attempt."""
        self._note_bound(latest)
        self._point = self.with_latest(latest, must_solve)
        return self._point

    def with_latest(self, latest: Result, must_solve: bool) -> Result:
        """The answer if the solve ended now. It has the latest steps, and as a rule the latest state."""
        bounded = self._with_best_bound(latest)
        if self._point is None:
            return bounded
        kept = self._with_best_bound(self._point)
        kept = kept._replace(solution=dataclasses.replace(kept.solution, steps=latest.solution.steps))
        if bounded.code == Status.SOLVED:
            # A second solution of a solved problem is wanted for its own multipliers.
            return latest if kept.code == Status.SOLVED else bounded
        if must_solve:
            return kept
        if latest.code in _RAYS:
            return kept if kept.form is not latest.form and kept.error <= NEAR else latest
        if latest.code not in (*UNDECIDED, Status.NOT_FINITE) or not kept.error < bounded.error:
            return bounded
        if latest.code == Status.NOT_FINITE:
            return kept
        if kept.form is latest.form:
            solution = dataclasses.replace(kept.solution, state=latest.solution.state)
            kept = kept._replace(solution=solution, solver=latest.solver)
        return kept if kept.code == Status.SOLVED else _ending_as(kept, bounded)

    def _note_bound(self, result: Result) -> None:
        if result.has_bound and not self._has_better_bound(result):
            self._proof = result.errors.bound, result.solution.y

    def _has_better_bound(self, result: Result) -> bool:
        sign = result.form.problem.sign
        return self._proof is not None and bool(sign * self._proof[0] < sign * result.errors.bound)

    def _with_best_bound(self, result: Result) -> Result:
        if result.code not in (*UNDECIDED, Status.SOLVED, Status.RECOVERED) or not self._has_better_bound(
            result
        ):
            return result
        assert self._proof is not None
        bound, y = self._proof
        solution = dataclasses.replace(result.solution, y=y)
        joined = result._replace(solution=solution, errors=result.errors.with_bound(bound))
        judged = self._judged(joined, Status.STALLED)
        if result.code != Status.SOLVED:
            # The violation was priced with other multipliers, so this is no reason to call the point solved.
            return _ending_as(judged, result)
        # The KKT residuals stand beside a loose bound, but not against one that the objective beats.
        is_beaten = result.form.problem.sign * (result.errors.objective - bound) > 0
        return judged if is_beaten or result.has_bound else result

    def _judged(self, result: Result, ending: int) -> Result:
        sign = result.form.problem.sign
        return result._replace(
            solution=rejudged(result.solution, result.errors, sign, self._tolerance, ending)
        )


def _ending_as(result: Result, other: Result) -> Result:
    """With the reason for which the other fell short."""
    return result._replace(solution=dataclasses.replace(result.solution, _code=other.solution._code))
