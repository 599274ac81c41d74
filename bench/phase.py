"""Phase retrieval in complex64: reliability, a megapixel, ptychography, and the paper's SketchyCGAL."""

import argparse
import itertools
import statistics
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import jaxsdp
from bench import paper_cgal, process
from bench.images import scene
from bench.report import Report, timed
from jaxsdp import operators, problems, simulate
from jaxsdp.driver import loop

_MASKS, _TRIALS, _WANTED = 12, 20, 20
_PLAIN_STEPS, _SEEDS = 800, 1
# Name: (side, the error, seconds and gigabytes that are wanted)
_IMAGES = {
    "diffraction": (1024, 1e-3, 120, 3),
    "ptychography": (320, 1e-2, 300, None),
    "ptychography, large": (640, None, None, None),
}


def _error(estimate: Any, truth: Any) -> float:
    estimate, truth = np.asarray(estimate, complex), np.asarray(truth, complex)
    return float(np.linalg.norm(estimate * np.sign(np.vdot(estimate, truth)) - truth) / np.linalg.norm(truth))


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
            rows.append((bool(solution.solved), _error(found.value, signal), int(solution.steps)))
        solved, errors, steps = map(np.array, zip(*rows, strict=True))
        report.row(f"{n:,}", solved.sum(), np.sum(errors <= 1e-3), f"{errors.max():.1e}", steps.max())
        met &= errors.max() <= 1e-3
    report.target(met, f"an error of at most 1e-3 in {_TRIALS} of {_TRIALS} trials at each size")


def images(options: argparse.Namespace, report: Report) -> None:
    """From the intensities to the signal, with set-up and compiling."""
    _images(report, "diffraction", "ptychography")


def large(options: argparse.Namespace, report: Report) -> None:
    """The paper's larger ptychography, for which there is no target."""
    _images(report, "ptychography, large")


def _images(report: Report, *names: str) -> None:
    report.table(
        "Images", "set-up", "side", "status", "steps", "error", "seconds", "peak GB", "step s", "in FFTs"
    )
    verdicts = []
    for name in names:
        side, error, seconds, gigabytes = _IMAGES[name]
        result, run = process.call(run_image, name, side, timeout=3600)
        figures = "{error:.1e} {seconds:.0f} {peak:.2f} {step:.2f} {share:.0%}".format(
            peak=run.megabytes / 1000, **result
        )
        report.row(name, side, result["status"], result["steps"], *figures.split())
        if error and seconds:
            verdicts.append(
                (
                    result["error"] <= error and result["seconds"] <= seconds,
                    f"{name} to {error:g} within {seconds} s",
                )
            )
        if gigabytes:
            verdicts.append((run.megabytes <= 1000 * gigabytes, f"{name} within {gigabytes} GB"))
            verdicts.append(
                (result["share"] >= 0.7, f"{result['share']:.0%} of a {name} step is in FFTs, aimed at 70%")
            )
    for verdict in verdicts:
        report.target(*verdict)


def run_image(name: str, side: int) -> dict[str, Any]:
    shape = (side, side)
    image = ((0.2 + 0.8 * scene(shape, 0)) * np.exp(2j * scene(shape, 1))).astype(np.complex64)
    if name == "diffraction":
        operator = operators.coded_diffraction(simulate.masks(_MASKS, shape))
    else:
        pupil, shifts = simulate.pupil(side // 5, defocus=1), simulate.illuminations(15, side // 5, shape)
        operator = operators.ptychography(pupil, shifts, shape)
    intensities = simulate.intensities(operator, image)

    began = time.perf_counter()
    problem = problems.phase_retrieval(operator, intensities)
    solution = jaxsdp.solve(problem)
    value = problems.extract_signal(problem, solution).value.block_until_ready()
    seconds = time.perf_counter() - began
    error = _error(operator._from_signal(value), operator._from_signal(jnp.asarray(image)))
    result = {
        "status": str(solution.status),
        "steps": int(solution.steps),
        "error": error,
        "seconds": seconds,
    }
    del solution

    # A step holds two batches of FFTs. They are timed bare, in turns with the steps, as the load varies.
    solver, count = jaxsdp.LowRank(), 5
    state, _ = loop.start(solver, problem, jax.random.key(0), None)
    bare = jax.jit(lambda fields: jax.lax.fori_loop(0, 2 * count, lambda _, part: jnp.fft.fft2(part), fields))
    fields = jnp.zeros((state.factor.shape[1], *intensities.shape), np.complex64)
    pairs = [
        (
            timed(loop.advance, solver, problem, state, np.int32(count), np.float32(0))[1],
            timed(bare, fields)[1],
        )
        for _ in range(4)
    ][1:]
    return {
        **result,
        "step": min(pairs)[0] / count,
        "share": statistics.median(ffts / step for step, ffts in pairs),
    }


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
        error = _error(found.value, signal)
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
            if _error(vectors[:, 0] * (trace * values[0]) ** 0.5, signal) <= 1e-2:
                break
    return time.perf_counter() - began, step.number


PARTS = {"speed": speed, "images": images, "trials": trials, "large": large}
QUICK = ["speed"]
