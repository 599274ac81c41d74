"""A block diagonal matrix as one vector.

Blocks of like order form a stack (count, order, order), and the vector has the stacks in turn. Sums, inner
products and the constraints act on the whole vector. Only products and factorisations go stack by stack.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg import blocks
from jaxsdp.linalg.arrays import STATIC, pytree


@pytree
class Stacks:
    members: tuple[Array, ...]  # (count, order): the rows in each block, in order and padded with n
    n: int = field(metadata=STATIC)

    @classmethod
    def whole(cls, n: int) -> "Stacks":
        return cls(members=(jnp.arange(n, dtype=jnp.uint32)[None],), n=n)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(*rows.shape, rows.shape[1]) for rows in self.members]

    @property
    def is_whole(self) -> bool:
        """Whether the vector is the matrix itself, row by row. Padding is then rows of zeros at its end."""
        return self.shapes == [(1, self.n, self.n)]

    @property
    def size(self) -> int:
        return self._starts[-1]

    @property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *map(math.prod, self.shapes)]).tolist()

    def split(self, vector: Array) -> list[Array]:
        """The stacks, after any leading axes. What follows them in the vector is left out."""
        spans = zip(self._starts, self._starts[1:], self.shapes, strict=False)
        return [vector[..., start:end].reshape(vector.shape[:-1] + shape) for start, end, shape in spans]

    def join(self, stacks: Iterable[Array]) -> Array:
        return jnp.concatenate([x.reshape(*x.shape[:-3], math.prod(x.shape[-3:])) for x in stacks], axis=-1)

    def map(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """The function of each stack of the vectors."""
        return self.join(map(function, *map(self.split, vectors)))

    def from_factor(self, factor: Array) -> Array:
        """U U*."""
        return self.map(lambda stack: blocks.times(stack, blocks.dagger(stack)), factor)

    def by_rows(self, values: Array) -> list[Array]:
        """One value for each row, as arrays (count, order) with zeros for padding."""
        if self.is_whole:
            return [jnp.where(self.members[0] < self.n, values, 0)]
        return [values.at[rows].get(mode="fill", fill_value=0) for rows in self.members]

    def from_diagonal(self, values: Array) -> Array:
        return self.join(map(blocks.from_diagonal, self.by_rows(values)))

    def outer(self, values: Array) -> Array:
        """The blocks of v vᵀ."""
        return self.join(each[:, :, None] * each[:, None] for each in self.by_rows(values))

    def diagonal_mask(self) -> Array:
        """Which entries are on the diagonal, those of padding too."""
        return self.join(jnp.broadcast_to(jnp.eye(shape[1], dtype=bool), shape) for shape in self.shapes)

    def identity_image(self, dtype: jnp.dtype) -> Array:
        """(n, largest order). The product of a block diagonal matrix with this holds all of its blocks."""
        if self.is_whole:
            return jnp.eye(self.n, dtype=dtype)
        largest_order = max(shape[1] for shape in self.shapes)
        return (self._offsets()[:, 1:] == np.arange(largest_order, dtype=np.uint32)).astype(dtype)

    def from_image(self, image: Array) -> Array:
        """A block diagonal matrix, from its product with `identity_image`. Padding is zero."""
        if self.is_whole:
            return image.ravel()
        cut = (image[:, : rows.shape[1]].at[rows].get(mode="fill", fill_value=0) for rows in self.members)
        return self.join(cut)

    def to_image(self, vector: Array) -> Array:
        if self.is_whole:
            return vector[: self.size].reshape(self.n, self.n)
        image = jnp.zeros((self.n, max(shape[-1] for shape in self.shapes)), vector.dtype)
        for rows, stack in zip(self.members, self.split(vector), strict=True):
            image = image.at[rows, : rows.shape[1]].set(stack, mode="drop")
        return image

    def places(self, rows: Array, columns: Array) -> Array:
        """Where the vector has these entries of the matrix, which must lie in its blocks."""
        if self.is_whole:
            return rows * self.n + columns
        offsets = self._offsets()
        return offsets[rows, 0] + offsets[columns, 1]

    def first_rows(self) -> Array:
        """For each row of the matrix, the first of its block."""
        found = jnp.zeros(self.n, jnp.uint32)
        for rows in self.members:
            found = found.at[rows].set(rows[:, :1], mode="drop")
        return found

    def _offsets(self) -> Array:
        """(n, 2): where each row of the matrix starts in the vector, and its index in its block."""
        tables = []
        for (count, order, _), start in zip(self.shapes, self._starts, strict=False):
            numbers = np.arange(count * order, dtype=np.uint32)
            tables.append(np.stack([start + order * numbers, numbers % order], axis=1))
        rows = jnp.concatenate([rows.ravel() for rows in self.members])
        return jnp.zeros((self.n, 2), jnp.uint32).at[rows].set(np.concatenate(tables), mode="drop")
