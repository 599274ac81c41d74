"""InteriorPoint: the start, the loop of predictor-corrector steps, and which of their points is kept."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate import termination
from jaxsdp.certificate.iterate import Iterate
from jaxsdp.certificate.verifiers import DenseBlocks
from jaxsdp.linalg import memory, random
from jaxsdp.linalg.arrays import divide, inner, select, sums
from jaxsdp.model import scales
from jaxsdp.model.blockwise.factors import joined_factor
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING
from jaxsdp.solvers.base import Solver, Traits, same_layout
from jaxsdp.solvers.interior_point import assessment, predictor_corrector, standard_form
from jaxsdp.solvers.interior_point.assessment import Assessment
from jaxsdp.solvers.interior_point.predictor_corrector import Step, Variables
from jaxsdp.solvers.interior_point.standard_form import StandardForm

# Below this error the best point is kept, since rounding may spoil later ones.
_ENDGAME = 1e-2
# A step makes progress if it brings the error below this share of what it was at the last progress.
PROGRESS = 0.8
# Steps without progress that end the solve: in the endgame, and before it.
_LATE_PATIENCE = 6
_EARLY_PATIENCE = 50
_MOST_STEPS = 300
# A check is asked for at this share of the tolerance, since the error is only an estimate.
_CHECK_SHARE = 0.8
# X and Z start at this multiple of their natural sizes. A start that is too small takes many short steps. One
# that is too large takes a few more, and costs digits. Sparse constraints can form chains, along which the
# solution grows far beyond its natural size. Dense ones seldom do, and start at that size.
_SPARSE_START = {"float32": 5, "float64": 100}
# Marks of the same data agree to within this many roundings.
_SAME_DATA = 100


class Best(NamedTuple):
    cholesky: Array  # of X
    y: Array
    error: Array  # as in `Assessment`


class InteriorPointState(NamedTuple):
    latest: Step
    best: Best
    error_at_progress: Array  # the error when progress was last made
    idle: Array  # steps since then
    age: Array
    marks: Array  # see `_marks`; NaN if the state is known to be of this problem
    steps: Array
    key: Array
    polish: Any = None  # see `polishing`


State = InteriorPointState


class Decision(NamedTuple):
    """What follows from the assessment of a point."""

    takes_step: Array
    wants_check: Array
    error: Array  # that the solve has reached
    least_gap: Array | float = 0.0


class _Trip(NamedTuple):
    state: State
    is_first: Array
    has_stepped: Array
    wants_check: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class InteriorPoint(Solver[State]):
    """The primal-dual interior-point solver, for small or ill-conditioned problems.

    The constraints must be linear, and any loss `LeastSquares`.
    It takes some 10 to 40 steps at any tolerance, each in O(m³ + n³) time and O(m² + n²) memory, where n is
    the order of a block. It needs no trace, and recognises infeasible and unbounded problems. On a CPU and on
    CUDA, `solve` runs it in float64 even if the data are float32.

    Example:
        >>> import jaxsdp, numpy as np
        >>> complete = jaxsdp.problems.maxcut(1 - np.eye(5))
        >>> round(float(jaxsdp.solve(complete, jaxsdp.InteriorPoint()).objective), 2)
        6.25
    """

    traits = Traits(
        step_cost=1e4,
        watched_steps=3,
        wants_interior=True,
        wants_float64=True,
        asks_for_checks=True,
        in_turn_order=0,
        uses_trace=False,
        has_size_classes=True,
        unoptimised_size=2**16,
    )

    def with_constants(self, problem: Problem) -> Problem:
        _require_form(problem)
        return standard_form.prepared(problem)

    def init(self, problem: Problem, key: Array | int) -> State:
        """Large multiples of the identity."""
        _require_form(problem)
        return _first_state(problem, random.as_key(key))

    def step(self, problem: Problem, state: State) -> State:
        """One predictor-corrector step. Once rounding allows no more progress, the state stays as it is."""
        return self.advance(problem, state, jnp.int32(1), jnp.zeros((), problem.real))[0]

    def advance(self, problem: Problem, state: State, count: Array, tol: Array) -> tuple[State, Array]:
        """Each trip assesses a point and may then step from it, so that both are traced once."""
        problem = standard_form.prepared(problem)
        form = standard_form.of(problem)
        last_step = state.steps + count

        def next_trip(trip: _Trip) -> _Trip:
            found = assessment.assess(problem, form, trip.state.latest.point)
            state, decision = self._decide(problem, trip.state, found, trip.has_stepped, last_step, tol)

            def take_step(last: Step) -> Step:
                aims = assessment.aims(form, found, decision.error, decision.least_gap)
                return predictor_corrector.step(form, last, aims)

            latest = lax.cond(decision.takes_step, take_step, lambda last: last, state.latest)
            return _Trip(state._replace(latest=latest), no, decision.takes_step, decision.wants_check)

        no = jnp.bool_(False)
        first = _Trip(state, is_first=jnp.bool_(True), has_stepped=no, wants_check=no)
        last = lax.while_loop(lambda trip: trip.is_first | trip.has_stepped, next_trip, first)
        return last.state, last.wants_check

    def _decide(
        self,
        problem: Problem,
        state: State,
        found: Assessment,
        has_stepped: Array,
        last_step: Array,
        tol: Array,
    ) -> tuple[State, Decision]:
        state = select(has_stepped, _after_step(state, found), state)
        is_best = has_stepped & (found.error <= state.best.error)
        is_ready = is_best & assessment.is_ready(problem, found, _CHECK_SHARE * tol)
        wants_check = _is_exhausted(state) | is_ready
        return state, Decision(~wants_check & (state.steps < last_step), wants_check, state.best.error)

    def iterate(self, problem: Problem, state: State) -> Iterate:
        form = standard_form.of(standard_form.prepared(problem))
        factor = state.best.cholesky * form.in_use
        size = inner(factor, factor)
        if (trace := problem.matrices.trace) is not None:
            # To the path a trace is one more constraint, but the certificate takes it for granted.
            share = jnp.minimum(trace / size, 1) if problem.domain.shrinks else trace / size
            factor *= jnp.sqrt(share)
            size *= share
        primal = form.stacks.from_factor(factor)
        if not problem.target.has_constraint and (trace is None or problem.domain.shrinks):
            # The path only ever nears an optimum at X = 0, so that point is taken if it is no worse.
            z = form.measure(primal)[: form.m]
            is_better = inner(form.cost, primal) + problem.target.loss_at(z) < problem.target.loss_at(0 * z)
            factor, primal, size = (is_better * each for each in (factor, primal, size))
        return Iterate(
            cost_value=-problem.sign * inner(form.cost, primal),
            z=form.measure(primal)[: form.m],
            y=-problem.sign * state.best.y[: form.m],
            size=size,
            factor=joined_factor(problem, form.stacks, factor),
            verifier=DenseBlocks(form.stacks),
            ending=jnp.where(_is_exhausted(state), termination.precision_status(problem.real), RUNNING),
        )

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> State:
        """Only the path of the same problem is taken up. Near another's solution, steps would be tiny."""
        form = standard_form.of(standard_form.prepared(problem))
        state = InteriorPoint().init(problem, key)._replace(steps=earlier.steps)
        if not same_layout(earlier.state, state):
            return state
        differences = jnp.abs(earlier.state.marks[0] - state.marks[0])
        is_same = ~jnp.any(
            differences > _SAME_DATA * (form.data_error + jnp.finfo(problem.real).eps) * state.marks[1]
        )

        # A state that was handed out in float32 is still inside the cone if it is taken from its factors.
        latest = earlier.state.latest
        matrices = jnp.where(
            form.data_error > 0, form.stacks.from_factor(latest.cholesky), latest.point.matrices
        )
        latest = latest._replace(point=latest.point._replace(matrices=matrices))
        return select(is_same, earlier.state._replace(latest=latest, marks=state.marks, key=key), state)


