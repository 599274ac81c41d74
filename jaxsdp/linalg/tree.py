"""Pytrees as vectors, by Optax.

Optax takes a tenth of a second to import, and MaxCut needs none of this, so it is imported on first use.
"""

from typing import Any

from jax import Array


def dot(first: Any, second: Any) -> Array:
    """The real inner product, at full precision."""
    import optax

    return optax.tree.vdot(first, second).real


def add(base: Any, weight: Array | int, other: Any) -> Any:
    """base + weight · other. An `other` of None stands for zero."""
    import optax

    return base if other is None else optax.tree.add_scale(base, weight, other)


def scaled(weight: Array, tree: Any) -> Any:
    import optax

    return optax.tree.scale(weight, tree)
