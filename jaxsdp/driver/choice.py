"""Which solver takes a problem when the user names none."""

from typing import Any

from jaxsdp.model import memory
from jaxsdp.model.dense import form
from jaxsdp.model.domains.inequality import Inequality
from jaxsdp.model.operators.assignments import Kronecker
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.solvers import low_rank
from jaxsdp.solvers.base import Solver
from jaxsdp.solvers.cgal import SketchyCGAL
from jaxsdp.solvers.conic_descent import ConicDescent
from jaxsdp.solvers.frank_wolfe import FrankWolfe
from jaxsdp.solvers.interior_point import InteriorPoint
from jaxsdp.solvers.low_rank import LowRank
from jaxsdp.solvers.mirror_prox import MirrorProx

# Operations in one interior-point step: a few tenths of a second on a CPU, and several seconds.
_CHEAP, _AFFORDABLE = 8e9, 3e11
# What LowRank is allowed when it has the first try.
TRIAL_STEPS = 600


def default_solvers(problem: Problem) -> tuple[Solver[Any], ...]:
    """One solver; or one that is often far faster and is worth a try, and then one that is sure."""
    if isinstance(problem.domain, Inequality):
        return (MirrorProx(),)
    if not low_rank.takes(problem):
        if not problem.is_bounded:
            return (ConicDescent(),)
        return (SketchyCGAL() if problem.target._has_constraint else FrankWolfe(),)
    if problem.matrices.cover is not None and problem.target._has_constraint:
        return (ConicDescent(),)  # intensities leave one feasible point, which fitting finds soonest
    if isinstance(problem.target, UnitDiagonal) or not form.exists(problem):
        return (LowRank(),)
    operations, needed = form.demands(problem)
    if isinstance(problem.cost, Kronecker) and operations > _CHEAP:
        return (SketchyCGAL(rank=16),)  # the solution has a high rank, and a thin factor gives a poor bound
    if operations > _AFFORDABLE or needed > memory.available() / 2:
        return (LowRank(),)
    return (LowRank(), InteriorPoint()) if operations > _CHEAP and problem.is_bounded else (InteriorPoint(),)
