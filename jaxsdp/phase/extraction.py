"""`extract_signal`, and its derivative."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.compilation.programs import program
from jaxsdp.driver import derivatives
from jaxsdp.linalg import factorisations, random
from jaxsdp.linalg.arrays import check_count, is_traced, length, matmul
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.phase import builder
from jaxsdp.phase.best_fit import Found, best_fit
from jaxsdp.phase.flow.solver import AmplitudeFlow
from jaxsdp.phase.flow.state import FlowState, state_at
from jaxsdp.phase.signal import Signal, picture, signal_at
from jaxsdp.phase.stack import Stack, Unknowns
from jaxsdp.sensitivity import guards
from jaxsdp.solvers.base import DEFAULT_TOL

# A second start is made by default unless there are this many measurements, and this many for each unknown.
_COSTLY = 2**19
_AMPLE = 8
# A matrix is squared this often to find its top eigenvector, which separates eigenvalues 0.1% apart.
_SQUARINGS = 16
_NO_DERIVATIVE = (
    "of a signal only value and misfit have one, and with several modes or a fitted pupil or probe only "
    "misfit, since the data do not then fix the picture"
)


@standard_promotion()
def extract_signal(
    problem: Problem,
    solution: Solution,
    *,
    polish: bool = True,
    restarts: int | None = None,
    key: Array | int = 0,
) -> Signal:
    """The signal in a solution of `phase_retrieval`, with a warning if it is undetermined.

    Works under `jit`, `vmap` and `grad`, where `determined` stands in for the warning.

    Args:
        problem: from `phase_retrieval`.
        solution: of that problem; it need not be solved.
        polish: whether the top eigenvector of X goes on to the nearest best fit of rank one. That undoes
            the shrinking by a trace weight, and usually lowers the error.
        restarts: further fits from other starts, which show whether the signal is unique. By default
            one, but none under tracing, or on a large problem with 8 measurements for each unknown.
        key: for those starts.
    """
    _check(problem, solution)
    check_count("restarts", restarts, 0, optional=True)
    problem = builder.with_recovery(problem)
    key = random.as_key(key)
    if restarts is None:
        stack = Stack.of(problem)
        is_cheap = stack.setup.shape[0] < max(_COSTLY, _AMPLE * problem.n)
        # The frames of a scan fix neither the position nor the tilt of a picture whose probe is fitted.
        is_comparable = stack.setup.habits.is_convex or not stack.recovery.options.fit_probe
        restarts = int(is_cheap and is_comparable and not is_traced((problem, solution)))

    signal = _extracted(problem, solution, key, polish, restarts)
    if not is_traced(signal) and signal.warning:
        warnings.warn(signal.warning, stacklevel=3)  # past the decorator
    return signal


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _extracted(problem: Problem, solution: Solution, key: Array, polish: bool, restarts: int) -> Signal:
    return signal_at(problem, best_fit(problem, solution, key, polish, restarts))


@_extracted.defjvp
@standard_promotion()
def _extracted_jvp(
    polish: bool, restarts: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Signal, Signal]:
    """A polished signal moves with the optimum of its fit. Any other is a function of the factor."""
    problem, solution, key = primals
    found = best_fit(lax.stop_gradient(problem), lax.stop_gradient(solution), key, polish, restarts)
    signal = signal_at(lax.stop_gradient(problem), found)

    def fields(problem: Problem, factor: Array) -> dict[str, Array]:
        if polish or isinstance(solution.state, FlowState):
            state = FlowState(*[None] * len(FlowState._fields))._replace(point=found.fit.point, fit=found.fit)  # type: ignore[arg-type]
            fit = dataclasses.replace(lax.stop_gradient(solution), state=state)
            point = derivatives.optimum(AmplitudeFlow(), problem, fit, DEFAULT_TOL, signal.determined).point
        else:
            point = state_at(problem, _smooth_top_column(factor)[None], key).point
        return _signal_fields(problem, found, point, signal)

    arguments = guards.without_nan((problem, solution._factor))
    known, changes = jax.jvp(fields, arguments, (tangents[0], tangents[1]._factor))
    blank = guards.refused(signal, guards.seed(tangents[0]), _NO_DERIVATIVE)
    return dataclasses.replace(signal, **known), dataclasses.replace(blank, **changes)


@program()
def _signal_fields(problem: Problem, found: Found, point: Unknowns, signal: Signal) -> dict[str, Array]:
    """The fields of the signal that have derivatives, at a point near the one that was found."""
    moved = picture(problem, found.fit._replace(point=point))
    fields = {}
    for name in ("value", "misfit") if point.pupil is None and moved.modes is None else ("misfit",):
        source = getattr(moved, name)
        value = jnp.where(signal.determined, source, getattr(signal, name))
        fields[name] = guards.with_derivative(value, source, signal.determined)
    return fields


def _smooth_top_column(factor: Array) -> Array:
    """The top column by repeated squaring, which has a derivative even if the other eigenvalues are equal."""
    power = matmul(factor.conj().T, factor)
    near = factorisations.eigh(lax.stop_gradient(power))[1][:, -1:]
    for _ in range(_SQUARINGS):
        power /= jnp.trace(power)
        power = matmul(power, power)
    axis = matmul(power, near)
    return matmul(factor, axis / length(axis))


def _check(problem: Problem, solution: Solution) -> None:
    if not (isinstance(problem, Problem) and isinstance(solution, Solution)):
        raise TypeError("give a problem from phase_retrieval, and then its solution")
    if solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with {problem.n} rows")
