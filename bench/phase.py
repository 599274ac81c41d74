"""Phase retrieval in complex64, beside the usual methods in SciPy."""

import argparse

import numpy as np

import jaxsdp
from bench import (
    phase_instruments,
    phase_large_scan,
    phase_masks,
    phase_ptychography,
    phase_scanning,
)
from bench.phase_common import relative_error
from bench.report import Report
from jaxsdp import operators, problems, simulate

_MASKS = 12
_TRIALS = 20


def _random_instance(n: int, seed: int, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    signal, masks = (
        np.random.default_rng(seed).normal(size=2 * n).view(complex) * scale,
        simulate.masks(_MASKS, n, seed=seed),
    )
    return signal, masks, np.abs(np.fft.fft(masks * signal)) ** 2


def _recover(masks: np.ndarray, intensities: np.ndarray) -> tuple[jaxsdp.Solution, problems.Signal]:
    problem = problems.phase_retrieval(operators.coded_diffraction(masks), intensities.astype(np.float32))
    solution = jaxsdp.solve(problem)
    return solution, problems.extract_signal(problem, solution, polish=False, restarts=0)


def trials(options: argparse.Namespace, report: Report) -> None:
    """Default options, no noise, signals scaled from 1e-8 to 1e8, and no polishing."""
    report.table("Random signals", "n", "solved", "within 1e-3", "worst error", "most steps")
    met = True
    for n in (10**2, 10**3, 10**4, 10**5):
        rows = []
        for seed in range(_TRIALS):
            signal, masks, intensities = _random_instance(n, seed, 10.0 ** (4 * (seed % 5) - 8))
            solution, found = _recover(masks, intensities)
            rows.append((bool(solution.solved), relative_error(found.value, signal), int(solution.steps)))
        solved, errors, steps = map(np.array, zip(*rows, strict=True))
        report.row(f"{n:,}", solved.sum(), np.sum(errors <= 1e-3), f"{errors.max():.1e}", steps.max())
        met &= errors.max() <= 1e-3
    report.target(met, f"an error of at most 1e-3 in {_TRIALS} of {_TRIALS} trials at each size")


PARTS = {
    "megapixel": phase_masks.megapixel,
    "noise": phase_masks.noise,
    "masks": phase_masks.masks,
    "microscope": phase_ptychography.microscope,
    "ptychography": phase_ptychography.ptychography,
    "scans": phase_scanning.scans,
    "large-scan": phase_large_scan.large_scan,
    "instruments": phase_instruments.instruments,
    "trials": trials,
}
QUICK = ["noise"]
DEFAULT = [name for name in PARTS if name != "trials"]
