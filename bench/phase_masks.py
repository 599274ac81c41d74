"""Coded diffraction against Gerchberg-Saxton: a megapixel, noisy frames, and few masks."""

import argparse
import collections
import itertools
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench import process
from bench.images import scene
from bench.phase_baselines import Start, spectral_gerchberg_saxton
from bench.phase_common import median_timed, picture, recover, relative_error, run_command
from bench.report import Report, timed
from jaxsdp import operators, simulate

_MEGAPIXEL_SIDE = 1024
_MEGAPIXEL_MASKS = 12
_MEGAPIXEL_ERROR = 1e-3
_MEGAPIXEL_GIGABYTES = 2
# The seconds are wanted below these multiples of the baseline's.
_COMMAND_RATIO = 3
_COMPILED_RATIO = 1
_NOISY_RATIO = 2

_NOISY_SIDES = (128, 256)
_NOISY_MASKS = 8
_PHOTONS = 100
_DECIBELS = 20
# The baseline stops at a step this short, relative to the signal. Its error is then within 0.1% of its last.
_BASELINE_TOL = 1e-3
_INVALID_SHARE = 0.01
_HOT_SHARE = 0.001
_HOT_LEVEL = 100  # what a hot or an invalid pixel reads, as a multiple of the mean
_ERROR_GROWTH = 1.25

_TRIALS = 20
_TRIAL_SIDE = 64
_UNIT_MODULUS_SIDE = 128
_MASK_COUNTS = range(2, 7)
_SUCCESS_ERROR = 1e-2  # a failed trial has an error near 1
_TRIAL_SECONDS = 60
# Gerchberg-Saxton's starts, each with its momentum. jaxsdp is compared with the most successful of them.
_STARTS: dict[Start, float] = {"spectral": 0.4, "random": 0.7, "flat": 0.7}


def megapixel(options: argparse.Namespace, report: Report) -> None:
    """The baseline's time is that of its start and its loop, which is told when the error is small enough."""
    report.table(
        f"{_MEGAPIXEL_SIDE} × {_MEGAPIXEL_SIDE} with {_MEGAPIXEL_MASKS} masks",
        *("method", "status", "steps", "error", "seconds", "ratio", "peak GB"),
    )
    truth = picture(_MEGAPIXEL_SIDE)
    patterns = simulate.masks(_MEGAPIXEL_MASKS, truth.shape)
    intensities = simulate.intensities(operators.coded_diffraction(patterns), truth)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.npz")
        np.savez(file, masks=patterns, intensities=intensities, signal=truth)
        baseline, baseline_run = process.call(run_baseline, str(file))
        command_run = run_command(file)
        compiled, compiled_run = process.call(run_compiled, str(file))
    printed = json.loads(command_run.output) if command_run.output.strip() else {}
    command = {
        "status": command_run.failure or printed["status"],
        "steps": printed.get("steps", ""),
        "error": printed.get("error", np.nan),
        "seconds": command_run.seconds,
    }

    rows = {
        "SciPy loop": (baseline, baseline_run),
        "whole command": (command, command_run),
        "compiled": (compiled, compiled_run),
    }
    for name, (result, run) in rows.items():
        report.row(
            name,
            result.get("status", ""),
            result["steps"],
            f"{result['error']:.1e}",
            f"{result['seconds']:.1f}",
            f"{result['seconds'] / baseline['seconds']:.2f}",
            f"{run.megabytes / 1000:.2f}",
        )
    for name, wanted in (("whole command", _COMMAND_RATIO), ("compiled", _COMPILED_RATIO)):
        result, run = rows[name]
        ratio = result["seconds"] / baseline["seconds"]
        report.target(
            not run.failure and result["error"] <= _MEGAPIXEL_ERROR and ratio < wanted,
            f"{name}: to {_MEGAPIXEL_ERROR:g} in {ratio:.2f} times the baseline's, wanted below {wanted}",
        )
    report.target(
        not command_run.failure and command_run.megabytes <= 1000 * _MEGAPIXEL_GIGABYTES,
        f"whole command: within {_MEGAPIXEL_GIGABYTES} GB",
    )


def run_baseline(file: str) -> dict[str, Any]:
    """One run finds the number of steps, so that the timed run does not compute errors."""
    arrays = dict(np.load(file))
    data = arrays["masks"], arrays["intensities"]
    steps = spectral_gerchberg_saxton(
        *data, stop=lambda signal: relative_error(signal, arrays["signal"]) <= _MEGAPIXEL_ERROR
    ).steps
    estimate, seconds = timed(spectral_gerchberg_saxton, *data, steps=steps)
    return {"steps": steps, "error": relative_error(estimate.signal, arrays["signal"]), "seconds": seconds}


