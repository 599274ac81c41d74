"""Solve and round one graph with default options."""

import statistics
from typing import Any

import jax

import jaxsdp
from bench.report import timed
from jaxsdp import io, problems
from jaxsdp.presolve import padding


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
        "setup": timed(lambda: padding.padded(load(path)))[1],
    }


def solve_and_round(path: str, repeats: int, tols: list[float]) -> list[dict[str, Any]]:
    jax.config.update("jax_enable_x64", True)
    return [figures(path, repeats, tol) for tol in tols]
