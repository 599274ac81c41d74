"""Solve and round one graph with default options, and print the figures as JSON.

python -m bench.run_jaxsdp FILE REPEATS TOL...
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax

import jaxsdp
from jaxsdp import io, problems


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **keywords))
    return result, time.perf_counter() - began


def load(path: str) -> jaxsdp.Problem:
    return problems.maxcut(io.read_graph(path))


def figures(path: str, repeats: int, tol: float) -> dict[str, Any]:
    """Compiled runs take fresh keys, so that no lucky start is timed."""
    problem = load(path)
    solution, first = timed(jaxsdp.solve, problem, tol=tol)
    again = [timed(jaxsdp.solve, problem, tol=tol, key=key + 1) for key in range(repeats)]
    return {
        "status": max(result.status for result, _ in [(solution, first), *again]).name.lower(),
        "objective": float(solution.objective),
        "bound": float(solution.bound),
        "cut": None if repeats else float(problems.round_cut(problem, solution).value),
        "first": first,
        "compiled": statistics.median(seconds for _, seconds in again) if repeats else None,
        "setup": timed(load, path)[1],
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps([figures(sys.argv[1], int(sys.argv[2]), float(tol)) for tol in sys.argv[3:]]))
