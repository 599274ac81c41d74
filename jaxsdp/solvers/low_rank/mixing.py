"""The mixing method of Wang, Chang and Kolter, over-relaxed: coordinate ascent on a factor with unit rows.

With the other rows fixed, the best row uᵢ points along gᵢ = Σⱼ≠ᵢ Cᵢⱼ uⱼ. The update is

    uᵢ ← normalise(uᵢ + ω · (gᵢ / ‖gᵢ‖ − uᵢ)).

Their method has ω = 1. Any ω < 2 still never lowers the objective, and acts as momentum: ω rises towards 2 as
the errors that remain become smoother.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg.arrays import divide, unit_rows
from jaxsdp.model.matrices import Matrix
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.low_rank.method import LowRankState, OnUnitRows

# In sweep k, ω = max(first, 2 − rate / (k + delay)), which is the schedule of Nesterov's momentum.
_FIRST_RELAXATION = 1.6
_RELAXATION_RATE = 8
_RELAXATION_DELAY = 10
# float32 factors have reached gaps of about 1e-8, so using them down to this tolerance leaves a wide margin.
_FLOAT32_TOL = 5e-7


class Mixing(OnUnitRows):
    def advance(self, problem: Problem, state: LowRankState, count: Array) -> LowRankState:
        return state._replace(factor=advance(problem.cost, problem.sign, state.factor, state.age, count))

    def working_type(self, dtype: jnp.dtype, tol: float) -> jnp.dtype:
        narrow = np.dtype(np.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else np.float32)
        return narrow if tol >= _FLOAT32_TOL else dtype


def advance(cost: Matrix, sign: int, factor: Array, age: Array, count: Array) -> Array:
    """`count` sweeps that raise sign · <C, U U*>, after `age` earlier ones."""
    # Only the direction of gᵢ matters, so scaling each row keeps any data within float32's range.
    scaled = cost.rescaled(divide(sign, cost.row_sums), factor.dtype)

    def sweep(index: Array, factor: Array) -> Array:
        k = index.astype(scaled.diagonal.dtype)
        relaxation = jnp.maximum(_FIRST_RELAXATION, 2 - _RELAXATION_RATE / (k + _RELAXATION_DELAY))

        def update(_: Array, rows: Array, gradient: Array) -> Array:
            return unit_rows(rows + relaxation * (unit_rows(gradient) - rows))

        return scaled.sweep(factor, update)

    return lax.fori_loop(age, age + count, sweep, factor)
