"""Fourier ptychography against sequential Gerchberg-Saxton and EPRY, on real and on simulated frames."""

import argparse
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

import jaxsdp.io
from bench import phase_baselines, process
from bench.phase_common import picture, recover, relative_error, run_command
from bench.report import Report, timed
from jaxsdp import operators, simulate

_DESCRIPTIONS = Path(__file__).parent / "microscopes"
_DATA_SETS = ("bloodsmear_green", "blood_aberration")
_OVERLAP = 0.93
_COMMAND_SECONDS = 20

_SIMULATED_SIDES = (320, 640)
_SIMULATED_ERROR = 1e-2
_SIMULATED_SECONDS = 60
_LEDS_A_SIDE = 15
_FRAMES_A_SIDE = 5  # the object is this many times as wide as a frame
# The baseline is run with each of these numbers of sweeps, until one reaches the error.
_SWEEPS = (5, 10, 20, 40, 80)


class _Frames(NamedTuple):
    pupil: np.ndarray
    shifts: np.ndarray
    shape: tuple[int, int] | None
    intensities: np.ndarray


def microscope(options: argparse.Namespace, report: Report) -> None:
    """There is no ground truth. Each misfit is computed here, from the picture and the pupil returned."""
    folder = options.data.parent / "cases" / "microscope"
    if not folder.is_dir():
        print(f"\nSkipped the microscope: its frames are not in {folder}; see --data")
        return
    cases = {}
    for name in _DATA_SETS:
        whole = _read(folder, name)
        for frames in (whole, _middle_half(whole)):
            cases[f"{name}, {frames.pupil.shape[0]}²"] = frames
    _compare_known_pupil(cases, report)
    _compare_fitted_pupil(cases, report)

    name = _DATA_SETS[0]
    with tempfile.TemporaryDirectory() as scratch:
        plot = Path(scratch, "picture.png")
        run = run_command(folder / f"{name}.mat", "--microscope", _description(name), "--plot", plot)
        is_drawn = plot.exists()
    outcome = run.failure or f"{run.seconds:.1f} s and {run.megabytes / 1000:.2f} GB"
    report.target(
        not run.failure and is_drawn and run.seconds <= _COMMAND_SECONDS,
        f"the whole command draws {name} within {_COMMAND_SECONDS} s, with an empty cache: {outcome}",
    )


def _description(name: str) -> Path:
    return _DESCRIPTIONS / f"{name}.toml"


def _read(folder: Path, name: str) -> _Frames:
    arrays = jaxsdp.io.read_frames(folder / f"{name}.mat", microscope=_description(name))
    shape = arrays.get("shape")
    return _Frames(
        pupil=arrays["pupil"],
        shifts=arrays["shifts"],
        shape=None if shape is None else (int(shape[0]), int(shape[1])),
        intensities=arrays["intensities"],
    )


