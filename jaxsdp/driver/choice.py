"""Which solver takes a problem when the user names none."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsdp.linalg import memory, platforms
from jaxsdp.model.blockwise.factors import stack_shapes
from jaxsdp.model.domains.inequality import Inequality
from jaxsdp.model.domains.top_eigenvalue import DENSE_ORDER
from jaxsdp.model.joined import Joined
from jaxsdp.model.losses import Smooth
from jaxsdp.model.operators.assignments import Entries, Kronecker
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import Ball, UnitDiagonal
from jaxsdp.presolve.stage import has_no_interior
from jaxsdp.solvers.admm import demands as admm_demands
from jaxsdp.solvers.admm.solver import ADMM, ADMMState
from jaxsdp.solvers.base import Demands, Solver
from jaxsdp.solvers.conditional_gradient.base import ConditionalGradient
from jaxsdp.solvers.conditional_gradient.cgal import SketchyCGAL
from jaxsdp.solvers.conditional_gradient.conic_descent import ConicDescent
from jaxsdp.solvers.conditional_gradient.frank_wolfe import FrankWolfe
from jaxsdp.solvers.interior_point import standard_form
from jaxsdp.solvers.interior_point.solver import InteriorPoint, InteriorPointState
from jaxsdp.solvers.low_rank.method import fixed_rank
from jaxsdp.solvers.low_rank.solver import LowRank, WideLowRank
from jaxsdp.solvers.low_rank.solver import takes as low_rank_takes
from jaxsdp.solvers.low_rank.structured.recognition import structure_of
from jaxsdp.solvers.low_rank.structured.solver import StructuredLowRank
from jaxsdp.solvers.mirror_prox.solver import MirrorProx

# Operations in one step: a few tenths of a second on a CPU, and several seconds. An accelerator is limited by
# its memory alone.
_CHEAP = 8e9
_AFFORDABLE = 3e11
# ADMM takes so many more steps that one of them may cost only this much.
_AFFORDABLE_FOR_ADMM = 1e11
# ADMM goes before the interior-point method unless that takes less than this for a step, some 30 ms. Its own
# step must be this many times cheaper, or the last number if no limit on the trace makes its success likely.
_NEGLIGIBLE = 1.5e9
_ADMM_ADVANTAGE = 20
_ADVANTAGE_WITHOUT_TRACE = 40
# A quadratic loss suits the other solvers, and gets the interior-point method only up to a few milliseconds.
_SMALL_FIT = 3e8
# Under tracing nothing can take over from ADMM, so it needs this advantage.
_TRACED_ADVANTAGE = 300
# ADMM's trial has a step budget of this many interior-point steps, which is about half of a solve.
_INTERIOR_POINT_STEPS = 12
# A factor has low rank if that is below this share of its order.
_LOW_RANK_SHARE = 1 / 8
# The sketch for an assignment, whose rounding reads this many eigenvectors.
_ASSIGNMENT_RANK = 16
# What LowRank is allowed when it has the first try.
_STEP_BUDGET = 600
# At its peak, which is in a check, LowRank holds about so many times its factor.
_FACTOR_COPIES = 6


class Choice(NamedTuple):
    """The solver, and perhaps one that goes first because it is often far faster."""

    solver: Solver[Any]
    trial: Solver[Any] | None = None
    step_budget: float = math.inf  # of the trial (see `handover`); by default it ends by itself
    compiled: Solver[Any] | None = None  # under tracing, where nothing can be changed on the way
    sequels: tuple[Any, ...] = ()  # the `plan.Attempt`s after the trial; by default the solver, if need be
    reason: str = "as asked"  # for the first to run

    @property
    def solvers(self) -> list[Solver[Any]]:
        return [self.solver] if self.trial is None else [self.trial, self.solver]

    @property
    def when_traced(self) -> Solver[Any]:
        return self.compiled or self.solver

    def is_past_trial(self, earlier: Solution) -> bool:
        """Whether a solve that goes on from here has had its trial."""
        if isinstance(earlier.state, ADMMState):
            return isinstance(self.solver, ADMM)
        return isinstance(earlier.state, InteriorPointState) or bool(earlier.steps >= self.step_budget)


def default(problem: Problem) -> Choice:
    chosen = _by_kind(problem)
    can_sketch = problem.target.has_constraint and problem.is_bounded and problem.application is None
    if not (can_sketch and isinstance(chosen.solver, LowRank)):
        return chosen
    needed = _FACTOR_COPIES * problem.n * chosen.solver.start_rank(problem) * problem.cost.dtype.itemsize
    if needed <= memory.available():
        return chosen
    # A cut can be rounded from a Gaussian sample, so it needs no sketch.
    solver = SketchyCGAL(rank=0 if isinstance(problem.target, UnitDiagonal) else None)
    return Choice(
        solver, reason=f"since LowRank's factor would take {needed / 1e9:.2g} GB; it suits a loose tol"
    )


def _by_kind(problem: Problem) -> Choice:
    target = problem.target
    if problem.application is not None and (own := problem.application.choice(problem)) is not None:
        return own
    if isinstance(problem.domain, Inequality):
        return Choice(MirrorProx(), reason="for a linear matrix inequality")
    if not low_rank_takes(problem):
        solver = SketchyCGAL() if target.has_constraint else FrankWolfe()
        reason = "for a domain that is known by its extreme points"
        return Choice(solver if problem.is_bounded else ConicDescent(), reason=reason)
    if problem.matrices.cover is not None and target.has_constraint:
        return Choice(ConicDescent(), reason="since exact intensities leave one feasible point")
    if isinstance(target, UnitDiagonal):
        return _for_unit_diagonal(problem)
    if target.has_loss and _is_small_fit(problem):
        return Choice(InteriorPoint(), reason="for a small problem with a quadratic loss")
    if isinstance(target, Smooth) or (isinstance(target, Ball) and not standard_form.exists(problem)):
        return Choice(LowRank(), reason="for a loss or a ball")
    return _by_cost(problem)


def named(problem: Problem, solver: Solver[Any]) -> Choice:
    """The user's solver. On a large problem, `LowRank` first takes the form that keeps its structure."""
    if type(solver) is not LowRank or problem.n <= DENSE_ORDER or not _keeps_enough(problem):
        return Choice(solver)
    return Choice(solver, StructuredLowRank(rank=solver.rank, max_rank=solver.max_rank))


