"""The columns of a very wide matrix, for the linear oracles of sensor selection and compressive sensing.

The columns are visited in batches and may be generated on demand, so memory need not grow with their number.
"""

import numbers
from collections.abc import Callable
from dataclasses import field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.model import functions, inputs
from jaxsdp.problems._returns import is_real_vector

T = TypeVar("T")

# The entries in one batch of columns, which bounds the memory of a pass.
_BATCH_ENTRIES = 2**16
# Indices are int32, and the end of the last batch must fit too.
_COUNT_LIMIT = 2**31 - _BATCH_ENTRIES


@pytree
class Columns:
    """`count` columns of `length` entries. Column i is `function(i, params)`."""

    function: Callable[..., Array] = field(metadata=STATIC)
    params: Any
    count: int = field(metadata=STATIC)
    length: int = field(metadata=STATIC)
    real: jnp.dtype = field(metadata=STATIC)

    def at(self, indices: Array) -> Array:
        """(k,) -> (k, length)."""
        columns = jax.vmap(lambda index: inputs.call(self.function, index, self.params))(indices)
        return columns.astype(self.real)

    def fold(self, combine: Callable[[T, Array, Array, Array], T], start: T) -> T:
        """`combine(so_far, indices, columns, whether each is new)` over batches."""
        size = min(max(_BATCH_ENTRIES // self.length, 1), self.count)

        def visit(batch: Array, so_far: T) -> T:
            # The last batch overlaps the one before, so that all have one size.
            first = jnp.minimum(batch * size, self.count - size)
            indices = first + jnp.arange(size, dtype=jnp.int32)
            is_new = indices >= batch * size
            return combine(so_far, indices, self.at(indices), is_new)

        batches = (self.count + size - 1) // size
        return lax.fori_loop(jnp.int32(0), jnp.int32(batches), visit, start)

    def best(self, score: Callable[[Array], Array], k: int) -> tuple[Array, Array]:
        """The k highest scores, and their columns' indices."""

        def keep(
            so_far: tuple[Array, Array], indices: Array, columns: Array, new: Array
        ) -> tuple[Array, Array]:
            best_scores, best_indices = so_far
            scores = jnp.append(best_scores, jnp.where(new, score(columns), -jnp.inf))
            candidates = jnp.append(best_indices, indices)
            # top_k may sort all the scores, which argmax avoids.
            places = jnp.argmax(scores)[None] if k == 1 else lax.top_k(scores, k)[1]
            return scores[places], candidates[places]

        return self.fold(keep, (jnp.full(k, -jnp.inf, self.real), jnp.zeros(k, jnp.int32)))


def as_columns(name: str, given: Any, n: int | None, params: Any, others: Any, axis: int) -> Columns:
    """Check a matrix, whose `axis` counts the columns, or a function. `others` also decide the precision."""
    if not callable(given):
        matrix = inputs.as_array(name, given)
        if matrix.ndim != 2 or not matrix.size or n not in (None, matrix.shape[axis]) or params is not None:
            raise ValueError(f"{name} must be a matrix, given without n or params, or a function")
        real = inputs.real_type(matrix, others)
        params = inputs.as_real(name, matrix, matrix.shape, real).swapaxes(0, axis)
        count, length = params.shape
        return Columns(function=_stored, params=params, count=count, length=length, real=real)
    if not (isinstance(n, numbers.Integral) and 1 <= n < _COUNT_LIMIT):
        raise ValueError(f"with a function for {name}, n must be a positive integer below 2³¹, not {n!r}")
    index = jax.ShapeDtypeStruct((), jnp.int32)
    function, data = functions.frozen(given, index, params)
    column = jax.eval_shape(function, index, data)
    if not is_real_vector(column):
        raise ValueError(f"{name} must return a real vector for an index, not {column}")
    real = inputs.real_type(params, others)
    return Columns(function=function, params=data, count=int(n), length=column.size, real=real)


def _stored(index: Array, matrix: Array) -> Array:
    return matrix[index]
