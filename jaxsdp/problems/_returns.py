"""Checks, by chex, of the shapes and types that users' own functions return.

chex is slow to import, so each check imports it only when it runs.
"""

from typing import Any

import jax
import jax.numpy as jnp


def is_real_vector(value: Any) -> bool:
    """Whether an array or a `jax.ShapeDtypeStruct` has one axis and is not complex. Integers are real."""
    import chex

    try:
        chex.assert_rank([value], 1)
        promoted = jax.ShapeDtypeStruct(value.shape, jnp.result_type(value.dtype, float))
        chex.assert_type(promoted, float)
    except AssertionError:
        return False
    return True


def have_equal_shapes(first: Any, second: Any) -> bool:
    """Whether two pytrees have the same structure, and leaves of the same shapes."""
    import chex

    try:
        chex.assert_trees_all_equal_shapes(first, second)
    except AssertionError:
        return False
    return True
