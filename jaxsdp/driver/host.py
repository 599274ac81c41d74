"""One solver driven from Python. It adds what a compiled loop cannot have: progress, a clock, checkpoints,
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
from jaxsdp.certificate.rejudging import Tolerance, ended, rejudged
from jaxsdp.certificate.request import Request
from jaxsdp.driver import loop, precompile, schedule
from jaxsdp.driver.best import Result
from jaxsdp.driver.checkpoints import Checkpoint
from jaxsdp.driver.clock import Clock
from jaxsdp.driver.handover import Trial
from jaxsdp.driver.plan import Attempt, Form
from jaxsdp.driver.precompile import Unoptimised
from jaxsdp.linalg import memory
from jaxsdp.linalg.eigenvalue_bounds import FEWEST_STEPS
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING, UNDECIDED, Status
from jaxsdp.presolve import widening
from jaxsdp.presolve.stage import presolve
from jaxsdp.solvers.base import Stall

# A cautious guess at the seconds of a pass over a factor, for each row. It holds until a slice has been
# timed.
_SECONDS_PER_ROW = 2e-7
_SHORTEST_SLICE_SECONDS = 1e-6
# While progress is shown, each check gets as many Lanczos steps as pass over this many rows, up to a limit.
_WATCHED_ROWS = 4e6
_MOST_WATCHED_STEPS = 400
# A gap outside the span of the factor is reported as at least this share of the tolerance.
_LEAST_GAP_OUTSIDE = 0.1
# If the user's data show more error than the solver's, its tolerance is multiplied by this, and it goes on.
_TIGHTENING = 0.1


class Watch(NamedTuple):
    """How a run is followed."""

    clock: Clock
    show: Callable[[Solution, Result | None], None]  # at each check but the last
    wants_bounds: bool
    keeps_solutions: bool  # if not, `show` gets only the solver's figures
    checkpoint: Checkpoint | None
    save: Callable[[Result], None]


def _error(solution: Solution, diagnostics: Diagnostics) -> float:
    """The residuals, or what the check saw of the gap where it proved less."""
    return float(np.fmin(np.max(jax.device_get(solution.residuals)), diagnostics.seen))


class Run:
    """One solver on one problem. Only the latest state is referred to, since it is most of the memory."""

    def __init__(
        self,
        attempt: Attempt,
        form: Form,
        key: jax.Array,
        earlier: Solution | None,
        tolerance: Tolerance,
        max_steps: int,
        steps_before: int,
        watch: Watch,
    ) -> None:
        self.solver = attempt.solver
        self.form = form
        self.tolerance = tolerance
        self.max_steps = max_steps
        self.watch = watch
        self.next_adapting = 0
        self.confirms_rays = False  # the code for that is compiled once a point looks like one
        self.is_tightened = False
        self.is_state_shared = True  # with the key, an earlier solution or a callback
        self.own_precision = functools.partial(widening.context, form.problem, self.solver)
        with self.own_precision():
            self._start(form.problem, key, earlier, attempt.reduces)
        self.uncounted_steps = steps_before - int(self.state.steps)
        self.best_bound = self.problem.sign * np.inf

    def _start(self, problem: Problem, key: jax.Array, earlier: Solution | None, reduce: bool) -> None:
        solver = self.solver
        watch = self.watch
        transform = watch.checkpoint is None or watch.checkpoint.is_presolved
        self.presolved = presolve(
            problem, solver, transform=transform, reduce=reduce, classes=watch.checkpoint is None
        )
        problem = self.presolved.problem
        memory.release(problem.n + problem.domain.m)
        if self.tolerance.atol is not None:
            problem = dataclasses.replace(problem, atol=problem.real.type(self.tolerance.atol))
        self.problem = problem = solver.with_constants(problem)
        self.tol = tol = problem.real.type(self.tolerance.tol)
        # Someone who is watching wants a bound at every check. Beside the steps on a loss that is too costly.
        self.is_watched = watch.wants_bounds and not problem.target.has_loss
        watch.clock.step_seconds = (
            _SECONDS_PER_ROW * max(problem.n, problem.domain.m) * solver.traits.step_cost
        )

        earlier = self.presolved.forward(earlier)
        self.plan = schedule.first(np, problem, tol, self.max_steps, resumed=earlier is not None)
        self.unoptimised = Unoptimised.of(solver, problem)
        request = schedule.request(np, self.plan)
        with precompile.pieces(solver, problem, key, earlier, tol, request, self.unoptimised):
            self.state, self.proof = loop.start(
                solver, problem, key, earlier, unoptimised=self.unoptimised.checks
            )
        self._adapt(None)
        memory.release(problem.n + problem.domain.m)

    def finish(self, trial: Trial | None = None) -> Result:
        """A solver that is on `trial` may be ended early."""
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
                solution = ended(solution, Status.STALLED)
            result = None
            if code != RUNNING or self.watch.keeps_solutions:
                result = self._result(solution, diagnostics)
                if code != RUNNING and result.code != RUNNING:
                    return result
            if code == Status.SOLVED:
                self._tighten()
            self.watch.show(solution, result)
            del solution, result  # their factor is the largest array there is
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
        if self.unoptimised.checks:
            self.unoptimised = Unoptimised.of(self.solver, self.problem, int(self.plan.steps))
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
        if not loop.is_in_place(self.problem):
            advance: Callable[..., Any] = functools.partial(loop.advance, unoptimised=self.unoptimised.steps)
        else:
            advance = loop.advance_in_place
            if self.is_state_shared:
                with self.own_precision():
                    self.state = jax.tree.map(lambda leaf: leaf.copy(), self.state)
        with self.own_precision():
            self.state, wants_check = advance(self.solver, self.problem, self.state, count, self.tol)
        self.is_state_shared = False
        memory.release(self.problem.n + self.problem.domain.m)
        return wants_check

    def _save_if_due(self) -> None:
        """Checks grow far apart. This one searches for no bound, and the schedule does not count it."""
        checkpoint = self.watch.checkpoint
        if checkpoint is None or not checkpoint.is_due(False):
            return
        request = schedule.request(np, self.plan._replace(ending=np.int32(RUNNING)), affordable=0)
        self.watch.save(self._result(*self._certified(request)))

    def _result(self, solution: Solution, diagnostics: Diagnostics) -> Result:
        """In the user's terms, and judged on the user's data."""
        errors = checked = diagnostics.errors
        code = int(solution._code)
        sign = self.problem.sign
        is_short = code in UNDECIDED
        if is_short and self.form.is_given and sign * self.best_bound < sign * errors.bound:
            # Where nothing bounds X, the check prefers its own multipliers to an earlier proof.
            solution = dataclasses.replace(solution, bound=self.proof.bound, y=self.proof.y)
            errors = errors.with_bound(self.best_bound)
        may_pass = errors is checked
        with self.own_precision():
            solution, errors = self.presolved.postsolve_measured(solution, errors)
        if is_short or code == Status.SOLVED:
            errors = self.form.measured(solution, errors, float(self.tolerance.tol))
            if errors is not checked or self.is_tightened:
                ending = code if is_short else self._ending_if_inaccurate()
                solution = rejudged(solution, errors, sign, self.tolerance, ending, may_pass)
        return Result(solution, errors, self.form, type(self.solver).__name__, self.solver)

    def _ending_if_inaccurate(self) -> int:
        if _TIGHTENING * self.tol < np.finfo(self.problem.real).eps:
            return termination.precision_status(self.problem.real)
        return int(self.plan.ending)

    def _tighten(self) -> None:
        self.is_tightened = True
        self.tol = self.problem.real.type(_TIGHTENING * self.tol)
        if self.problem.atol is not None:
            atol = self.problem.real.type(_TIGHTENING * self.problem.atol)
            self.problem = dataclasses.replace(self.problem, atol=atol)

    def _certified(self, request: Request) -> tuple[Solution, Diagnostics]:
        arguments = self.solver, self.problem, self.state, self.proof, self.tol, request
        with self.own_precision():
            solution, diagnostics = loop.check(*arguments, self.unoptimised.checks, self.confirms_rays)
        memory.release(self.problem.n + self.problem.domain.m)
        if self.uncounted_steps:
            steps = jax.device_put(np.int32(int(solution.steps) + self.uncounted_steps))
            solution = dataclasses.replace(solution, steps=steps)
        return solution, jax.tree.map(np.asarray, diagnostics)

    def _check(self) -> tuple[Solution, Diagnostics]:
        least = (
            np.clip(_WATCHED_ROWS / self.problem.n, FEWEST_STEPS, _MOST_WATCHED_STEPS)
            if self.is_watched
            else 0
        )
        request = schedule.request(
            np, self.plan, int(least), self.watch.clock.proof_steps(self.solver.traits.products)
        )
        solution, diagnostics = self._certified(request)
        if not self.confirms_rays and diagnostics.suspects_ray:
            self.confirms_rays = True
            solution, diagnostics = self._certified(request)
        sign = self.problem.sign
        if self.problem.domain.proved_by_y and sign * diagnostics.errors.bound < sign * self.best_bound:
            self.best_bound = diagnostics.errors.bound
            self.proof = Proof(bound=solution.bound, y=solution.y)
        self.is_state_shared = self.watch.keeps_solutions
        return solution, diagnostics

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
        with self.own_precision():
            adapted = self.solver.adapt(self.problem, self.state, float(self.tol), stall)
        if adapted is not None:
            self.state = adapted
            self.is_state_shared = True
        return adapted is not None
