"""What a user waits for: whole commands with an empty and a warm cache, and a run of small models."""

import argparse
import compileall
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import jaxsdp
from bench import images, process
from bench.report import Report, timed

_COMMAND = (sys.executable, "-m", "jaxsdp")
# The most units beyond the compiled solve.
_EMPTY_UNITS = {"maxcut": 3.5, "phase": 6, "solve": 5}
_WARM_UNITS = 2
_REPEATS = 3
_MODELS = 20
_MOST_COMPILES = 5


def compiled_seconds(command: str, path: str) -> float:
    import jax

    jax.config.update("jax_enable_x64", True)
    if command == "phase":
        arrays = jaxsdp.io.read_frames(path)
        operator = jaxsdp.operators.coded_diffraction(arrays["masks"].astype(np.complex64))
        problem = jaxsdp.problems.phase_retrieval(operator, arrays["intensities"].astype(np.float32))
    elif command == "maxcut":
        problem = jaxsdp.problems.maxcut(jaxsdp.io.read_graph(path))
    else:
        problem = jaxsdp.io.read_sdpa(path)
    return min(timed(jaxsdp.solve, problem)[1] for _ in range(_REPEATS))


def _seconds(words: Any, **variables: str) -> float:
    return process.checked(process.measure(words, 120, (0,), **variables)).seconds


def commands(options: argparse.Namespace, report: Report) -> None:
    compileall.compile_dir(Path(jaxsdp.__file__).parent, quiet=1)  # as pip does
    columns = ("unit s", "compiled s", "empty s", "warm s", "empty units", "warm units")
    report.table("Whole commands; units are beyond the compiled solve", "input", *columns)
    targets = []
    with tempfile.TemporaryDirectory() as folder:
        picture, frames = Path(folder, "picture.npy"), Path(folder, "128.npz")
        np.save(picture, images.scene((128, 128), 0) * np.exp(1j * images.scene((128, 128), 1)))
        _seconds([*_COMMAND, "simulate", picture, "--out", frames], XDG_CACHE_HOME=folder)
        cases = [("maxcut", options.data / "gset" / "G22"), ("phase", frames)]
        files = (options.data / "sdplib" / f"{name}.dat-s" for name in ("control2", "control4", "truss8"))
        cases += [("solve", path) for path in files if path.exists()]
        for command, path in cases:
            runs = []
            for _ in range(_REPEATS):
                with tempfile.TemporaryDirectory() as cache:
                    whole = (_seconds([*_COMMAND, command, path], XDG_CACHE_HOME=cache) for _ in range(2))
                    runs.append((process.unit_seconds(), *whole))
            unit, empty, warm = map(statistics.median, zip(*runs, strict=True))
            compiled = process.call(compiled_seconds, command, str(path))[0]
            units = [(seconds - compiled) / unit for seconds in (empty, warm)]
            report.row(path.stem, *(f"{figure:.2f}" for figure in (unit, compiled, empty, warm, *units)))
            met = units[0] <= _EMPTY_UNITS[command] and units[1] <= _WARM_UNITS
            targets.append((met, f"{path.stem} within {_EMPTY_UNITS[command]} and {_WARM_UNITS} units"))
    for target in targets:
        report.target(*target)
    helps = _seconds([*_COMMAND, "--help"])
    report.target(helps <= 0.3, f"--help within 0.3 s: {helps:.2f}")


def small_model(index: int) -> Any:
    """One of ten kinds of CVXPY model, of an order from 3 to 11."""
    import cvxpy as cp

    rng = np.random.default_rng(index)
    n = 3 + index % 9
    X = cp.Variable((n, n), PSD=True)
    Y = cp.Variable((n, n))
    x = cp.Variable(n)
    square = rng.normal(size=(n, n))
    C = square + square.T
    stable = square - n * np.eye(n)
    cost, constraints = [
        (cp.trace(C @ X), [cp.trace(X) == 1]),
        (cp.trace(C @ X), [cp.diag(X) == 1]),
        (cp.trace(X), [cp.trace(C @ X) == 1, X[0, 1] == 1]),
        (cp.lambda_max(C + cp.diag(x)), [cp.sum(x) == 0]),
        (cp.trace(X), [stable.T @ X + X @ stable << -np.eye(n)]),
        (-cp.sum(X), [cp.trace(X) == 1, cp.diag(X, 1) == 0]),
        (cp.norm(cp.diag(X) - C[0]), [X[0, 1] == 1]),
        (cp.trace(C @ X), [cp.trace(X) <= 2, X[0, 1] >= 0.1]),
        (cp.normNuc(Y), [cp.diag(Y) == C[0], Y[0, 1] == 1]),
        (cp.trace(C @ X), [cp.diag(X) == 0.1 + rng.random(n)]),
    ][index % 10]
    return cp.Problem(cp.Minimize(cost), constraints)


def run_models() -> dict[str, float]:
    import jax

    names = []

    def note(event: str, duration_secs: float, **more: str | int) -> None:
        if "backend_compile" in event:
            names.append(more.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    began = time.perf_counter()
    problems = [small_model(index) for index in range(_MODELS)]
    values = [problem.solve(solver=jaxsdp.cvxpy.JaxSDP()) for problem in problems]
    seconds = time.perf_counter() - began
    error = max(
        abs(value - problem.solve(solver="CLARABEL")) for problem, value in zip(problems, values, strict=True)
    )
    return {"compiles": names.count("jit(advance)"), "seconds": seconds, "error": error}


def models(options: argparse.Namespace, report: Report) -> None:
    result = process.call(run_models)[0]
    report.table(
        f"{_MODELS} small CVXPY models", "solvers compiled", "seconds", "largest difference from Clarabel"
    )
    report.row(*"{compiles} {seconds:.1f} {error:.0e}".format(**result).split())
    report.target(result["compiles"] <= _MOST_COMPILES, f"at most {_MOST_COMPILES} solvers are compiled")


PARTS = {"commands": commands, "models": models}
QUICK = list(PARTS)
