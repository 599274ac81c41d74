"""AmplitudeFlow: a fit of the signal's modes U, with X = U U*, on the amplitude loss.

With D the coverage, the step U − D⁻¹ A*(w) U for w = 1 − √(b / z) is that of Gerchberg and Saxton. Here it is
the first estimate in L-BFGS, which takes a third fewer steps than the best fixed momentum and needs no
tuning. There is no line search, so a step is one forward and one backward transform of the frames. Where the
instrument asks for them, sweeps come first, and each counts as a step.

The fit goes in *rounds*. When progress slows, the readings are judged against the fit, and those that are
plainly wrong are left out of the next round. Some readings are held out until the fit has converged, to test
it, and the last round takes them in. A fit that ends poor gets one more chance on the host: the loss is
convex in X, so an extra column opens a way out of a local minimum, and a growing penalty closes it again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.compilation.programs import program
from jaxsdp.linalg import loops, random
from jaxsdp.linalg.arrays import divide, inner, length
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING, UNFINISHED, Status
from jaxsdp.phase import verdict
from jaxsdp.phase.flow import optimality, rounds
from jaxsdp.phase.flow.lbfgs import lbfgs_step
from jaxsdp.phase.flow.state import FlowState, state_at, top_columns
from jaxsdp.phase.flow.sweeps import sweep
from jaxsdp.phase.stack import Stack
from jaxsdp.phase.weighting import FEW
from jaxsdp.sensitivity.conditions import Conditions
from jaxsdp.solvers.base import Solver, Stall, Traits

# A random column starts at this share of the length of the others.
_NEW_LENGTH = 0.3
# With this many readings for each unknown a poor fit gets two extra columns, which show more missing modes.
_TWO_MORE = 12
_STEPS_PER_WAIT = 8  # on an accelerator: see `loops`


@dataclasses.dataclass(frozen=True, kw_only=True)
class AmplitudeFlow(Solver[FlowState]):
    """The default solver for `phase_retrieval`. It offers no multipliers, so its only bound is zero."""

    # It decides itself when it has stalled.
    traits = Traits(patience=2**20, step_cost=0.1, seeks_bound=False, unoptimised_size=2**14)

    def init(self, problem: Problem, key: Array) -> FlowState:
        stack = Stack.of(problem)
        start = stack.recovery.start
        guesses = stack.setup.starts(stack, key) if start is None else [start]
        factors = jnp.stack([with_modes(problem, guess[:, None], key) for guess in guesses])
        return state_at(problem, factors, key)._replace(is_sweeping=jnp.bool_(_sweeps(problem)))

    def step(self, problem: Problem, state: FlowState) -> FlowState:
        return self.advance(problem, state, jnp.int32(1), jnp.zeros((), problem.real))[0]

    def advance(
        self, problem: Problem, state: FlowState, count: Array, tol: Array
    ) -> tuple[FlowState, Array]:
        end = state.steps + count
        pauses = state.pauses
        is_lifted = rounds.is_lifted(state)

        def is_over(state: FlowState) -> Array:
            sweeps_are_over = rounds.are_sweeps_over(problem, state, tol)
            return jnp.where(state.is_sweeping, sweeps_are_over, rounds.is_over(problem, state, tol))

        def run(step: Callable[..., FlowState], sweeping: bool, state: FlowState, run: int) -> FlowState:
            def goes_on(state: FlowState) -> Array:
                return (state.steps < end) & (state.is_sweeping == sweeping) & ~is_over(state)

            return loops.while_loop(goes_on, functools.partial(step, problem), state, run=run)

        def run_round(state: FlowState) -> FlowState:
            if _sweeps(problem):
                state = run(sweep, True, state, 1)
            state = run(lbfgs_step, False, state, _STEPS_PER_WAIT)
            review = rounds.review_lifted if is_lifted else rounds.review
            return lax.cond(is_over(state), lambda: review(problem, state, tol), lambda: state)

        def goes_on(state: FlowState) -> Array:
            return (state.steps < end) & ~state.finished & (state.pauses == pauses)

        state = lax.while_loop(goes_on, run_round, state)
        return state, state.finished | (state.pauses != pauses)

    def iterate(self, problem: Problem, state: FlowState) -> Iterate:
        factor = state.point.factor
        is_recovered = state.fit.quality.is_good & (not rounds.is_lifted(state))
        ending = jnp.where(is_recovered, Status.RECOVERED.value, Status.STALLED.value)
        cost_value, z = optimality.measured(problem, state.point)
        return Iterate(
            cost_value=cost_value,
            z=z,
            y=None,
            size=inner(factor, factor),
            factor=factor,
            ending=jnp.where(state.finished, ending, RUNNING),
        )

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> FlowState:
        if earlier._factor is None:
            raise ValueError("init carries no factor, so phase retrieval cannot start from it")
        point = earlier.state.point if isinstance(earlier.state, FlowState) else None
        factor = with_modes(problem, earlier._factor.astype(problem.domain.dtype), key)
        # A scan that was cut short has most to gain from sweeps. Any other fit is only disturbed by them.
        is_sweeping = jnp.isin(earlier._code, jnp.array(UNFINISHED, jnp.int32)) & _sweeps(problem)
        is_sweeping &= Stack.of(problem).setup.probe is not None
        return state_at(problem, factor[None], key, point)._replace(
            steps=earlier.steps, is_sweeping=is_sweeping
        )

    def for_checkpoint(self, state: FlowState) -> FlowState:
        blank: Any = dict.fromkeys(state._fields)
        return FlowState(**blank)._replace(point=state.point._replace(factor=None))  # type: ignore[arg-type]

    def optimality(self, problem: Problem, solution: Solution) -> tuple[Conditions, Any]:
        return optimality.near(problem, solution.state.fit._replace(point=solution.state.point))

    def adapt(self, problem: Problem, state: FlowState, tol: float, stall: Stall | None) -> FlowState | None:
        """A poor fit gets an extra column, once, and then loses it again. The better fit stands."""
        if stall is None:
            return None
        if rounds.is_lifted(state):
            return _lowered(problem, state)
        if state.was_lifted:
            kept = state.kept
            is_worse = verdict.is_better(*jax.device_get((kept.quality, state.fit.quality)))
            return state._replace(point=kept.point, fit=kept, weighting=kept.weighting) if is_worse else None
        # More rank cannot make up for missing readings, and a scan's poor fit is seldom the signal's fault.
        is_useless = state.fit.quality.oversampling <= 2 or not Stack.of(problem).setup.habits.is_convex
        return None if is_useless else _lifted(problem, state)


def _sweeps(problem: Problem) -> bool:
    stack = Stack.of(problem)
    setup = stack.setup
    return (
        setup.habits.sweeps is not None
        and setup.frame_count > 1
        and (stack.oversampling >= FEW or not setup.habits.is_convex)
    )


def with_modes(problem: Problem, factor: Array, key: Array) -> Array:
    """The factor's strongest columns, filled up with random ones to as many as there are modes."""
    modes = Stack.of(problem).recovery.options.modes
    lacking = modes - factor.shape[1]
    if lacking <= 0:
        return top_columns(factor, modes)
    columns = random.uniform(random.fold_in(key, modes), (len(factor), lacking), factor.dtype)
    return jnp.hstack(
        [factor, (_NEW_LENGTH * length(factor) / length(columns)).astype(factor.dtype) * columns]
    )


@program()
def _lifted(problem: Problem, state: FlowState) -> FlowState:
    factor = state.point.factor
    root = jnp.sqrt(state.preconditioner.factor).astype(factor.dtype)
    count = 2 if Stack.of(problem).oversampling >= _TWO_MORE else 1
    columns = random.uniform(random.fold_in(state.key, state.steps), (len(factor), count), factor.dtype)
    columns *= (_NEW_LENGTH * length(divide(factor, root)) / length(columns)).astype(factor.dtype) * root
    lifted = state_at(problem, jnp.hstack([factor, columns])[None], state.key, state.point)
    lifted = lifted._replace(is_sweeping=jnp.bool_(_sweeps(problem)))
    weighting = state.fit.weighting._replace(holds_out=lifted.weighting.holds_out)
    one = jnp.ones((), problem.real)
    return lifted._replace(weighting=weighting, kept=state.fit, lifted_share=one, steps=state.steps)


@program()
def _lowered(problem: Problem, state: FlowState) -> FlowState:
    factor = state.point.factor[:, : state.fit.point.factor.shape[1]]
    lowered = state_at(problem, factor[None], state.key, state.point)
    return lowered._replace(kept=state.kept, lifted_share=state.lifted_share, steps=state.steps)
