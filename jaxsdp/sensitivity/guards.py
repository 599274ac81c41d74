"""What stands in for a derivative that does not exist. A zero would pass for an answer."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsdp.linalg.arrays import select
from jaxsdp.linalg.promotion import standard_promotion

T = TypeVar("T")


@jax.custom_jvp
def with_derivative(value: Array, source: Array, is_valid: Array) -> Array:
    """`value`, with the derivatives of `source`, or with NaN for them."""
    return value


@with_derivative.defjvp
@standard_promotion()
def _with_derivative_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return with_derivative(*primals), nan_unless(primals[2], tangents[1])


def nan_unless(is_valid: Array, tangent: Array) -> Array:
    """Backwards, only what is asked for turns NaN, so that a loss can mask out a member of a batch."""
    return lax.custom_linear_solve(
        lambda x: x,
        tangent,
        solve=lambda _, x: jnp.where(is_valid, x, jnp.nan),
        transpose_solve=lambda _, x: jnp.where(is_valid | (x == 0), x, jnp.nan),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def constant(reason: str, data: Any, value: T) -> T:
    """A value that depends on the data in a way that is not known."""
    return value


@constant.defjvp
def _(reason: str, primals: tuple[Any, T], tangents: tuple[Any, Any]) -> tuple[T, T]:
    return constant(reason, *primals), refused(primals[1], seed(tangents[0]), reason)


def harmless_unless(usable: Array, tree: T) -> T:
    """A failed solve is given harmless numbers, so that a batch can mask it out."""
    return select(usable, tree, jax.tree.map(jnp.ones_like, tree))


def without_nan(tree: Any) -> Any:
    """With zero for NaN. The derivative of a failed solve is taken there, so that it can be masked out."""

    def cleaned(leaf: Any) -> Any:
        return (
            jnp.where(jnp.isnan(leaf), 0, leaf)
            if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
            else leaf
        )

    return jax.tree.map(cleaned, tree)


def seed(tangents: Any) -> Array:
    """A real scalar that is linear in some tangents, for `refused`."""
    parts = (leaf for leaf in jax.tree.leaves(tangents) if leaf.dtype != jax.dtypes.float0 and leaf.size)
    return sum(leaf[(0,) * leaf.ndim].real.astype(jnp.float32) for leaf in parts) + jnp.float32(0)


def refused(value: Any, seed: Array, reason: str) -> Any:
    """A tangent for a pytree that has none: NaN in forward mode, and an error if a gradient depends on it."""
    marker = _refusal.bind(seed, reason=reason)

    def tangent(leaf: Array) -> Array | np.ndarray:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.broadcast_to(marker.astype(leaf.dtype), leaf.shape)

    return jax.tree.map(tangent, value)


def _nan_like(seed: Array, reason: str) -> Array:
    return jnp.full_like(seed, jnp.nan)


def _transpose(cotangent: Any, seed: Any, reason: str) -> list[Any]:
    """JAX knows before anything runs that an output which the loss does not use has a zero cotangent."""
    if type(cotangent) is not ad.Zero:
        raise ValueError(
            f"there is no gradient here: {reason}. To use it as a constant, call lax.stop_gradient"
        )
    return [cotangent]


# It takes a primitive to act on transposition alone: `custom_vjp` would forbid forward mode.
_refusal = Primitive("no_derivative")
_refusal.def_impl(_nan_like)
_refusal.def_abstract_eval(lambda seed, reason: seed)
mlir.register_lowering(_refusal, mlir.lower_fun(_nan_like, multiple_results=False))
batching.defvectorized(_refusal)
ad.deflinear2(_refusal, _transpose)
