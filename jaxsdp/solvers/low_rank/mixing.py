"""Over-relaxed coordinate ascent on a factor with unit rows.

With the other rows fixed, the best row uᵢ points along gᵢ = Σⱼ≠ᵢ Cᵢⱼ uⱼ. Taking exactly that is the mixing
method of Wang, Chang and Kolter. Going past it by a factor ω < 2 still never lowers the objective, and
acts as momentum: ω rises towards 2 as the errors that remain become smoother.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide, unit_rows
from jaxsdp.model.matrices import Matrix


def advance(cost: Matrix, sign: int, factor: Array, age: Array, count: Array) -> Array:
    """`count` sweeps that raise sign · <C, U U*>, after `age` earlier ones."""
    # Only the direction of gᵢ matters, so scaling each row keeps any data within float32's range.
    scaled = cost.rescaled(divide(sign, cost.row_sums), factor.dtype)

    def sweep(index: Array, factor: Array) -> Array:
        relaxation = jnp.maximum(1.6, 2 - 8 / (index.astype(scaled.diagonal.dtype) + 10))

        def update(_: Array, rows: Array, gradient: Array) -> Array:
            return unit_rows(rows + relaxation * (unit_rows(gradient) - rows))

        return scaled.sweep(factor, update)

    return lax.fori_loop(age, age + count, sweep, factor)
