"""`jaxsdp phase`."""

import argparse
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxsdp
from jaxsdp.cli.session import Session
from jaxsdp.io import read_frames

# A large fit runs in 32 bits, in half the time and memory, unless the tolerance is below this or the mean
# intensity is outside this range.
_FLOAT32_TOL = 1e-6
_FLOAT32_RANGE = (1e-12, 1e16)


def operator_of(arrays: Mapping[str, Any]) -> Any:
    if "masks" in arrays:
        return jaxsdp.operators.coded_diffraction(arrays["masks"])
    return jaxsdp.operators.ptychography(arrays["pupil"], arrays["shifts"], arrays.get("shape"))


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    with session.working("reading"):
        arrays = read_frames(arguments.file, arguments.microscope, limits=arguments.limits)
    _settle_options(arguments, counted=arrays["intensities"].dtype.kind in "iu" or "pupil" in arrays)

    with session.working("setting up"):
        from jaxsdp.cli import runtime

        runtime.configure(arguments.precision)
        truth = arrays.pop("signal", None)
        try:
            problem = _build(arguments, arrays, wide=arguments.precision == 64)
            operator = problem.matrices.operator
            _check_truth(truth, operator.signal_shape)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{arguments.file}: {error}") from None
    title = f"Phase retrieval of {arguments.file.name}"
    picture = " × ".join(map(str, operator.signal_shape))
    session.say(
        f"{title}: {problem.n:,} unknowns for a signal of {picture}, {describe(arrays['intensities'].shape)}"
    )
    if _is_default(arguments):
        del arrays  # the default solver never asks for more bits

    solution = session.solve(problem)
    if solution.status == jaxsdp.Status.NEEDS_X64 and not _is_default(arguments) and runtime.is_wide():
        session.say("  32 bits cannot prove the tolerance: going on in 64")
        problem = _build(arguments, arrays, wide=True)
        solution = session.solve(problem, init=solution)

    cut_short = (jaxsdp.Status.TIME_LIMIT, jaxsdp.Status.MAX_STEPS, jaxsdp.Status.INTERRUPTED)
    with session.working("checking the signal"), warnings.catch_warnings(action="ignore"):
        restarts = 0 if solution.status in cut_short else None
        signal = jaxsdp.problems.extract_signal(problem, solution, restarts=restarts, key=arguments.seed)
    figures: dict[str, Any] = {
        "determined": bool(signal.determined),
        "misfit": float(signal.misfit),
        "noise": float(signal.noise),
    }
    summary = _summary(arguments, problem, solution, signal)
    if truth is not None:
        figures["error"] = _error(operator, np.asarray(signal.value), truth)
        summary["error"] = f"{figures['error']:.1e}  (against the file's signal, as far as it is observed)"
    for note in signal.notes:
        session.say(f"note: {note}")
    if signal.warning:
        session.say(f"warning: {signal.warning}")
    stored = {"signal": signal.value}
    if signal.pupil is not None:
        stored["pupil"] = signal.pupil
    is_poor = solution.status == jaxsdp.Status.STALLED and not signal.determined
    advice = "The fit stopped well above the noise. The picture is not to be trusted." if is_poor else None
    return session.finish(title, solution, summary, figures, stored, advice=advice)


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return f"{shape[0]:,} intensities"
    return f"{shape[0]} frames of {' × '.join(map(str, shape[1:]))}"


def _settle_options(arguments: argparse.Namespace, counted: bool) -> None:
    """Fill in the defaults that depend on one another, and refuse what does not go together."""
    if arguments.rank == 0:
        raise ValueError("--rank must be 1 or more, since the signal comes from the factor")
    arguments.form = arguments.form or ("trace" if arguments.solver == "cgal" else "fit")
    if arguments.form == "trace" and (arguments.noise or arguments.trace_weight):
        raise ValueError("--noise and --trace-weight apply only to --form fit")
    if (arguments.real or arguments.nonnegative or arguments.fit_pupil) and not _is_default(arguments):
        raise ValueError(
            "--real, --nonnegative and --fit-pupil do not go with --solver, --rank, "
            "--form trace or --trace-weight"
        )
    arguments.noise = arguments.noise or ("poisson" if counted else None)


