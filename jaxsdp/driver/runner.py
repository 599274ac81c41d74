"""Running a plan from the host, under one clock and one count of steps."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp.certificate.rejudging import Tolerance, ended
from jaxsdp.driver.best import Best, Result
from jaxsdp.driver.checkpoints import Checkpoint
from jaxsdp.driver.clock import Clock
from jaxsdp.driver.host import Run, Watch
from jaxsdp.driver.plan import Attempt, Ended, Form, Stage
from jaxsdp.driver.progress import Progress, snapshot
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING, VERDICTS, Status


class Audience(NamedTuple):
    """Who follows the solve."""

    report: Callable[[Progress], object] | None = None
    callback: Callable[[Solution], object] | None = None
    checkpoint: Checkpoint | None = None


class Runner:
    """One call of `solve`."""

    def __init__(
        self, key: jax.Array, tolerance: Tolerance, max_steps: int, clock: Clock, audience: Audience
    ) -> None:
        self.best = Best(tolerance)
        self._key = key
        self._tolerance = tolerance
        self._steps_left = int(max_steps)
        self._steps = 0
        self._is_cut_short = False
        self._clock = clock
        self._audience = audience
        self._attempt: Attempt | None = None  # the latest, with its solver and its reason settled
        self._answer: Result | None = None

    def run(self, plan: Iterable[Stage], earlier: Solution | None = None) -> Result:
        """`earlier` is a start for the first form."""
        self._steps = 0 if earlier is None else int(earlier.steps)
        for form, attempts in plan:
            self._run_stage(form, attempts, earlier)
            earlier = None
            assert self._answer is not None
            if self._answer.code in VERDICTS or self._is_out_of_limits:
                break
        assert self._answer is not None
        self._show(self._answer.solution, self._answer, is_last=True)
        return self._answer

    def _run_stage(self, form: Form, attempts: list[Attempt], earlier: Solution | None) -> None:
        history: list[Ended] = []
        for attempt in attempts:
            if history and (self._is_out_of_limits or not attempt.follows(history[-1])):
                continue
            if self._answer is not None:
                self._show(self._answer.solution, self._answer)
            start = history[-1].solution if history else earlier
            if attempt.reason is None:
                attempt = attempt._replace(reason=_since(history[-1]) if history else "as planned")
            history.append(self._run_attempt(form, attempt, start if attempt.reduces else None))

    def _run_attempt(self, form: Form, attempt: Attempt, start: Solution | None) -> Ended:
        self._attempt = attempt
        report, callback, checkpoint = self._audience
        watch = Watch(
            clock=self._clock,
            show=self._show_check,
            wants_bounds=report is not None,
            keeps_solutions=callback is not None or checkpoint is not None,
            checkpoint=checkpoint,
            save=lambda latest: self._save(self._so_far(latest)),
        )
        steps = min(self._steps_left, attempt.most_steps or self._steps_left)
        trial = attempt.trial(float(self._tolerance.tol)) if attempt.trial else None
        run = Run(attempt, form, self._key, start, self._tolerance, steps, self._steps, watch)
        latest = run.finish(trial)
        self._steps_left -= int(latest.solution.steps) - self._steps
        self._steps = int(latest.solution.steps)
        self._is_cut_short = latest.code in (Status.TIME_LIMIT, Status.INTERRUPTED)
        self._answer = self.best.add(latest, attempt.must_solve)
        return Ended(latest.solution, trial.verdict if trial else None, attempt)

    @property
    def _is_out_of_limits(self) -> bool:
        return self._is_cut_short or self._steps_left <= 0

    def _so_far(self, latest: Result) -> Result:
        assert self._attempt is not None
        return self.best.with_latest(latest, self._attempt.must_solve)

    def _show_check(self, figures: Solution, latest: Result | None) -> None:
        self._show(figures, None if latest is None else self._so_far(latest))

    def _show(self, figures: Solution, answer: Result | None, is_last: bool = False) -> None:
        """The progress has the running solver's own figures. The others get the best answer so far."""
        report, callback, checkpoint = self._audience
        if answer is not None and checkpoint is not None and (is_last or checkpoint.is_due(True)):
            self._save(answer, is_last)
        if answer is not None and callback is not None:
            callback(answer.solution if is_last else _unfinished(answer.solution))
        if report is not None:
            assert self._attempt is not None
            solver, reason = type(self._attempt.solver).__name__, self._attempt.reason or ""
            report(snapshot(figures, self._clock.elapsed(), solver, reason))

    def _save(self, answer: Result, is_last: bool = False) -> None:
        checkpoint = self._audience.checkpoint
        if checkpoint is not None and answer.code != Status.NOT_FINITE:
            checkpoint.save(answer if is_last else answer._replace(solution=_unfinished(answer.solution)))


def _unfinished(solution: Solution) -> Solution:
    """The plan goes on, however the attempt that found this point ended."""
    running: Any = np.int32(RUNNING)
    return ended(dataclasses.replace(solution, _code=running), Status.INTERRUPTED)


def _since(last: Ended) -> str:
    return f"since {type(last.attempt.solver).__name__} {last.verdict or f'ended as {last.solution.status}'}"
