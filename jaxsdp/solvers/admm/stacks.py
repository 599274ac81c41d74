"""The dense blocks of X as one vector, and its projection on the semidefinite cone."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import length
from jaxsdp.model.blockwise.factors import members_of
from jaxsdp.model.problem import Problem

# Directions that X must not use get minus this multiple of the norm as their eigenvalue.
_EXCLUSION = 2


class Stacks:
    """Blocks of like order form a stack (count, order, order), and the vector has the stacks in turn."""

    def __init__(self, problem: Problem) -> None:
        self.domain = problem.matrices
        self.members = members_of(problem)
        self.shapes = [(*rows.shape, rows.shape[1]) for rows in self.members]
        self.starts = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        self.size = self.starts[-1]

    def split(self, vector: Array) -> list[Array]:
        spans = zip(self.starts, self.starts[1:], self.shapes, strict=False)
        return [vector[start:end].reshape(shape) for start, end, shape in spans]

    def join(self, stacks: list[Array]) -> Array:
        return jnp.concatenate([stack.ravel() for stack in stacks])

    def identity(self) -> Array:
        """See `blocks.stacked_identity`."""
        return blocks.stacked_identity(self.members, self.domain.n, self.domain.dtype)

    def from_image(self, image: Array) -> Array:
        """A block diagonal matrix, from its product with `identity`."""
        return self.join([blocks.cut(image, rows) for rows in self.members])

    def to_image(self, vector: Array) -> Array:
        image = jnp.zeros((self.domain.n, max(shape[-1] for shape in self.shapes)), vector.dtype)
        for rows, stack in zip(self.members, self.split(vector), strict=True):
            image = image.at[rows, : rows.shape[1]].set(stack, mode="drop")
        return image

    def from_factors(self, factors: list[Array]) -> Array:
        return self.join([blocks.times(factor, blocks.dagger(factor)) for factor in factors])

    def offsets(self) -> tuple[Array, Array]:
        """For each row of X, where that row of its block starts in the vector, and its index in the block."""
        table = jnp.zeros((self.domain.n, 2), jnp.uint32)
        for rows, start in zip(self.members, self.starts, strict=False):
            numbers = np.arange(rows.size, dtype=np.uint32).reshape(rows.shape)
            order = rows.shape[1]
            table = table.at[rows].set(np.stack([start + order * numbers, numbers % order], -1), mode="drop")
        return table[:, 0], table[:, 1]

    def nearest_factors(self, vector: Array) -> list[Array]:
        """Of the nearest X ⪰ 0 with any trace that is given, as stacks whose longest columns come first."""
        trace = self.domain.trace
        values, vectors = self._spectra(vector)
        level = 0 if trace is None else _water_level(jnp.concatenate([v.ravel() for v in values]), trace)
        if self.domain.shrinks:
            level = jnp.maximum(level, 0)
        roots = (jnp.sqrt(jnp.maximum(each - level, 0)) for each in values)
        return [(axes * root[:, None])[..., ::-1] for axes, root in zip(vectors, roots, strict=True)]

    def trace(self, vector: Array) -> Array:
        return jnp.stack([jnp.sum(blocks.diagonal(stack)) for stack in self.split(vector)]).sum()

    def largest_eigenvalue(self, vector: Array) -> Array:
        return jnp.stack([jnp.max(values) for values in self._spectra(vector)[0]]).max()

    def _spectra(self, vector: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The eigenvalues and the eigenvectors of each stack."""
        stacks = self.split(vector)
        if (trace := self.domain.trace) is not None:
            # The trace must not go to padding, nor off the face.
            depth = _EXCLUSION * (length(vector) + trace)
            stacks = [self._excluding(*each, depth) for each in zip(stacks, self.members, strict=True)]
        values, vectors = zip(*map(factorisations.eigh, stacks), strict=True)
        return values, vectors

    def _excluding(self, stack: Array, rows: Array, depth: Array) -> Array:
        operator = self.domain.operator
        n = self.domain.n
        if operator.face_dimension == n:
            return stack - blocks.from_diagonal(jnp.where(rows == n, depth, 0))
        # P (W + d I) P − d I has W on the face, and −d elsewhere. A face has one block.
        shift = depth * jnp.eye(n, dtype=depth.dtype)
        return (operator.onto_face(blocks.dagger(operator.onto_face(stack[0] + shift))) - shift)[None]


def _water_level(values: Array, total: Array) -> Array:
    """The θ with Σ max(values − θ, 0) = total."""
    sums = jnp.cumsum(jnp.sort(values, descending=True))
    return jnp.max((sums - total) / jnp.arange(1, values.size + 1, dtype=values.dtype))
