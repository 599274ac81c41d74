"""Phase retrieval by lifting (PhaseLift): the intensities |aᵢ* x|² of a signal x are linear in X = x x*."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.compilation.programs import program
from jaxsdp.linalg.arrays import check_count, divide, is_number, is_traced, length
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import costs, inputs
from jaxsdp.model.domains.semidefinite import Cover, Semidefinite
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.explicit import LowRankTerms
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import NEGLIGIBLE
from jaxsdp.model.targets import Equality, Interval, Target
from jaxsdp.phase import statistics
from jaxsdp.phase.by_frame import NO_CONVEX_FORM, Signals, Total
from jaxsdp.phase.plan import PhaseRetrieval
from jaxsdp.phase.readings import prepare
from jaxsdp.phase.recovery import Options, Readings, Recovery, Statistics, misfit
from jaxsdp.phase.setups.base import Setup
from jaxsdp.phase.setups.frames import Frames
from jaxsdp.phase.setups.general import as_setup
from jaxsdp.phase.setups.scanning import Scanning
from jaxsdp.phase.stack import Stack

# Solvers that need a bounded trace get this many times the estimate, as in the SketchyCGAL paper.
_TRACE_MARGIN = 3
# A further mode of the probe starts as the first times a cosine of this height.
_NEW_MODE = 0.3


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
    fit_probe: bool = False,
    probe_modes: int | None = None,
    modes: int = 1,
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
        fit_probe: the same, as a scan calls it.
        probe_modes: fit a probe of this many incoherent modes. By default it has the operator's.
        modes: the rank of X: the signal is an incoherent sum of this many modes.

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
    check_count("modes", modes, 1)
    check_count("probe_modes", probe_modes, 1, optional=True)
    operator, readings, real_type, is_complete = prepare(
        _as_operator(A), intensities, valid, background, centred
    )
    setup = as_setup(operator)
    options = Options(
        noise=noise or ("poisson" if setup.habits.is_uneven else "gaussian"),
        least_squares=noise == "gaussian",
        is_equality=form == "trace",
        has_trace_term=form == "trace" or is_traced(trace_weight) or bool(trace_weight > 0),
        # An equality keeps its bound. It is spoiled by a NaN that is seen only when the program runs.
        is_complete=is_complete or (form == "trace" and valid is None and is_traced(readings)),
        real=bool(real or nonnegative),
        nonnegative=bool(nonnegative),
        fit_probe=bool(fit_pupil or fit_probe or probe_modes),
        modes=int(modes),
    )
    _check_options(setup, options)
    if probe_modes is not None:
        assert isinstance(operator, Frames) and operator.probe is not None
        operator = operator.with_probe(_with_modes(operator.probe, probe_modes))
    if options.fit_probe and isinstance(operator, Scanning):
        setup = operator = operator.moved(jnp.zeros((1, 2), real_type))  # so that it has fractions to correct
    start = None if start is None else _as_start(start, setup, real_type)
    found, problem = _build(operator, readings, jnp.asarray(trace_weight, real_type), options)
    # What was given is put in here, since compiled code would return a copy of it.
    place = "setup" if isinstance(problem.domain, Signals) else "operator"
    domain: Any = problem.domain
    return dataclasses.replace(
        problem,
        domain=dataclasses.replace(domain, **{place: operator}),
        application=PhaseRetrieval(readings, found, start, options),
    )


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
    operator, readings, real, _ = prepare(_as_operator(A), intensities)
    return _estimate_trace(operator, readings, real)


def with_recovery(problem: Problem) -> Problem:
    """The problem; if `sdp` stated it, with its b read as intensities."""
    if problem.application is not None:
        return problem
    if not hasattr(problem.target, "b"):
        raise TypeError("give a problem from phase_retrieval, and then its solution")
    operator = problem.matrices.operator
    readings = Readings(problem.target.b.reshape(as_setup(operator).frame_count, -1), None, None)
    options = Options(noise="gaussian", least_squares=True)
    found = _statistics(operator, readings, problem.real)
    return dataclasses.replace(problem, application=PhaseRetrieval(readings, found, None, options))


def _as_operator(A: Any) -> Operator:
    if isinstance(A, Operator):
        return A
    A = inputs.as_array("A", A)
    if A.ndim != 2 or not A.size:
        raise ValueError(
            f"A must be an operator or a matrix, not of shape {A.shape}; "
            "for masks, pass operators.coded_diffraction(masks)"
        )
    real = jnp.finfo(jnp.result_type(A, jnp.float32)).dtype
    vectors = jax.device_put(A.conj()[:, None])
    return LowRankTerms(vectors=vectors, weights=jnp.ones(vectors.shape[:2], real))


def _check_options(setup: Setup, options: Options) -> None:
    if options.fit_probe and setup.probe is None:
        raise ValueError("fitting a pupil or a probe applies only to ptychography: no other set-up has one")
    if options.has_trace_term and not setup.habits.is_convex:
        raise ValueError(NO_CONVEX_FORM)
    if options.has_trace_term and (options.real or options.fit_probe):
        raise ValueError("real, nonnegative and fit_pupil need form='fit' with no trace_weight")
    if options.real and setup.habits.is_over_spectrum:
        raise ValueError("real and nonnegative do not apply to Fourier ptychography or to a defocus stack")
    if options.nonnegative and options.modes > 1:
        raise ValueError("nonnegative needs modes=1, since orthogonal modes cannot all be nonnegative")
    if options.modes > setup.shape[1]:
        raise ValueError(f"modes must be at most the {setup.shape[1]:,} unknowns, not {options.modes}")


def _with_modes(probe: Array, count: int) -> Array:
    """The probe's modes, followed by its first times the slowest cosines across the window."""
    given = probe.reshape(-1, *probe.shape[-2:])
    if count < len(given):
        raise ValueError(f"probe_modes is {count}, but the probe has {len(given)} modes")
    if count == len(given):
        return probe
    orders = [(row, total - row) for total in range(1, count) for row in range(total + 1)]
    rows, columns = (np.pi * (np.arange(side) + 0.5) / side for side in probe.shape[-2:])
    cosines = np.stack(
        [np.outer(np.cos(a * rows), np.cos(b * columns)) for a, b in orders[: count - len(given)]]
    )
    return jnp.concatenate([given, given[:1] * (_NEW_MODE * cosines).astype(probe.dtype)])


