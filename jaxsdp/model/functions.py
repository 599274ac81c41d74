"""A user's function as it is when a problem is built: traced then, with the arrays that it reads as data."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp.model.inputs import call


class Traced:
    """A function of an argument and data. Two are equal if they lower to the same code."""

    def __init__(self, jaxpr: Any, results: Any) -> None:
        self._jaxpr = jaxpr
        self._results: Any = jax.tree.structure(results)
        self._types = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in self._types]
        text = jax.jit(lambda *leaves: self._evaluated(leaves), keep_unused=True).lower(*shapes).as_text()
        self._digest = hashlib.sha256(f"{text}{self._results}".encode()).digest()

    def __call__(self, argument: Any, data: Any) -> Any:
        given, read = data
        return self._results.unflatten(self._evaluated([*read, *jax.tree.leaves((argument, given))]))

    def _evaluated(self, leaves: Any) -> list[Any]:
        typed = [_as_type(leaf, each.dtype) for leaf, each in zip(leaves, self._types, strict=True)]
        count = len(self._jaxpr.constvars)
        return jax.core.eval_jaxpr(self._jaxpr, typed[:count], *typed[count:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


def frozen(function: Callable[..., Any], argument: Any, data: Any) -> tuple[Traced, Any]:
    """A function and its data for `inputs.call`, on arguments with the shapes and types of this one."""
    data = copied(data)
    # JAX remembers what it has traced by the identity of the function, so it is given a new one.
    closed, results = jax.make_jaxpr(lambda *pair: call(function, *pair), return_shape=True)(argument, data)
    return Traced(closed.jaxpr, results), (data, copied(list(closed.consts)))


def copied(tree: Any) -> Any:
    """As JAX arrays. JAX may share the memory of a NumPy array, which its owner can still change."""
    is_own = jax.Array | bool | int | float | complex
    return jax.device_put(
        jax.tree.map(lambda leaf: leaf if isinstance(leaf, is_own) else np.array(leaf), tree)
    )


def _as_type(leaf: Any, dtype: Any) -> Any:
    return leaf if getattr(leaf, "dtype", None) == dtype else jnp.asarray(leaf).astype(dtype)
