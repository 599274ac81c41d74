"""From a solution of `phase_retrieval` to the signal, and how far to trust it."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.driver import loop
from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import check_count, divide, inner, is_traced, length, pytree, select
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs
from jaxsdp.model.fit_quality import FitQuality
from jaxsdp.model.operators.ptychography import Ptychography
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.problems._phase_retrieval import advice, builder
from jaxsdp.problems._phase_retrieval.readings import Readings
from jaxsdp.solvers.amplitude_flow import rounds
from jaxsdp.solvers.amplitude_flow.solver import AmplitudeFlow
from jaxsdp.solvers.amplitude_flow.state import FlowState, parts, state_at, top_column
from jaxsdp.solvers.base import DEFAULT_TOL

# A signal is in doubt if this share of tr X lies beyond it, or an equally good fit is this far from it.
_SPREAD = 0.05
_DISTANCE = 0.05
# Noise spreads X by about 2.5 times the root of the misfit, and is allowed this many, up to half the trace.
_NOISE_SPREAD = 4
# A second start is made by default unless there are this many measurements, and this many for each unknown.
_COSTLY = 2**19
_AMPLE = 8
# A fit is as good as another within this factor of its amplitude loss, and perfect below the next number.
_AS_GOOD = 1.1
_PERFECT = 2e-7
# The most steps for polishing and for another start. That start is compared with the signal this often.
_MOST_STEPS = 2000
_COMPARED_EVERY = 3
# Ptychography is restarted from the bright-field frame plus noise of this relative size.
_DISTURBANCE = 0.3
# A coefficient that is covered less than this share of one frame is damped, if the misfit is large. With a
# small misfit there is no noise to amplify, and the share is this multiple of the amplitude loss.
_FAINT = 0.1
_FAINT_PER_LOSS = 10
_UNFINISHED = (Status.MAX_STEPS, Status.TIME_LIMIT, Status.INTERRUPTED)


@pytree
class Signal:
    """A recovered signal. It is a pytree.

    Attributes:
        value: x, up to a global phase, which is chosen to make its sum real and positive.
        spread: the share of tr X that x x* leaves out. It is zero if X has rank one.
        disagreement: the `signal_error` of the furthest fit from another start that is as good. It is
            zero if there was none.
        determined: False if the fit is unfinished or poor, if the spread is more than the noise explains,
            or if the disagreement is large.
        misfit: that of `phase_retrieval` at x, without the readings that the fit found to be wrong.
        noise: the misfit that noise alone would leave. NaN unless the readings show their noise, by being
            photon counts or by having negative values.
        pupil: the fitted pupil, if that was asked for. Otherwise None.
    """

    value: Array
    spread: Array
    disagreement: Array
    determined: Array
    misfit: Any = None
    noise: Any = None
    pupil: Array | None = None
    _findings: advice.Findings | None = None

    @property
    def warning(self) -> str | None:
        """Why the signal is undetermined, and the likely cause; or None."""
        if self.determined or self._findings is None:
            return None
        return advice.warning(jax.device_get(self._findings), float(self.spread), float(self.disagreement))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the fit found: outliers, saturation, empty frames, a background, or unseen pixels."""
        return () if self._findings is None else advice.notes(jax.device_get(self._findings))


