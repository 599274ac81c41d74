"""The derivative of a solve, by the envelope theorem. Nothing differentiates through the iterations."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.driver import loop
from jaxsdp.linalg.arrays import divide, inner
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import Solver


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def run(
    solver: Solver[Any], problem: Problem, key: Array, earlier: Solution | None, tol: Array, max_steps: Array
) -> Solution:
    """`loop.run`, with a derivative for the objective and the bound."""
    return loop.run(solver, problem, key, earlier, tol, max_steps)


@run.defjvp
def _run_jvp(
    solver: Solver[Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Solution, Solution]:
    solution = run(solver, *primals)
    _, change = jax.jvp(lambda problem: _lagrangian(problem, solution), primals[:1], tangents[:1])

    # What has no derivative gets NaN, and so does a failed solve: a zero would pass for an answer.
    def unknown(leaf: Array) -> Array | np.ndarray:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return change.astype(leaf.dtype) * jnp.full_like(leaf, jnp.nan)

    # X is known only to about √tol, and a sketch that loses more than that does not stand for it.
    usable = solution.solved
    if solution.sketch_errors is not None and solution._factor is not None:
        usable &= solution.sketch_errors[-1] <= jnp.sqrt(primals[3]) * inner(
            solution._factor, solution._factor
        )
    known = change * jnp.where(usable, 1, jnp.nan)
    return solution, dataclasses.replace(jax.tree.map(unknown, solution), objective=known, bound=known)


def _lagrangian(problem: Problem, solution: Solution) -> Array:
    """At a fixed optimal X and y this has the same derivative in the data as the optimal value."""
    factor, y = solution._factor, problem.sign * solution.y
    if factor is None:
        raise ValueError("a derivative needs a solver that carries a factor")
    z, trace = problem.matrices.operator.measure(factor), problem.matrices.trace
    _, conjugate = problem.target._conjugate(y, solution.measurements)
    slack_value = inner(factor, problem.cost @ factor) - inner(solution.y, z)
    if trace is not None:
        # The slack's mean under X is the trace's multiplier, so X may be taken to scale with the trace.
        slack_value *= divide(trace, jax.lax.stop_gradient(trace))
    return slack_value + problem.offset + problem.sign * conjugate
