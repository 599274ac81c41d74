"""For derivatives: following the path beyond the tolerance, to a solution whose rank is plain.

A solve to a gap of `tol` leaves an error of √tol in X. So the same loop goes on, to a far smaller gap and
then back to the centre of the path. Those steps are not counted, and the certified point stays as it was.

Along the path, each eigenvalue of X settles while its partner in Z vanishes, or the reverse, and so it is for
a slack and its multiplier. An earlier point of the path shows which, whatever the units are (Tapia).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import row_inner, select, sums
from jaxsdp.model import scales
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.interior_point import standard_form
from jaxsdp.solvers.interior_point.assessment import Assessment
from jaxsdp.solvers.interior_point.predictor_corrector import Step
from jaxsdp.solvers.interior_point.solver import PROGRESS, Decision, InteriorPoint, State, patience

# The gap that is aimed at, as a share of the objective's terms, is tol² within this range. The earlier point
# is the last one above the root of that.
_GAPS = {"float32": (1e-6, 1e-6), "float64": (1e-14, 1e-10)}
# The aim is reached within this factor.
_AIM_SLACK = 3
# The error in X is the root of the gap, but only in proportion to the infeasibility.
_INFEASIBILITY_WEIGHT = {"float32": 1, "float64": 1e-4}
# A solve that stops within this factor of the tolerance is polished, since the certificate may accept it.
_NEARLY_SOLVED = 10
# A point counts as a solution if its optimality conditions hold to this error.
_SETTLED = 1e-3
# Where Z is about zero, it is measured against this share of C.
_LEAST_SLACK = 1e-2


class Visit(NamedTuple):
    """A point of the path."""

    cholesky: Array  # the pair of factors of X and Z
    y: Array
    slack_ratios: Array  # of each slack's multiplier to the slack

    @classmethod
    def of(cls, step: Step) -> "Visit":
        return cls(step.cholesky, step.point.y, step.point.slack_multipliers / step.point.slacks)


class Polish(NamedTuple):
    closest: Visit
    distance: Array  # of that point from a solution
    infeasibility: Array
    idle: Array  # steps without progress in the distance
    earlier: Visit
    is_running: Array


class Polished(NamedTuple):
    """A solution of the standard form. Its matrices are vectors of `Stacks`."""

    factor: Array  # U, with X = U U*
    slack_factor: Array  # the same for Z, with Z U = 0
    y: Array
    is_active: Array  # which constraints hold with equality
    error: Array  # of the optimality conditions, relative to the next two; infinite unless it is settled
    primal_size: Array
    dual_size: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Polishing(InteriorPoint):
    """`InteriorPoint`, with a `Polish` in its state."""

    def init(self, problem: Problem, key: Array | int) -> State:
        return _with_polish(super().init(problem, key))

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> State:
        """The best point is kept. The path starts again, since its early part is needed."""
        warm = super().warm_start(problem, earlier, key)
        return self.init(problem, key)._replace(best=warm.best, steps=warm.steps)

    def _decide(
        self,
        problem: Problem,
        state: State,
        found: Assessment,
        has_stepped: Array,
        last_step: Array,
        tol: Array,
    ) -> tuple[State, Decision]:
        was_running = state.polish.is_running
        state, decision = super()._decide(problem, state, found, has_stepped & ~was_running, last_step, tol)
        is_counted = decision.takes_step & ~was_running

        aim = jnp.clip(tol**2, *_GAPS[tol.dtype.name])
        polish = select(has_stepped, _after_step(state.polish, state.latest, found, aim), state.polish)
        is_finished = polish.idle >= jnp.where(
            polish.distance <= _AIM_SLACK * aim, 1, patience(polish.distance)
        )
        is_ready = was_running | (decision.wants_check & (state.idle == 0))
        is_worthwhile = (is_ready | (state.best.error <= _NEARLY_SOLVED * tol)) & (found.error > 0)
        is_running = ~is_counted & is_worthwhile & ~is_finished
        return state._replace(polish=polish._replace(is_running=is_running)), Decision(
            takes_step=is_counted | is_running,
            wants_check=decision.wants_check | was_running,
            error=jnp.where(is_running, jnp.minimum(found.error, polish.distance), decision.error),
            least_gap=jnp.where(is_running, aim * found.varying, 0),
        )


def _with_polish(state: State) -> State:
    infinity = state.error_at_progress
    polish = Polish(
        closest=Visit.of(state.latest),
        distance=infinity,
        infeasibility=infinity,
        idle=jnp.int32(0),
        earlier=Visit.of(state.latest),
        is_running=jnp.bool_(False),
    )
    return state._replace(polish=polish)


def _after_step(polish: Polish, latest: Step, found: Assessment, aim: Array) -> Polish:
    gap = found.residuals.gap / found.varying
    distance = jnp.maximum(jnp.maximum(gap, _INFEASIBILITY_WEIGHT[aim.dtype.name] * found.infeasibility), aim)
    is_closer = distance <= jnp.maximum(polish.distance, _AIM_SLACK * aim)
    has_progress = (distance < PROGRESS * polish.distance) & (polish.distance > _AIM_SLACK * aim)
    visit = Visit.of(latest)
    return polish._replace(
        closest=select(is_closer, visit, polish.closest),
        distance=jnp.where(is_closer, distance, polish.distance),
        infeasibility=jnp.where(is_closer, found.infeasibility, polish.infeasibility),
        idle=jnp.where(has_progress, 0, polish.idle + 1),
        earlier=select(is_closer & (distance > aim**0.5), visit, polish.earlier),
    )


def polished(problem: Problem, polish: Polish) -> Polished:
    """The closest point, without the parts of X and of Z that vanish along the path."""
    problem = standard_form.prepared(problem)
    form = standard_form.of(problem)
    stacks = form.stacks
    cholesky, y, slack_ratios = polish.closest
    matrices = stacks.from_factor(cholesky)
    earlier = polish.earlier

    def thin_factors(pair: Array, dual_cholesky: Array, earlier_cholesky: Array) -> Array:
        """From X − Z, in the units that make the earlier X and Z alike on their diagonals."""
        primal_diagonal, dual_diagonal = row_inner(earlier_cholesky, earlier_cholesky)
        sides = jnp.sqrt(jnp.sqrt(primal_diagonal / dual_diagonal))[..., None]
        values, vectors = factorisations.eigh(pair[0] / (sides * sides.mT) - pair[1] * (sides * sides.mT))
        primal = sides * vectors * jnp.sqrt(jnp.maximum(values, 0))[:, None]
        others = jnp.where(values[:, None] > 0, 0, vectors)
        dual = blocks.times(others / sides, blocks.times(blocks.dagger(others), sides * dual_cholesky))
        return jnp.stack([primal[..., ::-1], dual])

    factor, slack_factor = stacks.map(thin_factors, matrices, cholesky[1], earlier.cholesky)
    X, Z = matrices
    entry = scales.natural_entry(problem)
    trace, *squares = sums(
        form.identity * X.real,
        jnp.abs(Z / form.cost_norm) ** 2,
        jnp.abs((stacks.from_factor(factor) - X) / entry) ** 2,
        jnp.abs(stacks.map(blocks.times, Z, factor) / form.cost_norm) ** 2 / entry,
    )
    slack_norm, dropped, misalignment = jnp.sqrt(jnp.stack(squares))
    primal_share = jnp.maximum(trace, scales.NEGLIGIBLE * form.least_entry) / entry
    dual_share = jnp.maximum(slack_norm, _LEAST_SLACK)
    error = jnp.maximum(dropped / primal_share, misalignment / (dual_share * jnp.sqrt(primal_share)))
    error = jnp.maximum(error, polish.infeasibility)

    is_tight = slack_ratios > earlier.slack_ratios
    is_active = (form.ends[0] == form.ends[1]) | is_tight.any(axis=0) | form.is_fitted
    is_settled = error <= _SETTLED
    return Polished(
        factor=jnp.where(is_settled, factor, cholesky[0]),
        slack_factor=jnp.where(is_settled, slack_factor, cholesky[1]),
        y=y,
        is_active=is_active | (~is_settled & form.is_used),
        error=jnp.where(is_settled, error, jnp.inf),
        primal_size=primal_share * entry,
        dual_size=dual_share * form.cost_norm,
    )
