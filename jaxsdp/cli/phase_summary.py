"""The lines that `jaxsdp phase` prints of a recovered signal."""

import argparse
import math
from typing import Any

import numpy as np

import jaxsdp


def summary_of(
    arguments: argparse.Namespace,
    is_default: bool,
    problem: Any,
    solution: "jaxsdp.Solution",
    signal: Any,
    pixel_size: np.ndarray | None,
) -> dict[str, str]:
    noise = problem.application.options.noise
    summary = {"misfit": f"{float(signal.misfit):.3g}  ({noise}; {_compared_with_noise(solution, signal)})"}
    unexplained = float(signal._findings.quality.unexplained)
    if math.isfinite(unexplained):
        summary["held out"] = f"{unexplained:.2g}  (their misfit, over that of a guess with no signal)"
    if solution.bound > 0 or not is_default:
        meaning = f"of the convex fit, with trace weight {arguments.trace_weight:.3g}"
        if arguments.form == "trace":
            meaning = f"trace; infeasibility {float(solution.infeasibility):.1e}"
        summary["objective"] = f"{float(solution.objective):.6g}  ({meaning})"
    if solution.bound > 0:
        summary["lower bound"] = f"{float(solution.bound):.6g}  (proved: no matrix does better)"
        summary["gap"] = f"{float(solution.gap):.1e}"
    if signal.powers is not None:
        powers = np.asarray(signal.powers)
        summary["modes"] = ", ".join(f"{share:.1%}" for share in powers / powers.sum()) + " of the power"
    if signal.determined:
        pixels = float(signal.resolution)
        size = "" if pixel_size is None else f", or {pixels * pixel_size.max():.2g} m"
        summary["resolution"] = f"{pixels:.2g} pixels{size}  (the half period that held-out readings confirm)"
    share = f", and holds {1 - float(signal.spread):.2%} of the trace" if signal.spread > 0 else ""
    return summary | {"signal": f"determined{share}" if signal.determined else "undetermined"}


def _compared_with_noise(solution: "jaxsdp.Solution", signal: Any) -> str:
    if math.isfinite(signal.noise) and signal.noise > 0:
        return f"{float(signal.misfit) / float(signal.noise):.2g} times what the noise explains"
    if solution.solved and solution.bound <= 0:
        return "a perfect fit, with no noise"
    return "the frames are not counts and do not show their noise"


def error_of(setup: Any, signal: Any, truth: np.ndarray) -> float:
    """`signal_error` on the observed part. It is in NumPy, which has nothing to compile."""
    estimate = np.asarray(signal.value).astype(complex)
    truth = truth.astype(complex)
    if hasattr(setup, "masks"):
        truth *= np.any(np.asarray(setup.masks) != 0, axis=0)
    elif hasattr(setup, "places"):
        observed = np.fft.ifftshift(np.asarray(setup.places) < setup.shape[1])
        truth = np.fft.ifft2(observed * np.fft.fft2(truth))
    elif signal._lighting is not None:
        weights = np.sqrt(np.asarray(signal._lighting))
        estimate, truth = weights * estimate, weights * truth
    phase = np.sign(np.vdot(estimate, truth)) or 1
    return float(np.linalg.norm(phase * estimate - truth) / np.linalg.norm(truth))
