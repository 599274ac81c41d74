"""The entry point: check the arguments, choose a solver, and run it compiled or from the host."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.driver import derivatives, host, loop
from jaxsdp.driver.progress import Progress, Table
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.linalg.noise import as_key
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import DEFAULT_TOL, Solver
from jaxsdp.solvers.low_rank import LowRank

_DEFAULT_STEPS, _MOST_STEPS = 100_000, 2**28


def solve(
    problem: Problem,
    solver: Solver[Any] | None = None,
    *,
    tol: float | Array = DEFAULT_TOL,
    max_steps: int | Array | None = None,
    key: Array | int = 0,
    init: Solution | None = None,
    time_limit: float | None = None,
    progress: bool | Callable[[Progress], object] = False,
) -> Solution:
    """Solve a semidefinite program, and prove how good the answer is.

    Under `jit`, `vmap` or `grad` this is one compiled loop. Called directly, it can also grow the rank,
    watch the clock and report progress.

    Args:
        problem: from a builder in `jaxsdp.problems`.
        solver: such as `LowRank(rank=32)`. By default one is chosen for the problem.
        tol: the relative gap and infeasibility at which the problem counts as solved.
        max_steps: the most steps that this call takes; 100,000 by default.
        key: a JAX random key, or a seed.
        init: a solution to start from, of this problem or of one with the same sizes.
        time_limit: seconds after which to stop stepping, compilation included. Not under tracing.
        progress: True prints a table on standard error; a function receives each `Progress`.
            Not under tracing.

    Returns:
        A `Solution`. Its bound holds whatever its status is.
    """
    solver = LowRank() if solver is None else solver
    _check_objects(problem, solver, init)
    _check_numbers(tol, max_steps, time_limit)
    clock = host.Clock(time_limit, problem.n)
    key = as_key(key)
    real = np.finfo(problem.cost.dtype)
    tolerance: Any = (
        jnp.asarray(tol, real.dtype) if is_traced(tol) else real.dtype.type(np.clip(tol, real.tiny, real.max))
    )
    steps: Any = _DEFAULT_STEPS if max_steps is None else max_steps
    steps = steps.astype(np.int32) if is_traced(steps) else np.int32(min(int(steps), _MOST_STEPS))

    # Inside `jit` the arguments may all be constants, and only a result shows that they are being traced.
    # The list lets go of the first state once the host has it.
    if not is_traced((problem, key, init, tol, steps)) and not is_traced(
        first := [*loop.start(solver, problem, key, init)]
    ):
        report = progress if callable(progress) else Table() if progress else None
        return host.run(
            solver,
            problem,
            first.pop(0),
            first.pop(),
            tol=tolerance,
            max_steps=steps,
            resumed=init is not None,
            clock=clock,
            report=report,
        )
    if time_limit is not None or progress:
        raise ValueError(
            "time_limit and progress do not work under jit, vmap or grad; limit max_steps instead"
        )
    return derivatives.run(solver, problem, key, init, tolerance, steps)


def _check_objects(problem: object, solver: object, init: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must come from a builder such as problems.maxcut, not be a {type(problem).__name__}"
        )
    if problem.cost.diagonal.ndim != 1:
        raise ValueError("problem is a batch; solve it with jax.vmap(jaxsdp.solve)")
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be a solver object such as jaxsdp.LowRank(), not {solver!r}")
    if init is None:
        return
    if not isinstance(init, Solution):
        raise TypeError(f"init must be an earlier Solution, not a {type(init).__name__}")
    if init._factor is not None and init._factor.shape[:-1] != (problem.n,):
        raise ValueError(
            f"init has a factor of shape {init._factor.shape}, but the problem has order {problem.n}"
        )


def _check_numbers(tol: Any, max_steps: Any, time_limit: Any) -> None:
    """Traced values cannot raise: the loop turns bad ones into a status."""
    if np.ndim(tol) or not (is_traced(tol) or (_is(tol, numbers.Real) and 0 < tol < math.inf)):
        raise ValueError(f"tol must be a positive number, not {tol!r}")
    if max_steps is not None and (
        np.ndim(max_steps)
        or not (is_traced(max_steps) or (_is(max_steps, numbers.Integral) and max_steps >= 0))
    ):
        raise ValueError(f"max_steps must be an integer, 0 or more, not {max_steps!r}")
    if time_limit is not None and not (_is(time_limit, numbers.Real) and time_limit >= 0):
        raise ValueError(f"time_limit must be a number of seconds, 0 or more, not {time_limit!r}")


def _is(value: Any, kind: type) -> bool:
    return np.ndim(value) == 0 and isinstance(np.asarray(value).item(), kind)
