"""The derivatives of a solve. Nothing differentiates through the iterations.

The optimal value has its own by the envelope theorem, and a small problem's solution by `sensitivity`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.driver import loop
from jaxsdp.linalg import platforms
from jaxsdp.linalg.arrays import divide, inner, select
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import sensitivity
from jaxsdp.model.problem import Problem
from jaxsdp.model.sensitivity import Optimum
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import Solver

# Up to this m · n², settling X costs so little that the value's derivative gets it too.
_TINY = 2**16
# From this order a small CPU does better with one member of a batch at a time. Its data stay in the cache,
# and it waits for no slower one.
_IN_TURN = 48


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def run(
    solver: Solver[Any], problem: Problem, key: Array, earlier: Solution | None, tol: Array, max_steps: Array
) -> Solution:
    """`loop.run`, with derivatives."""
    compiled: Callable[..., Solution] = functools.partial(loop.run, solver)
    if problem.n >= _IN_TURN and platforms.is_cpu() and platforms.FEW_CORES and jax.device_count() == 1:
        compiled = platforms.one_by_one(compiled)
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # JAX cannot batch a loop along an explicit axis.
        compiled = jax.sharding.auto_axes(compiled, out_sharding=jax.sharding.PartitionSpec())
    return compiled(problem, key, earlier, tol, max_steps)


@run.defjvp
@standard_promotion()
def _run_jvp(
    solver: Solver[Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Solution, Solution]:
    solution = run(solver, *primals)
    if solution._factor is None:
        raise ValueError("a derivative needs a solver that carries a factor")
    # X is known only to about √tol, and a sketch that loses more than that does not stand for it.
    usable = solution.solved
    if solution.sketch_errors is not None:
        tol = primals[3]
        usable &= solution.sketch_errors[-1] <= jnp.sqrt(tol) * inner(solution._factor, solution._factor)

    # A failed solve is given harmless numbers, so that a batch can mask it out.
    problem = jax.tree.map(_without_nan, lax.stop_gradient(primals[0]))
    change = tangents[0]
    near = lax.stop_gradient(Optimum(solution._factor, problem.sign * solution.y, solution.measurements))
    near = select(usable, near, jax.tree.map(jnp.ones_like, near))
    # There are no second derivatives. This is one, and its own derivative is NaN.
    one = 1 + _without_nan(solution.gap - lax.stop_gradient(solution.gap))

    value = one * _value_change(problem, change, near)
    known = dict.fromkeys(("objective", "bound"), _guarded(usable, value))
    if solution._change is not None:
        # With nothing kept for the backward pass, a gradient that does not need these computes none of it.
        matrix, y, z = jax.checkpoint(_solution_change)(problem, change, near)
        parts = {"_change": matrix, "y": problem.sign * y, "measurements": z}
        known |= {name: _guarded(usable, one * part) for name, part in parts.items()}

    unknown = _guarded(jnp.bool_(False), value)

    def blank(leaf: Array) -> Array | np.ndarray:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.broadcast_to(unknown.astype(leaf.dtype), leaf.shape)

    return solution, dataclasses.replace(jax.tree.map(blank, solution), **known)


def _without_nan(leaf: Any) -> Any:
    return jnp.where(jnp.isnan(leaf), 0, leaf) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) else leaf


def _guarded(usable: Array, change: Array) -> Array:
    """The change, or NaN: a zero would pass for an answer. Backwards, only what is asked for turns NaN."""
    return lax.custom_linear_solve(
        lambda x: x,
        change,
        solve=lambda _, x: jnp.where(usable, x, jnp.nan),
        transpose_solve=lambda _, x: jnp.where(usable | (x == 0), x, jnp.nan),
    )


@jax.jit
def _value_change(problem: Problem, change: Problem, near: Optimum) -> Array:
    if sensitivity.applies(problem) and problem.domain.m * problem.n**2 <= _TINY:
        near = sensitivity.optimum(problem, *sensitivity.settle(problem, near))
    return jax.jvp(lambda problem: _lagrangian(problem, near), (problem,), (change,))[1]


@jax.jit
def _solution_change(problem: Problem, change: Problem, near: Optimum) -> tuple[Array, Array, Array]:
    return sensitivity.tangents(problem, change, *sensitivity.settle(problem, near))


def _lagrangian(problem: Problem, at: Optimum) -> Array:
    """At a fixed optimal X and y this has the same derivative in the data as the optimal value."""
    z = problem.matrices.operator.measure(at.factor)
    trace = problem.matrices.trace
    _, conjugate = problem.target.conjugate(at.y, at.z)
    slack_value = inner(at.factor, problem.cost @ at.factor) - problem.sign * inner(at.y, z)
    if trace is not None:
        # The slack's mean under X is the trace's multiplier, so X may be taken to scale with the trace.
        slack_value *= divide(trace, lax.stop_gradient(trace))
    return slack_value + problem.offset + problem.sign * conjugate
