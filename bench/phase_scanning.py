"""Scanning ptychography of real frames, in the far and the near field, against ePIE."""

import argparse
import importlib.util
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxsdp.io
from bench import phase_epie
from bench.phase_common import amplitude_misfit, imaging_cases, median_timed, recover, run_command
from bench.phase_epie import Scan
from bench.report import Report, timed
from jaxsdp import operators, problems, simulate

_STAR = "Siemens star"
_NEAR_FIELD = "near field"
_FOCUS_MILLIMETRES = 3.65  # from the focus to the sample of the near-field scan
_TIME_RATIO = 0.5  # the most seconds that are wanted, as a multiple of ePIE's
_PROBE_MODES = 3
_MODES_MISFIT = 0.0105
_COMMAND_SECONDS = 15


class _Fit(NamedTuple):
    misfit: float
    seconds: float


def scans(options: argparse.Namespace, report: Report) -> None:
    """There is no ground truth. Each R is computed here, from the picture and the probe returned."""
    cases = imaging_cases(options, "the scans")
    if cases is None:
        return
    with tempfile.TemporaryDirectory() as scratch:
        star = cases.star()
        star_file = Path(scratch, "star.npz")
        np.savez(star_file, **star)
        frames = {_STAR: Scan(**star)}
        commands: dict[str, tuple[object, ...]] = {_STAR: (star_file,)}
        if importlib.util.find_spec("h5py"):
            near_file = cases.DATA / "near-field.cxi"
            frames[_NEAR_FIELD] = _read_near_field(near_file)
            commands[_NEAR_FIELD] = (near_file, "--focus", f"{_FOCUS_MILLIMETRES} mm")
        else:
            print("\nSkipped the near-field scan: reading it needs h5py")
        _compare(frames, report)
        for name, arguments in commands.items():
            _check_command(name, arguments, report)


def _read_near_field(file: Path) -> Scan:
    arrays = jaxsdp.io.read_frames(file, focus=_FOCUS_MILLIMETRES / 1000)
    return Scan(
        intensities=arrays["intensities"],
        positions=arrays["positions"],
        valid=arrays.get("valid"),
        transfers=arrays["transfers"],
    )


def _compare(frames: dict[str, Scan], report: Report) -> None:
    report.table(
        "Scans, fitting the probe; seconds are the median of three runs, once compiled",
        *("frames", "method", "R", "seconds", "first call s", "status"),
    )
    fits = {
        name: (_run_epie(name, scan, report), _run_jaxsdp(name, scan, report))
        for name, scan in frames.items()
    }
    mixed = _run_jaxsdp(_STAR, frames[_STAR], report, probe_modes=_PROBE_MODES)

    for name, (baseline, ours) in fits.items():
        report.target(
            ours.misfit <= baseline.misfit,
            f"{name}: R = {ours.misfit:.3g}, wanted at most ePIE's {baseline.misfit:.3g}",
        )
        ratio = ours.seconds / baseline.seconds
        report.target(
            ratio <= _TIME_RATIO, f"{name}: compiled, {ratio:.2f} times ePIE's seconds, wanted {_TIME_RATIO}"
        )
    report.target(
        mixed.misfit <= _MODES_MISFIT,
        f"{_STAR}: R = {mixed.misfit:.3g} with {_PROBE_MODES} probe modes, wanted {_MODES_MISFIT}",
    )


def _run_epie(name: str, scan: Scan, report: Report) -> _Fit:
    found, seconds = median_timed(phase_epie.epie, scan)
    misfit = amplitude_misfit(phase_epie.frames_of(scan, found), scan.intensities, scan.valid)
    report.row(name, f"ePIE, {phase_epie.SWEEPS} sweeps", f"{misfit:.3g}", f"{seconds:.2f}", "", "")
    return _Fit(misfit=misfit, seconds=seconds)


def _run_jaxsdp(name: str, scan: Scan, report: Report, probe_modes: int | None = None) -> _Fit:
    _, first_seconds = timed(_recover_scan, scan, probe_modes)
    (solution, signal), seconds = median_timed(_recover_scan, scan, probe_modes)
    misfit = amplitude_misfit(_frames_of(scan, signal), scan.intensities, scan.valid)
    method = "jaxsdp" if probe_modes is None else f"jaxsdp, {probe_modes} probe modes"
    report.row(name, method, f"{misfit:.3g}", f"{seconds:.2f}", f"{first_seconds:.1f}", solution.status)
    return _Fit(misfit=misfit, seconds=seconds)


def _recover_scan(scan: Scan, probe_modes: int | None) -> Any:
    """Guessing the probe is timed too, as it is for ePIE."""
    from jaxsdp.phase.setups.scanning import guessed_probe

    probe = guessed_probe(scan.intensities, scan.valid, scan.transfers) if scan.probe is None else scan.probe
    operator = operators.scanning(probe, scan.positions, transfers=scan.transfers)
    return recover(operator, scan.intensities, valid=scan.valid, fit_probe=True, probe_modes=probe_modes)


def _frames_of(scan: Scan, signal: problems.Signal) -> np.ndarray:
    found = np.asarray(signal.value)
    operator = operators.scanning(signal.probe, signal.positions, found.shape, transfers=scan.transfers)
    return simulate.intensities(operator, found)


def _check_command(name: str, arguments: tuple[object, ...], report: Report) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        plot = Path(scratch, "picture.png")
        run = run_command(*arguments, "--fit-probe", "--plot", plot)
        is_drawn = plot.exists()
    outcome = run.failure or f"{run.seconds:.1f} s and {run.megabytes / 1000:.2f} GB"
    report.target(
        not run.failure and is_drawn and run.seconds <= _COMMAND_SECONDS,
        f"{name}: the whole command draws it within {_COMMAND_SECONDS} s, with an empty cache: {outcome}",
    )
