"""Which solver takes a problem when the user names none."""

from typing import Any

from jaxsdp.model.problem import Problem
from jaxsdp.solvers import low_rank
from jaxsdp.solvers.base import Solver
from jaxsdp.solvers.cgal import SketchyCGAL
from jaxsdp.solvers.conic_descent import ConicDescent
from jaxsdp.solvers.frank_wolfe import FrankWolfe


def default_solver(problem: Problem) -> Solver[Any]:
    if low_rank.takes(problem):
        return low_rank.LowRank()
    if not problem.is_bounded:
        return ConicDescent()
    return SketchyCGAL() if problem.target._has_constraint else FrankWolfe()
