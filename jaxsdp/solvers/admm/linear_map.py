"""A and A* on the vector of `Stacks`, whose blocks are Hermitian but need not be semidefinite."""

import functools
import operator as operations
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg.arrays import inner
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.model.operators.assignments import Entries
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.composite import Stack
from jaxsdp.model.operators.explicit import Diagonal, Sparse
from jaxsdp.solvers.admm.stacks import Stacks


class LinearMap(NamedTuple):
    measure: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


@functools.singledispatch
def on_stacks(operator: Operator, stacks: Stacks) -> LinearMap:
    """Any operator, through X = X · I and products with I."""
    identity = stacks.identity()
    lifted = operator.lift(identity)
    return LinearMap(
        measure=lambda vector: operator.measure_pair(operator.lift(stacks.to_image(vector)), lifted),
        adjoint=lambda y: stacks.from_image(operator.adjoint_of_lifted(y, lifted)),
    )


@on_stacks.register
def _(operator: Sparse, stacks: Stacks) -> LinearMap:
    starts, indices = stacks.offsets()
    places = take(starts, operator.rows) + take(indices, operator.columns)
    mirrored = take(starts, operator.columns) + take(indices, operator.rows)
    weights = operator.weights
    which = operator.which
    constants = operator.constants

    def measure(vector: Array) -> Array:
        terms = (weights.conj() * take(vector, places)).real
        z = terms if which is None else add_at(operator.shape[0], which, terms)
        return z if constants is None else z + constants * jnp.sum(vector).real

    def adjoint(y: Array) -> Array:
        halves = (weights * (y if which is None else take(y, which)) / 2).astype(stacks.domain.dtype)
        vector = add_at(stacks.size, places, halves)
        vector = vector.at[mirrored].add(halves.conj(), mode="drop", wrap_negative_indices=False)
        return vector if constants is None else vector + inner(y, constants)

    return LinearMap(measure=measure, adjoint=adjoint)


@on_stacks.register
def _(operator: Diagonal, stacks: Stacks) -> LinearMap:
    places = jnp.add(*stacks.offsets())
    return LinearMap(
        measure=lambda vector: take(vector, places).real,
        adjoint=lambda y: add_at(stacks.size, places, y.astype(stacks.domain.dtype)),
    )


@on_stacks.register
def _(operator: Entries, stacks: Stacks) -> LinearMap:
    """The projection on the cone keeps X on the face, so this map leaves the face out."""
    return LinearMap(measure=lambda vector: vector, adjoint=lambda y: y)


@on_stacks.register
def _(operator: Stack, stacks: Stacks) -> LinearMap:
    maps = [on_stacks(part, stacks) for part in operator.parts]
    cuts = np.cumsum([part.shape[0] for part in operator.parts[:-1]], dtype=int)

    def adjoint(y: Array) -> Array:
        runs = zip(maps, jnp.split(y, cuts), strict=True)
        return functools.reduce(operations.add, (each.adjoint(run) for each, run in runs))

    return LinearMap(
        measure=lambda vector: jnp.concatenate([each.measure(vector) for each in maps]), adjoint=adjoint
    )
