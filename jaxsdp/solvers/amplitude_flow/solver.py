"""AmplitudeFlow: L-BFGS on the amplitude loss of a signal x, with X = x x*.

With D the coverage, the step x − D⁻¹ A*(w) x for w = 1 − √(b / z) is that of Gerchberg and Saxton. Here it is
the first estimate in L-BFGS, which takes a third fewer steps than the best fixed momentum and needs no
tuning. There is no line search, so a step is one forward and one backward transform of the frames.

The fit goes in *rounds*. When progress slows, the readings are judged against the fit, and those that are
plainly wrong are left out of the next round. A fit that ends poor gets one more chance on the host: the loss
is convex in X, so a second column opens a way out of a local minimum, and a growing penalty closes it again.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.compilation.programs import program
from jaxsdp.linalg import loops, random
from jaxsdp.linalg.arrays import divide, inner
from jaxsdp.model import noise_model
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING, Status
from jaxsdp.sensitivity.conditions import Conditions
from jaxsdp.solvers.amplitude_flow import optimality, rounds, start
from jaxsdp.solvers.amplitude_flow.lbfgs import lbfgs_step
from jaxsdp.solvers.amplitude_flow.state import FlowState, parts, state_at, top_column
from jaxsdp.solvers.base import Solver, Stall, Traits

# The second column starts at this share of the first one's length.
_LIFTED_LENGTH = 0.3
_STEPS_PER_WAIT = 8  # on an accelerator: see `loops`


@dataclasses.dataclass(frozen=True, kw_only=True)
class AmplitudeFlow(Solver[FlowState]):
    """The default solver for `phase_retrieval`. It offers no multipliers, so its only bound is zero."""

    # It decides itself when it has stalled.
    traits = Traits(patience=2**20, step_cost=0.1)

    def init(self, problem: Problem, key: Array) -> FlowState:
        recovery, operator = parts(problem)
        level = noise_model.typical_intensity(recovery, operator)
        guess = start.first_guess(recovery, operator, noise_model.initial(recovery, level), key)
        return state_at(problem, guess[:, None], key)

    def step(self, problem: Problem, state: FlowState) -> FlowState:
        return self.advance(problem, state, jnp.int32(1), jnp.zeros((), problem.real))[0]

    def advance(
        self, problem: Problem, state: FlowState, count: Array, tol: Array
    ) -> tuple[FlowState, Array]:
        end = state.steps + count
        pauses = state.pauses

        def goes_on(state: FlowState) -> Array:
            return (state.steps < end) & ~state.finished & (state.pauses == pauses)

        def run_round(state: FlowState) -> FlowState:
            state = loops.while_loop(
                lambda state: (state.steps < end) & ~rounds.is_over(problem, state, tol),
                functools.partial(lbfgs_step, problem),
                state,
                run=_STEPS_PER_WAIT,
            )
            review = rounds.review if state.point.factor.shape[1] == 1 else rounds.review_lifted
            is_over = rounds.is_over(problem, state, tol)
            return lax.cond(is_over, lambda: review(problem, state, tol), lambda: state)

        state = lax.while_loop(goes_on, run_round, state)
        return state, state.finished | (state.pauses != pauses)

    def iterate(self, problem: Problem, state: FlowState) -> Iterate:
        factor = state.point.factor
        is_recovered = state.quality.is_good & (factor.shape[1] == 1)
        verdict = jnp.where(is_recovered, Status.RECOVERED.value, Status.STALLED.value)
        return Iterate(
            cost_value=inner(factor, problem.cost @ factor),
            z=state.z.ravel(),
            y=None,
            size=inner(factor, factor),
            factor=factor,
            ending=jnp.where(state.finished, verdict, RUNNING),
        )

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> FlowState:
        if earlier._factor is None:
            raise ValueError("init carries no factor, so phase retrieval cannot start from it")
        pupil = earlier.state.point.pupil if isinstance(earlier.state, FlowState) else None
        factor = top_column(earlier._factor.astype(problem.domain.dtype))
        return state_at(problem, factor, key, pupil)._replace(steps=earlier.steps)

    def for_checkpoint(self, state: FlowState) -> FlowState:
        blank: Any = dict.fromkeys(state._fields)
        return FlowState(**blank)._replace(point=state.point._replace(factor=None))  # type: ignore[arg-type]

    def optimality(self, problem: Problem, solution: Solution) -> tuple[Conditions, Any]:
        return optimality.near(problem, solution.state)

    def adapt(self, problem: Problem, state: FlowState, tol: float, stall: Stall | None) -> FlowState | None:
        """A poor fit gets a second column, once, and then loses it again."""
        if stall is None:
            return None
        if state.point.factor.shape[1] > 1:
            return _lowered(problem, state)
        quality = state.quality
        # More rank cannot make up for missing readings, or mend wrong ones.
        if state.was_lifted or quality.oversampling <= 2 or quality.background != 0:
            return None
        return _lifted(problem, state)


@program()
def _lifted(problem: Problem, state: FlowState) -> FlowState:
    factor = state.point.factor
    root = jnp.sqrt(state.preconditioner.factor).astype(factor.dtype)
    column = random.uniform(random.fold_in(state.key, state.steps), factor.shape, factor.dtype)
    whitened = divide(factor, root)
    size = jnp.sqrt(divide(inner(whitened, whitened), inner(column, column)))
    column *= (_LIFTED_LENGTH * size).astype(factor.dtype) * root
    return state_at(problem, jnp.hstack([factor, column]), state.key)._replace(steps=state.steps)


def _lowered(problem: Problem, state: FlowState) -> FlowState:
    lowered = state_at(problem, state.point.factor[:, :1], state.key)
    return lowered._replace(steps=state.steps, was_lifted=jnp.bool_(True))
