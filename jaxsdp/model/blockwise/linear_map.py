"""A and A* on the vector of `Stacks`, whose blocks are Hermitian but need not be semidefinite."""

import abc
import functools
import operator as operations
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg.arrays import STATIC, inner, matmul, pytree
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.linalg.stacks import Stacks
from jaxsdp.model.operators.assignments import Entries
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.composite import Stack
from jaxsdp.model.operators.explicit import Dense, Diagonal, Sparse
from jaxsdp.model.operators.table import Table


class LinearMap(abc.ABC):
    """Subclasses are pytrees."""

    @abc.abstractmethod
    def measure(self, vector: Array) -> Array: ...

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array: ...


@pytree
class DenseMap(LinearMap):
    rows: Array  # (m, size): each Aᵢ as a vector

    def measure(self, vector: Array) -> Array:
        return matmul(self.rows, vector.conj()).real

    def adjoint(self, y: Array) -> Array:
        return matmul(y, self.rows)


@pytree
class SparseMap(LinearMap):
    """The terms of a `Sparse` operator."""

    places: Array
    mirrored: Array
    weights: Array
    which: Array | None
    constants: Array | None
    m: int = field(metadata=STATIC)
    size: int = field(metadata=STATIC)
    ones: Array | None = None  # what the constants multiply: zero on padding

    def measure(self, vector: Array) -> Array:
        terms = (self.weights.conj() * take(vector, self.places)).real
        z = terms if self.which is None else add_at(self.m, self.which, terms)
        return (
            z
            if self.constants is None or self.ones is None
            else z + self.constants * jnp.sum(self.ones * vector).real
        )

    def adjoint(self, y: Array) -> Array:
        halves = self.weights * (y if self.which is None else take(y, self.which)) / 2
        vector = add_at(self.size, self.places, halves)
        vector = vector.at[self.mirrored].add(halves.conj(), mode="drop", wrap_negative_indices=False)
        return (
            vector
            if self.constants is None or self.ones is None
            else vector + inner(y, self.constants) * self.ones
        )


@pytree
class Concatenated(LinearMap):
    parts: tuple[LinearMap, ...]
    sizes: tuple[int, ...] = field(metadata=STATIC)

    def measure(self, vector: Array) -> Array:
        return jnp.concatenate([part.measure(vector) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        runs = zip(self.parts, jnp.split(y, np.cumsum(self.sizes[:-1], dtype=int)), strict=True)
        return functools.reduce(operations.add, (part.adjoint(run) for part, run in runs))


@pytree
class _Identity(LinearMap):
    def measure(self, vector: Array) -> Array:
        return vector

    def adjoint(self, y: Array) -> Array:
        return y


@pytree
class _ByProducts(LinearMap):
    """Any operator, through X = X · I and products with I."""

    operator: Operator
    stacks: Stacks
    lifted_identity: Any

    def measure(self, vector: Array) -> Array:
        lifted = self.operator.lift(self.stacks.to_image(vector))
        return self.operator.measure_pair(lifted, self.lifted_identity)

    def adjoint(self, y: Array) -> Array:
        return self.stacks.from_image(self.operator.adjoint_of_lifted(y, self.lifted_identity))


def densified(linear_map: LinearMap, m: int, real: jnp.dtype) -> DenseMap:
    if isinstance(linear_map, DenseMap):
        return linear_map
    return DenseMap(lax.map(linear_map.adjoint, jnp.eye(m, dtype=real)))


@functools.singledispatch
def on_stacks(operator: Operator, stacks: Stacks, dtype: jnp.dtype) -> LinearMap:
    """For blocks of this type."""
    return _ByProducts(operator, stacks, lifted_identity=operator.lift(stacks.identity_image(dtype)))


@on_stacks.register
def _(operator: Dense, stacks: Stacks, dtype: jnp.dtype) -> LinearMap:
    def cut(matrix: Array) -> Array:
        if stacks.is_whole:
            return matrix.ravel()
        places = ((rows[:, :, None], rows[:, None]) for rows in stacks.members)
        return stacks.join(matrix.at[each].get(mode="fill", fill_value=0) for each in places)

    return DenseMap(jax.vmap(cut)(operator.matrices).astype(dtype))


@on_stacks.register
def _(operator: Sparse, stacks: Stacks, dtype: jnp.dtype) -> LinearMap:
    ends = jnp.stack([operator.rows, operator.columns])
    places, mirrored = stacks.places(ends, ends[::-1])
    weights = operator.weights.astype(dtype)
    ones = None
    if operator.constants is not None:
        # Terms between blocks only cancel the constants there.
        first, second = stacks.first_rows()[ends]
        weights = jnp.where(first == second, weights, 0)
        places, mirrored = (jnp.where(first == second, each, 0) for each in (places, mirrored))
        ones = stacks.outer(jnp.ones(stacks.n, dtype))
    return SparseMap(
        places=places,
        mirrored=mirrored,
        weights=weights,
        ones=ones,
        which=operator.which,
        constants=operator.constants,
        m=operator.shape[0],
        size=stacks.size,
    )


@on_stacks.register
def _(operator: Table, stacks: Stacks, dtype: jnp.dtype) -> LinearMap:
    ends = jnp.stack([operator.rows, operator.columns])
    count = operator.rows.size
    sources = jnp.full(stacks.size, count, jnp.uint32)
    sources = sources.at[stacks.places(ends, ends[::-1])].set(jnp.arange(count, dtype=jnp.uint32))
    return DenseMap(operator.values.at[:, sources].get(mode="fill", fill_value=0).astype(dtype))


@on_stacks.register
def _(operator: Diagonal, stacks: Stacks, dtype: jnp.dtype) -> LinearMap:
    rows = jnp.arange(operator.n, dtype=jnp.uint32)
    places = stacks.places(rows, rows)
    ones = jnp.ones(operator.n, dtype)
    return SparseMap(places, places, ones, which=None, constants=None, m=operator.n, size=stacks.size)


@on_stacks.register
def _(operator: Entries, stacks: Stacks, dtype: jnp.dtype) -> LinearMap:
    """The projection on the cone keeps X on the face, so this map leaves the face out."""
    return _Identity()


@on_stacks.register
def _(operator: Stack, stacks: Stacks, dtype: jnp.dtype) -> LinearMap:
    parts = tuple(on_stacks(part, stacks, dtype) for part in operator.parts)
    return Concatenated(parts, sizes=tuple(part.shape[0] for part in operator.parts))