def run_compiled(file: str) -> dict[str, Any]:
    """The second call, from NumPy arrays to the signal."""
    arrays = dict(np.load(file))
    _recover_masked(arrays["masks"], arrays["intensities"])
    (solution, signal), seconds = timed(_recover_masked, arrays["masks"], arrays["intensities"])
    return {
        "status": str(solution.status),
        "steps": int(solution.steps),
        "error": relative_error(signal.value, arrays["signal"]),
        "seconds": seconds,
    }


def _recover_masked(patterns: np.ndarray, intensities: np.ndarray, **options: Any) -> Any:
    return recover(operators.coded_diffraction(patterns), intensities, **options)


class _Noisy(NamedTuple):
    name: str
    truth: np.ndarray
    masks: np.ndarray
    intensities: np.ndarray


def noise(options: argparse.Namespace, report: Report) -> None:
    """Neither method knows the truth: each stops by its own rule."""
    instances = [instance for side in _NOISY_SIDES for instance in _noisy_instances(side)]
    errors = _compare_noisy(instances, report)
    _compare_bad_pixels(instances, errors, report)


def _noisy_instances(side: int) -> list[_Noisy]:
    truth = picture(side)
    patterns = simulate.masks(_NOISY_MASKS, truth.shape)
    operator = operators.coded_diffraction(patterns)
    # Counts measure a multiple of the picture.
    scale = np.sqrt(_PHOTONS / simulate.intensities(operator, truth).mean())
    counts = simulate.intensities(operator, truth, photons=_PHOTONS)
    readings = simulate.intensities(operator, truth, snr=_DECIBELS)
    return [
        _Noisy(name=f"{side}², {_PHOTONS} photons", truth=scale * truth, masks=patterns, intensities=counts),
        _Noisy(name=f"{side}², {_DECIBELS} dB", truth=truth, masks=patterns, intensities=readings),
    ]


def _compare_noisy(instances: list[_Noisy], report: Report) -> list[float]:
    """Returns jaxsdp's errors."""
    report.table(
        f"Noise, with {_NOISY_MASKS} masks; seconds once compiled",
        *("frames", "SciPy error", "its steps", "its seconds"),
        *("jaxsdp error", "its steps", "its seconds", "status", "command"),
    )
    errors, error_ratios, time_ratios, failures = [], [], [], []
    for name, truth, patterns, intensities in instances:
        estimate, baseline_seconds = median_timed(
            spectral_gerchberg_saxton, patterns, intensities, tol=_BASELINE_TOL
        )
        _recover_masked(patterns, intensities)
        (solution, signal), seconds = median_timed(_recover_masked, patterns, intensities)
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "data.npz")
            np.savez(file, masks=patterns, intensities=intensities)
            failure = run_command(file).failure
        baseline_error = relative_error(estimate.signal, truth)
        error = relative_error(signal.value, truth)
        report.row(
            *(name, f"{baseline_error:.5f}", estimate.steps, f"{baseline_seconds:.3f}"),
            *(f"{error:.5f}", int(solution.steps), f"{seconds:.3f}", solution.status),
            failure or "exit code 0",
        )
        errors.append(error)
        error_ratios.append(error / baseline_error)
        time_ratios.append(seconds / baseline_seconds)
        failures.append(failure)
    error_ratio = np.max(error_ratios)
    time_ratio = np.max(time_ratios)
    report.target(error_ratio <= 1, f"at most {error_ratio:.4f} times the baseline's error, wanted 1")
    report.target(not any(failures), "the command ends with exit code 0 on all noisy frames")
    report.target(
        time_ratio <= _NOISY_RATIO,
        f"compiled, at most {time_ratio:.2f} times the baseline's seconds, wanted {_NOISY_RATIO}",
    )
    return errors


def _compare_bad_pixels(instances: list[_Noisy], clean_errors: list[float], report: Report) -> None:
    """Growth is jaxsdp's error over its error on the same frames without the bad pixels."""
    report.table(
        f"Bad pixels that read {_HOT_LEVEL} times the mean",
        *("frames", "bad pixels", "SciPy error", "jaxsdp error", "growth", "status"),
    )
    faults = {
        f"{_INVALID_SHARE:.0%} marked invalid": (_INVALID_SHARE, True),
        f"{_HOT_SHARE:.1%} hot and unmarked": (_HOT_SHARE, False),
    }
    growths = collections.defaultdict(list)
    for instance, clean_error in zip(instances, clean_errors, strict=True):
        for fault, (share, is_marked) in faults.items():
            is_bad = np.random.default_rng(0).random(instance.intensities.shape) < share
            intensities = instance.intensities.copy()
            intensities[is_bad] = _HOT_LEVEL * instance.intensities.mean()
            valid = ~is_bad if is_marked else None
            estimate = spectral_gerchberg_saxton(instance.masks, intensities, valid=valid, tol=_BASELINE_TOL)
            solution, signal = _recover_masked(instance.masks, intensities, valid=valid)
            error = relative_error(signal.value, instance.truth)
            growths[fault].append(error / clean_error)
            report.row(
                instance.name,
                fault,
                f"{relative_error(estimate.signal, instance.truth):.5f}",
                f"{error:.5f}",
                f"{error / clean_error:.2f}",
                solution.status,
            )
    for fault, ratios in growths.items():
        worst = np.max(ratios)
        report.target(
            worst <= _ERROR_GROWTH, f"{fault}: at most {worst:.2f} times the error, wanted {_ERROR_GROWTH}"
        )