def _require_form(problem: Problem) -> None:
    if not standard_form.exists(problem):
        raise ValueError(
            "InteriorPoint takes equalities, intervals and LeastSquares, with no pattern or max_eigenvalue; "
            "leave the solver out, and one is chosen"
        )
    memory.require("InteriorPoint", standard_form.demands(problem).memory, "use LowRank (--solver low-rank)")


def patience(error: Array) -> Array:
    return jnp.where(error < _ENDGAME, _LATE_PATIENCE, _EARLY_PATIENCE)


def _is_exhausted(state: State) -> Array:
    return (state.idle >= patience(state.error_at_progress)) | (state.age >= _MOST_STEPS)


@jax.jit
def _first_state(problem: Problem, key: Array) -> State:
    problem = standard_form.prepared(problem)
    step = first_step(problem)
    infinity = jnp.full((), jnp.inf, problem.real)
    return State(
        latest=step,
        best=Best(cholesky=step.cholesky[0], y=step.point.y, error=infinity),
        error_at_progress=infinity,
        idle=jnp.int32(0),
        age=jnp.int32(0),
        marks=_marks(standard_form.of(problem)),
        steps=jnp.int32(0),
        key=key,
    )


def first_step(problem: standard_form.Prepared) -> Step:
    form = standard_form.of(problem)
    start = 1 if problem.matrices.layout is None else _SPARSE_START[problem.real.name]
    primal_size = start * problem.matrices.order**0.5 * scales.natural_entry(problem)
    dual_size = start * form.cost_norm
    sizes = jnp.stack([primal_size, dual_size])[:, None]
    identity = form.stacks.diagonal_mask().astype(problem.domain.dtype)

    # w starts well inside its interval, and each slack has the same complementarity as X and Z.
    lower, upper = form.ends
    margin = jnp.minimum(primal_size * jnp.where(form.norms > 0, form.norms, 1), (upper - lower) / 2)
    w = jnp.clip(0 if form.squares is None else form.squares.centre, lower + margin, upper - margin)
    slacks = jnp.where(form.is_open, jnp.abs(w - form.ends[: len(form.is_open)]), 1)
    point = Variables(
        matrices=sizes * identity,
        y=jnp.zeros_like(w),
        w=w,
        slacks=slacks,
        slack_multipliers=jnp.where(form.is_open, primal_size * (dual_size / slacks), 0),
    )
    return Step(point=point, cholesky=jnp.sqrt(sizes) * identity, shift=jnp.zeros((), problem.real))


