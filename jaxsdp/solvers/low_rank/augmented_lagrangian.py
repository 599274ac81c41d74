"""The method of multipliers around L-BFGS on a factor, as in Burer and Monteiro's SDPLR.

L-BFGS lowers −sign · <C, X> + y · (A(X) − b) + (σ / 2) ‖A(X) − b‖². Every few steps, without waiting for it
to finish, y ← y + σ · (A(X) − b). The penalty σ drifts so that the violation and the gradient, each as a
change in the objective, fall together.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import divide, inner, length, select
from jaxsdp.linalg.eigenvectors import unit
from jaxsdp.model import penalties, scales
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.low_rank import lbfgs
from jaxsdp.solvers.low_rank import rank as ranks
from jaxsdp.solvers.low_rank.descent import Descent
from jaxsdp.solvers.low_rank.lbfgs import LbfgsState, Objective
from jaxsdp.solvers.low_rank.method import LowRankState

# The L-BFGS steps between updates of y.
_EPOCH = 8
# The penalty moves by the first factor when the violation, as a multiple of the gradient, is outside the
# range of the next two. It stays within the last factor of its first value.
_DRIFT = 1.25
_LEAST_VIOLATION = 0.25
_MOST_VIOLATION = 0.8
_MOST_BALANCE = 1e8
# The first penalty outweighs C by this factor at a random X of rank one. Otherwise U collapses to that rank.
_FIRST_PENALTY = 3
# The curvature of a row that is in no constraint, as a share of the mean.
_FREE_ROW_CURVATURE = 0.3
# The default rank is at most this, and keeps the factor within this many entries.
_START_RANK = 96
_START_ENTRIES = 2**23


class Dual(NamedTuple):
    y: Array  # in the sign of the maximum
    penalty: Array  # the first σ: one, or one for each measurement
    balance: Array  # what it is now multiplied by


class AugmentedLagrangian(Descent):
    def objective(self, problem: Problem) -> Objective:
        """Its loss is the constraint, which `_augmented` replaces."""
        objective = super().objective(problem)
        operator = problem.matrices.operator
        if objective.row_curvature is not None or not operator.has_entries:
            return objective
        # A row that is in many constraints is that much harder to move.
        sizes = operator.adjoint_sizes(
            penalties.row_weights(problem) * jnp.ones(problem.domain.m, problem.real)
        )
        return dataclasses.replace(
            objective, row_curvature=divide(sizes, jnp.mean(sizes)) + _FREE_ROW_CURVATURE
        )

    def start(self, problem: Problem, factor: Array, steps: Array, key: Array) -> LowRankState:
        state = super().start(problem, factor, steps, key)
        return state._replace(dual=_first_dual(problem, state.memory.point.totals.size, key))

    def advance(self, problem: Problem, state: LowRankState, count: Array) -> LowRankState:
        memory, dual = advance(self.objective(problem), state.memory, state.dual, count)
        return state._replace(factor=memory.point.factor, memory=memory, dual=dual)

    def iterate(self, problem: Problem, state: LowRankState) -> Iterate:
        point = self.primal_point(problem, state)
        y = _augmented(self.objective(problem), state.dual).loss.gradient(point.z)
        slack_value = problem.sign * point.cost_value - inner(y, point.z)
        y = problem.domain.with_trace_multiplier(problem.target, y, slack_value)
        return dataclasses.replace(point, y=problem.sign * y)

    def default_rank(self, problem: Problem) -> int:
        # Multipliers are poor at too low a rank, and a little over √m is usually enough.
        enough = math.isqrt(problem.domain.m) + ranks.STRIDE
        return ranks.rounded_down(min(enough, _START_ENTRIES // problem.n, _START_RANK))

    def first_factor(self, problem: Problem, noise: Array) -> Array:
        # The noise has the variance 1/3.
        return noise * jnp.sqrt(3 * scales.natural_entry(problem) / noise.shape[1])

    def with_multipliers(self, problem: Problem, state: LowRankState, earlier: Solution) -> LowRankState:
        y = jnp.nan_to_num(problem.sign * earlier.y.astype(problem.real), posinf=0, neginf=0)
        dual = state.dual._replace(y=problem.target.constrained(y))
        if isinstance(earlier.state, LowRankState) and earlier.state.dual is not None:
            dual = dual._replace(balance=earlier.state.dual.balance.astype(y.dtype))
        return state._replace(dual=dual)


def _first_dual(problem: Problem, trace: Array, key: Array) -> Dual:
    domain = problem.matrices
    weights = penalties.row_weights(problem)
    z = domain.operator.measure(jnp.sqrt(trace) * unit(random.uniform(key, (problem.n, 1), domain.dtype)))
    violation = length(weights * z)
    violation = jnp.where(violation > 0, violation, trace)
    cost = jnp.max(domain.cost.row_sums)
    penalty = _FIRST_PENALTY * jnp.where(cost > 0, cost, 1) * (trace / violation) / violation * weights**2
    return Dual(y=jnp.zeros_like(z), penalty=penalty, balance=jnp.ones_like(trace))


def _augmented(objective: Objective, dual: Dual) -> Objective:
    loss = penalties.Augmented(objective.loss, dual.y, dual.balance * dual.penalty)
    return dataclasses.replace(objective, loss=loss)


def advance(objective: Objective, state: LbfgsState, dual: Dual, count: Array) -> tuple[LbfgsState, Dual]:
    """`count` steps of L-BFGS, with an update of the multipliers at the end of each epoch."""
    end = state.age + count

    def run_epoch(carry: tuple[LbfgsState, Dual]) -> tuple[LbfgsState, Dual]:
        state, dual = carry
        steps = jnp.minimum(_EPOCH - state.age % _EPOCH, end - state.age)
        state = lbfgs.advance(_augmented(objective, dual), state, steps)
        updated = _updated(objective, state, dual)
        dual, gradient = select(state.age % _EPOCH == 0, updated, (dual, state.gradient.factor))
        return state._replace(gradient=state.gradient._replace(factor=gradient)), dual

    return lax.while_loop(lambda carry: carry[0].age < end, run_epoch, (state, dual))


def _updated(objective: Objective, state: LbfgsState, dual: Dual) -> tuple[Dual, Array]:
    """The next multipliers, and the last gradient corrected for them, so that L-BFGS keeps its memory."""
    point = state.point
    z = point.totals.z
    gradient = _augmented(objective, dual).loss.gradient(z)
    y = objective.loss.constrained(gradient)

    root = jnp.sqrt(dual.penalty)
    violation = length((y - dual.y) / root) / dual.balance * length(y / root)
    slope = length(state.gradient.factor) * jnp.sqrt(point.totals.size)
    is_small = (violation < _LEAST_VIOLATION * slope) & (violation > 0)
    power = jnp.where(violation > _MOST_VIOLATION * slope, 1, jnp.where(is_small, -1, 0))
    balance = jnp.clip(dual.balance * _DRIFT ** power.astype(z.dtype), 1 / _MOST_BALANCE, _MOST_BALANCE)
    new = Dual(y=y, penalty=dual.penalty, balance=balance)

    change = _augmented(objective, new).loss.gradient(z) - gradient
    correction = objective.domain.operator.adjoint_of_lifted(change, point.lifted)
    if objective.domain.trace is not None:
        correction -= divide(inner(point.factor, correction), point.totals.size) * point.factor
    return new, state.gradient.factor + correction
