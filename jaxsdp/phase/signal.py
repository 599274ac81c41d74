"""The signal that a fit stands for, and how far to trust it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.compilation.programs import program
from jaxsdp.linalg.arrays import divide, length, pytree
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs
from jaxsdp.model.problem import Problem
from jaxsdp.model.status import UNFINISHED
from jaxsdp.phase import advice, misfit, resolution, verdict
from jaxsdp.phase.best_fit import SAME_SIGNAL, Found
from jaxsdp.phase.flow.state import Fit, top_columns
from jaxsdp.phase.stack import Stack

# A signal is in doubt if this share of tr X lies beyond it.
_SPREAD = 0.05
# Noise spreads X by about 2.5 times the root of the misfit, and is allowed this many, up to half the trace.
_NOISE_SPREAD = 4


@pytree
class Signal:
    """A recovered signal. It is a pytree.

    Attributes:
        value: x, up to a global phase, which is chosen to make its sum real and positive. Of several
            modes it is the strongest.
        spread: the share of tr X that the modes leave out. It is zero if X has no more.
        disagreement: the `signal_error` of the furthest fit from another start that is as good. It is
            zero if there was none.
        determined: False if the fit is unfinished or poor, if the spread is more than the noise explains,
            or if the disagreement is large.
        misfit: that of `phase_retrieval` at x, without the readings that the fit found to be wrong.
        noise: the misfit that noise alone would leave. NaN unless the readings show their noise, by being
            photon counts, by having negative values, or by a coarse camera's steps.
        pupil: the fitted pupil or probe, if that was asked for; its modes (K, h, w) are orthogonal, and the
            strongest comes first. Otherwise None.
        modes: with `modes` above one, orthogonal signals (K, *x.shape) with X = Σ x x*, the strongest first.
            Otherwise None.
        resolution: the half period, in pixels, of the finest detail that helps to predict readings that were
            held out of the fit.
        positions: of a scan's windows in `value`, which are corrected if they prove wrong while the probe is
            fitted. For other instruments None.
    """

    value: Array
    spread: Array
    disagreement: Array
    determined: Array
    misfit: Any = None
    noise: Any = None
    pupil: Array | None = None
    _findings: advice.Findings | None = None
    modes: Array | None = None
    resolution: Any = None
    positions: Array | None = None
    _lighting: Array | None = None  # of a scan's object, in units of the peak of one frame

    @property
    def probe(self) -> Array | None:
        """`pupil`, as a scan calls it."""
        return self.pupil

    @property
    @standard_promotion()
    def powers(self) -> Array | None:
        """The squared lengths of the `modes`, which are the eigenvalues of X."""
        if self.modes is None:
            return None
        return jnp.sum(jnp.abs(self.modes) ** 2, axis=range(jnp.ndim(self.spread) + 1, self.modes.ndim))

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


class Picture(NamedTuple):
    """The fields of a `Signal` that follow from the point alone."""

    value: Array
    modes: Array | None
    pupil: Array | None
    misfit: Array


def picture(problem: Problem, fit: Fit) -> Picture:
    given = Stack.of(problem)
    setup, options = given.setup, given.recovery.options
    factor, pupil, _ = fit.point
    factor = setup.damping(fit.coverage.signal, fit.quality.amplitude_loss) * top_columns(
        factor, options.modes
    )
    if pupil is not None:
        assert setup.probe is not None
        columns = top_columns(pupil.reshape(-1, setup.frame_size).T, pupil.size)
        # Only the product of object and pupil is measured. The pupil keeps the given one's length and phase.
        gauge = divide(length(setup.probe), length(pupil)).astype(pupil.dtype)
        gauge *= _unit_phase(jnp.vdot(columns[:, 0], setup.probe.reshape(-1, setup.frame_size)[0]))
        factor /= gauge
        pupil = (gauge * columns).T.reshape(pupil.shape)
    shares = misfit.by_frame(Stack.of(problem, fit.point._replace(pupil=pupil)), factor, fit.weighting)
    modes = jax.vmap(lambda column: _upright(setup.to_signal(column)))(factor.T)
    modes = modes.real if options.real else modes
    return Picture(modes[0], modes if options.modes > 1 else None, pupil, jnp.sum(shares))


@program()
def signal_at(problem: Problem, found: Found) -> Signal:
    stack = Stack.of(problem)
    setup, options = stack.setup, stack.recovery.options
    fit = found.fit
    quality = fit.quality
    shown = picture(problem, fit)
    coverage = fit.coverage.signal[:, 0]
    # A perfect fit of too few measurements is poor, unless nonnegativity may make up for them.
    is_poor = ~(quality.is_good | (options.nonnegative & (quality.amplitude_loss <= verdict.PERFECT)))
    findings = advice.Findings(
        quality=quality,
        is_finished=~jnp.isin(found.status, jnp.array(UNFINISHED, found.status.dtype)),
        is_poor=is_poor,
        is_spread=_is_spread(found.spread, found.convex_misfit),
        disagrees=found.disagreement > SAME_SIGNAL,
        lifted_share=found.lifted_share,
        moved=None if fit.point.moves is None else jnp.sqrt(2 * jnp.mean(fit.point.moves**2)),
        floor=stack.recovery.statistics.floor,
        unseen=jnp.sum(coverage == 0, dtype=jnp.int32),
        habits=setup.habits,
        modes=options.modes,
    )
    fitted = Stack.of(problem, fit.point).setup
    lighting = None
    if not setup.habits.is_convex:
        lighting = setup.to_signal(coverage) / fitted.peak_coverage
    return Signal(
        **shown._asdict(),
        spread=found.spread,
        disagreement=found.disagreement,
        determined=findings.is_finished & ~(findings.is_poor | findings.is_spread | findings.disagrees),
        noise=shown.misfit / quality.noise_ratio,
        resolution=resolution.of(problem, fit),
        positions=fitted.positions,
        _findings=findings,
        _lighting=lighting,
    )


def _upright(signal: Array) -> Array:
    return signal * _unit_phase(jnp.sum(signal)).conj()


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
    return _distance_up_to_phase(estimate, truth)


@program()
def _distance_up_to_phase(estimate: Array, truth: Array) -> Array:
    size = length(truth)
    estimate /= size
    truth /= size
    return length(estimate * _unit_phase(jnp.sum(estimate.conj() * truth)) - truth)
