"""The solve driven from Python, which adds what a compiled loop cannot: progress, a clock and growth."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsdp.driver import loop
from jaxsdp.driver import plan as planning
from jaxsdp.driver.plan import RUNNING
from jaxsdp.driver.progress import Progress, snapshot
from jaxsdp.linalg import mesh
from jaxsdp.linalg.spectrum import FEWEST_STEPS
from jaxsdp.model.certificate import Proof
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.solvers.base import Solver

# Python regains control about this often, to read the clock and to notice Ctrl-C.
_SLICE_SECONDS = 0.25
# After the time limit, the last bound may take about this long, or this many products if that is more.
_GRACE_SECONDS, _GRACE_STEPS = 1.0, 32


class Clock:
    """The time left, and how many steps that each pass over about `size` rows fit into it."""

    def __init__(
        self, time_limit: float | None, size: float, began: float | None, shared: Mesh | None
    ) -> None:
        self._shared = shared
        self.began = time.perf_counter() if began is None else began
        self.limit = math.inf if time_limit is None else float(time_limit)
        self.step_seconds = size * 2e-7  # a cautious guess, until a slice has been timed

    def elapsed(self) -> float:
        """Processes that share a problem must decide alike, so they all go by the one that is furthest on."""
        seconds = time.perf_counter() - self.began
        return seconds if self._shared is None else mesh.largest(seconds, self._shared)

    def remaining(self) -> float:
        return self.limit - self.elapsed()

    def slice_steps(self) -> int:
        return max(int(min(_SLICE_SECONDS, self.remaining()) / self.step_seconds), 1)

    def proof_steps(self) -> int:
        # A step multiplies a whole block, and costs several of Lanczos's single products.
        seconds = max(self.remaining(), 0) + _GRACE_SECONDS
        return int(np.clip(3 * seconds / self.step_seconds, _GRACE_STEPS, 2**31 - 1))


def run(
    solver: Solver[Any],
    problem: Problem,
    key: jax.Array,
    earlier: Solution | None,
    tol: np.floating,
    max_steps: int,
    *,
    time_limit: float | None,
    report: Callable[[Progress], object] | None,
    began: float | None = None,
) -> Solution:
    clock = Clock(
        time_limit,
        max(problem.n, problem.domain.m) * solver._pace.step_cost,
        began,
        mesh.spanning_processes(problem),
    )
    state, proof = loop.start(solver, problem, key, earlier)
    state = solver._economise(problem, state, float(tol))
    plan = planning.first(np, problem, tol, max_steps, resumed=earlier is not None)
    # Someone who is watching wants a bound at every check, and a fair one where that is cheap. Beside
    # the steps on a loss it never is.
    watched = report is not None and not problem.target._has_loss
    least = int(np.clip(4e6 / problem.n, FEWEST_STEPS, 400)) if watched else 0
    next_growth = 0
    while True:
        # One slice at a time, so that no earlier state stays in memory.
        done = int(plan.done)
        if watched:
            plan = planning.cut_short(np, plan, min(int(plan.steps), done + solver._pace.watched_steps))
        while done < plan.steps and clock.remaining() > 0:
            count = min(int(plan.steps) - done, clock.slice_steps())
            before, start = int(state.steps), clock.elapsed()
            state, ripe = loop.advance(solver, problem, state, np.int32(count), tol)
            taken = int(state.steps) - before
            # A slice that had to compile looks slow, which only makes the next one short.
            clock.step_seconds, done = max(clock.elapsed() - start, 1e-6) / max(taken, 1), done + taken
            if ripe:
                plan = planning.cut_short(np, plan, done)
        if clock.remaining() <= 0 and (done < plan.steps or plan.ending == RUNNING):
            plan = plan._replace(steps=np.int32(done), ending=np.int32(Status.TIME_LIMIT))

        request = planning.request(np, plan, least, clock.proof_steps())
        solution, outlook = loop.check(solver, problem, state, proof, tol, request)
        code, outlook = jax.device_get((solution._code, outlook))
        if report is not None:
            report(snapshot(solution, clock.elapsed()))
        if code != RUNNING:
            return solution
        proof = Proof(solution.bound, solution.y)
        del solution  # its factor is the largest array there is
        with np.errstate(all="ignore"):
            plan = planning.after(np, plan, outlook, max_steps, solver._pace)

        stuck = plan.ending in (Status.RANK_LIMIT, Status.STALLED)
        if stuck or (plan.done >= next_growth and plan.missing and plan.ending == RUNNING):
            larger = solver._enlarge(problem, state, bool(plan.missing))
            if larger is not None:
                # The new state needs time to settle, and is not to blame for the lack of progress so far.
                state, next_growth, larger = larger, 2 * plan.done, None
                plan = plan._replace(best=np.float32(np.inf), best_steps=plan.done, missing=np.False_)
                plan = planning.schedule(np, plan, plan.done // 4 + 24, max_steps)


def run_after_trial(
    trial: Solver[Any],
    trial_steps: int,
    solver: Solver[Any],
    problem: Problem,
    key: jax.Array,
    earlier: Solution | None,
    tol: np.floating,
    max_steps: int,
    **options: Any,
) -> Solution:
    """Give one solver a few steps, and unless that settles it, another the rest. They share the limits."""
    options["began"] = time.perf_counter()
    if earlier is not None and earlier.steps >= trial_steps:
        return run(solver, problem, key, earlier, tol, max_steps, **options)
    first = run(trial, problem, key, earlier, tol, min(trial_steps, max_steps), **options)
    left = max_steps - int(first.steps) + (0 if earlier is None else int(earlier.steps))
    if first.status in (Status.SOLVED, Status.INFEASIBLE, Status.TIME_LIMIT) or left <= 0:
        return first
    second = run(solver, problem, key, first, tol, left, **options)
    if second.status in (Status.MAX_STEPS, Status.TIME_LIMIT) and max(first.residuals) < max(
        second.residuals
    ):
        return dataclasses.replace(first, steps=second.steps, _code=second._code)
    return second
