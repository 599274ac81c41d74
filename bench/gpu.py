"""Programs for a GPU, compiled for an A100 without one: kernels, waits for the host, bytes and memory."""

import argparse
import statistics
from pathlib import Path
from typing import Any

from bench import gpu_compiler, gpu_paths, process
from bench.report import Report

# The model: a launch, a library call and a wait take these many seconds, and bytes move at this share of the
# peak rate. Nothing overlaps, and no cache helps.
_LAUNCH = 3e-6
_LIBRARY_CALL = 20e-6
_WAIT = 20e-6
_RATE_SHARE = 0.8
_MOST_WAITS = {"G1": 200, "G22": 200, "G55": 200, "G67": 500}
# The most kernels and waits in a step. They hold today's counts, with some room.
_HELD = {
    "MaxCut": (32, 0.05),
    "its proof": (16, 0.05),
    "its rounding": (100, 0.1),
    "1,000 MaxCuts": (22, 0.05),
    "a gradient": (40, 0.25),
    "SketchyCGAL": (700, 0.25),
    "phase 1024": (44, 0.25),
    "InteriorPoint": (200, 14),
    "ADMM": (110, 6),
    "LowRank on a loss": (300, 8),
    "FrankWolfe": (550, 2.5),
    "ConicDescent": (1000, 14),
    "MirrorProx": (80, 1.5),
}


def modelled_seconds(step: dict[str, float]) -> float:
    fixed = (
        _LAUNCH * step["kernels"] + _LIBRARY_CALL * (step["library"] + step["fft"]) + _WAIT * step["waits"]
    )
    return fixed + step["bytes"] / (_RATE_SHARE * gpu_compiler.BYTES_PER_SECOND)


def _can_compile(report: Report) -> bool:
    if not gpu_compiler.is_installed():
        report.target(False, "compiling for a GPU needs the extra cuda-compiler, and ptxas on PATH")
    return gpu_compiler.is_installed()


def _table(title: str, names: list[str], report: Report) -> dict[str, dict[str, float]]:
    found = process.call(gpu_paths.count_steps, names)[0]
    measured = process.call(gpu_paths.time_steps, names)[0]
    columns = ("kernels", "FFTs", "library calls", "waits", "MB", "times the least", "peak MB")
    report.table(title, "path", *columns, "µs, a model", "µs, measured")
    for name, step in found.items():
        counts = "{kernels} {fft} {library} {waits:.2f}".format(**step).split()
        sizes = (
            f"{step['bytes'] / 1e6:.1f}",
            f"{step['bytes'] / step['least']:.1f}",
            round(step["peak"] / 1e6),
        )
        seconds = f"{1e6 * statistics.median(measured[name]):.0f}" if name in measured else "no GPU"
        report.row(name, *counts, *sizes, f"{1e6 * modelled_seconds(step):.0f}", seconds)
    return found


def steps(options: argparse.Namespace, report: Report) -> None:
    if not _can_compile(report):
        return
    found = _table("One step in float32, compiled for an A100", list(gpu_paths.PATHS), report)
    for name, (kernels, waits) in _HELD.items():
        is_held = found[name]["kernels"] <= kernels and found[name]["waits"] <= waits
        report.target(is_held, f"{name}: at most {kernels} kernels and {waits:g} waits a step")


def phase(options: argparse.Namespace, report: Report) -> None:
    if not _can_compile(report):
        return
    names = [f"phase {side}" for side in (1024, 2048, 8192)]
    for name, step in _table("Phase retrieval with 12 masks, beside Gerchberg-Saxton", names, report).items():
        report.target(step["fft"] == 2 and step["waits"] <= 0.25, f"{name}: two FFTs, one wait in four steps")
        others = step["kernels"] + step["library"]
        report.target(others <= 40, f"{name}: at most 40 other kernels: {others}")
        ratio = step["bytes"] / step["least"]
        report.target(ratio <= 2, f"{name}: at most twice the bytes of Gerchberg-Saxton: {ratio:.2f}")


def waits(options: argparse.Namespace, report: Report) -> None:
    report.table("Waits for the host in a default solve, counted on the CPU", "problem", "steps", "waits")
    found: dict[str, Any] = {}
    for name in _MOST_WAITS:
        path = Path(options.data, "gset", name)
        found[name] = process.call(gpu_paths.count_waits, str(path))[0]
        report.row(f"{name}, with rounding", found[name]["steps"], found[name]["waits"])
    for name, most in _MOST_WAITS.items():
        report.target(found[name]["solved"] and found[name]["waits"] <= most, f"{name}: at most {most} waits")


def capacity(options: argparse.Namespace, report: Report) -> None:
    if not _can_compile(report):
        return
    report.table("Whole solves in float32", "problem", "A100s", "GB on each")
    for name, count, peak in process.call(gpu_paths.capacities)[0]:
        report.row(name, count, f"{peak / 1e9:.1f}")
        report.target(peak <= gpu_compiler.MEMORY, f"{name} fits")


PARTS = {"steps": steps, "phase": phase, "waits": waits, "capacity": capacity}
QUICK: list[str] = []
DEFAULT = list(PARTS)
