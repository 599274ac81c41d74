"""CVXPY's status for a solution of the SDP."""

from typing import NamedTuple

import cvxpy.settings as keys
import numpy as np

from jaxsdp.linalg.elimination import Reduced
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status

# The largest residual of an unsolved problem that is still reported as "optimal_inaccurate", and the largest
# share of the trace that a sketch may lose in one that is reported as "optimal".
_INACCURATE = 1e-4
# The error of an "optimal" value may be this multiple of `tol`, since each of its terms may reach `tol`.
_OPTIMAL_ERROR_FACTOR = 10
# The largest error of an "optimal_inaccurate" value: ten times `_INACCURATE`, for the same reason.
_INACCURATE_ERROR = 1e-3
# The rounding error of a sum, as a fraction of its terms.
_ROUNDING = 4 * np.finfo(float).eps


class Outcome(NamedTuple):
    """The answer to a reduced problem."""

    status: str
    values: np.ndarray  # the cone's variables
    multipliers: np.ndarray
    solution: Solution | None


def from_solution(solution: Solution) -> str:
    """The status that the solver's verdict and residuals support."""
    # A sketch's figures describe a matrix of which its factor may hold only a part.
    errors = solution.sketch_errors
    lost = 0 if errors is None else np.asarray(errors)[-1] / np.sum(np.asarray(solution._factor) ** 2)
    known = {
        Status.SOLVED: keys.OPTIMAL if lost <= _INACCURATE else keys.OPTIMAL_INACCURATE,
        Status.INFEASIBLE: keys.INFEASIBLE,
        Status.UNBOUNDED: keys.UNBOUNDED,
        Status.MAX_STEPS: keys.USER_LIMIT,
        Status.TIME_LIMIT: keys.USER_LIMIT,
    }
    return known.get(solution.status, keys.OPTIMAL_INACCURATE if is_near(solution) else keys.SOLVER_ERROR)


def is_near(solution: Solution) -> bool:
    return bool(np.max(solution.residuals) <= _INACCURATE)


def value_error(reduced: Reduced, outcome: Outcome, squares: slice, reported: float) -> float:
    """An estimate of the absolute error of `reported`, the objective of `reduced` at the restored variables.

    The solver's relative gap has a floor under its denominator, so it can be small while a value that is the
    difference of huge terms is wrong. This estimate has no floor.
    """
    _, values, y, solution = outcome
    assert solution is not None
    dual_value = float(solution.bound)
    if not np.isfinite(dual_value):
        gradient = (reduced.cost - y @ reduced.matrix)[squares]
        dual_value = reduced.offset + reduced.b @ y - gradient @ gradient / 2
    gap = np.ptp([float(solution.objective), dual_value, reported])
    priced_violation = abs(y @ (reduced.matrix @ values - reduced.b))
    terms = abs(reduced.offset) + np.abs(reduced.b) @ np.abs(y) + np.abs(reduced.cost) @ np.abs(values)
    return float(gap + priced_violation + _ROUNDING * terms)


def limited_by_error(status: str, error: float, value: float, tol: float) -> str:
    """`status`, which is one of the two optimal ones, lowered to what the error of the value supports."""
    relative_error = error / max(abs(value), 1)
    if status == keys.OPTIMAL and relative_error <= _OPTIMAL_ERROR_FACTOR * tol:
        return keys.OPTIMAL
    return keys.OPTIMAL_INACCURATE if relative_error <= _INACCURATE_ERROR else keys.SOLVER_ERROR
