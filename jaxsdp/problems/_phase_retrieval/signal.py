"""The signal that a fit of rank one stands for, and how far to trust it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.compilation.programs import program
from jaxsdp.linalg.arrays import divide, length, pytree
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs
from jaxsdp.model.fit_quality import FitQuality
from jaxsdp.model.operators.ptychography import Ptychography
from jaxsdp.model.problem import Problem
from jaxsdp.model.status import Status
from jaxsdp.problems._phase_retrieval import advice
from jaxsdp.solvers.amplitude_flow.state import FlowState, parts

# A signal is in doubt if this share of tr X lies beyond it, or an equally good fit is this far from it.
_SPREAD = 0.05
SAME_SIGNAL = 0.05
# Noise spreads X by about 2.5 times the root of the misfit, and is allowed this many, up to half the trace.
_NOISE_SPREAD = 4
# A fit is perfect below this amplitude loss.
PERFECT = 2e-7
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


def picture(problem: Problem, state: FlowState) -> Array:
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


@program()
def signal_at(
    problem: Problem, state: FlowState, status: Array, measurements: Array, spread: Array, disagreement: Array
) -> Signal:
    recovery, operator = parts(problem)
    quality = state.quality
    factor = picture(problem, state)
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
        disagrees=disagreement > SAME_SIGNAL,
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
    return ~(quality.is_good | (nonnegative & (quality.amplitude_loss <= PERFECT)))


def _is_spread(spread: Array, convex_misfit: Array) -> Array:
    return spread > jnp.minimum(_SPREAD + _NOISE_SPREAD * jnp.sqrt(jnp.abs(convex_misfit)), 0.5)


def _unit_phase(value: Array) -> Array:
    return jnp.where(value == 0, 1, divide(value, jnp.abs(value)))  # to JAX, `sign` has no derivative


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
    return distance_up_to_phase(estimate, truth)


@program()
def distance_up_to_phase(estimate: Array, truth: Array) -> Array:
    size = length(truth)
    estimate /= size
    truth /= size
    return length(estimate * _unit_phase(jnp.sum(estimate.conj() * truth)) - truth)
