"""Checks on what `solve` is given. Traced values cannot raise: the loop turns bad ones into a status."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsdp.linalg import memory
from jaxsdp.linalg.arrays import is_number, is_traced
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import Solver
from jaxsdp.solvers.interior_point import standard_form

_DEFAULT_STEPS = 100_000
# The schedule multiplies step counts, and they must stay within int32.
_MOST_STEPS = 2**28


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must come from a builder such as problems.maxcut, not be a {type(problem).__name__}"
        )
    if problem.domain.is_batch:
        raise ValueError("problem is a batch; solve it with jax.vmap(jaxsdp.solve)")


def check_objects(problem: Problem, solver: object, init: object) -> None:
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be a solver object such as jaxsdp.LowRank(), not {solver!r}")
    if problem.application is not None:
        problem.application.check_solver(problem, solver)
    if init is None:
        return
    if not isinstance(init, Solution):
        raise TypeError(f"init must be an earlier Solution, not a {type(init).__name__}")
    if init._factor is not None and init._factor.shape[:-1] != (problem.n,):
        raise ValueError(
            f"init has a factor of shape {init._factor.shape}, but the problem has order {problem.n}"
        )
    if init.y.shape != (problem.domain.m,):
        raise ValueError(
            f"init has y of shape {init.y.shape}, but the problem has {problem.domain.m} measurements"
        )


def as_steps(max_steps: Any) -> Any:
    """The step limit as an int32 scalar."""
    max_steps = _DEFAULT_STEPS if max_steps is None else max_steps
    if is_traced(max_steps) and np.ndim(max_steps) == 0:
        return max_steps.astype(np.int32)
    if not (is_number(max_steps, numbers.Integral) and max_steps >= 0):
        raise ValueError(f"max_steps must be an integer, 0 or more, not {max_steps!r}")
    return np.int32(min(int(max_steps), _MOST_STEPS))


def as_atol(problem: Problem, atol: Any) -> Any:
    """A scalar of the problem's real type, or None. A traced one that is out of range counts as zero."""
    if atol is None:
        return None
    if is_traced(atol) and np.ndim(atol) == 0:
        return jnp.where((atol >= 0) & (atol < np.inf), atol, 0).astype(problem.real)
    if not (is_number(atol, numbers.Real) and 0 <= atol < np.inf):
        raise ValueError(f"atol must be a number, 0 or more, not {atol!r}")
    return problem.real.type(min(float(atol), float(np.finfo(problem.real).max)))


def as_smoothing(problem: Problem, smoothing: Any) -> Any:
    """A scalar of the problem's real type, or None for exact derivatives."""
    if smoothing is None or (is_number(smoothing, numbers.Real) and smoothing == 0):
        return None
    is_traced_number = is_traced(smoothing) and np.ndim(smoothing) == 0
    if not (is_traced_number or (is_number(smoothing, numbers.Real) and 0 < smoothing < np.inf)):
        raise ValueError(f"smoothing must be a number, 0 or more, not {smoothing!r}")
    if not standard_form.exists(problem) or problem.application is not None:
        raise ValueError(
            "smoothing needs a problem over matrices with equalities, intervals or LeastSquares, "
            "and no pattern or max_eigenvalue"
        )
    memory.require("smoothing", standard_form.demands(problem).memory, "leave it out, for exact derivatives")
    return smoothing.astype(problem.real) if is_traced_number else problem.real.type(smoothing)


def check_time_limit(time_limit: Any) -> None:
    if time_limit is not None and not (is_number(time_limit, numbers.Real) and time_limit >= 0):
        raise ValueError(f"time_limit must be a number of seconds, 0 or more, not {time_limit!r}")


def check_functions(**functions: object) -> None:
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not a {type(function).__name__}")
