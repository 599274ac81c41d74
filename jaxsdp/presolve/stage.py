"""The one stage between a user's problem and a solver: it returns the solver's problem, and the way back.

Widening, equilibration and padding are exact, so what the certificate measures after them is true of the
user's data to the last bit. Facial reduction is not, and the point is measured again after the way back.
"""

import contextlib
import weakref
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxsdp.certificate.accuracy import Errors
from jaxsdp.compilation.programs import is_tracing
from jaxsdp.linalg import arrays
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.presolve import (
    congruence,
    equilibration,
    facial_reduction,
    padding,
    remeasuring,
    size_classes,
    stored,
    widening,
)
from jaxsdp.solvers.base import Solver

# Each reduction may expose another face. A longer chain than this is left to the solver.
_MOST_REDUCTIONS = 8
# The rounding in a slack may be this share of C.
_CHECKABLE = 1e-3


class Step(Protocol):
    @property
    def problem(self) -> Problem:
        """What the step made."""

    def forward(self, solution: Solution) -> Solution:
        """A solution of the problem before the step, as one of the problem after it."""

    def backward(self, solution: Solution) -> Solution: ...


class Presolved(NamedTuple):
    problem: Problem  # for the solver
    steps: tuple[Step, ...]

    def forward(self, earlier: Solution | None) -> Solution | None:
        """A solution of the user's problem, as a start for the solver."""
        for step in self.steps:
            earlier = None if earlier is None else step.forward(earlier)
        return earlier

    def postsolve(self, solution: Solution) -> Solution:
        """The solver's solution, as one of the user's problem."""
        for step in reversed(self.steps):
            solution = step.backward(solution)
        return solution

    def postsolve_measured(self, solution: Solution, errors: Errors) -> tuple[Solution, Errors]:
        """The same, with its errors on the user's data. They are the given ones if every step is exact."""
        first = next((step for step in self.steps if isinstance(step, facial_reduction.Reduction)), None)
        for step in reversed(self.steps):
            solution = step.backward(solution)
            if first is not None and step is first:
                errors = remeasuring.errors_on(first.data, first.problem, solution, errors)
        return solution, errors


# Solving a problem again finds its steps here, by the arguments of `_host_steps`, for as long as it lives.
_KNOWN: "weakref.WeakKeyDictionary[Problem, dict[Any, tuple[Step, ...]]]" = weakref.WeakKeyDictionary()


def presolve(
    problem: Problem,
    solver: Solver[Any],
    *,
    is_traced: bool = False,
    transform: bool = True,
    reduce: bool = True,
    pad: bool = True,
    classes: bool = False,
) -> Presolved:
    """Widen; equilibrate and perhaps `reduce`, if `transform`; then pad; then let the solver prepare.

    A state in one of the size `classes` has other shapes than a checkpoint holds.

    A traced solve is only equilibrated. It is compiled as part of the user's function, in the user's shapes.
    """
    steps: tuple[Step, ...] = ()
    if not is_traced and (wide := widening.step_for(problem, solver)):
        steps = (wide,)
        problem = wide.problem
    transform &= solver.traits.is_equilibrated
    if transform and arrays.is_traced(problem):
        steps += _traced_steps(problem, solver)
    elif transform:
        with _untraced():
            steps += _host_steps(
                problem,
                solver.traits.scales_by_b,
                reduce=reduce and solver.traits.wants_interior and not is_traced,
            )
    problem = steps[-1].problem if steps else problem
    if pad and solver.traits.accepts_padding and not is_traced:
        steps += (padding.Padding(padding.padded(problem), order=problem.n),)
        problem = steps[-1].problem
    if (
        classes
        and solver.traits.has_size_classes
        and not is_traced
        and (step := size_classes.step_for(problem))
    ):
        steps += (step,)
        problem = step.problem
    return Presolved(problem=solver.prepare(problem), steps=steps)


def has_no_interior(problem: Problem) -> bool:
    """Whether facial reduction finds a face. It cannot look at traced data."""
    if arrays.is_traced(problem):
        return False
    with _untraced():
        steps = _host_steps(problem, by_b=True, reduce=True)
    return any(isinstance(step, facial_reduction.Reduction) for step in steps)


def has_unwieldy_multipliers(problem: Problem, solution: Solution) -> bool:
    """Whether the way back from facial reduction has made y so large that rounding hides its slack.

    Each reduction of a chain multiplies the exposing multipliers by 1 / √eps or more.
    """
    problem = widening.known(problem)
    steps = _KNOWN.get(problem, {}).get((True, True), ())
    if sum(isinstance(step, facial_reduction.Reduction) for step in steps) < 2:
        return False
    terms = np.abs(np.asarray(solution.y)) * np.asarray(problem.matrices.operator.frobenius_norms())
    cost = np.asarray(problem.cost.row_sums).max()
    return bool(0 < _CHECKABLE * cost < np.finfo(problem.real).eps * terms.max())


def _untraced() -> contextlib.AbstractContextManager[Any]:
    """Outside `jit` this is not needed, and would have `eval_shape` compile and run its constants."""
    return jax.ensure_compile_time_eval() if is_tracing() else contextlib.nullcontext()


def _traced_steps(problem: Problem, solver: Solver[Any]) -> tuple[Step, ...]:
    if not (equilibration.applies(problem) and congruence.applies(problem.matrices)):
        return ()
    # A congruence turns a trace that the constraints fix into a weighted one.
    has_fixed_trace = problem.matrices.implied is not None and not problem.domain.shrinks
    if has_fixed_trace and solver.traits.uses_trace:
        return ()
    return (equilibration.traced(problem, solver.traits.scales_by_b),)


def _host_steps(problem: Problem, by_b: bool, reduce: bool) -> tuple[Step, ...]:
    if not stored.is_stored(problem) or problem.source is not None:
        return ()  # a builder with a rounding of its own has scaled its relaxation, and reads the multipliers
    known = _KNOWN.setdefault(problem, {})
    if (by_b, reduce) not in known:
        known[by_b, reduce] = _reduced(problem, by_b) if reduce else _equilibrated(problem, by_b)
    return known[by_b, reduce]


def _equilibrated(problem: Problem, by_b: bool) -> tuple[Step, ...]:
    scaling = equilibration.on_host(problem, by_b) if equilibration.applies(problem) else None
    return () if scaling is None else (scaling,)


def _reduced(problem: Problem, by_b: bool) -> tuple[Step, ...]:
    steps = _host_steps(problem, by_b, reduce=False)
    for _ in range(_MOST_REDUCTIONS):
        latest = steps[-1].problem if steps else problem
        if not stored.is_linear(latest) or (reduction := facial_reduction.reduce_once(latest)) is None:
            break
        steps += (reduction,)
    return steps
