"""The solve driven from Python, which adds what a compiled loop cannot: progress, a clock and growth."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsdp.driver import loop
from jaxsdp.driver.progress import Progress, snapshot
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.solvers.base import Solver, State

# Python regains control about this often, to read the clock and to notice Ctrl-C.
_SLICE_SECONDS = 0.25
# After the time limit, the last bound may take about this long, or this many products if that is more.
_GRACE_SECONDS, _GRACE_STEPS = 1.0, 32


class _Clock:
    """The time left, and how much work fits into it."""

    def __init__(self, began: float, time_limit: float | None, n: int) -> None:
        self.began = began
        self.deadline = math.inf if time_limit is None else began + time_limit
        self.step_seconds = n * 2e-7  # a cautious guess, until a slice has been timed

    def remaining(self) -> float:
        return self.deadline - time.perf_counter()

    def slice_steps(self) -> int:
        return max(int(min(_SLICE_SECONDS, self.remaining()) / self.step_seconds), 1)

    def proof_steps(self) -> int:
        # A step multiplies a whole block, and costs several of Lanczos's single products.
        seconds = max(self.remaining(), 0) + _GRACE_SECONDS
        return int(np.clip(3 * seconds / self.step_seconds, _GRACE_STEPS, 2**31 - 1))


def run(
    solver: Solver[Any],
    problem: Problem,
    state: State,
    carry: loop.Carry,
    limits: loop.Limits,
    *,
    began: float,
    time_limit: float | None,
    report: Callable[[Progress], object] | None,
) -> Solution:
    """Continue from what `loop.start` returned."""
    clock = _Clock(began, time_limit, problem.n)
    state = solver._economise(problem, state, float(limits.tol))
    proof, plan = carry.proof, jax.device_get(carry.plan)
    next_growth = 0
    while True:
        state, plan = _advance(solver, problem, state, plan, clock)
        limits = limits._replace(max_proof_steps=np.int32(clock.proof_steps()))
        solution, (proof, plan) = loop.check(solver, problem, state, loop.Carry(proof, plan), limits)
        code, plan = jax.device_get((solution._code, plan))
        if report is not None:
            report(snapshot(solution, time.perf_counter() - began))
        if code != loop.RUNNING:
            return solution
        del solution  # its factor is the largest array there is

        stuck = plan.ending in (Status.RANK_LIMIT, Status.STALLED)
        if stuck or (plan.missing and plan.last_steps >= next_growth and plan.ending == loop.RUNNING):
            # A disturbed factor needs time to settle before it is judged again.
            may_grow = plan.last_steps >= next_growth
            larger = solver._enlarge(problem, state, bool(plan.missing)) if may_grow else None
            if larger is not None:
                state, plan = larger, _afresh(plan, int(limits.max_steps))
            next_growth = 2 * int(plan.last_steps)


def _advance(
    solver: Solver[Any], problem: Problem, state: State, plan: loop.Plan, clock: _Clock
) -> tuple[State, loop.Plan]:
    """Take the planned steps in slices. If time runs out, the plan is cut to those that were taken."""
    done = int(plan.last_steps)
    while done < plan.steps and clock.remaining() > 0:
        count = min(int(plan.steps) - done, clock.slice_steps())
        state = loop.advance(solver, problem, state, np.int32(count))
        # The call returns once it is compiled and dispatched, so the wait is the running time.
        dispatched = time.perf_counter()
        jax.block_until_ready(state)
        clock.step_seconds = max((time.perf_counter() - dispatched) / count, clock.step_seconds / 8)
        done += count
    if clock.remaining() <= 0 and (done < plan.steps or plan.ending == loop.RUNNING):
        plan = plan._replace(steps=np.int32(done), ending=np.int32(Status.TIME_LIMIT))
    return state, plan


def _afresh(plan: loop.Plan, max_steps: int) -> loop.Plan:
    """The plan for an enlarged state, which is not to blame for the lack of progress before it."""
    steps = min(int(plan.last_steps) * 5 // 4 + 24, max_steps)
    return plan._replace(
        steps=np.int32(steps),
        best=np.full_like(plan.best, np.inf),
        best_steps=plan.last_steps,
        missing=np.False_,
        ending=np.int32(Status.MAX_STEPS if steps == max_steps else loop.RUNNING),
    )
