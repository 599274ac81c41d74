"""Preconditioned Riemannian conjugate gradients on a factor with unit rows.

This needs only products with C, so it serves accelerators, and dense data, where sweeps would go one row
at a time. With yᵢ = <uᵢ, (C U)ᵢ>, the gradient is (C − Diag y) U, and the same matrix gives the curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import loops
from jaxsdp.linalg.arrays import divide, inner, row_inner, scale_rows, unit_rows
from jaxsdp.model.matrices import Matrix
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.low_rank.method import LowRankState, OnUnitRows

# The preconditioner of row i is 1 / (|yᵢ| + this share of the row's absolute sum off the diagonal), which
# stays finite at yᵢ = 0.
_DAMPING = 0.1
# The trust radius is at most a sphere's diameter. A rejected step leaves it this share of its own length, but
# no less than the last number.
_LARGEST_RADIUS = 2
_RADIUS_CUT = 0.25
_SMALLEST_RADIUS = 1e-6
_STEPS_PER_WAIT = 24  # on an accelerator: see `loops`


class Memory(NamedTuple):
    """What one step hands to the next."""

    direction: Array  # (n, r)
    gradient: Array  # (n, r), preconditioned
    slope: Array  # <gradient, unpreconditioned gradient>; zero restarts the method
    radius: Array  # the furthest that any row may move


class RiemannianCG(OnUnitRows):
    def first_memory(self, factor: Array) -> Memory:
        zero = jnp.zeros((), jnp.finfo(factor.dtype).dtype)
        blank = jnp.zeros_like(factor)
        return Memory(direction=blank, gradient=blank, slope=zero, radius=zero + _LARGEST_RADIUS)

    def advance(self, problem: Problem, state: LowRankState, count: Array) -> LowRankState:
        factor, memory = advance(problem.cost, problem.sign, state.factor, state.memory, count)
        return state._replace(factor=factor, memory=memory)


def advance(cost: Matrix, sign: int, factor: Array, memory: Memory, count: Array) -> tuple[Array, Memory]:
    """`count` steps that raise sign · <C, U U*>, at two products each."""
    scaled = cost.rescaled(divide(sign, jnp.max(cost.row_sums)), factor.dtype)
    damping = _DAMPING * scaled.off_diagonal_sums

    def step(carry: tuple[Array, Array, Memory]) -> tuple[Array, Array, Memory]:
        factor, product, last = carry
        y = row_inner(factor, product)
        ascent = product - scale_rows(y, factor)
        gradient = scale_rows(divide(1, jnp.abs(y) + damping), ascent)
        slope = inner(ascent, gradient)

        # Polak-Ribière, falling back on the gradient when the mix would not ascend.
        transported = last.direction - scale_rows(row_inner(factor, last.direction), factor)
        beta = jnp.maximum(divide(slope - inner(ascent, last.gradient), last.slope), 0)
        beta = jnp.where(slope + beta * inner(ascent, transported) > 0, beta, 0)
        direction = gradient + beta * transported

        # Newton's step along the direction, within the trust radius.
        squared_lengths = row_inner(direction, direction)
        curvature = inner(y, squared_lengths) - inner(direction, scaled.off_diagonal_product(direction))
        longest = jnp.sqrt(jnp.max(squared_lengths))
        rise = inner(ascent, direction)
        step_size = divide(rise, jnp.maximum(curvature, rise * longest / last.radius))
        moved = unit_rows(factor + step_size * direction)
        moved_product = scaled.off_diagonal_product(moved)

        # Taking y out removes the rounding in the rows' lengths, which would swamp a small gain.
        gain = inner(moved - factor, moved_product - scale_rows(y, moved) + ascent)
        accept = gain >= 0
        larger_radius = jnp.minimum(2 * last.radius, _LARGEST_RADIUS)
        smaller_radius = jnp.maximum(step_size * longest * _RADIUS_CUT, _SMALLEST_RADIUS)
        memory = Memory(
            direction=direction,
            gradient=gradient,
            slope=jnp.where(accept, slope, 0),
            radius=jnp.where(accept, larger_radius, smaller_radius),
        )
        return jnp.where(accept, moved, factor), jnp.where(accept, moved_product, product), memory

    factor, _, memory = loops.repeat(
        count, step, (factor, scaled.off_diagonal_product(factor), memory), run=_STEPS_PER_WAIT
    )
    return factor, memory
