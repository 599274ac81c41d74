"""The solve driven from Python, which adds what a compiled loop cannot: progress, a clock and growth."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp.certificate.certify import Proof
from jaxsdp.driver import loop, precompile
from jaxsdp.driver import schedule as planning
from jaxsdp.driver.checkpoints import Checkpoint
from jaxsdp.driver.choice import Choice
from jaxsdp.driver.clock import Clock
from jaxsdp.driver.progress import Progress, snapshot
from jaxsdp.driver.schedule import RUNNING
from jaxsdp.linalg.eigenvalue_bounds import FEWEST_STEPS
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.presolve import padding
from jaxsdp.solvers.base import Solver


class Watch(NamedTuple):
    """Who follows the solve."""

    clock: Clock
    report: Callable[[Progress], object] | None
    callback: Callable[[Solution], object] | None
    checkpoint: Checkpoint | None

    def show(self, solver: Solver[Any], solution: Solution, is_last: bool) -> None:
        solution = solution if is_last or not (self.checkpoint or self.callback) else _unfinished(solution)
        if (
            self.checkpoint
            and solution.status != Status.NOT_FINITE
            and (is_last or self.checkpoint.is_due(True))
        ):
            self.checkpoint.save(solver, solution)
        if self.callback is not None:
            self.callback(solution)
        if self.report is not None:
            self.report(snapshot(solution, self.clock.elapsed()))


def _unfinished(solution: Solution) -> Solution:
    return dataclasses.replace(solution, _code=jax.device_put(np.int32(Status.INTERRUPTED)))


def run(
    solver: Solver[Any],
    problem: Problem,
    key: jax.Array,
    earlier: Solution | None,
    tol: np.floating,
    max_steps: int,
    watch: Watch,
) -> Solution:
    clock, order = watch.clock, problem.n
    problem = solver._padded(problem)
    earlier = padding.resized(earlier, order, problem.n)
    # A cautious guess, until a slice has been timed.
    clock.step_seconds = 2e-7 * max(problem.n, problem.domain.m) * solver._pace.step_cost
    plan = planning.first(np, problem, tol, max_steps, resumed=earlier is not None)
    with precompile.pieces(solver, problem, key, earlier, tol, planning.request(np, plan)):
        state, proof = loop.start(solver, problem, key, earlier)
    state = solver._economise(problem, state, float(tol))
    # Someone who is watching wants a bound at every check, and a fair one where that is cheap. Beside
    # the steps on a loss it never is.
    watched = watch.report is not None and not problem.target.has_loss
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
            elif watch.checkpoint and watch.checkpoint.is_due(False) and done < plan.steps:
                # Checks grow far apart. This one searches for no bound, and the plan never hears of it.
                request = planning.request(np, plan._replace(ending=np.int32(RUNNING)), affordable=0)
                rough = loop.check(solver, problem, state, proof, tol, request)[0]
                watch.checkpoint.save(solver, _unfinished(padding.resized(rough, problem.n, order)))
                del rough
        if clock.remaining() <= 0 and (done < plan.steps or plan.ending == RUNNING):
            plan = plan._replace(steps=np.int32(done), ending=np.int32(clock.ending))

        request = planning.request(np, plan, least, clock.proof_steps())
        solution, diagnostics = loop.check(solver, problem, state, proof, tol, request)
        code, diagnostics = jax.device_get((solution._code, diagnostics))
        proof = Proof(solution.bound, solution.y)
        if code == Status.STALLED and plan.ending == RUNNING:
            other = solver._second_chance(problem, state)
            if other is not None:
                state, code = other, RUNNING
        if code != RUNNING or watch.callback or watch.checkpoint:
            solution = padding.resized(solution, problem.n, order)
        watch.show(solver, solution, code != RUNNING)
        if code != RUNNING:
            return solution
        del solution  # its factor is the largest array there is
        with np.errstate(all="ignore"):
            plan = planning.after(np, plan, diagnostics, max_steps, solver._pace)

        stuck = plan.ending in (Status.RANK_LIMIT, Status.STALLED)
        if stuck or (plan.done >= next_growth and plan.missing and plan.ending == RUNNING):
            missing = float(np.fmax(diagnostics.seen / tol, 0.1)) if plan.missing else 0.0
            larger = solver._enlarge(problem, state, missing)
            if larger is not None:
                # The new state needs time to settle, and is not to blame for the lack of progress so far.
                state, next_growth, larger = larger, 2 * plan.done, None
                plan = plan._replace(best=np.float32(np.inf), best_steps=plan.done, missing=np.False_)
                plan = planning.schedule(np, plan, max(plan.done // 4 + 24, min(plan.done, 96)), max_steps)


def run_after_trial(
    choice: Choice,
    problem: Problem,
    key: jax.Array,
    earlier: Solution | None,
    tol: np.floating,
    max_steps: int,
    watch: Watch,
) -> Solution:
    """Give one solver a few steps, and unless that settles it, another the rest. They share the limits."""
    trial, trial_steps, solver = choice.trial, choice.trial_steps, choice.solver
    assert trial is not None
    if earlier is not None and earlier.steps >= trial_steps:
        return run(solver, problem, key, earlier, tol, max_steps, watch)
    first = run(trial, problem, key, earlier, tol, min(trial_steps, max_steps), watch)
    left = max_steps - int(first.steps) + (0 if earlier is None else int(earlier.steps))
    if first.status in (Status.SOLVED, Status.INFEASIBLE, watch.clock.ending) or left <= 0:
        return first
    stands = first.status == Status.RECOVERED
    if first.status == Status.STALLED and choice.rescue_steps is not None:
        stands = True
        left = min(left, choice.rescue_steps)
    second = run(solver, problem, key, first, tol, left, watch)
    if stands and second.status != Status.SOLVED:
        return dataclasses.replace(first, steps=second.steps)
    if second.status in (Status.MAX_STEPS, watch.clock.ending) and max(first.residuals) < max(
        second.residuals
    ):
        return dataclasses.replace(first, steps=second.steps, _code=second._code)
    return second
