"""From a solution of `phase_retrieval` to the signal, and how far to trust it."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.driver import loop
from jaxsdp.linalg import factorisations, noise
from jaxsdp.linalg.arrays import check_count, divide, is_traced, length, matmul, pytree
from jaxsdp.model import inputs
from jaxsdp.model.losses import LeastSquares
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import Equality
from jaxsdp.solvers.low_rank import LowRank, state_at

# A signal is in doubt if this share of tr X lies beyond it, or an equally good fit is this far from it.
_SPREAD, _DISTANCE = 0.05, 0.05
# Noise spreads X by about 2.5 times the root of the misfit, and is allowed this many.
_NOISE_SPREAD = 4
# A second start is made by default unless there are this many measurements, and this many for each unknown.
_COSTLY, _AMPLE = 2**19, 8
# Descent goes in rounds of this many steps. A misfit below the next number is a perfect fit.
_ROUND, _PERFECT = 25, 2e-7


@pytree
class Signal:
    """A recovered signal. It is a pytree.

    Attributes:
        value: x, up to a global phase, which is chosen to make its sum real and positive.
        spread: the share of tr X that x x* leaves out. It is zero if X has rank one.
        disagreement: the `signal_error` of the furthest fit from another start that is as good. It is
            zero if there was none.
        determined: False if the spread is more than the noise explains, or if the disagreement is large.
    """

    value: Array
    spread: Array
    disagreement: Array
    determined: Array

    @property
    def warning(self) -> str | None:
        """Why the signal is undetermined, or None."""
        if self.determined:
            return None
        cause = f"another start fits equally well and differs by {float(self.disagreement):.0%}"
        if self.disagreement <= _DISTANCE:
            cause = f"the rank exceeds one, with {float(self.spread):.0%} of the trace beyond the signal"
        return f"the signal is undetermined: {cause}. More measurements would settle it"


def extract_signal(
    problem: Problem,
    solution: Solution,
    *,
    polish: bool = True,
    restarts: int | None = None,
    key: Array | int = 0,
) -> Signal:
    """The signal in a solution of `phase_retrieval`, with a warning if it is undetermined.

    Works under `jit` and `vmap`, where `determined` stands in for the warning.

    Args:
        problem: from `phase_retrieval`.
        solution: of that problem; it need not be solved.
        polish: whether the top eigenvector of X goes on to the nearest best fit of rank one. That undoes
            the shrinking by a trace weight, and usually lowers the error.
        restarts: further fits from random starts, which show whether the signal is unique. By default
            one, but none under tracing, or on a large problem with 8 measurements for each unknown.
        key: for those starts.
    """
    _check(problem, solution)
    check_count("restarts", restarts, 0, optional=True)
    fit, key = _as_fit(problem), noise.as_key(key)
    value, spread, explained = _top(fit, solution.factor, solution.sketch_errors, solution.measurements)
    if polish:
        value = _polished(fit, value, key)
    if restarts is None:
        restarts = int(
            not is_traced((problem, solution)) and problem.domain.m < max(_COSTLY, _AMPLE * problem.n)
        )

    disagreement = jnp.zeros_like(spread)
    for index in range(restarts):
        state = _descend(fit, loop.start(LowRank(), fit, noise.branch(key, index, 1), None)[0], rounds=80)
        rival = _polished(fit, _top(fit, state.factor, None, solution.measurements)[0], key)
        as_good = _misfit(fit, rival) <= 1.1 * _misfit(fit, value) + 10 * _PERFECT
        disagreement = jnp.maximum(disagreement, jnp.where(as_good, _error(rival, value), 0))

    signal = Signal(_shaped(fit, value), spread, disagreement, explained & (disagreement <= _DISTANCE))
    if not is_traced(signal) and signal.warning:
        warnings.warn(signal.warning, stacklevel=2)
    return signal


def _polished(fit: Problem, vector: Array, key: Array) -> Array:
    misfit = _misfit(fit, vector)
    if not is_traced(misfit) and misfit <= _PERFECT:
        return vector
    return _descend(fit, jax.jit(state_at)(fit, vector[:, None], jnp.int32(0), key), rounds=4).factor[:, 0]


def _steps(fit: Problem, state: Any, count: int) -> Any:
    return loop.advance(LowRank(), fit, state, np.int32(count), fit.real.type(0))[0]


def _descend(fit: Problem, state: Any, rounds: int) -> Any:
    """LowRank's steps, with the code that a default solve compiled, and no certificate."""
    if is_traced((fit, state)):
        return _steps(fit, state, _ROUND * min(rounds, 8))
    last = np.inf
    for _ in range(rounds):
        state = _steps(fit, state, _ROUND)
        misfit = float(_loss(fit, state.memory.totals.z))
        if not _PERFECT < misfit < 0.99 * last:
            break
        last = misfit
    return state


def _check(problem: Problem, solution: Solution) -> None:
    if not (isinstance(problem, Problem) and isinstance(solution, Solution)):
        raise TypeError("give a problem from phase_retrieval, and then its solution")
    if solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with {problem.n} rows")


def _as_fit(problem: Problem) -> Problem:
    """The misfit alone. The trace form becomes least squares."""
    cost, target = jax.tree.map(jnp.zeros_like, problem.cost), problem.target
    if isinstance(target, Equality):
        target = LeastSquares(target.b, 1 / length(target.b))
    return dataclasses.replace(
        problem, domain=dataclasses.replace(problem.matrices, cost=cost), target=target
    )


@jax.jit
def _top(fit: Problem, factor: Array, sketch_errors: Array | None, z: Array) -> tuple[Array, Array, Array]:
    """The top eigenvector at its length, the share of the trace beyond it, and if noise explains it."""
    squares, axes = factorisations.eigh(matmul(factor.conj().T, factor))
    size = jnp.sum(squares)
    rest = size - squares[-1] if sketch_errors is None else sketch_errors[0]
    spread = jnp.where(size > 0, jnp.clip(divide(rest, size), 0, 1), 1)
    allowed = jnp.minimum(_SPREAD + _NOISE_SPREAD * jnp.sqrt(jnp.abs(_loss(fit, z))), 0.5)
    return matmul(factor, axes[:, -1]), spread, spread <= allowed


@jax.jit
def _loss(fit: Problem, z: Array) -> Array:
    return fit.target._loss(z)


@jax.jit
def _misfit(fit: Problem, vector: Array) -> Array:
    return _loss(fit, fit.matrices.operator.measure(vector[:, None]))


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
