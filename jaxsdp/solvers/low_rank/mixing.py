"""The mixing method of Wang, Chang and Kolter, over-relaxed: coordinate ascent on a factor with unit rows.

With the other rows fixed, the best row uᵢ points along gᵢ = Σⱼ≠ᵢ Cᵢⱼ uⱼ. The update is

    uᵢ ← normalise(uᵢ + ω · (gᵢ / ‖gᵢ‖ − uᵢ)).

Their method has ω = 1. Any ω < 2 still never lowers the objective, and acts as momentum: ω rises towards 2 as
the errors that remain become smoother.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import platforms
from jaxsdp.linalg.arrays import divide, single_precision, unit_rows
from jaxsdp.model.matrices import Matrix
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.low_rank import riemannian_cg
from jaxsdp.solvers.low_rank.method import LowRankState, OnUnitRows
from jaxsdp.solvers.low_rank.rank import STRIDE

# In sweep k, ω = max(first, 2 − rate / (k + delay)), which is the schedule of Nesterov's momentum.
_FIRST_RELAXATION = 1.6
_RELAXATION_RATE = 8
_RELAXATION_DELAY = 10
# float32 factors have reached gaps of about 1e-8, so using them down to this tolerance leaves a wide margin.
_FLOAT32_TOL = 5e-7
# See `_unit_rows`. A taller tile is large enough for that call.
_FOLDED_ROWS = 256


class Mixing(OnUnitRows):
    def advance(self, problem: Problem, state: LowRankState, count: Array) -> LowRankState:
        """A sweep is a chain of narrow kernels, so an accelerator takes conjugate gradient steps instead."""

        def by_sweeps(factor: Array) -> Array:
            return advance(problem.cost, problem.sign, factor, state.age, count)

        def by_products(factor: Array) -> Array:
            memory = riemannian_cg.RiemannianCG().first_memory(factor)
            return riemannian_cg.advance(problem.cost, problem.sign, factor, memory, count)[0]

        return state._replace(factor=platforms.either(by_sweeps, by_products, state.factor))

    def working_type(self, dtype: jnp.dtype, tol: float) -> jnp.dtype:
        return single_precision(dtype) if tol >= _FLOAT32_TOL else dtype


def advance(cost: Matrix, sign: int, factor: Array, age: Array, count: Array) -> Array:
    """`count` sweeps that raise sign · <C, U U*>, after `age` earlier ones."""
    # Only the direction of gᵢ matters, so scaling each row keeps any data within float32's range.
    scaled = cost.rescaled(divide(sign, cost.row_sums), factor.dtype)

    def sweep(index: Array, factor: Array) -> Array:
        k = index.astype(scaled.diagonal.dtype)
        relaxation = jnp.maximum(_FIRST_RELAXATION, 2 - _RELAXATION_RATE / (k + _RELAXATION_DELAY))

        def update(_: Array, rows: Array, gradient: Array) -> Array:
            return _unit_rows(rows + relaxation * (_unit_rows(gradient) - rows))

        return scaled.sweep(factor, update)

    return lax.fori_loop(age, age + count, sweep, factor)


def _unit_rows(block: Array) -> Array:
    """The squares are first folded into a few columns. XLA sums a wider tile in a slow call of its own."""
    if block.shape[1] % STRIDE or len(block) > _FOLDED_ROWS:
        return unit_rows(block)
    groups = jnp.split((block.conj() * block).real, block.shape[1] // STRIDE, axis=1)
    return unit_rows(block, squares=functools.reduce(operator.add, groups).sum(axis=1))
