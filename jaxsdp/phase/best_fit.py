"""From a solution to the best fit of the signal's modes, which fits from other starts may dispute."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.compilation.programs import program
from jaxsdp.driver import loop
from jaxsdp.driver.precompile import Unoptimised
from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import divide, inner, is_traced, length, matmul, select
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.phase import verdict
from jaxsdp.phase.flow import rounds
from jaxsdp.phase.flow.solver import AmplitudeFlow, with_modes
from jaxsdp.phase.flow.state import Fit, FlowState, state_at
from jaxsdp.phase.stack import Stack
from jaxsdp.solvers.base import DEFAULT_TOL

# Two fits are of the same signal within this distance.
SAME_SIGNAL = 0.05
# A fit is as good as another within this factor of its amplitude loss.
_AS_GOOD = 1.1
# The most steps for polishing and for another start. That start is compared with the signal this often.
_MOST_STEPS = 2000
_COMPARED_EVERY = 3
# Another start is the instrument's own, plus noise of this relative size.
_DISTURBANCE = 0.3


class Found(NamedTuple):
    fit: Fit
    status: Array
    convex_misfit: Array  # that of the solution's X
    spread: Array
    disagreement: Array
    lifted_share: Array


def best_fit(problem: Problem, solution: Solution, key: Array, polish: bool, restarts: int) -> Found:
    state = solution.state
    factor = jnp.asarray(solution._factor, problem.domain.dtype)
    spread: Any = np.zeros((), problem.real)
    has_fit = isinstance(state, FlowState) and state.fit is not None and _has_modes(problem, state)
    # The solver's own fit is as polished as the limits of its solve allowed.
    if not has_fit or rounds.is_lifted(state):
        earlier = state.point if isinstance(state, FlowState) else None
        columns, spread = _top(problem, factor, solution.sketch_errors, key)
        fresh = state_at(problem, columns, key, earlier)
        state = fresh._replace(kept=state.kept, lifted_share=state.lifted_share) if has_fit else fresh
        state = _descended(problem, state, _MOST_STEPS) if polish else state
    fit = _judged(problem, state)
    disagreement: Any = np.zeros((), problem.real)
    rivals = [functools.partial(_restarted, problem, _restart_key(key, index)) for index in range(restarts)]
    if restarts and Stack.of(problem).setup.frame_count == 1 and (twin := _twin(problem, fit)) is not None:
        rivals.append(functools.partial(state_at, problem, twin, key))
    for start in rivals:
        if (rival := _rival(problem, fit, start())) is not None:
            fit, disagreement = _compared(problem, fit, rival, disagreement, polish)
    misfit = _misfit(problem, solution.measurements)
    return Found(fit, solution._code, misfit, spread, disagreement, state.lifted_share)


def _has_modes(problem: Problem, state: FlowState) -> bool:
    return state.fit.point.factor.shape[1] == Stack.of(problem).recovery.options.modes


@program()
def _misfit(problem: Problem, z: Array) -> Array:
    target = problem.target
    return target.loss_at(z) if target.has_loss else divide(length(z - target.project(z)), length(z)) ** 2


@program()
def _top(problem: Problem, factor: Array, sketch_errors: Array | None, key: Array) -> tuple[Array, Array]:
    """The top eigenvectors (1, n, modes) at their lengths, and the share of the trace beyond them."""
    columns = with_modes(problem, factor, key)
    trace = inner(factor, factor)
    rest = trace - inner(columns, columns)
    if sketch_errors is not None:
        rest = sketch_errors[min(columns.shape[1], len(sketch_errors)) - 1]
    return columns[None], jnp.where(trace > 0, jnp.clip(divide(rest, trace), 0, 1), 1)


def _descended(problem: Problem, state: FlowState, count: int) -> FlowState:
    """The solver's steps, with the code that a default solve compiled, until it wants a check."""
    return loop.advance(AmplitudeFlow(), problem, state, np.int32(count), problem.real.type(DEFAULT_TOL))[0]


def _judged(problem: Problem, state: FlowState) -> Fit:
    is_known = not is_traced((problem, state)) and state.is_judged and np.isnan(state.lifted_share)
    return state.fit if is_known else rounds.best_fit(problem, state)


def _restarted(problem: Problem, key: Array) -> FlowState:
    recovery = dataclasses.replace(Stack.of(problem).recovery, start=None)
    without_start = dataclasses.replace(problem, application=recovery)  # type: ignore[arg-type]
    rival, _ = loop.start(
        AmplitudeFlow(), without_start, key, None, unoptimised=Unoptimised.of(AmplitudeFlow(), problem).checks
    )
    return _disturbed(rival)


@program()
def _twin(problem: Problem, fit: Fit) -> Array | None:
    twin = Stack.of(problem).setup.twin(fit.point.factor)
    return None if twin is None else twin[None]


def _rival(problem: Problem, fit: Fit, rival: FlowState) -> Fit | None:
    """The fit from another start, or None as soon as it comes near the signal."""
    if is_traced((problem, fit, rival)):
        return _judged(problem, _descended(problem, rival, _MOST_STEPS))
    while not (rival.finished or rival.pauses or int(rival.steps) >= _MOST_STEPS):
        rival = _descended(problem, rival, _COMPARED_EVERY + int(rival.steps) // 4)
        if float(_distance(problem, fit, rival.point.factor)) <= SAME_SIGNAL / 2:
            return None
    return _judged(problem, rival)


@program()
def _restart_key(key: Array, index: int) -> Array:
    return random.fold_in(key, index, 1)


@program()
def _disturbed(state: FlowState) -> FlowState:
    factor = state.point.factor
    noise = jnp.where(
        state.preconditioner.factor > 0, random.normal(state.key, factor.shape, factor.dtype), 0
    )
    point = state.point._replace(factor=factor + (_DISTURBANCE * length(factor) / length(noise)) * noise)
    return state._replace(point=point, descent=state.descent._replace(best=point))


@program()
def _distance(problem: Problem, fit: Fit, other: Array) -> Array:
    """From the fit's modes to the nearest rotation of others, on the unknowns that are well covered."""
    setup = Stack.of(problem).setup
    coverage = fit.coverage.signal
    weights = divide(coverage, coverage + setup.faint_coverage) ** 2
    size = length(weights * fit.point.factor)
    ours, theirs = weights * fit.point.factor / size, weights * other / size
    overlap = matmul(theirs.conj().T, ours)
    nuclear = jnp.abs(overlap[0, 0]) if overlap.size == 1 else jnp.sum(jnp.linalg.svdvals(overlap))
    return jnp.sqrt(jnp.maximum(1 + inner(theirs, theirs) - 2 * nuclear, 0))


@program(4)
def _compared(problem: Problem, fit: Fit, rival: Fit, disagreement: Array, polish: bool) -> tuple[Fit, Array]:
    """The fit to keep, and the disagreement.

    Unless a fit is down to the noise, nothing tells it from another that is good, whatever their losses.
    """
    is_replaced = polish & verdict.is_better(rival.quality, fit.quality) & ~fit.quality.is_exact
    best, other = select(is_replaced, (rival, fit), (fit, rival))
    ours, theirs = best.quality, other.quality
    disputes = theirs.amplitude_loss <= _AS_GOOD * ours.amplitude_loss + 10 * verdict.PERFECT
    disputes |= theirs.is_good & ~ours.is_exact
    return best, jnp.maximum(
        disagreement, jnp.where(disputes, _distance(problem, best, other.point.factor), 0)
    )