def _for_unit_diagonal(problem: Problem) -> Choice:
    """float32 cannot prove a value far below its terms, as a QUBO or a C that is learned often has."""
    needs_width = problem.cancels and problem.real == np.float32
    may_be_learned = problem.negligible is None and problem.n <= DENSE_ORDER
    traced = (WideLowRank if needs_width or may_be_learned else LowRank)(rank=fixed_rank(problem.n))
    return Choice(WideLowRank() if needs_width else LowRank(), compiled=traced, reason="for a unit diagonal")


def _is_small_fit(problem: Problem) -> bool:
    domain = problem.matrices
    # Where many X fit alike, the one of low rank is wanted, and the central path ends at that of the highest.
    is_limited = problem.target.has_constraint or domain.trace is not None
    is_determined = is_limited or 2 * domain.m > problem.n**2
    is_stored = standard_form.exists(problem) and domain.operator.has_entries
    return is_stored and is_determined and standard_form.demands(problem).operations <= _SMALL_FIT


def _by_cost(problem: Problem) -> Choice:
    """Among the three general solvers, by the operations in one step. Infinitely many rule a solver out."""
    operator = problem.matrices.operator
    newton = splitting = math.inf
    if standard_form.exists(problem) and not problem.target.has_loss:
        newton = _operations(standard_form.demands(problem), _AFFORDABLE)
    if admm_demands.takes(problem):
        splitting = _operations(admm_demands.of(problem), _AFFORDABLE_FOR_ADMM)
    if isinstance(operator, Entries):
        return Choice(ADMM(), reason="for limits on every entry of X")
    if isinstance(problem.cost, Kronecker) and newton > _CHEAP:
        return Choice(SketchyCGAL(rank=_ASSIGNMENT_RANK), reason="for a large solution of high rank")
    if not (operator.has_entries or isinstance(problem.target, Joined)):
        splitting = math.inf  # whoever gives an operator as a function expects no dense X

    dense = _by_operations(problem, newton, splitting)
    if newton <= _CHEAP or (structure := structure_of(problem)) is None:
        return dense
    # With no limit on the trace only a band proves a bound, and a linear constraint on the factor has none.
    is_provable = problem.is_bounded or structure.semidefinite is None or newton == math.inf
    # Under a trace, L-BFGS finds the other constraints' multipliers sooner.
    is_last_resort = newton == splitting == math.inf and structure.manifold.trace is None
    if not (is_last_resort or (is_provable and _keeps_enough(problem))):
        return dense
    kept = structure.manifold.constraints.size + (structure.manifold.trace is not None)
    reason = f"since {kept:,} of the constraints can be kept exactly"
    return dense._replace(trial=StructuredLowRank(), step_budget=math.inf, reason=reason)