def _marks(form: StandardForm) -> Array:
    """(2, 3): weighted sums of C, of A and of the ends, and the sizes of their terms."""
    probe, factors = (random.probe(size, form.norms.dtype) for size in (form.cost.size, form.norms.size))
    of_cost = probe * (form.cost.real + form.cost.imag)
    matrix = (probe + 1j * probe if jnp.iscomplexobj(form.cost) else probe).astype(form.cost.dtype)
    of_constraints = factors * divide(form.measure(matrix), form.norms)
    lower, upper = jnp.where(jnp.isinf(form.ends), 0, form.weights * form.ends)
    of_ends = factors * (lower + 2 * upper)
    if form.squares is not None:
        of_ends += factors * form.squares.gradient(form.norms) * form.norms / form.cost_norm
    totals = sums(of_cost, jnp.abs(of_cost)) + sums(
        of_constraints, jnp.abs(of_constraints) + 1, of_ends, jnp.abs(of_ends)
    )
    return jnp.stack(totals).reshape(3, 2).T


def _after_step(state: State, found: Assessment) -> State:
    error = found.error
    is_best = (error <= state.best.error) | (state.best.error > _ENDGAME) | (state.best.error == 0)
    candidate = Best(cholesky=state.latest.cholesky[0], y=state.latest.point.y, error=error)
    has_progress = (error < PROGRESS * state.error_at_progress) & (error > 0)
    has_failed = jnp.isnan(error)
    return state._replace(
        best=select(~has_failed & is_best, candidate, state.best),
        error_at_progress=jnp.where(has_progress, error, state.error_at_progress),
        idle=jnp.where(has_failed, _EARLY_PATIENCE, jnp.where(has_progress, 0, state.idle + 1)),
        age=state.age + 1,
        steps=state.steps + 1,
    )
