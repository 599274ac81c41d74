"""Phase retrieval by lifting (PhaseLift): the intensities |aᵢ* x|² of a signal x are linear in X = x x*."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.compilation.programs import program
from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import divide, is_number, is_traced
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import costs, inputs
from jaxsdp.model.domains.semidefinite import Cover, Semidefinite
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.frames import Frames
from jaxsdp.model.operators.ptychography import Ptychography
from jaxsdp.model.problem import Problem
from jaxsdp.model.recovery import Recovery
from jaxsdp.model.scales import NEGLIGIBLE
from jaxsdp.model.targets import Equality, Interval, Target
from jaxsdp.problems._phase_retrieval.readings import Readings, are_counts, prepare, signal_dtype

# Solvers that need a bounded trace get this many times the estimate, as in the SketchyCGAL paper.
_TRACE_MARGIN = 3
# Random vectors that estimate the mean eigenvalue of A*(1), where there is no formula for it.
_PROBES = 8


class Options(NamedTuple):
    """The arguments of `phase_retrieval` that decide what is compiled."""

    form: str = "fit"
    noise: str | None = None
    has_trace_term: bool = False
    real: bool = False
    nonnegative: bool = False
    fit_pupil: bool = False


@standard_promotion()
def phase_retrieval(
    A: Any,
    intensities: Any,
    *,
    form: str = "fit",
    noise: str | None = None,
    trace_weight: Any = 0.0,
    valid: Any = None,
    background: Any = None,
    start: Any = None,
    centred: bool = False,
    real: bool = False,
    nonnegative: bool = False,
    fit_pupil: bool = False,
) -> Problem:
    """The problem of recovering x from its intensities b. `extract_signal` reads x off a solution.

    The objective has no units, so nothing depends on the scale of x. τ is `estimate_trace(A, intensities)`.
    The default `atol` is 1e-3 · `tol`.

    Args:
        A: an operator such as `operators.coded_diffraction(masks)`, or a matrix M with b = abs(M @ x)².
        intensities: b, shaped like the operator's frames, or as a vector. NaN marks a missing pixel.
        form: "fit" minimises misfit + trace_weight · tr X / τ. "trace" minimises tr X / τ subject to
            A(X) = b, which suits only exact intensities.
        noise: with "gaussian" the misfit is ‖A(X) − b‖² / ‖b‖². With "poisson" it is the negative log
            likelihood of counts, less its least value, over Σ b. By default it is the second for
            ptychography and otherwise the first, and x is fitted with weights that suit the readings.
        trace_weight: a positive one favours a low rank, and shrinks X.
        valid: booleans that broadcast to the intensities, false for a pixel to leave out.
        background: what the camera reads without the signal. It broadcasts to the intensities.
        start: a first guess at x, of any scale. For ptychography it may also have the size of a frame.
        centred: the diffraction patterns have their zero frequency in the middle, as after `fftshift`.
        real: x is real.
        nonnegative: x is real and not negative.
        fit_pupil: for ptychography, fit the pupil too, starting from the operator's.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import phase_retrieval
        >>> M = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, -1.0]])
        >>> phase_retrieval(M, abs(M @ [1.0, 2.0]) ** 2).n
        2
    """
    if form not in ("fit", "trace") or noise not in ("gaussian", "poisson", None):
        raise ValueError(
            f"form must be 'fit' or 'trace', and noise 'gaussian' or 'poisson', not {form!r} and {noise!r}"
        )
    is_weight = is_number(trace_weight, numbers.Real) and 0 <= trace_weight < math.inf
    if not (is_traced(trace_weight) or is_weight):
        raise ValueError(f"trace_weight must be a number, 0 or more, not {trace_weight!r}")
    operator, readings = prepare(A, intensities, valid, background, centred)
    options = Options(
        form=form,
        noise=noise,
        has_trace_term=form == "trace" or is_traced(trace_weight) or bool(trace_weight > 0),
        real=bool(real or nonnegative),
        nonnegative=bool(nonnegative),
        fit_pupil=bool(fit_pupil),
    )
    if fit_pupil and not isinstance(operator, Ptychography):
        raise ValueError("fit_pupil applies only to ptychography, since no other set-up has a pupil")
    if options.has_trace_term and (options.real or fit_pupil):
        raise ValueError("real, nonnegative and fit_pupil need form='fit' with no trace_weight")
    if form == "trace" and valid is None and readings.valid is not None and is_traced(readings):
        # An equality keeps its bound. It is spoiled by a NaN that is seen only when the program runs.
        readings = readings._replace(values=jnp.where(readings.valid, readings.values, jnp.nan), valid=None)
    real_type = readings.values.dtype
    start = None if start is None else _as_start(start, operator, real_type)
    return _build(operator, readings, start, jnp.asarray(trace_weight, real_type), options)


@standard_promotion()
def estimate_trace(A: Any, intensities: Any) -> Array:
    """An estimate of tr X = ‖x‖², from the total intensity. The arguments are those of `phase_retrieval`.

    It is Σ b over the mean eigenvalue of A*(1), and is exact if A*(1) is a multiple of the identity.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import estimate_trace
        >>> round(float(estimate_trace(np.eye(2), np.array([1.0, 4.0]))), 3)
        5.0
    """
    operator, readings = prepare(A, intensities)
    return _estimate_trace(recovery_of(operator, readings, None, Options()))


def _as_start(start: Any, operator: Operator, real: np.dtype) -> Array:
    start = inputs.as_array("start", start)
    if not is_traced(start) and not start.any():
        raise ValueError("start is all zero; leave it out, and one is chosen")
    if jnp.iscomplexobj(start) and not operator.is_complex:
        raise TypeError("start must be real, since this set-up measures a real signal")
    start = jnp.asarray(start, signal_dtype(operator, real))
    shape = operator.signal_shape
    if isinstance(operator, Ptychography) and start.shape == operator.pupil.shape:
        # A frame's pixels cover the same field as the object's, so its spectrum is padded.
        before = np.array(shape) // 2 - np.array(start.shape) // 2
        after = np.array(shape) - start.shape - before
        spectrum = jnp.fft.fftshift(jnp.fft.fft2(start))
        spectrum = jnp.pad(spectrum, np.stack([before, after], axis=1))
        start = jnp.fft.ifft2(jnp.fft.ifftshift(spectrum))
    if start.shape != shape:
        raise ValueError(f"start has shape {start.shape}, but the signal has shape {shape}")
    return operator.from_signal(start)


@program(3)
def recovery_of(operator: Operator, readings: Readings, start: Array | None, options: Options) -> Recovery:
    """The readings with what is known of the signal. `gain` is the mean eigenvalue of A*(1)."""
    values = readings.values
    real = values.dtype
    if isinstance(operator, Frames):
        gain = jnp.mean(operator.coverage(jnp.ones(len(values), real)))
    else:
        probes = random.normal(jax.random.key(0), (operator.shape[1], _PROBES), signal_dtype(operator, real))
        gain = jnp.mean(operator.measure(jnp.sign(probes))) * (values.size / probes.size)
    return Recovery(
        intensities=values if readings.background is None else values - readings.background,
        valid=readings.valid,
        background=readings.background,
        at_ceiling=values == jnp.max(values),
        is_counted=are_counts(values),
        gain=gain,
        start=start,
        noise=options.noise or ("poisson" if isinstance(operator, Ptychography) else "gaussian"),
        least_squares=options.noise == "gaussian",
        has_trace_term=options.has_trace_term,
        real=options.real,
        nonnegative=options.nonnegative,
        fit_pupil=options.fit_pupil,
    )


def _estimate_trace(recovery: Recovery) -> Array:
    """Σ b = x* A*(1) x, which is divided by the mean eigenvalue of A*(1)."""
    b = recovery.intensities
    mean = jnp.mean(b) / jnp.mean(recovery.usable.astype(b.dtype))
    return mean * divide(float(b.size), recovery.gain)


@program(4)
def _build(
    operator: Operator, readings: Readings, start: Array | None, trace_weight: Array, options: Options
) -> Problem:
    recovery = recovery_of(operator, readings, start, options)
    b = recovery.intensities
    trace = _estimate_trace(recovery)
    n = operator.shape[1]
    weight = 1 if options.form == "trace" else trace_weight
    cost = costs.from_diagonal(jnp.full(n, weight / trace), signal_dtype(operator, b.dtype))

    target: Target
    if options.form == "fit":
        target = recovery.misfit(operator, recovery.valid)
    elif recovery.valid is None:
        target = Equality(b.ravel())
    else:
        lower = jnp.where(recovery.valid, b, -jnp.inf).ravel()
        upper = jnp.where(recovery.valid, b, jnp.inf).ravel()
        target = Interval(lower, upper)
    cover = None
    if isinstance(operator, Frames) and not isinstance(target, Interval):
        coverage = operator.coverage(jnp.ones(len(b), b.dtype))
        cover = Cover(multipliers=jnp.ones_like(trace), diagonal=coverage)
    domain = Semidefinite(cost=cost, operator=operator, cover=cover, likely_trace=_TRACE_MARGIN * trace)
    return Problem(
        domain=domain,
        target=target,
        offset=jnp.zeros_like(trace),
        negligible=jnp.full_like(trace, NEGLIGIBLE),
        recovery=recovery,
    )
