"""What the benchmarks of phase retrieval share: pictures, errors, and runs of jaxsdp."""

import argparse
import json
import runpy
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import jaxsdp
from bench import process
from bench.images import scene
from bench.report import timed
from jaxsdp import problems

_COMMAND_TIMEOUT = 900


def picture(side: int, seed: int = 0) -> np.ndarray:
    """A complex picture, with moduli from 0.2 to 1 and phases from 0 to 2 radians."""
    modulus = 0.2 + 0.8 * scene((side, side), 2 * seed)
    phase = 2 * scene((side, side), 2 * seed + 1)
    return (modulus * np.exp(1j * phase)).astype(np.complex64)


def imaging_cases(options: argparse.Namespace, part: str) -> SimpleNamespace | None:
    """The contents of the `imaging.py` beside the data; or None, after saying that the part is skipped."""
    source = options.data.parent / "cases" / "imaging.py"
    if not source.exists():
        print(f"\nSkipped {part}: there is no {source}; see --data")
        return None
    return SimpleNamespace(**runpy.run_path(str(source)))


def relative_error(estimate: Any, truth: Any) -> float:
    """‖estimate − truth‖ / ‖truth‖ at the best global phase."""
    estimate = np.asarray(estimate, complex)
    truth = np.asarray(truth, complex)
    aligned = estimate * np.exp(1j * np.angle(np.vdot(estimate, truth)))
    return float(np.linalg.norm(aligned - truth) / np.linalg.norm(truth))


def amplitude_misfit(model: np.ndarray, intensities: np.ndarray, valid: np.ndarray | None = None) -> float:
    """R = Σ (√model − √intensity)² / Σ intensity, over the valid pixels."""
    readings = np.maximum(np.asarray(intensities, float), 0)
    squares = (np.sqrt(np.asarray(model, float)) - np.sqrt(readings)) ** 2
    is_valid = True if valid is None else valid
    return float(np.sum(squares, where=is_valid) / np.sum(readings, where=is_valid))


def recover(
    operator: Any, intensities: np.ndarray, *, solve_options: dict[str, Any] | None = None, **options: Any
) -> tuple[jaxsdp.Solution, problems.Signal]:
    """Build, solve and extract the signal. `options` are those of `problems.phase_retrieval`."""
    with warnings.catch_warnings(action="ignore"):
        problem = problems.phase_retrieval(operator, intensities, **options)
        solution = jaxsdp.solve(problem, **(solve_options or {}))
        return solution, problems.extract_signal(problem, solution)


def median_timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    """The result and the seconds of the middle one of three calls."""
    return sorted((timed(function, *arguments, **keywords) for _ in range(3)), key=lambda run: run[1])[1]


def run_command(*arguments: object) -> process.Run:
    """`jaxsdp phase` with `--json` and an empty cache. Any exit code but 0 counts as a failure."""
    command = [sys.executable, "-m", "jaxsdp", "phase", *arguments, "--json"]
    with tempfile.TemporaryDirectory() as cache:
        return process.measure(command, _COMMAND_TIMEOUT, XDG_CACHE_HOME=cache)


def status_of(run: process.Run) -> str:
    """The status that `run_command` printed, and its failure if it has one."""
    printed = json.loads(run.output) if run.output.strip() else {}
    return ", ".join(filter(None, (printed.get("status"), run.failure)))


def stored_array(out: Path, name: str) -> np.ndarray | None:
    """An array that the command's --out stored, or None if it did not."""
    if not out.exists():
        return None
    with np.load(out) as arrays:
        return arrays.get(name)