def _middle_half(frames: _Frames) -> _Frames:
    """The middle of the field of view, half as wide. Its spectrum is sampled half as finely."""
    rows, columns = (slice(size // 4, 3 * size // 4) for size in frames.pupil.shape)
    return _Frames(
        pupil=frames.pupil[::2, ::2],
        shifts=frames.shifts / 2,
        shape=None if frames.shape is None else (frames.shape[0] // 2, frames.shape[1] // 2),
        intensities=np.ascontiguousarray(frames.intensities[:, rows, columns]),
    )


class _Comparison(NamedTuple):
    overlap: float
    misfit: float
    baseline_misfit: float


def _compare_known_pupil(cases: dict[str, _Frames], report: Report) -> None:
    results = _compare("A microscope's frames", "Gerchberg-Saxton", cases, report, fit_pupil=False)
    least = np.min([result.overlap for result in results])
    report.target(
        least >= _OVERLAP,
        f"an overlap of at least {least:.3f} with the baseline's picture, wanted {_OVERLAP}",
    )


def _compare_fitted_pupil(cases: dict[str, _Frames], report: Report) -> None:
    results = _compare("The same, fitting the pupil", "EPRY", cases, report, fit_pupil=True)
    ratio = np.max([result.misfit / result.baseline_misfit for result in results])
    report.target(ratio <= 1, f"with a fitted pupil, at most {ratio:.3f} times EPRY's misfit, wanted 1")


def _compare(
    title: str, baseline_name: str, cases: dict[str, _Frames], report: Report, fit_pupil: bool
) -> list[_Comparison]:
    report.table(
        title,
        *("frames", f"{baseline_name} misfit", "its seconds"),
        *("jaxsdp misfit", "its steps", "first call s", "compiled s", "status", "overlap"),
    )
    baseline = phase_baselines.epry if fit_pupil else phase_baselines.sequential_gerchberg_saxton
    results = []
    for name, frames in cases.items():
        _, first_seconds = timed(_recover_frames, frames, fit_pupil=fit_pupil)
        (solution, signal), seconds = timed(_recover_frames, frames, fit_pupil=fit_pupil)
        found = np.asarray(signal.value)
        shape = (found.shape[0], found.shape[1])
        reference, baseline_seconds = timed(baseline, frames.pupil, frames.shifts, shape, frames.intensities)

        pupil = np.asarray(signal.pupil) if fit_pupil else frames.pupil
        model = simulate.intensities(operators.ptychography(pupil, frames.shifts, shape), found)
        baseline_model = phase_baselines.ptychography_frames(
            reference.pupil, frames.shifts, reference.picture
        )
        result = _Comparison(
            overlap=_overlap(found, reference.picture),
            misfit=phase_baselines.poisson_misfit(model, frames.intensities),
            baseline_misfit=phase_baselines.poisson_misfit(baseline_model, frames.intensities),
        )
        report.row(
            *(name, f"{result.baseline_misfit:.4f}", f"{baseline_seconds:.1f}"),
            *(f"{result.misfit:.4f}", int(solution.steps), f"{first_seconds:.1f}", f"{seconds:.1f}"),
            *(solution.status, f"{result.overlap:.3f}"),
        )
        results.append(result)
    return results


def _recover_frames(frames: _Frames, **options: Any) -> Any:
    operator = operators.ptychography(frames.pupil, frames.shifts, frames.shape)
    return recover(operator, frames.intensities, **options)


def _overlap(x: np.ndarray, g: np.ndarray) -> float:
    """|⟨x, g⟩| / (‖x‖ ‖g‖)."""
    x = x.astype(complex)
    g = g.astype(complex)
    return float(abs(np.vdot(x, g)) / (np.linalg.norm(x) * np.linalg.norm(g)))


def ptychography(options: argparse.Namespace, report: Report) -> None:
    """From the intensities to the picture in a fresh process, with set-up and compiling."""
    report.table(
        f"Simulated ptychography, {_LEDS_A_SIDE**2} frames",
        *("side", "SciPy error", "its sweeps", "its seconds"),
        *("jaxsdp error", "its steps", "its seconds", "status", "peak GB"),
    )
    verdicts = []
    for side in _SIMULATED_SIDES:
        frames, truth = _simulate(side)
        for sweeps in _SWEEPS:
            reference, baseline_seconds = timed(
                phase_baselines.sequential_gerchberg_saxton, *frames, sweeps=sweeps, last_step=1
            )
            baseline_error = _observed_error(frames, reference.picture, truth)
            if baseline_error <= _SIMULATED_ERROR:
                break
        result, run = process.call(run_simulated, side, timeout=3600)
        report.row(
            *(side, f"{baseline_error:.1e}", sweeps, f"{baseline_seconds:.1f}"),
            *(f"{result['error']:.1e}", result["steps"], f"{result['seconds']:.1f}", result["status"]),
            f"{run.megabytes / 1000:.2f}",
        )
        is_met = result["error"] <= _SIMULATED_ERROR and result["seconds"] <= _SIMULATED_SECONDS
        verdicts.append((is_met, f"{side} × {side} to {_SIMULATED_ERROR:g} within {_SIMULATED_SECONDS} s"))
    for verdict in verdicts:
        report.target(*verdict)


def run_simulated(side: int) -> dict[str, Any]:
    frames, truth = _simulate(side)
    (solution, signal), seconds = timed(_recover_frames, frames)
    return {
        "status": str(solution.status),
        "steps": int(solution.steps),
        "error": _observed_error(frames, np.asarray(signal.value), truth),
        "seconds": seconds,
    }


def _simulate(side: int) -> tuple[_Frames, np.ndarray]:
    truth = picture(side)
    shape = (side, side)
    pupil = simulate.pupil(side // _FRAMES_A_SIDE, defocus=1)
    shifts = simulate.illuminations(_LEDS_A_SIDE, side // _FRAMES_A_SIDE, shape)
    intensities = simulate.intensities(operators.ptychography(pupil, shifts, shape), truth)
    return _Frames(pupil=pupil, shifts=shifts, shape=shape, intensities=intensities), truth


def _observed_error(frames: _Frames, estimate: np.ndarray, truth: np.ndarray) -> float:
    """The relative error over the part of the spectrum that some frame observes."""
    is_observed = np.zeros(truth.shape, bool)
    for window in phase_baselines.windows_of(frames.shifts, frames.pupil.shape, truth.shape):
        is_observed[window] |= frames.pupil != 0
    spectra = (scipy.fft.fftshift(scipy.fft.fft2(image))[is_observed] for image in (estimate, truth))
    return relative_error(*spectra)
