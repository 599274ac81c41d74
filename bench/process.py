"""Timing one program in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]


class Run(NamedTuple):
    seconds: float
    megabytes: float  # peak resident memory
    output: str
    failure: str | None  # why there is no result


def measure(
    command: Sequence[object], timeout: float, accept: tuple[int, ...] = (0,), **variables: str
) -> Run:
    """Run a command in a scratch folder, for at most `timeout` seconds. `accept` lists good exit codes."""
    path = os.pathsep.join(filter(None, (str(ROOT), os.environ.get("PYTHONPATH"))))
    environment = {**os.environ, "PYTHONPATH": path, **variables}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)  # first calls have to compile
    with tempfile.TemporaryDirectory() as folder:
        report, output = Path(folder, "report"), Path(folder, "output")
        launcher = [sys.executable, "-S", ROOT / "bench" / "launcher.py", report, timeout]
        with output.open("w") as file:
            words = [str(word) for word in (*launcher, *command)]
            errors = subprocess.run(
                words, cwd=folder, env=environment, stdout=file, stderr=subprocess.PIPE, text=True, check=True
            ).stderr
        seconds, peak, code = map(float, report.read_text().split())
        failure = None
        if seconds >= timeout:
            failure = f"stopped at {timeout:g} s"
        elif code not in accept:
            failure = f"exit code {code:g} {errors.strip().rpartition(chr(10))[2][:60]}"
        return Run(seconds, peak / 1e6, output.read_text(errors="replace"), failure)


def call(function: Callable[..., Any], *arguments: Any, timeout: float = 900) -> tuple[Any, Run]:
    """A function's result, from a fresh process. Its arguments and its result must suit JSON."""
    code = (
        f"import json, sys; from {function.__module__} import {function.__name__} as function; "
        "print(json.dumps(function(*json.loads(sys.argv[1]))))"
    )
    run = checked(measure([sys.executable, "-c", code, json.dumps(arguments)], timeout))
    return json.loads(run.output), run


def unit_seconds() -> float:
    """The time of importing JAX, in which targets for a first call are stated."""
    return checked(measure([sys.executable, "-c", "import jax; jax.devices()"], 120)).seconds


def checked(run: Run) -> Run:
    if run.failure:
        raise SystemExit(f"a run failed: {run.failure}")
    return run


def median(
    command: Sequence[object], timeout: float, accept: tuple[int, ...] = (0,), **variables: str
) -> Run:
    """The middle one of three runs; or the only one, if it is slow enough for noise not to matter."""
    runs = [measure(command, timeout, accept, **variables)]
    if runs[0].failure is None and runs[0].seconds < 8:
        runs += [measure(command, timeout, accept, **variables) for _ in range(2)]
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
