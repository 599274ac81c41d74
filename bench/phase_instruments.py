"""Four more instruments: a microscope's pupil, a defocus stack, a partly coherent beam, and a particle."""

import argparse
import importlib.util
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from bench import phase_baselines
from bench.phase_common import (
    amplitude_misfit,
    imaging_cases,
    recover,
    relative_error,
    run_command,
    status_of,
    stored_array,
)
from bench.report import Report, timed
from jaxsdp import operators

_BEAD_STEPS = 60  # of Gerchberg-Saxton
_BEAD_MISFIT = 0.09
_DEFOCUS_STEPS = 300  # in which Gerchberg-Saxton with momentum reaches the wanted error
_DEFOCUS_ERROR = 0.01
_BEAM_MODES = 3
_BEAM_ERROR = 0.05
_PARTICLE_ERROR = 0.01

Arrays = dict[str, np.ndarray]


class _Verdict(NamedTuple):
    is_met: bool
    text: str


def instruments(options: argparse.Namespace, report: Report) -> None:
    """The bead's frames are real, so it is judged by R. The others are simulated, and have a truth."""
    cases = imaging_cases(options, "the instruments")
    if cases is None:
        return
    has_tiff = importlib.util.find_spec("tifffile") is not None
    if not has_tiff:
        print("\nSkipped the bead: reading it needs tifffile")
    report.table(
        "Other instruments; jaxsdp's seconds include any compiling",
        *("frames", "method", "R", "error", "seconds", "status"),
    )
    beam, true_columns = cases.partly_coherent_beam()
    verdicts = [
        *(_bead(cases.bead(), report) if has_tiff else ()),
        _defocus_stack(cases.defocus_stack(), report),
        _beam(beam, true_columns, report),
        _particle(cases.particle(), report),
    ]
    for verdict in verdicts:
        report.target(*verdict)


def _bead(arrays: Arrays, report: Report) -> list[_Verdict]:
    masks = arrays["masks"]
    uncentred = scipy.fft.ifftshift(arrays["intensities"], axes=(1, 2))

    def misfit_of(pupil: Any) -> float:
        return amplitude_misfit(np.abs(scipy.fft.fft2(masks * np.asarray(pupil))) ** 2, uncentred)

    estimate, seconds = timed(
        phase_baselines.spectral_gerchberg_saxton,
        masks,
        uncentred,
        start="flat",
        momentum=0,
        steps=_BEAD_STEPS,
    )
    method = f"{_BEAD_STEPS} Gerchberg-Saxton steps"
    report.row("bead", method, f"{misfit_of(estimate.signal):.4f}", "", f"{seconds:.2f}", "")

    verdicts = []
    operator = operators.coded_diffraction(masks)
    for origin, start in (("from the flat aperture", arrays["start"]), ("with no start", None)):
        (solution, signal), seconds = timed(
            recover, operator, arrays["intensities"], centred=True, start=start
        )
        misfit = misfit_of(signal.value)
        report.row("bead", f"jaxsdp {origin}", f"{misfit:.4f}", "", f"{seconds:.2f}", solution.status)
        verdicts.append(
            _Verdict(misfit <= _BEAD_MISFIT, f"the bead {origin}: R = {misfit:.4f}, wanted {_BEAD_MISFIT}")
        )
    return verdicts


def _defocus_stack(arrays: Arrays, report: Report) -> _Verdict:
    transfers, intensities, truth = arrays["transfers"], arrays["intensities"], arrays["signal"]
    estimate, seconds = timed(
        phase_baselines.defocus_gerchberg_saxton, transfers, intensities, steps=_DEFOCUS_STEPS
    )
    method = f"{_DEFOCUS_STEPS} Gerchberg-Saxton steps"
    report.row("defocus stack", method, "", f"{relative_error(estimate, truth):.4f}", f"{seconds:.2f}", "")

    (solution, signal), seconds = timed(recover, operators.defocus_stack(transfers), intensities)
    error = relative_error(signal.value, truth)
    report.row("defocus stack", "jaxsdp", "", f"{error:.4f}", f"{seconds:.2f}", solution.status)
    return _Verdict(
        error <= _DEFOCUS_ERROR, f"the defocus stack: an error of {error:.4f}, wanted {_DEFOCUS_ERROR}"
    )


def _beam(arrays: dict[str, Any], true_columns: np.ndarray, report: Report) -> _Verdict:
    with tempfile.TemporaryDirectory() as scratch:
        file, out = Path(scratch, "beam.npz"), Path(scratch, "result.npz")
        np.savez(file, **arrays)
        run = run_command(file, "--modes", _BEAM_MODES, "--out", out)
        modes = stored_array(out, "modes")
    error = np.nan if modes is None else _matrix_error(modes.reshape(len(modes), -1).T, true_columns)
    method = f"the command, {_BEAM_MODES} modes"
    report.row("partly coherent beam", method, "", f"{error:.4f}", f"{run.seconds:.2f}", status_of(run))
    return _Verdict(
        not run.failure and error <= _BEAM_ERROR,
        f"the beam: X to {error:.4f}, wanted {_BEAM_ERROR} and exit code 0",
    )


def _matrix_error(columns: np.ndarray, true_columns: np.ndarray) -> float:
    """The relative error of X = U U* in the Frobenius norm, which no mixing of the modes changes."""
    truth = true_columns @ true_columns.conj().T
    return float(np.linalg.norm(columns @ columns.conj().T - truth) / np.linalg.norm(truth))


def _particle(arrays: Arrays, report: Report) -> _Verdict:
    operator = operators.coded_diffraction(arrays["masks"])
    (solution, signal), seconds = timed(recover, operator, arrays["intensities"], nonnegative=True)
    error = relative_error(signal.value, arrays["signal"])
    claim = "determined" if signal.determined else "undetermined"
    status = f"{solution.status}, {claim}"
    report.row("particle", "jaxsdp, nonnegative", "", f"{error:.4f}", f"{seconds:.2f}", status)
    return _Verdict(
        error <= _PARTICLE_ERROR or not signal.determined,
        f"the particle is right to {_PARTICLE_ERROR} or is undetermined: {error:.4f} and {claim}",
    )