def _keeps_enough(problem: Problem) -> bool:
    """Whether no multipliers are left to be found, which a trust-region method does only slowly."""
    if (structure := structure_of(problem)) is None:
        return False
    is_fixed = np.asarray(structure.manifold.squares) > 0
    cost = problem.cost
    varies = np.where(is_fixed, np.asarray(cost.field_sizes), np.asarray(cost.row_sums))
    return structure.others is None or not varies.any()


def _by_operations(problem: Problem, newton: float, splitting: float) -> Choice:
    # No solution needs more than √(2m) columns.
    order = max(order for _, order in stack_shapes(problem))
    has_low_rank = (2 * problem.domain.m) ** 0.5 < _LOW_RANK_SHARE * order
    costs = f"a step takes {_count(newton)} operations by InteriorPoint, and {_count(splitting)} by ADMM"
    if newton == splitting == math.inf:
        return Choice(LowRank(), reason="since InteriorPoint and ADMM cannot take it")
    if newton == math.inf:
        if has_low_rank and splitting > _CHEAP:
            reason = f"since a low-rank factor may do; {costs}"
            return Choice(ADMM(), LowRank(), _STEP_BUDGET, compiled=LowRank(), reason=reason)
        return Choice(ADMM(), reason=f"since {costs}")

    advantage = newton / splitting
    needed = _ADMM_ADVANTAGE if problem.is_bounded else _ADVANTAGE_WITHOUT_TRACE
    if newton > _NEGLIGIBLE and advantage > needed and not has_low_rank:
        compiled = ADMM() if advantage > _TRACED_ADVANTAGE else None
        steps = int(_INTERIOR_POINT_STEPS * advantage)
        return Choice(InteriorPoint(), ADMM(), steps, compiled=compiled, reason=f"since {costs}")
    # With no interior the multipliers diverge, and LowRank's trial would be wasted.
    if newton > _CHEAP and problem.is_bounded and not has_no_interior(problem):
        return Choice(
            InteriorPoint(), LowRank(), _STEP_BUDGET, reason=f"since a low-rank factor may do; {costs}"
        )
    return Choice(InteriorPoint(), reason=f"since {costs}")


def _operations(demands: Demands, most: float) -> float:
    is_too_slow = platforms.is_cpu() and demands.operations > most
    return math.inf if is_too_slow or demands.memory > memory.available() / 2 else demands.operations


def _count(operations: float) -> str:
    return "too many" if operations == math.inf else f"{operations:.0e}"


def relaxation(problem: Problem, solver: Solver[Any] | None, measurements: int | None) -> Problem:
    """The problem or its alternative: the one with so many measurements, or else the one for this solver."""
    assert problem.alternative is not None
    suits_solver = solver is None or isinstance(solver, ADMM)
    if suits_solver if measurements is None else measurements != problem.alternative.domain.m:
        return dataclasses.replace(problem, alternative=None)
    return problem.alternative


def start_rank(solver: Solver[Any], problem: Problem) -> int:
    """The columns of a solver's first factor, or 0 if it has none of low rank."""
    return solver.start_rank(problem) if isinstance(solver, LowRank | ConditionalGradient) else 0
