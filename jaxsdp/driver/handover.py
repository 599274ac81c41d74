"""When a solver that is on trial gives way to the next. It goes by steps, so that a solve can be repeated."""

import math

import numpy as np

from jaxsdp.model.solution import Solution

# A trial is not judged before this share of its step budget, or this many if that is fewer.
_GRACE_SHARE = 0.25
_MOST_GRACE = 400
# However promising, it gets at most this multiple of those steps.
_MOST_OVERRUN = 3
# What `UntilNear` allows.
_PATIENT_STEPS = 2000


class Trial:
    """It goes on for as long as the steps that it still seems to need are fewer than `budget`."""

    def __init__(self, budget: float, tol: float) -> None:
        self._budget = budget
        self._tol = tol
        self._least_errors: list[tuple[int, float]] = []
        self.verdict: str | None = None  # why it was given up

    def is_over(self, steps: int, error: float, solution: Solution) -> bool:
        """After a check that found this relative error in this solution."""
        least = self._least_errors[-1][1] if self._least_errors else math.inf
        least = max(min(least, error), self._tol)
        self._least_errors.append((steps, least))
        if steps < min(_GRACE_SHARE * self._budget, _MOST_GRACE):
            return False
        if steps >= _MOST_OVERRUN * self._budget or self._steps_needed() > self._budget:
            self.verdict = f"had reached only {error:.0e} in {steps:,} steps"
        return self.verdict is not None

    def _steps_needed(self) -> float:
        """If the error goes on falling at its rate over the second half of the steps so far."""
        steps, error = self._least_errors[-1]
        earlier = [entry for entry in self._least_errors if entry[0] <= steps / 2]
        if not earlier or error <= self._tol:
            return 0
        earlier_steps, earlier_error = earlier[-1]
        if not error < earlier_error:
            return math.inf
        return (steps - earlier_steps) * math.log(error / self._tol) / math.log(earlier_error / error)


class UntilNear(Trial):
    """On a degenerate model ADMM's last digits can take hours. It gets a limited number of steps for them."""

    def __init__(self, near: float) -> None:
        self._near = near
        self.verdict = None

    def is_over(self, steps: int, error: float, solution: Solution) -> bool:
        if steps >= _PATIENT_STEPS and np.max(solution.residuals) <= self._near:
            self.verdict = f"had reached only {error:.0e} in {steps:,} steps"
        return self.verdict is not None
