"""`jaxsdp phase`."""

import argparse
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxsdp
from jaxsdp.cli import report
from jaxsdp.cli.phase_summary import error_of, summary_of
from jaxsdp.cli.session import Session
from jaxsdp.io import read_frames
from jaxsdp.io.frames import tiff_writer

# A large fit runs in 32 bits, in half the time and memory, unless the tolerance is below this or the mean
# intensity is outside this range.
_FLOAT32_TOL = 1e-6
_FLOAT32_RANGE = (1e-12, 1e16)
# A scan is drawn where its frames add up to this share of the light at the peak of one.
_LIT = 0.2


def operator_of(arrays: Mapping[str, Any]) -> Any:
    operators = jaxsdp.operators
    if "masks" in arrays:
        return operators.coded_diffraction(arrays["masks"])
    if "pupil" in arrays:
        return operators.ptychography(arrays["pupil"], arrays["shifts"], arrays.get("shape"))
    frames = arrays["intensities"].shape
    if "probe" not in arrays:
        return operators.defocus_stack(np.broadcast_to(arrays["transfers"], frames))
    positions = arrays.get("positions", np.zeros((frames[0], 2)))
    shapes = [arrays[name].shape for name in ("start", "signal") if name in arrays]
    shape = arrays.get("shape", shapes[0] if shapes else None)
    return operators.scanning(arrays["probe"], positions, shape, transfers=arrays.get("transfers"))


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    if report.is_tiff(arguments.out):
        tiff_writer.require()
    with session.working("reading"):
        arrays = read_frames(
            arguments.file, arguments.microscope, limits=arguments.limits, focus=arguments.focus
        )
    _settle_options(arguments, arrays)

    with session.working("setting up"):
        from jaxsdp.cli import runtime

        runtime.configure(arguments.precision)
        truth = arrays.get("signal")
        try:
            if "positions" in arrays and "probe" not in arrays:
                arrays["probe"] = _guessed_probe(arrays, arguments.centred)
                session.say("The file has no probe, so one is guessed from the mean frame, and fitted.")
            problem = _build(arguments, arrays, wide=arguments.precision == 64)
            setup = _setup_of(problem)
            _check_truth(truth, setup.signal_shape)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{arguments.file}: {error}") from None
    title = f"Phase retrieval of {arguments.file.name}"
    picture = " × ".join(map(str, setup.signal_shape))
    session.say(
        f"{title}: {problem.n:,} unknowns for a signal of {picture}, {describe(arrays['intensities'].shape)}"
    )
    geometry = _geometry(arrays, setup.signal_shape)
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
        "resolution": float(signal.resolution),
    }
    summary = summary_of(
        arguments, _is_default(arguments), problem, solution, signal, geometry.get("pixel_size")
    )
    if signal.powers is not None:
        figures["powers"] = np.asarray(signal.powers).tolist()
    if "pixel_size" in geometry:
        figures["pixel_size"] = geometry["pixel_size"].tolist()
    if truth is not None:
        figures["error"] = error_of(setup, signal, truth)
        summary["error"] = f"{figures['error']:.1e}  (against the file's signal, as far as it is observed)"
    for note in signal.notes:
        session.say(f"note: {note}")
    if signal.warning:
        session.say(f"warning: {signal.warning}")
    stored = _stored(signal) | geometry
    del problem, setup  # drawing needs the memory of the frames
    solution = dataclasses.replace(solution, state=None)
    is_poor = solution.status == jaxsdp.Status.STALLED and not signal.determined
    advice = "The fit stopped well above the noise. The picture is not to be trusted." if is_poor else None
    return session.finish(title, solution, summary, figures, stored, advice=advice)


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return f"{shape[0]:,} intensities"
    return f"{shape[0]} frames of {' × '.join(map(str, shape[1:]))}"


def _settle_options(arguments: argparse.Namespace, arrays: Mapping[str, Any]) -> None:
    """Fill in the defaults that depend on one another, and refuse what does not go together."""
    arguments.fit_probe |= arguments.fit_pupil or bool(arguments.probe_modes)
    arguments.fit_probe |= "positions" in arrays and "probe" not in arrays
    if arguments.rank == 0:
        raise ValueError("--rank must be 1 or more, since the signal comes from the factor")
    arguments.form = arguments.form or ("trace" if arguments.solver == "cgal" else "fit")
    if arguments.form == "trace" and (arguments.noise or arguments.trace_weight):
        raise ValueError("--noise and --trace-weight apply only to --form fit")
    if (arguments.real or arguments.nonnegative or arguments.fit_probe) and not _is_default(arguments):
        raise ValueError(
            "--real, --nonnegative, --fit-pupil and --fit-probe do not go with --solver, --rank, "
            "--form trace or --trace-weight"
        )
    arguments.noise = arguments.noise or ("poisson" if arrays["intensities"].dtype.kind in "iu" else None)


def _is_default(arguments: argparse.Namespace) -> bool:
    is_plain_fit = arguments.form == "fit" and not arguments.trace_weight
    return is_plain_fit and arguments.solver == "auto" and arguments.rank is None


def _build(arguments: argparse.Namespace, arrays: Mapping[str, Any], wide: bool = False) -> "jaxsdp.Problem":
    from jaxsdp.model import inputs
    from jaxsdp.phase.plan import is_provable

    operator = operator_of(arrays)
    b = arrays["intensities"]
    if wide or is_provable(operator):  # proving a noisy fit takes 64 bits
        operator = inputs.with_precision(operator, inputs.real_type())
    elif _is_default(arguments) and arguments.tol >= _FLOAT32_TOL and _suits_float32(b):
        operator = inputs.with_precision(operator, np.dtype(np.float32))
        b = b.astype(np.float32) if b.dtype == np.float64 else b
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
        fit_probe=arguments.fit_probe,
        probe_modes=arguments.probe_modes,
        modes=arguments.modes,
    )


def _setup_of(problem: "jaxsdp.Problem") -> Any:
    from jaxsdp.phase.stack import Stack

    return Stack.of(problem).setup


def _guessed_probe(arrays: Mapping[str, Any], centred: bool) -> np.ndarray:
    from jaxsdp.phase.setups.scanning import guessed_probe

    return guessed_probe(arrays["intensities"], arrays.get("valid"), arrays.get("transfers"), centred)


def _suits_float32(b: np.ndarray) -> bool:
    low, high = _FLOAT32_RANGE
    return b.dtype.kind != "f" or bool(low < np.mean(b, dtype=float, where=np.isfinite(b)) < high)


def _check_truth(truth: np.ndarray | None, shape: tuple[int, ...]) -> None:
    if truth is not None and (truth.shape != shape or not 0 < np.abs(truth).max() < np.inf):
        raise ValueError(f"signal must be finite, nonzero and of shape {shape}, or left out")


def _geometry(arrays: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """What the result keeps of the set-up. A microscope's object has the field of view of its frames."""
    found = {name: arrays[name] for name in ("pixel_size", "shifts") if name in arrays}
    if "frame_pixel_size" in arrays:
        found["pixel_size"] = arrays["frame_pixel_size"] * arrays["intensities"].shape[1:] / shape
    return found


def _stored(signal: Any) -> dict[str, Any]:
    is_scan = signal.positions is not None
    arrays = {"signal": signal.value, "modes": signal.modes, "probe" if is_scan else "pupil": signal.pupil}
    if is_scan:
        arrays |= {"positions": signal.positions, "lit": np.asarray(signal._lighting) > _LIT}
    return {name: array for name, array in arrays.items() if array is not None}
