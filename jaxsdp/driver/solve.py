"""The entry point: check the arguments, choose a solver, and run it compiled or from the host."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jax import Array

from jaxsdp.certificate.dual_side import as_inequality
from jaxsdp.certificate.rejudging import Tolerance
from jaxsdp.compilation.programs import is_tracing
from jaxsdp.driver import arguments, best, checkpoints, choice, derivatives, plan, smoothed
from jaxsdp.driver.checkpoints import Checkpoint
from jaxsdp.driver.clock import Clock
from jaxsdp.driver.progress import Progress, Table
from jaxsdp.driver.runner import Audience, Runner
from jaxsdp.linalg import mesh
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.linalg.random import as_key
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.presolve.stage import presolve
from jaxsdp.solvers.base import DEFAULT_TOL, Solver, as_tolerance


@standard_promotion()
def solve(
    problem: Problem,
    solver: Solver[Any] | None = None,
    *,
    tol: float | Array = DEFAULT_TOL,
    atol: float | Array | None = None,
    max_steps: int | Array | None = None,
    key: Array | int = 0,
    init: Solution | None = None,
    time_limit: float | None = None,
    progress: bool | Callable[[Progress], object] = False,
    callback: Callable[[Solution], object] | None = None,
    stop: Callable[[], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    smoothing: float | Array | None = None,
) -> Solution:
    """Solve a semidefinite program, and prove how good the answer is.

    Under `jit`, `vmap` or `grad` this is one compiled loop. Called directly, it can also grow the rank,
    and takes the arguments from `time_limit` to `checkpoint`.

    Args:
        problem: from `sdp`, or from a builder in `jaxsdp.problems`.
        solver: such as `LowRank(rank=32)`. By default one is chosen for the problem.
        tol: the relative gap and infeasibility at which the problem counts as solved.
        atol: an absolute error in the objective that also counts. By default it is as small as rounding
            allows, and counts only for an optimal value that may be zero.
        max_steps: the most steps that this call takes; 100,000 by default.
        key: a JAX random key, or a seed.
        init: a solution to start from, of this problem or of one with the same sizes.
        time_limit: seconds after which to stop stepping, compilation included.
        progress: True shows a table, on standard error or in a notebook; a function receives each `Progress`.
        callback: receives the `Solution` at each check. Until the last, its status is `INTERRUPTED`.
        stop: asked a few times a second. Once it returns true, the solve ends as `INTERRUPTED`.
        checkpoint: a file that is saved now and then, and at the end. If it exists, the solve goes on from it
            and not from `init`. One of another problem, or a damaged one, raises and is left as it is.
        smoothing: derivatives are those of the central path's point with this relative gap, such as 0.01.
            They are finite, and not zero at a vertex. The result itself is unchanged.

    Returns:
        A `Solution`. Its bound holds whatever its status is.

    Example:
        >>> import jaxsdp, numpy as np
        >>> solution = jaxsdp.solve(jaxsdp.problems.maxcut(1 - np.eye(3)))
        >>> print(solution.status, round(float(solution.bound), 2))
        solved 2.25
    """
    arguments.check_problem(problem)
    given = problem
    if problem.alternative is not None:
        problem = choice.relaxation(problem, solver, _measurements_so_far(init, checkpoint))
    chosen = choice.default(problem) if solver is None else choice.named(problem, solver)
    arguments.check_objects(problem, chosen.solver, init)
    arguments.check_time_limit(time_limit)
    arguments.check_functions(callback=callback, stop=stop)
    key = as_key(key)
    tolerance = Tolerance(as_tolerance(problem, tol), arguments.as_atol(problem, atol))
    steps = arguments.as_steps(max_steps)
    smoothing = arguments.as_smoothing(problem, smoothing)

    def shown(solution: Solution) -> Solution:
        return as_inequality(problem, solution, tolerance.tol) if problem.answers_dual else solution

    if is_traced((problem, key, init, tolerance, steps, smoothing)) or is_tracing():
        if time_limit is not None or progress or callback or stop or checkpoint is not None:
            raise ValueError(
                "time_limit and progress do not work under jit, vmap or grad, nor do callback, stop and "
                "checkpoint; use max_steps"
            )
        run = functools.partial(_traced, chosen.when_traced, key, tolerance, steps)
        if smoothing is None:
            return shown(run(problem, init))
        solution = run(*map(smoothed.constant, (problem, init)))
        return shown(smoothed.with_derivatives(problem, solution, smoothing))

    clock = Clock(time_limit, stop, mesh.spanning_processes(problem))
    origin = None if init is None else best.origin_of(init, given)
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(Path(checkpoint), problem)
        if (stored := saved.load(chosen.solvers)) is not None:
            init, origin = stored, saved.origin
    report = progress if callable(progress) else Table(chosen.solver.traits.seeks_bound) if progress else None
    audience = Audience(report, (lambda each: callback(shown(each))) if callback else None, saved)
    runner = Runner(key, tolerance, steps, clock, audience)
    form = plan.Form(problem)
    attempts = plan.attempts(problem, chosen, init)
    if init is not None and origin is not None:
        # A solver that goes on from its own point, or that the user has named, returns its own latest one.
        competes = solver is None and origin.author != type(attempts[0].solver).__name__
        runner.best.inherit(best.Result(init, origin.errors, form, origin.author, solver=None), competes)
    result = runner.run([plan.Stage(form, attempts)], init)
    best.remember(result, given)
    return shown(result.solution)


def _traced(
    solver: Solver[Any],
    key: Array,
    tolerance: Tolerance,
    steps: Array,
    problem: Problem,
    init: Solution | None,
) -> Solution:
    presolved = presolve(problem, solver, is_traced=True)
    inner = presolved.problem
    if tolerance.atol is not None:
        inner = dataclasses.replace(inner, atol=tolerance.atol)
    return presolved.postsolve(
        derivatives.run(solver, inner, key, presolved.forward(init), tolerance.tol, steps)
    )


def _measurements_so_far(init: object, checkpoint: str | os.PathLike[str] | None) -> int | None:
    """How many the solve that is to be continued had, if there is one."""
    stored = None if checkpoint is None else checkpoints.measurements_in(Path(checkpoint))
    return init.y.shape[-1] if stored is None and isinstance(init, Solution) else stored
