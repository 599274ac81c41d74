"""From a solution to the best fit of rank one, which fits from other starts may dispute."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.compilation.programs import program
from jaxsdp.driver import loop
from jaxsdp.driver.precompile import Haste
from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import divide, inner, is_traced, length, select
from jaxsdp.model.operators.ptychography import Ptychography
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.problems._phase_retrieval.signal import PERFECT, SAME_SIGNAL, distance_up_to_phase, picture
from jaxsdp.solvers.amplitude_flow import rounds
from jaxsdp.solvers.amplitude_flow.solver import AmplitudeFlow
from jaxsdp.solvers.amplitude_flow.state import FlowState, state_at, top_column
from jaxsdp.solvers.base import DEFAULT_TOL

# A fit is as good as another within this factor of its amplitude loss.
_AS_GOOD = 1.1
# The most steps for polishing and for another start. That start is compared with the signal this often.
_MOST_STEPS = 2000
_COMPARED_EVERY = 3
# Ptychography is restarted from the bright-field frame plus noise of this relative size.
_DISTURBANCE = 0.3


class Found(NamedTuple):
    """The arguments of `signal_at`."""

    state: FlowState
    status: Array
    measurements: Array
    spread: Array
    disagreement: Array


def best_fit(problem: Problem, solution: Solution, key: Array, polish: bool, restarts: int) -> Found:
    state, spread = _fit_of(problem, solution, key, polish)
    disagreement = jnp.zeros_like(spread)
    for index in range(restarts):
        rival = _rival(problem, state, _restart_key(key, index))
        if rival is not None:
            state, disagreement = _compared(problem, state, rival, disagreement, polish)
    return Found(state, solution._code, solution.measurements, spread, disagreement)


def _fit_of(problem: Problem, solution: Solution, key: Array, polish: bool) -> tuple[FlowState, Array]:
    """The judged fit of rank one that a solution stands for, and the share of tr X beyond it."""
    state = solution.state
    factor = jnp.asarray(solution._factor, problem.domain.dtype)
    pupil = state.point.pupil if isinstance(state, FlowState) else None
    if isinstance(state, FlowState) and state.z is not None and factor.shape[1] == 1:
        spread = jnp.zeros((), problem.real)
        # The solver's own fit is as polished as the limits of its solve allowed.
        return _judged(problem, state), spread
    column, spread = _top(factor, solution.sketch_errors)
    state = state_at(problem, column, key, pupil)
    if polish:
        state = _descended(problem, state, _MOST_STEPS)
    return _judged(problem, state), spread


@program()
def _top(factor: Array, sketch_errors: Array | None) -> tuple[Array, Array]:
    """The top eigenvector (n, 1) at its length, and the share of the trace beyond it."""
    column = top_column(factor)
    trace = inner(factor, factor)
    rest = trace - inner(column, column) if sketch_errors is None else sketch_errors[0]
    return column, jnp.where(trace > 0, jnp.clip(divide(rest, trace), 0, 1), 1)


def _descended(problem: Problem, state: FlowState, count: int) -> FlowState:
    """The solver's steps, with the code that a default solve compiled, until it wants a check."""
    return loop.advance(AmplitudeFlow(), problem, state, np.int32(count), problem.real.type(DEFAULT_TOL))[0]


def _judged(problem: Problem, state: FlowState) -> FlowState:
    return state if not is_traced((problem, state)) and state.is_judged else rounds.judged(problem, state)


def _rival(problem: Problem, state: FlowState, key: Array) -> FlowState | None:
    """The fit from another start, or None as soon as it comes near the signal."""
    assert problem.recovery is not None
    if problem.recovery.start is not None:
        problem = dataclasses.replace(problem, recovery=dataclasses.replace(problem.recovery, start=None))
    rival = loop.start(AmplitudeFlow(), problem, key, None, hasty=Haste.of(AmplitudeFlow(), problem).checks)[
        0
    ]
    if isinstance(problem.matrices.operator, Ptychography):
        rival = state_at(problem, _disturbed(rival.point.factor, key), key)
    if is_traced((problem, state, key)):
        return _judged(problem, _descended(problem, rival, _MOST_STEPS))
    while not (rival.finished or rival.pauses or int(rival.steps) >= _MOST_STEPS):
        rival = _descended(problem, rival, _COMPARED_EVERY + int(rival.steps) // 4)
        if float(distance_up_to_phase(rival.point.factor, state.point.factor)) <= SAME_SIGNAL / 2:
            return None
    return _judged(problem, rival)


@program()
def _restart_key(key: Array, index: int) -> Array:
    return random.fold_in(key, index, 1)


@program()
def _disturbed(factor: Array, key: Array) -> Array:
    disturbance = random.normal(key, factor.shape, factor.dtype)
    return factor + (_DISTURBANCE * length(factor) / factor.size**0.5).astype(factor.dtype) * disturbance


@program(4)
def _compared(
    problem: Problem, state: FlowState, rival: FlowState, disagreement: Array, polish: bool
) -> tuple[FlowState, Array]:
    """The fit to keep, and the disagreement. A good rival replaces a fit that was trapped."""
    ours = state.quality.amplitude_loss
    theirs = rival.quality.amplitude_loss
    replaces = polish & rival.quality.is_good & ~state.quality.is_good & (ours > PERFECT)
    as_good = ~replaces & (theirs <= _AS_GOOD * ours + 10 * PERFECT)
    distance = distance_up_to_phase(picture(problem, rival), picture(problem, state))
    kept = select(replaces, rival._replace(key=state.key), state)
    return kept, jnp.maximum(disagreement, jnp.where(as_good, distance, 0))
