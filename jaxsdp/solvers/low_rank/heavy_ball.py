"""Polyak's heavy-ball method on a factor with unit rows, for the first steps with a dense C.

    T = U + c · D⁻¹C U / μ + β M,     U⁺ = T with its rows scaled to length one,     M⁺ = N (U⁺ − U).

Here C has no diagonal, D holds the lengths of its rows, μ is the spectral radius of D⁻¹C, and N holds the
lengths of the rows of T. An iteration is one product and one pass in single precision, and costs a tenth of
a conjugate gradient step. It has no safeguard, so conjugate gradients take over from it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import loops
from jaxsdp.linalg.arrays import divide, inner, row_inner, scale_rows, single_precision
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.low_rank import rank as ranks
from jaxsdp.solvers.low_rank.method import LowRankState
from jaxsdp.solvers.low_rank.riemannian_cg import RiemannianCG

# The steps that this method takes, and the iterations in each. Random graphs reach 1e-4 in 50 to 80.
_STEPS = 48
_ITERATIONS = 3
# c, just within the limit of stability, 2 (1 + β).
_STEP_SIZE = 3.3
# In iteration k, β = max(first, 1 − delay / (k + delay)).
_FIRST_MOMENTUM = 0.75
_MOMENTUM_DELAY = 10
_POWER_ITERATIONS = 8


class HeavyBall(RiemannianCG):
    """M is kept as the last direction, which conjugate gradients ignore while their slope is zero."""

    def advance(self, problem: Problem, state: LowRankState, count: Array) -> LowRankState:
        early = jnp.clip(_STEPS - state.age, 0, count)
        state = lax.cond(early > 0, lambda: _advance(problem, state, early), lambda: state)
        by_gradients = super().advance
        return lax.cond(early < count, lambda: by_gradients(problem, state, count - early), lambda: state)


def _advance(problem: Problem, state: LowRankState, count: Array) -> LowRankState:
    dtype = single_precision(state.factor.dtype)
    cost = problem.cost.rescaled(divide(problem.sign, problem.cost.field_sizes), dtype)

    def power_step(_: Array, vector: Array) -> Array:
        return cost.off_diagonal_product(vector * divide(1, jnp.sqrt(inner(vector, vector))))

    start = np.random.default_rng(0).random(problem.n).astype(dtype)
    vector = lax.fori_loop(0, _POWER_ITERATIONS, power_step, start)
    step_size = divide(_STEP_SIZE, jnp.sqrt(inner(vector, vector)))

    def iteration(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, factor, momentum = carry
        beta = jnp.maximum(_FIRST_MOMENTUM, 1 - _MOMENTUM_DELAY / (k + _MOMENTUM_DELAY))
        moved = factor + step_size * cost.off_diagonal_product(factor) + beta * momentum
        lengths = jnp.sqrt(row_inner(moved, moved))
        new = jnp.where(lengths[:, None] > 0, scale_rows(1 / lengths, moved), factor)
        return k + 1, new, moved - scale_rows(lengths, factor)

    # Columns of zeros stay zero, and fill the vector registers.
    rank = state.factor.shape[1]
    filling = ((0, 0), (0, ranks.rounded_up(rank) - rank))
    first = (jnp.pad(part.astype(dtype), filling) for part in (state.factor, state.memory.direction))
    k = (_ITERATIONS * state.age).astype(jnp.float32)
    _, *last = loops.repeat(_ITERATIONS * count, iteration, (k, *first), run=_ITERATIONS * _STEPS // 2)
    factor, momentum = (part[:, :rank].astype(state.factor.dtype) for part in last)
    return state._replace(factor=factor, memory=state.memory._replace(direction=momentum))
