"""Phase retrieval in complex64, beside the usual methods in SciPy, and the paper's SketchyCGAL."""

import argparse
import itertools
import time

import numpy as np
import scipy.fft

import jaxsdp
from bench import (
    paper_cgal,
    phase_instruments,
    phase_large_scan,
    phase_masks,
    phase_ptychography,
    phase_scanning,
)
from bench.phase_common import relative_error
from bench.report import Report, timed
from jaxsdp import operators, problems, simulate

_MASKS = 12
_TRIALS = 20
_WANTED = 20  # times the speed of the paper's SketchyCGAL
_PLAIN_STEPS = 800
_SEEDS = 1


def _random_instance(n: int, seed: int, scale: float = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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


def speed(options: argparse.Namespace, report: Report) -> None:
    """The default runs until it is solved. Stopping the paper's algorithm early understates its time."""
    report.table(
        "To an error of 1e-2 at n = 1e4",
        "seed",
        "NumPy s",
        "its steps",
        "jaxsdp s",
        "its error",
        "first call s",
    )
    ratios = []
    for seed in range(_SEEDS):
        signal, masks, intensities = _random_instance(10**4, seed)
        _, first = timed(_recover, masks, intensities)
        (_, found), seconds = sorted(
            (timed(_recover, masks, intensities) for _ in range(3)), key=lambda run: run[1]
        )[1]
        plain, steps = _run_plain(signal, masks, intensities)
        error = relative_error(found.value, signal)
        report.row(
            seed,
            f"{'over ' if steps == _PLAIN_STEPS else ''}{plain:.1f}",
            steps,
            f"{seconds:.2f}",
            f"{error:.0e}",
            f"{first:.1f}" if seed == 0 else "",
        )
        ratios.append(plain / seconds if error <= 1e-2 else np.nan)
    ratio = float(np.exp(np.mean(np.log(ratios))))
    report.target(
        ratio >= _WANTED, f"at least {ratio:.0f} times faster than the paper's SketchyCGAL, wanted {_WANTED}"
    )


def _run_plain(signal: np.ndarray, masks: np.ndarray, intensities: np.ndarray) -> tuple[float, int]:
    """Problem (7.4) with α = 3‖x‖² and a sketch of 5. Its FFTs are in complex64 too, on every core."""
    n, trace = signal.size, 3 * np.linalg.norm(signal) ** 2
    unit = masks / np.linalg.norm(masks, axis=1, keepdims=True) / np.float32(_MASKS**0.25)  # so that ‖A‖ ≈ 1
    b = intensities / np.sum(np.abs(masks) ** 2, axis=1, keepdims=True) / _MASKS**0.5 / trace
    back = unit.conj()

    def transform(vector: np.ndarray) -> np.ndarray:
        return scipy.fft.fft(unit * vector.astype(np.complex64), workers=-1, overwrite_x=True)

    def adjoint(y: np.ndarray) -> paper_cgal.Product:
        weights = y.astype(np.float32).reshape(masks.shape)
        return lambda vector: np.sum(
            back * scipy.fft.ifft(weights * transform(vector), norm="forward", workers=-1), axis=0
        )

    problem = paper_cgal.Scaled(
        n,
        lambda vector: vector / n**0.5,
        adjoint,
        lambda vector: np.abs(transform(vector)).ravel() ** 2,
        b.ravel(),
        True,
        True,
    )
    began = time.perf_counter()
    for step in itertools.islice(paper_cgal.iterate(problem, rank=5, seed=0), _PLAIN_STEPS):
        if step.number % 10 == 0:
            vectors, values = step.eigenvectors()
            if relative_error(vectors[:, 0] * (trace * values[0]) ** 0.5, signal) <= 1e-2:
                break
    return time.perf_counter() - began, step.number


PARTS = {
    "megapixel": phase_masks.megapixel,
    "noise": phase_masks.noise,
    "masks": phase_masks.masks,
    "small": phase_masks.small,
    "microscope": phase_ptychography.microscope,
    "ptychography": phase_ptychography.ptychography,
    "scans": phase_scanning.scans,
    "large-scan": phase_large_scan.large_scan,
    "instruments": phase_instruments.instruments,
    "speed": speed,
    "trials": trials,
}
QUICK = ["speed"]
DEFAULT = [
    "megapixel",
    "noise",
    "masks",
    "small",
    "microscope",
    "ptychography",
    "scans",
    "large-scan",
    "instruments",
]
