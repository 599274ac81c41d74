"""The verdict on the host, for errors that were measured on the user's own data after the compiled check."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp.certificate import accuracy
from jaxsdp.certificate.accuracy import Errors
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING, Status


class Tolerance(NamedTuple):
    tol: Any
    atol: Any | None  # None for the default


def rejudged(
    solution: Solution, errors: Errors, sign: int, tolerance: Tolerance, ending: int, may_pass: bool = True
) -> Solution:
    """With the figures that follow from these errors. Its status is `SOLVED`, or else `ending`.

    A point that was joined to the bound of other multipliers may not pass, since they did not price it.
    """
    with np.errstate(all="ignore"):
        verdict = accuracy.judge(np, errors, sign, *tolerance)
        figures = jax.tree.map(lambda figure: np.asarray(figure, solution.objective.dtype), verdict.figures)
    code = np.int32(Status.SOLVED if verdict.is_met and may_pass else ending)
    return dataclasses.replace(solution, **jax.device_put(figures | {"_code": code}))


def ended(solution: Solution, ending: Status) -> Solution:
    """A solution that is handed out before the certificate has come to a verdict gets the driver's reason."""
    if int(solution._code) != RUNNING:
        return solution
    return dataclasses.replace(solution, _code=jax.device_put(np.int32(ending)))


def of_feasible_point(objective: float, bound: float) -> Errors:
    """For a point that meets the constraints exactly."""
    numbers = map(np.float64, (objective, bound, abs(objective - bound), 0, 0, 0, 0))
    return Errors._make([*numbers, False])
