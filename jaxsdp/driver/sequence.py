"""Running the solvers of a choice one after another, from the host."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsdp.driver import choice as choices
from jaxsdp.driver import handover
from jaxsdp.driver.choice import Choice
from jaxsdp.driver.handover import Trial, UntilThin
from jaxsdp.driver.host import Run, Watch
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.presolve.stage import has_unwieldy_multipliers
from jaxsdp.solvers.base import Solver
from jaxsdp.solvers.interior_point.solver import InteriorPointState


@dataclasses.dataclass(frozen=True)
class Sequence:
    """One call of `solve`, whose limits on steps and time all its solvers share."""

    problem: Problem
    key: jax.Array
    earlier: Solution | None
    tol: np.floating
    max_steps: int
    watch: Watch

    def run(self, choice: Choice) -> Solution:
        solution = self._first_answer(choice)
        is_by_interior_point = isinstance(solution.state, InteriorPointState)
        if (
            is_by_interior_point
            and solution.status == Status.SOLVED
            and has_unwieldy_multipliers(self.problem, solution)
        ):
            return self._without_reduction(choice.solver, solution)
        return solution

    def _without_reduction(self, solver: Solver[Any], reduced: Solution) -> Solution:
        """The problem as it is may have multipliers that can be checked. The reduced one knows the value."""
        watch = self.watch._replace(checkpoint=None)
        run = Run(
            solver, self.problem, self.key, None, self.tol, self._steps_left(reduced), watch, reduce=False
        )
        plain = run.finish("again without facial reduction, whose multipliers are too large to check")
        value = float(reduced.objective)
        agrees = abs(float(plain.objective) - value) <= 2 * self.tol * abs(value)
        better = plain if plain.solved and agrees else reduced
        return dataclasses.replace(
            better, steps=jax.device_put(np.int32(int(reduced.steps) + int(plain.steps)))
        )

    def _first_answer(self, choice: Choice) -> Solution:
        if choice.may_turn_thin:
            return self._with_thin_finish(choice)
        if choice.trial is None:
            return self._one(choice.solver, self.earlier, choice.reason)
        if self.earlier is not None and choice.is_past_trial(self.earlier):
            return self._one(choice.solver, self.earlier, "going on from an earlier solve")
        return self._with_trial(choice, choice.trial)

    def _with_trial(self, choice: Choice, on_trial: Solver[Any]) -> Solution:
        trial = Trial(choice.trial_steps, float(self.tol))
        first = self._one(on_trial, self.earlier, choice.reason, trial)
        if self._is_final(first):
            return first
        is_rescue = first.status == Status.STALLED and choice.rescue_steps is not None
        most_steps = choice.rescue_steps if is_rescue else None
        second = self._one(choice.solver, first, _since(on_trial, trial, first), most_steps=most_steps)
        if (is_rescue or first.status == Status.RECOVERED) and second.status != Status.SOLVED:
            return dataclasses.replace(first, steps=second.steps)
        return self._better(first, second)

    def _with_thin_finish(self, choice: Choice) -> Solution:
        """If the thin factor fails, the first solver goes on from where it was."""
        until_thin = UntilThin()
        first = self._one(choice.solver, self.earlier, choice.reason, until_thin)
        if until_thin.verdict is None or self._is_final(first):
            return first
        thin = handover.thinned(first)
        finisher = choices.finisher(thin)
        trial = Trial(choices.FINISHING_STEPS, float(self.tol))
        second = self._one(finisher, thin, _since(choice.solver, until_thin, first), trial)
        if self._is_final(second):
            return self._better(first, second)
        first = dataclasses.replace(first, steps=second.steps)
        return self._better(second, self._one(choice.solver, first, _since(finisher, trial, second)))

    def _one(
        self,
        solver: Solver[Any],
        start: Solution | None,
        reason: str,
        trial: Trial | None = None,
        most_steps: int | None = None,
    ) -> Solution:
        steps = self._steps_left(start) if most_steps is None else min(self._steps_left(start), most_steps)
        return Run(solver, self.problem, self.key, start, self.tol, steps, self.watch).finish(reason, trial)

    def _steps_left(self, latest: Solution | None) -> int:
        before, now = (0 if each is None else int(each.steps) for each in (self.earlier, latest))
        return self.max_steps - (now - before)

    def _is_final(self, solution: Solution) -> bool:
        verdicts = (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED, self.watch.clock.ending)
        return solution.status in verdicts or self._steps_left(solution) <= 0

    def _better(self, first: Solution, second: Solution) -> Solution:
        """The second, unless it ended without a verdict, and further from the tolerance."""
        is_unsettled = second.status in (Status.MAX_STEPS, Status.STALLED, self.watch.clock.ending)
        if is_unsettled and max(first.residuals) < max(second.residuals):
            return dataclasses.replace(first, steps=second.steps, _code=second._code)
        return second


def _since(solver: Solver[Any], trial: Trial, solution: Solution) -> str:
    return f"since {type(solver).__name__} {trial.verdict or f'ended as {solution.status}'}"