@standard_promotion()
def extract_signal(
    problem: Problem,
    solution: Solution,
    *,
    polish: bool = True,
    restarts: int | None = None,
    key: Array | int = 0,
) -> Signal:
    """The signal in a solution of `phase_retrieval`, with a warning if it is undetermined.

    Works under `jit` and `vmap`, where `determined` stands in for the warning.

    Args:
        problem: from `phase_retrieval`.
        solution: of that problem; it need not be solved.
        polish: whether the top eigenvector of X goes on to the nearest best fit of rank one. That undoes
            the shrinking by a trace weight, and usually lowers the error.
        restarts: further fits from other starts, which show whether the signal is unique. By default
            one, but none under tracing, or on a large problem with 8 measurements for each unknown.
        key: for those starts.
    """
    _check(problem, solution)
    check_count("restarts", restarts, 0, optional=True)
    problem = _with_recovery(problem)
    key = random.as_key(key)
    if restarts is None:
        is_cheap = problem.domain.m < max(_COSTLY, _AMPLE * problem.n)
        restarts = int(is_cheap and not is_traced((problem, solution)))

    state, spread = _fit_of(problem, solution, key, polish)
    disagreement = jnp.zeros_like(spread)
    for index in range(restarts):
        rival = _rival(problem, state, _restart_key(key, index))
        if rival is not None:
            state, disagreement = _compared(problem, state, rival, disagreement, polish)

    signal = _signal(problem, state, solution._code, solution.measurements, spread, disagreement)
    if not is_traced(signal) and signal.warning:
        warnings.warn(signal.warning, stacklevel=3)  # past the decorator
    return signal


def _check(problem: Problem, solution: Solution) -> None:
    if not (isinstance(problem, Problem) and isinstance(solution, Solution)):
        raise TypeError("give a problem from phase_retrieval, and then its solution")
    if solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with {problem.n} rows")


def _with_recovery(problem: Problem) -> Problem:
    """The problem; if `sdp` stated it, with its b read as intensities."""
    if problem.recovery is not None:
        return problem
    if not hasattr(problem.target, "b"):
        raise TypeError("give a problem from phase_retrieval, and then its solution")
    operator = problem.matrices.operator
    readings = Readings(problem.target.b.reshape(operator.frame_count, -1), None, None)
    recovery = builder.recovery_of(operator, readings, None, builder.Options(noise="gaussian"))
    return dataclasses.replace(problem, recovery=recovery)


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


