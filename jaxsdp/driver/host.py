"""The solve driven from Python. It adds what a compiled loop cannot have: progress, a clock, checkpoints,
and states that change their shapes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp.certificate import termination
from jaxsdp.certificate.certify import Diagnostics
from jaxsdp.certificate.dual_bound import Proof
from jaxsdp.certificate.request import Request
from jaxsdp.driver import loop, precompile, schedule
from jaxsdp.driver.checkpoints import Checkpoint
from jaxsdp.driver.clock import Clock
from jaxsdp.driver.handover import Trial
from jaxsdp.driver.precompile import Haste
from jaxsdp.driver.progress import Progress, snapshot
from jaxsdp.linalg import platforms
from jaxsdp.linalg.eigenvalue_bounds import FEWEST_STEPS
from jaxsdp.model import precision
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING, Status
from jaxsdp.presolve import widening
from jaxsdp.presolve.stage import presolve
from jaxsdp.solvers.base import Solver, Stall

# A cautious guess at the seconds of a pass over a factor, for each row. It holds until a slice has been
# timed.
_SECONDS_PER_ROW = 2e-7
_SHORTEST_SLICE_SECONDS = 1e-6
# While progress is shown, each check gets as many Lanczos steps as pass over this many rows, up to a limit.
_WATCHED_ROWS = 4e6
_MOST_WATCHED_STEPS = 400
# A gap outside the span of the factor is reported as at least this share of the tolerance.
_LEAST_GAP_OUTSIDE = 0.1


class Watch(NamedTuple):
    """Who follows the solve."""

    clock: Clock
    report: Callable[[Progress], object] | None
    callback: Callable[[Solution], object] | None
    checkpoint: Checkpoint | None

    @property
    def keeps_solutions(self) -> bool:
        return self.callback is not None or self.checkpoint is not None

    def show(self, solver: Solver[Any], reason: str, solution: Solution, is_last: bool) -> None:
        if self.keeps_solutions and not is_last:
            solution = _unfinished(solution)
        if (
            self.checkpoint
            and solution.status != Status.NOT_FINITE
            and (is_last or self.checkpoint.is_due(True))
        ):
            self.checkpoint.save(solver, solution)
        if self.callback is not None:
            self.callback(solution)
        if self.report is not None:
            self.report(snapshot(solution, self.clock.elapsed(), type(solver).__name__, reason))


def _error(solution: Solution, diagnostics: Diagnostics) -> float:
    """The residuals, or what the check saw of the gap where it proved less."""
    return float(np.fmin(np.max(jax.device_get(solution.residuals)), diagnostics.seen))


def _unfinished(solution: Solution) -> Solution:
    return _with_status(solution, Status.INTERRUPTED)


def _with_status(solution: Solution, code: int) -> Solution:
    return dataclasses.replace(solution, _code=jax.device_put(np.int32(code)))


class Run:
    """One solver on one problem. Only the latest state is referred to, since it is most of the memory."""

    def __init__(
        self,
        solver: Solver[Any],
        problem: Problem,
        key: jax.Array,
        earlier: Solution | None,
        tol: np.floating,
        max_steps: int,
        watch: Watch,
        reduce: bool = True,
    ) -> None:
        self.solver = solver
        self.real = problem.real
        self.users_tol = tol
        self.max_steps = max_steps
        self.watch = watch
        self.next_adapting = 0
        self.confirms_rays = False  # the code for that is compiled once a point looks like one
        self.is_state_shared = True  # with the key, an earlier solution or a callback
        self.own_precision = functools.partial(widening.context, problem, solver)
        with self.own_precision():
            self._start(problem, key, earlier, reduce)

    def _start(self, problem: Problem, key: jax.Array, earlier: Solution | None, reduce: bool) -> None:
        solver = self.solver
        watch = self.watch
        transform = watch.checkpoint is None or watch.checkpoint.is_presolved
        self.presolved = presolve(
            problem, solver, transform=transform, reduce=reduce, classes=watch.checkpoint is None
        )
        self.problem = problem = solver.with_constants(self.presolved.problem)
        self.tol = tol = (
            self.users_tol if problem.real == self.real else precision.inner_tolerance(self.users_tol)
        )
        # Someone who is watching wants a bound at every check. Beside the steps on a loss that is too costly.
        self.is_watched = watch.report is not None and not problem.target.has_loss
        watch.clock.step_seconds = (
            _SECONDS_PER_ROW * max(problem.n, problem.domain.m) * solver.traits.step_cost
        )

        earlier = self.presolved.forward(earlier)
        self.plan = schedule.first(np, problem, tol, self.max_steps, resumed=earlier is not None)
        self.haste = Haste.of(solver, problem)
        request = schedule.request(np, self.plan)
        with precompile.pieces(solver, problem, key, earlier, tol, request, self.haste):
            self.state, self.proof = loop.start(solver, problem, key, earlier, hasty=self.haste.checks)
        self._adapt(None)

    def finish(self, reason: str, trial: Trial | None = None) -> Solution:
        """`reason` says why this solver runs. One that is on `trial` may be ended early."""
        while True:
            self._advance_to_check()
            solution, diagnostics = self._check()
            code = int(solution._code)
            if (
                code == Status.STALLED
                and self.plan.ending == RUNNING
                and self._adapt(Stall(gap_outside_span=0.0))
            ):
                code = RUNNING
            if (
                code == RUNNING
                and trial
                and trial.is_over(int(self.plan.steps), _error(solution, diagnostics), solution)
            ):
                code = Status.STALLED
                solution = _with_status(solution, code)
            if code != RUNNING or self.watch.keeps_solutions:
                solution = self._postsolved(solution)
            if code == Status.SOLVED and np.asarray(solution.residuals.gap) > self.users_tol:
                # The way back has added its own rounding to the gap.
                solution = _with_status(solution, termination.precision_status(self.real))
            self.watch.show(self.solver, reason, solution, is_last=code != RUNNING)
            if code != RUNNING:
                return solution
            del solution  # its factor is the largest array there is
            with np.errstate(all="ignore"):
                self.plan = schedule.after(np, self.plan, diagnostics, self.max_steps, self.solver.traits)
            self._adapt_if_stalling(diagnostics)

    def _advance_to_check(self) -> None:
        """In slices, between which Python reads the clock."""
        clock = self.watch.clock
        done = int(self.plan.done)
        if self.is_watched:
            steps = min(int(self.plan.steps), done + self.solver.traits.watched_steps)
            self.plan = schedule.cut_short(np, self.plan, steps)
        if self.haste.checks:
            self.haste = Haste.of(self.solver, self.problem, int(self.plan.steps))
        while done < self.plan.steps and clock.remaining() > 0:
            count = np.int32(min(int(self.plan.steps) - done, clock.slice_steps()))
            steps_before = int(self.state.steps)
            began = clock.elapsed()
            wants_check = self._advance(count)
            taken = int(self.state.steps) - steps_before
            done += taken
            # A slice that had to compile looks slow, which only makes the next one short.
            clock.step_seconds = max(clock.elapsed() - began, _SHORTEST_SLICE_SECONDS) / max(taken, 1)
            if wants_check:
                self.plan = schedule.cut_short(np, self.plan, done)
            elif done < self.plan.steps:
                self._save_if_due()
        if clock.remaining() <= 0 and (done < self.plan.steps or self.plan.ending == RUNNING):
            self.plan = self.plan._replace(steps=np.int32(done), ending=np.int32(clock.ending))

    def _advance(self, count: np.int32) -> jax.Array:
        """Whether the solver wants a check."""
        if platforms.is_cpu():
            advance: Callable[..., Any] = functools.partial(loop.advance, hasty=self.haste.steps)
        else:
            advance = loop.advance_in_place
            if self.is_state_shared:
                with self.own_precision():
                    self.state = jax.tree.map(lambda leaf: leaf.copy(), self.state)
        with self.own_precision():
            self.state, wants_check = advance(self.solver, self.problem, self.state, count, self.tol)
        self.is_state_shared = False
        return wants_check

    def _save_if_due(self) -> None:
        """Checks grow far apart. This one searches for no bound, and the schedule does not count it."""
        checkpoint = self.watch.checkpoint
        if checkpoint is None or not checkpoint.is_due(False):
            return
        request = schedule.request(np, self.plan._replace(ending=np.int32(RUNNING)), affordable=0)
        solution, _ = self._certified(request)
        checkpoint.save(self.solver, _unfinished(self._postsolved(solution)))

    def _postsolved(self, solution: Solution) -> Solution:
        with self.own_precision():
            return self.presolved.postsolve(solution)

    def _certified(self, request: Request) -> tuple[Solution, Diagnostics]:
        arguments = self.solver, self.problem, self.state, self.proof, self.tol, request
        with self.own_precision():
            return loop.check(*arguments, self.haste.checks, self.confirms_rays)

    def _check(self) -> tuple[Solution, Diagnostics]:
        least = (
            np.clip(_WATCHED_ROWS / self.problem.n, FEWEST_STEPS, _MOST_WATCHED_STEPS)
            if self.is_watched
            else 0
        )
        request = schedule.request(np, self.plan, int(least), self.watch.clock.proof_steps())
        solution, diagnostics = self._certified(request)
        if not self.confirms_rays and np.asarray(diagnostics.suspects_ray):
            self.confirms_rays = True
            solution, diagnostics = self._certified(request)
        self.proof = Proof(bound=solution.bound, y=solution.y)
        self.is_state_shared = self.watch.keeps_solutions
        return solution, jax.tree.map(np.asarray, diagnostics)

    def _adapt_if_stalling(self, diagnostics: Diagnostics) -> None:
        plan = self.plan
        has_stalled = plan.ending in (Status.RANK_LIMIT, Status.STALLED)
        will_stall = plan.outside_span and plan.ending == RUNNING and plan.done >= self.next_adapting
        if not (has_stalled or will_stall):
            return
        gap = float(np.fmax(diagnostics.seen / self.tol, _LEAST_GAP_OUTSIDE)) if plan.outside_span else 0.0
        if self._adapt(Stall(gap_outside_span=gap)):
            self.next_adapting = 2 * plan.done
            self.plan = schedule.after_adapting(np, plan, self.max_steps)

    def _adapt(self, stall: Stall | None) -> bool:
        """Whether the solver had another state to offer."""
        adapted = self.solver.adapt(self.problem, self.state, float(self.tol), stall)
        if adapted is not None:
            self.state = adapted
            self.is_state_shared = True
        return adapted is not None
