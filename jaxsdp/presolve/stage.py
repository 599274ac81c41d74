"""The one stage between a user's problem and a solver: it returns the solver's problem, and the way back."""

from typing import Any, NamedTuple

from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.presolve import padding
from jaxsdp.solvers.base import Solver


class Presolved(NamedTuple):
    problem: Problem  # for the solver
    order: int  # of the user's X

    def forward(self, earlier: Solution | None) -> Solution | None:
        """A solution of the user's problem, as a start for the solver."""
        return padding.resized(earlier, self.order, self.problem.n)

    def postsolve(self, solution: Solution) -> Solution:
        """The solver's solution, as one of the user's problem."""
        return padding.resized(solution, self.problem.n, self.order)


def presolve(problem: Problem, solver: Solver[Any], *, is_traced: bool) -> Presolved:
    """A traced solve is not padded, since it is compiled as part of the user's function."""
    order = problem.n
    if solver.traits.accepts_padding and not is_traced:
        problem = padding.padded(problem)
    return Presolved(problem=solver.prepare(problem), order=order)
