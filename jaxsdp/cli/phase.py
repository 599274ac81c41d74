"""`jaxsdp phase`."""

import argparse
import functools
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
    if arguments.rank == 0:
        raise ValueError("--rank must be 1 or more, since the signal comes from the factor")
    with session.working("reading"):
        arrays = read_measurements(arguments.file)
    b, truth = arrays.pop("intensities"), arrays.pop("signal", None)
    form = arguments.form or ("trace" if arguments.solver == "cgal" else "fit")
    if form == "trace" and arguments.solver == "auto":
        arguments.solver = "conic-descent"
    if form == "trace" and (arguments.noise or arguments.trace_weight):
        raise ValueError("--noise and --trace-weight apply only to --form fit")
    noise = arguments.noise or ("poisson" if b.dtype.kind in "iu" or "pupil" in arrays else "gaussian")

    with session.working("setting up"):
        from jaxsdp.cli import runtime
        from jaxsdp.problems import phase

        runtime.configure()
        try:
            operator = operator_of(arrays)
            weight = arguments.trace_weight
            build = functools.partial(
                phase.phase_retrieval, operator, form=form, noise=noise, trace_weight=weight
            )
            # Proving a noisy fit takes 64 bits, and a large problem is better off without them.
            problem = build(b.astype(np.float64) if phase.is_small(operator) else b)
            if truth is not None and (
                truth.shape != operator._signal_shape or not 0 < np.abs(truth).max() < np.inf
            ):
                raise ValueError(
                    f"signal must be finite, nonzero and of shape {operator._signal_shape}, or left out"
                )
        except (TypeError, ValueError) as error:
            raise ValueError(f"{arguments.file}: {error}") from None
        del arrays
    frames = f"{operator.frames_shape[0]} frames of {' × '.join(map(str, operator.frames_shape[1:]))}"
    session.say(f"Phase retrieval of {arguments.file.name}: {problem.n:,} unknowns, {frames}")

    solution = session.solve(problem)
    if solution.status == jaxsdp.Status.NEEDS_X64:
        session.say("  32 bits cannot prove the tolerance: going on in 64")
        problem = build(b.astype(np.float64))
        solution = session.solve(problem, init=solution)

    with session.working("checking the signal"), warnings.catch_warnings(action="ignore"):
        cut_short = solution.status in (jaxsdp.Status.TIME_LIMIT, jaxsdp.Status.MAX_STEPS)
        signal = jaxsdp.problems.extract_signal(
            problem, solution, restarts=0 if cut_short else None, key=arguments.seed
        )
    figures: dict[str, Any] = {"determined": bool(signal.determined)}
    summary = {
        "objective": f"{float(solution.objective):.6g}  ({noise} fit, trace weight {weight:.3g})"
        if form == "fit"
        else f"{float(solution.objective):.6g}  (trace; infeasibility {float(solution.infeasibility):.1e})",
        "lower bound": f"{float(solution.bound):.6g}  (proved: no matrix does better)",
        "gap": f"{float(solution.gap):.1e}",
        "signal": f"holds {1 - float(signal.spread):.2%} of the trace"
        if signal.determined
        else "undetermined",
    }
    if truth is not None:
        seen = operator._to_signal(operator._from_signal(truth))
        figures["error"] = float(jaxsdp.problems.signal_error(signal.value, seen))
        summary["error"] = f"{figures['error']:.1e}  (after polishing, against the file's signal as observed)"
    if solution.status == jaxsdp.Status.RANK_LIMIT and signal.determined:
        session.say("note: noise gives the relaxation a high rank; the signal is a fit of rank one")
    if signal.warning:
        session.say(f"warning: {signal.warning}")
    return session.finish(
        f"Phase retrieval of {arguments.file.name}", solution, summary, figures, {"signal": signal.value}
    )