@jax.jit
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
    rival = loop.start(AmplitudeFlow(), problem, key, None)[0]
    if isinstance(problem.matrices.operator, Ptychography):
        rival = state_at(problem, _disturbed(rival.point.factor, key), key)
    if is_traced((problem, state, key)):
        return _judged(problem, _descended(problem, rival, _MOST_STEPS))
    while not (rival.finished or rival.pauses or int(rival.steps) >= _MOST_STEPS):
        rival = _descended(problem, rival, _COMPARED_EVERY + int(rival.steps) // 4)
        if float(_error(rival.point.factor, state.point.factor)) <= _DISTANCE / 2:
            return None
    return _judged(problem, rival)


@jax.jit
def _restart_key(key: Array, index: int) -> Array:
    return random.fold_in(key, index, 1)


@jax.jit
def _disturbed(factor: Array, key: Array) -> Array:
    disturbance = random.normal(key, factor.shape, factor.dtype)
    return factor + (_DISTURBANCE * length(factor) / factor.size**0.5).astype(factor.dtype) * disturbance


@jax.jit(static_argnums=4)
def _compared(
    problem: Problem, state: FlowState, rival: FlowState, disagreement: Array, polish: bool
) -> tuple[FlowState, Array]:
    """The fit to keep, and the disagreement. A good rival replaces a fit that was trapped."""
    ours = state.quality.amplitude_loss
    theirs = rival.quality.amplitude_loss
    replaces = polish & rival.quality.is_good & ~state.quality.is_good & (ours > _PERFECT)
    as_good = ~replaces & (theirs <= _AS_GOOD * ours + 10 * _PERFECT)
    distance = _error(_picture(problem, rival), _picture(problem, state))
    kept = select(replaces, rival._replace(key=state.key), state)
    return kept, jnp.maximum(disagreement, jnp.where(as_good, distance, 0))


def _picture(problem: Problem, state: FlowState) -> Array:
    """The factor (n, 1); for ptychography, damped where faint coverage has amplified the noise."""
    operator = problem.matrices.operator
    factor = state.point.factor
    if not isinstance(operator, Ptychography):
        return factor
    operator = operator if state.point.pupil is None else operator.with_pupil(state.point.pupil)
    coverage = operator.coverage(jnp.ones(operator.frame_count, problem.real))
    frames = coverage * operator.pupil.size / jnp.max(jnp.abs(operator.pupil)) ** 2
    faint = jnp.minimum(_FAINT, _FAINT_PER_LOSS * state.quality.amplitude_loss)
    return divide(frames**2, frames**2 + faint**2).astype(factor.dtype)[:, None] * factor


@jax.jit
def _signal(
    problem: Problem, state: FlowState, status: Array, measurements: Array, spread: Array, disagreement: Array
) -> Signal:
    recovery, operator = parts(problem)
    quality = state.quality
    factor = _picture(problem, state)
    pupil = state.point.pupil
    misfit = quality.misfit
    if isinstance(operator, Ptychography):
        if pupil is not None:
            # Only the product of object and pupil is measured. The pupil keeps the given one's length and
            # phase.
            gauge = divide(length(operator.pupil), length(pupil)).astype(pupil.dtype)
            gauge *= _unit_phase(jnp.sum(pupil.conj() * operator.pupil))
            factor /= gauge
            pupil *= gauge
        z = (operator if pupil is None else operator.with_pupil(pupil)).measure(factor)
        misfit = recovery.misfit(operator, state.weighting.used).loss_at(z)
    value = operator.to_signal(factor[:, 0])
    value *= _unit_phase(jnp.sum(value)).conj()

    findings = advice.Findings(
        quality=quality,
        is_finished=~jnp.isin(status, jnp.array(_UNFINISHED, status.dtype)),
        is_poor=_is_poor(quality, recovery.nonnegative),
        is_spread=_is_spread(spread, recovery.misfit(operator, recovery.valid).loss_at(measurements)),
        disagrees=disagreement > _DISTANCE,
        unseen=jnp.sum(state.preconditioner.factor == 0, dtype=jnp.int32),
        is_ptychography=isinstance(operator, Ptychography),
    )
    return Signal(
        value=value.real if recovery.real else value,
        spread=spread,
        disagreement=disagreement,
        determined=findings.is_finished & ~(findings.is_poor | findings.is_spread | findings.disagrees),
        misfit=misfit,
        noise=quality.misfit / quality.noise_ratio,
        pupil=pupil,
        _findings=findings,
    )


def _is_poor(quality: FitQuality, nonnegative: bool) -> Array:
    """A perfect fit of too few measurements is poor, unless nonnegativity may make up for them."""
    return ~(quality.is_good | (nonnegative & (quality.amplitude_loss <= _PERFECT)))


def _is_spread(spread: Array, convex_misfit: Array) -> Array:
    return spread > jnp.minimum(_SPREAD + _NOISE_SPREAD * jnp.sqrt(jnp.abs(convex_misfit)), 0.5)


def _unit_phase(value: Array) -> Array:
    return jnp.where(value == 0, 1, jnp.sign(value))


@standard_promotion()
def signal_error(estimate: Any, truth: Any) -> Array:
    """The least ‖c · estimate − truth‖ / ‖truth‖ over the global phases c, for two arrays of one shape.

    Example:
        >>> from jaxsdp import problems
        >>> round(float(problems.signal_error([1j, 2j], [1, 2])), 3)
        0.0
    """
    estimate = inputs.as_array("estimate", estimate)
    truth = inputs.as_array("truth", truth)
    if estimate.shape != truth.shape:
        raise ValueError(f"estimate has shape {estimate.shape}, but truth has shape {truth.shape}")
    return _error(estimate, truth)


@jax.jit
def _error(estimate: Array, truth: Array) -> Array:
    size = length(truth)
    estimate /= size
    truth /= size
    return length(estimate * _unit_phase(jnp.sum(estimate.conj() * truth)) - truth)
