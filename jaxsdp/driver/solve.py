"""The entry point: check the arguments, choose a solver, and run it compiled or from the host."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxsdp.driver import arguments, choice, derivatives, host
from jaxsdp.driver.progress import Progress, Table
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.linalg.noise import as_key
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import DEFAULT_TOL, Solver, as_tolerance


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
        problem: from `sdp`, or from a builder in `jaxsdp.problems`.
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
    arguments.check_problem(problem)
    *trials, solver = choice.default_solvers(problem) if solver is None else (solver,)
    arguments.check_objects(problem, solver, init)
    arguments.check_time_limit(time_limit)
    inputs = (problem, as_key(key), init, as_tolerance(problem, tol), arguments.as_steps(max_steps))

    if not is_traced((inputs, _probe())):
        report = progress if callable(progress) else Table() if progress else None
        if trials:
            return host.run_after_trial(
                trials[0], choice.TRIAL_STEPS, solver, *inputs, time_limit=time_limit, report=report
            )
        return host.run(solver, *inputs, time_limit=time_limit, report=report)
    if time_limit is not None or progress:
        raise ValueError("time_limit and progress do not work under jit, vmap or grad; use max_steps")
    return derivatives.run(solver, *inputs)


@jax.jit
def _probe() -> int:
    """Inside `jit` the arguments may all be constants, and only a result shows that tracing is going on."""
    return 0