def _is_default(arguments: argparse.Namespace) -> bool:
    is_plain_fit = arguments.form == "fit" and not arguments.trace_weight
    return is_plain_fit and arguments.solver == "auto" and arguments.rank is None


def _build(arguments: argparse.Namespace, arrays: Mapping[str, Any], wide: bool = False) -> "jaxsdp.Problem":
    from jaxsdp.model import inputs
    from jaxsdp.model.recovery import is_provable

    operator = operator_of(arrays)
    b = arrays["intensities"]
    if wide or is_provable(operator):  # proving a noisy fit takes 64 bits
        b = b.astype(np.result_type(b, np.float64))
    elif _is_default(arguments) and arguments.tol >= _FLOAT32_TOL and _suits_float32(b):
        operator = inputs.with_precision(operator, np.dtype(np.float32))
        b = b.astype(np.float32, copy=False)
    return jaxsdp.problems.phase_retrieval(
        operator,
        b,
        form=arguments.form,
        noise=arguments.noise,
        trace_weight=arguments.trace_weight,
        valid=arrays.get("valid"),
        background=arrays.get("background"),
        start=arrays.get("start"),
        centred=arguments.centred,
        real=arguments.real,
        nonnegative=arguments.nonnegative,
        fit_pupil=arguments.fit_pupil,
    )


def _suits_float32(b: np.ndarray) -> bool:
    low, high = _FLOAT32_RANGE
    return b.dtype.kind != "c" and bool(low < np.mean(b, dtype=float, where=np.isfinite(b)) < high)


def _check_truth(truth: np.ndarray | None, shape: tuple[int, ...]) -> None:
    if truth is not None and (truth.shape != shape or not 0 < np.abs(truth).max() < np.inf):
        raise ValueError(f"signal must be finite, nonzero and of shape {shape}, or left out")


def _error(operator: Any, estimate: np.ndarray, truth: np.ndarray) -> float:
    """`signal_error` on the observed part. It is in NumPy, which has nothing to compile."""
    truth = truth.astype(complex)
    if hasattr(operator, "masks"):
        truth *= np.any(np.asarray(operator.masks) != 0, axis=0)
    else:
        observed = np.fft.ifftshift(np.asarray(operator.places) < operator.shape[1])
        truth = np.fft.ifft2(observed * np.fft.fft2(truth))
    phase = np.sign(np.vdot(estimate, truth)) or 1
    return float(np.linalg.norm(phase * estimate - truth) / np.linalg.norm(truth))


def _summary(
    arguments: argparse.Namespace, problem: "jaxsdp.Problem", solution: "jaxsdp.Solution", signal: Any
) -> dict[str, str]:
    assert problem.recovery is not None
    comparison = _compared_with_noise(solution, signal)
    summary = {"misfit": f"{float(signal.misfit):.3g}  ({problem.recovery.noise}; {comparison})"}
    if solution.bound > 0 or not _is_default(arguments):
        meaning = f"of the convex fit, with trace weight {arguments.trace_weight:.3g}"
        if arguments.form == "trace":
            meaning = f"trace; infeasibility {float(solution.infeasibility):.1e}"
        summary["objective"] = f"{float(solution.objective):.6g}  ({meaning})"
    if solution.bound > 0:
        summary["lower bound"] = f"{float(solution.bound):.6g}  (proved: no matrix does better)"
        summary["gap"] = f"{float(solution.gap):.1e}"
    share = f", and holds {1 - float(signal.spread):.2%} of the trace" if signal.spread > 0 else ""
    return summary | {"signal": f"determined{share}" if signal.determined else "undetermined"}


def _compared_with_noise(solution: "jaxsdp.Solution", signal: Any) -> str:
    from jaxsdp.model.fit_quality import unrelated_loss

    if math.isfinite(signal.noise) and signal.noise > 0:
        return f"{float(signal.misfit) / float(signal.noise):.2g} times what the noise explains"
    if solution.solved and solution.bound <= 0:
        return "a perfect fit, with no noise"
    quality = signal._findings.quality
    unrelated = unrelated_loss(float(quality.oversampling))
    share = ""
    if unrelated:
        share = f"; {float(quality.amplitude_loss) / unrelated:.0%} of what pure noise would leave"
    return f"the frames are not counts and do not show their noise{share}"
