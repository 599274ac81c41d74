"""InteriorPoint: the start, the loop of predictor-corrector steps, and which of their points is kept."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate import termination
from jaxsdp.certificate.iterate import Iterate
from jaxsdp.certificate.verifiers import DenseBlocks
from jaxsdp.linalg import blocks, memory, random
from jaxsdp.linalg.arrays import divide, inner, length, select
from jaxsdp.linalg.tree import dot, scaled
from jaxsdp.model import fingerprint, scales
from jaxsdp.model.blockwise.factors import joined_factor
from jaxsdp.model.fingerprint import Fingerprint
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING
from jaxsdp.solvers.base import Solver, Traits, same_layout
from jaxsdp.solvers.interior_point import predictor_corrector, standard_form
from jaxsdp.solvers.interior_point.error_estimate import estimate_error
from jaxsdp.solvers.interior_point.predictor_corrector import Residuals, Step, Variables
from jaxsdp.solvers.interior_point.standard_form import Stacks, StandardForm

# Above the first error the path is still being found. Below the second the best point is kept, since rounding
# may spoil later ones.
_EARLY = 0.1
_ENDGAME = 1e-2
# A step makes progress if it brings the error below this share of what it was at the last progress.
_PROGRESS = 0.8
# Steps without progress that end the solve: in the endgame, and before it.
_LATE_PATIENCE = 6
_EARLY_PATIENCE = 50
_MOST_STEPS = 300
# A check is asked for at this share of the tolerance, since the error is only an estimate.
_CHECK_SHARE = 0.8
# X and Z start at this multiple of their natural sizes. A start that is too small takes many short steps. One
# that is too large takes only a few more, and costs digits.
_START = {"float32": 5, "float64": 100}
# A step may leave a violation of this share of the error times the size of b. That size is at most this many
# least entries. Priced at y, the violation is also at most the last share of the gap.
_VIOLATION_SHARE = 0.01
_LARGEST_B = 10
_PRICED_SHARE = 0.1
# A violation is left alone below this share of what is allowed, and below this share of the gap if priced.
_HARMLESS_SHARE = 0.1
_HARMLESS_PRICED_SHARE = 0.03


class Best(NamedTuple):
    cholesky: Stacks  # of X
    y: Array
    error: Array  # from `estimate_error`


class InteriorPointState(NamedTuple):
    point: Variables
    cholesky: Stacks  # of X and Z
    shift: Array  # of the last Schur complement
    best: Best
    error_at_progress: Array  # the error when progress was last made
    idle: Array  # steps since then
    age: Array
    fingerprint: Fingerprint
    steps: Array
    key: Array


State = InteriorPointState


@dataclasses.dataclass(frozen=True, kw_only=True)
class InteriorPoint(Solver[State]):
    """The primal-dual interior-point solver, for small or ill-conditioned problems with linear constraints.

    It takes some 10 to 40 steps at any tolerance, each in O(m³ + n³) time and O(m² + n²) memory, where n is
    the order of a block. It needs no trace, and recognises infeasible and unbounded problems.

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
        in_turn_order=8,
        uses_trace=False,
        has_size_classes=True,
        hasty_size=2**16,
    )

    def init(self, problem: Problem, key: Array | int) -> State:
        """Large multiples of the identity."""
        if not standard_form.exists(problem):
            raise ValueError(
                "InteriorPoint takes equalities and intervals, with no loss, pattern or max_eigenvalue; "
                "leave the solver out, and one is chosen"
            )
        memory.require(
            "InteriorPoint", standard_form.demands(problem).memory, "use LowRank (--solver low-rank)"
        )
        return _first_state(problem, random.as_key(key))

    def step(self, problem: Problem, state: State) -> State:
        """One predictor-corrector step. Once rounding allows no more progress, the state stays as it is."""
        return self.advance(problem, state, jnp.int32(1), jnp.zeros((), problem.real))[0]

    def advance(self, problem: Problem, state: State, count: Array, tol: Array) -> tuple[State, Array]:
        form = standard_form.of(problem)
        costs = form.padded_costs()

        def wants_check(new: State) -> Array:
            return _is_exhausted(new) | ((new.best.error <= _CHECK_SHARE * tol) & (new.steps > state.steps))

        def goes_on(carry: tuple[State, Residuals]) -> Array:
            return (carry[0].steps < state.steps + count) & ~wants_check(carry[0])

        first = (state, predictor_corrector.residuals(form, costs, state.point))
        new, _ = lax.while_loop(goes_on, lambda carry: _step(problem, form, costs, tol, *carry), first)
        return new, wants_check(new)

    def iterate(self, problem: Problem, state: State) -> Iterate:
        form = standard_form.of(problem)
        factors = state.best.cholesky
        primal = tuple(blocks.times(factor, blocks.dagger(factor)) for factor in factors)
        if (trace := problem.matrices.trace) is not None:
            # To the path a trace is one more constraint, but the certificate takes it for granted.
            share = trace / form.trace(primal)
            if problem.domain.shrinks:
                share = jnp.minimum(share, 1)
            primal = scaled(share, primal)
            factors = scaled(jnp.sqrt(share), factors)
        members = tuple(group.members for group in form.groups)
        return Iterate(
            cost_value=-problem.sign * dot(form.costs, primal),
            z=form.measure(primal)[: form.m],
            y=-problem.sign * state.best.y[: form.m],
            size=form.trace(primal),
            factor=joined_factor(problem, members, factors),
            verifier=DenseBlocks(members=members, terms=form.terms(primal)[: form.m]),
            ending=jnp.where(_is_exhausted(state), termination.precision_status(problem.real), RUNNING),
        )

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> State:
        """Only the path of the same problem is taken up. Near another's solution, steps would be tiny."""
        state = self.init(problem, key)._replace(steps=earlier.steps)
        if not same_layout(earlier.state, state):
            return state
        is_same = fingerprint.are_equal(jnp.vstack(earlier.state.fingerprint), jnp.vstack(state.fingerprint))
        return select(is_same, earlier.state._replace(key=key), state)