class _Setting(NamedTuple):
    side: int
    mask_count: int
    nonnegative: bool
    unit_modulus: bool


def masks(options: argparse.Namespace, report: Report) -> None:
    """Exact intensities. A trial is lifted if the rank grew above 1 and jaxsdp succeeded."""
    trials = options.trials or _TRIALS
    report.table(
        f"Trials of {trials} that reach an error of {_SUCCESS_ERROR:g}; Gerchberg-Saxton (GS) by its start",
        *("signal", "side", "masks"),
        *(f"GS {start}" for start in _STARTS),
        *("jaxsdp", "lifted", "lifted, all GS failed"),
    )
    settings = [
        *(
            _Setting(side=_TRIAL_SIDE, mask_count=count, nonnegative=nonnegative, unit_modulus=False)
            for nonnegative, count in itertools.product((False, True), _MASK_COUNTS)
        ),
        _Setting(side=_UNIT_MODULUS_SIDE, mask_count=3, nonnegative=False, unit_modulus=True),
        _Setting(side=_UNIT_MODULUS_SIDE, mask_count=2, nonnegative=True, unit_modulus=True),
    ]
    behind, lifting_wins = [], []
    for setting in settings:
        outcomes = [_run_trial(setting, seed) for seed in range(trials)]
        baseline_counts = np.sum([outcome.baselines for outcome in outcomes], axis=0)
        successes = sum(outcome.succeeded for outcome in outcomes)
        lifted = [outcome for outcome in outcomes if outcome.succeeded and outcome.rank > 1]
        wins = sum(not any(outcome.baselines) for outcome in lifted)
        complex_kind = "complex picture" if setting.unit_modulus else "complex Gaussian"
        signal_name = "nonnegative picture" if setting.nonnegative else complex_kind
        masks_name = f"{setting.mask_count} {'unit-modulus' if setting.unit_modulus else 'octanary'}"
        report.row(
            *(signal_name, setting.side, masks_name, *baseline_counts),
            *(successes, len(lifted), wins),
        )
        if successes < baseline_counts.max():
            behind.append(f"{signal_name} with {masks_name} masks")
        if wins:
            lifting_wins.append(f"{wins} of the {signal_name} with {masks_name} masks")
    print(f"\nTrials in which lifting succeeded and rank one did not: {'; '.join(lifting_wins) or 'none'}.")
    exceptions = f", but for: {'; '.join(behind)}" if behind else ""
    report.target(not behind, f"never fewer successes than Gerchberg-Saxton from its best start{exceptions}")


class _Outcome(NamedTuple):
    baselines: list[bool]  # success from each of _STARTS
    succeeded: bool
    rank: int  # the highest that the solve reported


def _run_trial(setting: _Setting, seed: int) -> _Outcome:
    truth, patterns = _trial_instance(setting, seed)
    operator = operators.coded_diffraction(patterns)
    intensities = simulate.intensities(operator, truth)

    def is_recovered(signal: Any) -> bool:
        return relative_error(signal, truth) <= _SUCCESS_ERROR

    estimates = [
        spectral_gerchberg_saxton(
            patterns,
            intensities,
            start=start,
            momentum=momentum,
            nonnegative=setting.nonnegative,
            stop=is_recovered,
            seed=seed,
        )
        for start, momentum in _STARTS.items()
    ]
    ranks = [1]
    watch = {"time_limit": _TRIAL_SECONDS, "progress": lambda progress: ranks.append(progress.rank or 1)}
    _, signal = recover(operator, intensities, nonnegative=setting.nonnegative, solve_options=watch)
    return _Outcome(
        baselines=[is_recovered(estimate.signal) for estimate in estimates],
        succeeded=is_recovered(signal.value),
        rank=max(ranks),
    )


def _trial_instance(setting: _Setting, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The signal and the masks."""
    shape = (setting.side, setting.side)
    rng = np.random.default_rng([seed, 2])  # apart from the streams of `simulate` and of the random start
    truth: np.ndarray
    if setting.nonnegative:
        truth = scene(shape, seed).astype(np.float32)
    elif setting.unit_modulus:
        truth = picture(setting.side, seed)
    else:
        truth = (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)
    if setting.unit_modulus:
        return truth, np.exp(2j * np.pi * rng.random((setting.mask_count, *shape))).astype(np.complex64)
    return truth, simulate.masks(setting.mask_count, shape, seed=seed)
