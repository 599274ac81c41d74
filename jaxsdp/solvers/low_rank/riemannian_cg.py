"""Preconditioned Riemannian conjugate gradients on a factor with unit rows.

This needs only products with C, so it serves dense and traced data, where sweeps would go one row
at a time. With yᵢ = <uᵢ, (C U)ᵢ>, the gradient is (C − Diag y) U, and the same matrix gives the curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide, inner, row_inner, scale_rows, unit_rows
from jaxsdp.model.matrices import Matrix


class Memory(NamedTuple):
    """What one step hands to the next."""

    direction: Array  # (n, r)
    gradient: Array  # (n, r), preconditioned
    slope: Array  # <gradient, unpreconditioned gradient>; zero restarts the method
    reach: Array  # the furthest that any row may move


def restart(factor: Array) -> Memory:
    zero = jnp.zeros((), jnp.finfo(factor.dtype).dtype)
    return Memory(jnp.zeros_like(factor), jnp.zeros_like(factor), zero, zero + 2)


def advance(cost: Matrix, sign: int, factor: Array, memory: Memory, count: Array) -> tuple[Array, Memory]:
    """`count` steps that raise sign · <C, U U*>, at two products each."""
    scaled = cost.rescaled(divide(sign, jnp.max(cost.row_sums)), factor.dtype)
    damping = 0.05 * scaled.row_sums

    def step(_: Array, carry: tuple[Array, Array, Memory]) -> tuple[Array, Array, Memory]:
        factor, product, last = carry
        y = row_inner(factor, product)
        ascent = product - scale_rows(y, factor)
        gradient = scale_rows(divide(1, jnp.abs(y) + damping), ascent)
        slope = inner(ascent, gradient)

        # Polak-Ribière, falling back on the gradient when the mix would not ascend.
        carried = last.direction - scale_rows(row_inner(factor, last.direction), factor)
        mix = jnp.maximum(divide(slope - inner(ascent, last.gradient), last.slope), 0)
        mix = jnp.where(slope + mix * inner(ascent, carried) > 0, mix, 0)
        direction = gradient + mix * carried

        lengths = row_inner(direction, direction)
        curvature = inner(y, lengths) - inner(direction, scaled.off_diagonal_product(direction))
        longest = jnp.sqrt(jnp.max(lengths))
        rise = inner(ascent, direction)
        step_size = divide(rise, jnp.maximum(curvature, rise * longest / last.reach))
        moved = unit_rows(factor + step_size * direction)
        moved_product = scaled.off_diagonal_product(moved)

        # Taking y out removes the rounding in the rows' lengths, which would swamp a small gain.
        gain = inner(moved - factor, moved_product - scale_rows(y, moved) + ascent)
        accept = gain >= 0
        reach = jnp.where(accept, jnp.minimum(2 * last.reach, 2), jnp.maximum(step_size * longest / 4, 1e-6))
        memory = Memory(direction, gradient, jnp.where(accept, slope, 0), reach)
        return jnp.where(accept, moved, factor), jnp.where(accept, moved_product, product), memory

    factor, _, memory = lax.fori_loop(0, count, step, (factor, scaled.off_diagonal_product(factor), memory))
    return factor, memory
