"""`jaxsdp phase`."""

import argparse
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxsdp
from jaxsdp.cli.session import Session
from jaxsdp.io.phase import read_measurements


def operator_of(arrays: Mapping[str, Any]) -> Any:
    if "masks" in arrays:
        return jaxsdp.operators.coded_diffraction(arrays["masks"])
    return jaxsdp.operators.ptychography(arrays["pupil"], arrays["shifts"], arrays["shape"])


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    with session.working("reading"):
        arrays = read_measurements(arguments.file)
    _settle_options(arguments, counted=arrays["intensities"].dtype.kind in "iu" or "pupil" in arrays)

    with session.working("setting up"):
        from jaxsdp.cli import runtime

        runtime.configure()
        b, truth = arrays.pop("intensities"), arrays.pop("signal", None)
        try:
            operator = operator_of(arrays)
            problem = _build(arguments, operator, b)
            _check_truth(truth, operator._signal_shape)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{arguments.file}: {error}") from None
        del arrays
    title = f"Phase retrieval of {arguments.file.name}"
    session.say(f"{title}: {problem.n:,} unknowns, {describe(operator.frames_shape)}")

    solution = session.solve(problem)
    if solution.status == jaxsdp.Status.NEEDS_X64:
        session.say("  32 bits cannot prove the tolerance: going on in 64")
        problem = _build(arguments, operator, b.astype(np.float64))
        solution = session.solve(problem, init=solution)

    with session.working("checking the signal"), warnings.catch_warnings(action="ignore"):
        restarts = (
            0
            if solution.status
            in (jaxsdp.Status.TIME_LIMIT, jaxsdp.Status.MAX_STEPS, jaxsdp.Status.INTERRUPTED)
            else None
        )
        signal = jaxsdp.problems.extract_signal(problem, solution, restarts=restarts, key=arguments.seed)
    figures: dict[str, Any] = {"determined": bool(signal.determined)}
    summary = _summary(arguments, solution, signal)
    if truth is not None:
        seen = operator._to_signal(operator._from_signal(truth))
        figures["error"] = float(jaxsdp.problems.signal_error(signal.value, seen))
        summary["error"] = f"{figures['error']:.1e}  (after polishing, against the file's signal as observed)"
    if signal.warning:
        session.say(f"warning: {signal.warning}")
    elif solution.status == jaxsdp.Status.RANK_LIMIT:
        session.say("note: noise gives the relaxation a high rank; the signal is a fit of rank one")
    return session.finish(title, solution, summary, figures, {"signal": signal.value})


def describe(shape: tuple[int, ...]) -> str:
    return f"{shape[0]} frames of {' × '.join(map(str, shape[1:]))}"


def _settle_options(arguments: argparse.Namespace, counted: bool) -> None:
    """Fill in the defaults that depend on one another, and refuse what does not go together."""
    if arguments.rank == 0:
        raise ValueError("--rank must be 1 or more, since the signal comes from the factor")
    arguments.form = arguments.form or ("trace" if arguments.solver == "cgal" else "fit")
    if arguments.form == "trace" and (arguments.noise or arguments.trace_weight):
        raise ValueError("--noise and --trace-weight apply only to --form fit")
    arguments.noise = arguments.noise or ("poisson" if counted else "gaussian")


def _build(arguments: argparse.Namespace, operator: Any, b: np.ndarray) -> "jaxsdp.Problem":
    from jaxsdp.problems import phase

    # Proving a noisy fit takes 64 bits, and a large problem is better off without them.
    b = b.astype(np.result_type(b, np.float64)) if phase.is_small(operator) else b
    return phase.phase_retrieval(
        operator, b, form=arguments.form, noise=arguments.noise, trace_weight=arguments.trace_weight
    )


def _check_truth(truth: np.ndarray | None, shape: tuple[int, ...]) -> None:
    if truth is not None and (truth.shape != shape or not 0 < np.abs(truth).max() < np.inf):
        raise ValueError(f"signal must be finite, nonzero and of shape {shape}, or left out")


def _summary(arguments: argparse.Namespace, solution: "jaxsdp.Solution", signal: Any) -> dict[str, str]:
    meaning = f"{arguments.noise} fit, trace weight {arguments.trace_weight:.3g}"
    if arguments.form == "trace":
        meaning = f"trace; infeasibility {float(solution.infeasibility):.1e}"
    share = f"holds {1 - float(signal.spread):.2%} of the trace"
    return {
        "objective": f"{float(solution.objective):.6g}  ({meaning})",
        "lower bound": f"{float(solution.bound):.6g}  (proved: no matrix does better)",
        "gap": f"{float(solution.gap):.1e}",
        "signal": share if signal.determined else "undetermined",
    }
