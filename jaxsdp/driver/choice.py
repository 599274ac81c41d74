"""Which solver takes a problem when the user names none."""

from typing import Any, NamedTuple

from jaxsdp.linalg import memory, platforms
from jaxsdp.model.domains.inequality import Inequality
from jaxsdp.model.operators.assignments import Kronecker
from jaxsdp.model.problem import Problem
from jaxsdp.model.recovery import is_provable
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.presolve.stage import has_no_interior
from jaxsdp.solvers.amplitude_flow.solver import AmplitudeFlow
from jaxsdp.solvers.base import Solver
from jaxsdp.solvers.conditional_gradient.base import ConditionalGradient
from jaxsdp.solvers.conditional_gradient.cgal import SketchyCGAL
from jaxsdp.solvers.conditional_gradient.conic_descent import ConicDescent
from jaxsdp.solvers.conditional_gradient.frank_wolfe import FrankWolfe
from jaxsdp.solvers.interior_point import standard_form
from jaxsdp.solvers.interior_point.solver import InteriorPoint
from jaxsdp.solvers.low_rank.method import fixed_rank
from jaxsdp.solvers.low_rank.solver import LowRank
from jaxsdp.solvers.low_rank.solver import takes as low_rank_takes
from jaxsdp.solvers.mirror_prox.solver import MirrorProx

# Operations in one interior-point step: a few tenths of a second on a CPU, and several seconds. An
# accelerator is limited by its memory alone.
_CHEAP = 8e9
_AFFORDABLE = 3e11
# The sketch for an assignment, whose rounding reads this many eigenvectors.
_ASSIGNMENT_RANK = 16
# What LowRank is allowed when it has the first try.
_TRIAL_STEPS = 600
# What the convex problem is allowed after a poor fit of rank one: enough to grow the rank once or twice. The
# optimum for frames that no signal explains takes thousands of steps, and is no picture.
_RESCUE_STEPS = 200


class Choice(NamedTuple):
    """The solver, and perhaps one that goes first because it is often far faster."""

    solver: Solver[Any]
    trial: Solver[Any] | None = None
    trial_steps: int = 2**30
    compiled: Solver[Any] | None = None  # under tracing, where nothing can be changed on the way
    rescue_steps: int | None = None  # if set, a trial that stalls stands unless so many steps solve it

    @property
    def solvers(self) -> list[Solver[Any]]:
        return [self.solver] if self.trial is None else [self.trial, self.solver]

    @property
    def when_traced(self) -> Solver[Any]:
        return self.compiled or self.solver


def default(problem: Problem) -> Choice:
    if isinstance(problem.domain, Inequality):
        return Choice(MirrorProx())
    if not low_rank_takes(problem):
        if not problem.is_bounded:
            return Choice(ConicDescent())
        return Choice(SketchyCGAL() if problem.target.has_constraint else FrankWolfe())
    if problem.recovery is not None and problem.target.has_loss:
        return _for_signal(problem)
    if problem.matrices.cover is not None and problem.target.has_constraint:
        return Choice(ConicDescent())  # intensities leave one feasible point, which fitting finds soonest
    if isinstance(problem.target, UnitDiagonal):
        return Choice(LowRank(), compiled=LowRank(rank=fixed_rank(problem.n)))
    if not standard_form.exists(problem):
        return Choice(LowRank())
    operations, needed = standard_form.demands(problem)
    if isinstance(problem.cost, Kronecker) and operations > _CHEAP:
        # The solution has a high rank, and a thin factor gives a poor bound.
        return Choice(SketchyCGAL(rank=_ASSIGNMENT_RANK))
    if (platforms.is_cpu() and operations > _AFFORDABLE) or needed > memory.available() / 2:
        return Choice(LowRank())
    # With no interior the multipliers diverge, and LowRank's trial would be wasted.
    if operations > _CHEAP and problem.is_bounded and not has_no_interior(problem):
        return Choice(InteriorPoint(), trial=LowRank(), trial_steps=_TRIAL_STEPS)
    return Choice(InteriorPoint())


def seeks_bound(solver: Solver[Any]) -> bool:
    """Whether a solver's bounds are worth showing."""
    return not isinstance(solver, AmplitudeFlow)


def start_rank(solver: Solver[Any], problem: Problem) -> int:
    """The columns of a solver's first factor, or 0 if it has no thin one."""
    return solver.start_rank(problem) if isinstance(solver, LowRank | ConditionalGradient) else 0


def can_use_signal_constraints(solver: Solver[Any]) -> bool:
    """Whether it knows of real and nonnegative signals, and of a pupil that is fitted."""
    return isinstance(solver, AmplitudeFlow)


def _for_signal(problem: Problem) -> Choice:
    """A fit of rank one; then the convex problem, where that has another optimum or can be proved."""
    recovery = problem.recovery
    assert recovery is not None
    if recovery.has_trace_term:
        return Choice(LowRank(), trial=AmplitudeFlow())
    if recovery.is_plain and recovery.valid is None and is_provable(problem.matrices.operator):
        return Choice(LowRank(), trial=AmplitudeFlow(), compiled=AmplitudeFlow(), rescue_steps=_RESCUE_STEPS)
    return Choice(AmplitudeFlow())