def _as_start(start: Any, setup: Setup, real: np.dtype) -> Array:
    start = inputs.as_array("start", start)
    if not is_traced(start) and not start.any():
        raise ValueError("start is all zero; leave it out, and one is chosen")
    if jnp.iscomplexobj(start) and not setup.is_complex:
        raise TypeError("start must be real, since this set-up measures a real signal")
    start = setup.as_start(
        jnp.asarray(start, np.result_type(real, np.complex64) if setup.is_complex else real)
    )
    if start.shape != setup.signal_shape:
        raise ValueError(f"start has shape {start.shape}, but the signal has shape {setup.signal_shape}")
    return setup.from_signal(start)


def _stack(operator: Operator, readings: Readings, real: np.dtype) -> Stack:
    nothing: Any = None
    stack = Stack(as_setup(operator), Recovery(readings, nothing, None, nothing), real)
    return stack._replace(recovery=dataclasses.replace(stack.recovery, statistics=statistics.of(stack)))


@program(2)
def _statistics(operator: Operator, readings: Readings, real: np.dtype) -> Statistics:
    return _stack(operator, readings, real).recovery.statistics


@program(2)
def _estimate_trace(operator: Operator, readings: Readings, real: np.dtype) -> Array:
    """Σ b = x* A*(1) x, which is divided by the mean eigenvalue of A*(1)."""
    stack = _stack(operator, readings, real)
    return divide(stack.recovery.statistics.total, jnp.mean(_coverage(stack)))


def _coverage(stack: Stack) -> Array:
    setup = stack.setup
    return (
        setup.coverage(jnp.ones(setup.frame_count, stack.real))
        if isinstance(setup, Frames)
        else stack.coverage()
    )


@program(3)
def _build(
    operator: Operator, readings: Readings, trace_weight: Array, options: Options
) -> tuple[Statistics, Problem]:
    """The problem lacks its operator."""
    stack = _stack(operator, readings, trace_weight.dtype)
    found = stack.recovery.statistics
    zero = jnp.zeros_like(trace_weight)
    nothing: Any = None
    if not stack.setup.habits.is_convex:
        domain = Signals(setup=nothing, marks=jnp.concatenate([found.means, found.pattern[0]]))
        return found, Problem(domain=domain, target=Total(), offset=zero, negligible=zero + NEGLIGIBLE)

    coverage = _coverage(stack)
    trace = divide(found.total, jnp.mean(coverage))
    weight = 1 if options.is_equality else trace_weight
    target = _target(stack, options)
    has_cover = isinstance(operator, Frames) and not isinstance(target, Interval)
    matrices = Semidefinite(
        cost=costs.from_diagonal(jnp.full(coverage.shape, weight / trace), stack.dtype),
        operator=nothing,
        cover=Cover(multipliers=jnp.ones_like(trace), diagonal=coverage) if has_cover else None,
        likely_trace=_TRACE_MARGIN * trace,
    )
    return found, Problem(domain=matrices, target=target, offset=zero, negligible=zero + NEGLIGIBLE)


def _target(stack: Stack, options: Options) -> Target:
    found = stack.recovery.statistics
    as_given = dataclasses.replace(
        stack.recovery, statistics=found._replace(floor=jnp.zeros_like(found.floor))
    )
    frames = stack._replace(recovery=as_given).group(jnp.arange(stack.setup.frame_count, dtype=jnp.int32))
    b, usable = frames.b, frames.usable
    if options.is_equality and options.is_complete:
        return Equality(jnp.where(usable, b, jnp.nan).ravel())
    if options.is_equality:
        return Interval(jnp.where(usable, b, -jnp.inf).ravel(), jnp.where(usable, b, jnp.inf).ravel())
    brightness = found.brightness[: None if stack.setup.habits.is_uneven else 1, None]
    background = None if frames.background is None else frames.raw - b
    size = length(b) if options.noise == "gaussian" else jnp.sum(b)
    return misfit(options.noise, b, background, brightness, (1 if options.is_complete else usable) / size)