def _is_exhausted(state: State) -> Array:
    patience = jnp.where(state.error_at_progress < _ENDGAME, _LATE_PATIENCE, _EARLY_PATIENCE)
    return (state.idle >= patience) | (state.age >= _MOST_STEPS)


@jax.jit
def _first_state(problem: Problem, key: Array) -> State:
    form = standard_form.of(problem)
    primal_size = _START[problem.real.name] * problem.matrices.order**0.5 * scales.natural_entry(problem)
    dual_size = _START[problem.real.name] * form.cost_norm

    def identity_times(value: Array) -> Stacks:
        return tuple(blocks.from_diagonal(jnp.full(cost.shape[:2], value, cost.dtype)) for cost in form.costs)

    # w starts well inside its interval, and each slack has the same complementarity as X and Z.
    lower, upper = form.ends
    margin = jnp.minimum(primal_size * jnp.where(form.norms > 0, form.norms, 1), (upper - lower) / 2)
    w = jnp.clip(0, lower + margin, upper - margin)
    slacks = jnp.where(form.is_open, jnp.abs(w - form.ends), 1)
    point = Variables(
        primal=identity_times(primal_size),
        dual=identity_times(dual_size),
        y=jnp.zeros_like(w),
        w=w,
        slacks=slacks,
        slack_multipliers=jnp.where(form.is_open, primal_size * (dual_size / slacks), 0),
    )
    primal_cholesky = identity_times(primal_size**0.5)
    infinity = jnp.full((), jnp.inf, problem.real)
    return State(
        point=point,
        cholesky=tuple(map(jnp.stack, zip(primal_cholesky, identity_times(dual_size**0.5), strict=True))),
        shift=0 * primal_size,
        best=Best(cholesky=primal_cholesky, y=point.y, error=infinity),
        error_at_progress=infinity,
        idle=jnp.int32(0),
        age=jnp.int32(0),
        fingerprint=Fingerprint.of(problem),
        steps=jnp.int32(0),
        key=key,
    )


def _step(
    problem: Problem, form: StandardForm, costs: Stacks, tol: Array, state: State, residuals: Residuals
) -> tuple[State, Residuals]:
    allowed, is_harmless = _allowed_violation(problem, form, state, residuals)
    to_remove = residuals._replace(primal=jnp.where(is_harmless, 0, residuals.primal))
    last = Step(point=state.point, cholesky=state.cholesky, shift=state.shift)
    new = predictor_corrector.step(form, last, to_remove, allowed, is_early=state.best.error > _EARLY)
    residuals = predictor_corrector.residuals(form, costs, new.point)
    error, final_error = estimate_error(problem, form, new.point, residuals, tol)
    # A point that meets the tolerance now is best. Next is the one that will do best if no other follows.
    merit = jnp.minimum(error, tol + final_error)

    pivot_sum = functools.reduce(jnp.add, (jnp.sum(blocks.diagonal(pair)) for pair in new.cholesky))
    is_sound = ~jnp.isnan(error + pivot_sum)
    is_best = (merit <= state.best.error) | (state.best.error > _ENDGAME) | (state.best.error == 0)
    candidate = Best(cholesky=tuple(pair[0] for pair in new.cholesky), y=new.point.y, error=merit)
    has_progress = (error < _PROGRESS * state.error_at_progress) & (error > 0)
    state = state._replace(
        point=new.point,
        cholesky=new.cholesky,
        shift=new.shift,
        best=select(is_sound & is_best, candidate, state.best),
        error_at_progress=jnp.where(has_progress, error, state.error_at_progress),
        idle=jnp.where(is_sound, jnp.where(has_progress, 0, state.idle + 1), _EARLY_PATIENCE),
        age=state.age + 1,
        steps=state.steps + 1,
    )
    return state, residuals


def _allowed_violation(
    problem: Problem, form: StandardForm, state: State, residuals: Residuals
) -> tuple[Array, Array]:
    """How far the step may miss A(X) = w, for Aᵢ of norm one; and whether the violation so far can stay."""
    point = state.point
    weights = divide(1, form.norms)
    size = jnp.minimum(length(weights * point.w), _LARGEST_B * scales.least_entry(problem))
    allowed = size * (_VIOLATION_SHARE * jnp.minimum(state.best.error, 1))

    # A violation that is far ahead of the gap is left alone. Where no feasible X is definite, removing it
    # would only press X against the boundary.
    is_harmless = (length(weights * residuals.primal) < _HARMLESS_SHARE * allowed) & (
        state.best.error < _EARLY
    )
    is_harmless &= inner(jnp.abs(point.y), jnp.abs(residuals.primal)) < _HARMLESS_PRICED_SHARE * residuals.gap

    allowed = jnp.minimum(allowed, _PRICED_SHARE * residuals.gap / length(form.norms * point.y))
    rounding = jnp.finfo(allowed.dtype).eps * form.trace(point.primal)
    return jnp.maximum(allowed, rounding), is_harmless
