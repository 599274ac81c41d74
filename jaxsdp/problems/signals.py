"""From a solution of `phase_retrieval` to the signal, and how far to trust it."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.driver.solve import solve
from jaxsdp.linalg import noise
from jaxsdp.linalg.arrays import check_count, divide, inner, is_traced, length, matmul, pytree
from jaxsdp.linalg.eigenvectors import restarted_lanczos
from jaxsdp.model import inputs
from jaxsdp.model.losses import LeastSquares
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.problems.phase import TRACE_MARGIN
from jaxsdp.solvers.factor_descent import best_multiple

TUNE = [2.5]

# A signal is in doubt if this share of tr X lies beyond it, or an equally good fit is this far from it.
_SPREAD, _DISTANCE = 0.05, 0.05
# A second start is made by default unless there are this many measurements, and this many for each unknown.
_COSTLY, _AMPLE = 2**19, 8


@pytree
class Signal:
    """A recovered signal. It is a pytree.

    Attributes:
        value: x, up to a global phase, which is chosen to make its sum real and positive.
        spread: the share of tr X that x x* leaves out. It is zero if X has rank one.
        disagreement: the `signal_error` of the furthest fit from another start that is as good. It is
            zero if there was none.
    """

    value: Array
    spread: Array
    disagreement: Array

    @property
    def determined(self) -> Array:
        """False if the rank of X exceeds one, or if other starts fit as well and disagree."""
        return (self.spread <= _SPREAD) & (self.disagreement <= _DISTANCE)

    @property
    def warning(self) -> str | None:
        """Why the signal is undetermined, or None."""
        if self.determined:
            return None
        cause = f"another start fits equally well and differs by {float(self.disagreement):.0%}"
        if not self.spread <= _SPREAD:
            cause = f"the rank exceeds one, with {float(self.spread):.0%} of the trace beyond the signal"
        return (
            f"the signal is undetermined: {cause}. Take more measurements; for noisy ones, set a trace weight"
        )


def extract_signal(
    problem: Problem, solution: Solution, *, restarts: int | None = None, key: Array | int = 1
) -> Signal:
    """The top eigenvector of X, at the length that fits the intensities best. It warns if that is in doubt.

    Works under `jit` and `vmap`, where `determined` stands in for the warning.

    Args:
        problem: from `phase_retrieval`.
        solution: of that problem; it need not be solved.
        restarts: further solves from random starts, which show whether the signal is unique. By default
            one, but none under tracing, or where that is costly and there are 8 measurements for each unknown.
        key: for those starts.
    """
    _check(problem, solution)
    check_count("restarts", restarts, 0, optional=True)
    value, spread = _top(problem, solution.factor, solution.sketch_errors)
    if restarts is None:
        m = problem.domain.m
        restarts = int(not is_traced((problem, solution)) and m < max(_COSTLY, _AMPLE * problem.n))

    disagreement = jnp.zeros_like(spread)
    for index in range(restarts):
        other = solve(
            _as_fit(problem), key=noise.branch(noise.as_key(key), index), max_steps=_steps(problem, solution)
        )
        rival, _ = _top(problem, other.factor, None)
        as_good = other.solved | (_misfit(problem, rival) <= 1.1 * _misfit(problem, value))
        disagreement = jnp.maximum(disagreement, jnp.where(as_good, signal_error(rival, value), 0))

    signal = Signal(_shaped(problem, value), spread, disagreement)
    if not is_traced(signal) and signal.warning:
        warnings.warn(signal.warning, stacklevel=2)
    return signal


def _check(problem: Problem, solution: Solution) -> None:
    if not (isinstance(problem, Problem) and isinstance(solution, Solution)):
        raise TypeError("give a problem from phase_retrieval, and then its solution")
    if solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with {problem.n} rows")


def _steps(problem: Problem, solution: Solution) -> Array:
    return jnp.clip(3 * solution.steps, 200, 5000)


@jax.jit
def _as_fit(problem: Problem) -> Problem:
    """The problem as LowRank takes it. The trace form becomes least squares."""
    if problem.target._has_loss:
        return problem
    b = problem.target._project(jnp.zeros(problem.domain.m, problem.real))
    cost = problem.cost.rescaled(jnp.zeros((), problem.real), problem.domain.dtype)
    domain = dataclasses.replace(problem.matrices, cost=cost)
    return dataclasses.replace(problem, domain=domain, target=LeastSquares(b, 1 / length(b)))


@jax.jit
def _top(problem: Problem, factor: Array, sketch_errors: Array | None) -> tuple[Array, Array]:
    squares, axes = jnp.linalg.eigh(matmul(factor.conj().T, factor))
    vector, size = matmul(factor, axes[:, -1]), jnp.sum(squares)
    rest = size - squares[-1] if sketch_errors is None else sketch_errors[0]
    # A trace weight shrinks the signal, which this undoes.
    z = problem.matrices.operator.measure(vector[:, None])
    multiple = best_multiple(_as_fit(problem).target, problem.sign, jnp.zeros_like(size), z)
    return jnp.sqrt(multiple) * vector, jnp.where(size > 0, jnp.maximum(divide(rest, size), 0), 1)


@jax.jit
def _misfit(problem: Problem, vector: Array) -> Array:
    return _as_fit(problem).target._loss(problem.matrices.operator.measure(vector[:, None]))


@jax.jit
def _shaped(problem: Problem, vector: Array) -> Array:
    signal = problem.matrices.operator._to_signal(vector)
    return signal * _unit_phase(jnp.sum(signal)).conj()


def _unit_phase(value: Array) -> Array:
    return jnp.where(value == 0, 1, jnp.sign(value))


def signal_error(estimate: Any, truth: Any) -> Array:
    """The least ‖c · estimate − truth‖ / ‖truth‖ over the global phases c."""
    estimate, truth = inputs.as_array("estimate", estimate), inputs.as_array("truth", truth)
    if estimate.shape != truth.shape:
        raise ValueError(f"estimate has shape {estimate.shape}, but truth has shape {truth.shape}")
    return _error(estimate, truth)


@jax.jit
def _error(estimate: Array, truth: Array) -> Array:
    estimate, truth = estimate / length(truth), truth / length(truth)
    return length(estimate * _unit_phase(jnp.sum(estimate.conj() * truth)) - truth)


def trace_weight_for(problem: Problem, solution: Solution) -> Array:
    """A trace weight for noisy intensities, just large enough that the best X should have rank one.

    Args:
        problem: a fit from `phase_retrieval`.
        solution: any that has found the signal, such as that of `LowRank(max_rank=1)`.
    """
    _check(problem, solution)
    return _trace_weight(_as_fit(problem), _top(problem, solution.factor, solution.sketch_errors)[0])


@jax.jit
def _trace_weight(problem: Problem, vector: Array) -> Array:
    """What is left of the intensities makes X want another column. A weight of that size forbids it."""
    domain = problem.matrices
    adjoint = domain.operator.adjoint(-problem.target._gradient(domain.operator.measure(vector[:, None])))
    trace = (domain.trace if domain.cover is None else domain.cover.trace) / TRACE_MARGIN
    start = noise.box(jax.random.key(0), vector.shape, vector.dtype)
    top = restarted_lanczos(lambda v: trace * adjoint(v), start, jnp.int32(1))
    return TUNE[0] * jnp.maximum(inner(top, trace * adjoint(top)), 0)
