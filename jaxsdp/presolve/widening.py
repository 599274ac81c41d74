"""float32 data in float64, for a solver that is called from the host and wants that."""

import contextlib
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp.linalg import platforms
from jaxsdp.model import precision
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import Solver

_KNOWN: "weakref.WeakKeyDictionary[Problem, Problem]" = weakref.WeakKeyDictionary()


class Widening(NamedTuple):
    """A step of presolve. It is the first, so that the others judge the data by float64's rounding."""

    problem: Problem

    def forward(self, solution: Solution) -> Solution:
        return precision.converted(solution, np.float64)

    def backward(self, solution: Solution) -> Solution:
        """The certificate has rounded the objective and the bound already."""
        return precision.converted(solution, np.float32)


def _applies(problem: Problem, solver: Solver[Any]) -> bool:
    return solver.traits.wants_float64 and precision.can_widen(problem) and platforms.has_float64()


def context(problem: Problem, solver: Solver[Any]) -> contextlib.AbstractContextManager[Any]:
    """For presolve, and for all work on its result."""
    return jax.enable_x64(True) if _applies(problem, solver) else contextlib.nullcontext()


def step_for(problem: Problem, solver: Solver[Any]) -> Widening | None:
    if not _applies(problem, solver):
        return None
    if problem not in _KNOWN:
        _KNOWN[problem] = precision.widened(problem)
    return Widening(_KNOWN[problem])


def known(problem: Problem) -> Problem:
    """What the problem was widened to, if it has been."""
    return _KNOWN.get(problem, problem)
