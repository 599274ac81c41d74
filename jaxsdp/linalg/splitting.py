"""Leading parts of numbers, whose products lie on one grid and add up with no rounding at all.

What they leave out is so small that its own rounding does not matter (Ozaki, Ogita, Oishi and Rump).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide, power_of_two


def truncated(values: Array, grid: Array) -> Array:
    """Rounded towards zero to multiples of a power of two."""
    if jnp.iscomplexobj(values):
        return lax.complex(truncated(values.real, grid), truncated(values.imag, grid))
    return jnp.trunc(divide(values, grid)) * grid


def power_of_two_above(values: Array | float) -> Array:
    mantissas, exponents = jnp.frexp(values)
    return power_of_two(exponents, mantissas.dtype)
